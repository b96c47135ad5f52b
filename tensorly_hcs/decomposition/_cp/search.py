"""The search among CP's local minima: a race between starts, and the reseeding of components.

It runs on a small Tucker core of the data, where many sweeps cost little. If the bases span the CP
factors, the core has the same CP model in their coordinates, and the data's loss is the core's plus
what the compression dropped. This is CANDELINC; see Kolda and Bader (2009), "Tensor decompositions
and applications". A change of basis would break a constraint. So constrained factors stay at full
size, and only their products with the data go through the core.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ... import backend
from ...backend import Tensor
from ...sources import Source
from ...sources.compressed import CompressedSource
from ...sources.dense import DenseSource
from .. import _tuning as tuning
from .._convergence import ConvergenceTest, cp_parameters, tucker_parameters
from .._descent import Run
from .._linalg import Bases, Generator, squared_norm
from .._passes import Passes
from .._plan import oversampled
from .._tucker.hooi import leading_corner, st_hosvd
from .als import Als, CPDescent, als_on, suits_kernel
from .blocks import Block
from .factors import column_norms, random_directions, weakest_components
from .starts import algebraic_starts, begun, conformed, random_factors, random_start
from .task import CPTask


def with_new_components(
    task: CPTask, run: Run, slots: Sequence[int], columns: Sequence[Tensor], size: float
) -> Run:
    """`run` with components of this size from unit `columns`. `slots` may lie beyond its rank."""
    extra = max(0, max(slots, default=0) + 1 - run.parts[0].shape[1])
    parts = [np.hstack([f, np.zeros((len(f), extra), f.dtype)]) for f in run.parts]
    fixed = [column_norms(f[:, slots]) for k, f in enumerate(parts) if k not in task.blocks]
    held, carriers = math.prod(fixed, start=np.ones(1)), task.carriers
    for mode, block in task.blocks.items():
        unit = (size / (held + (held == 0))) ** ((mode in carriers) / len(carriers))
        parts[mode][:, slots] = block.allowed(columns[mode] * unit)
    return run._replace(parts=parts, loss=math.inf, previous=())


def reseeded(
    descent: CPDescent,
    run: Run,
    n_spare: int,
    n_sweeps: float,
    generator: Generator,
    *,
    is_blind: bool = False,
) -> Run | None:
    """A better run, in which dead components have started again; or None if that does not pay.

    ALS improves the components that it has. It cannot revive one that is zero, and seldom moves
    one from a part of the data that is fitted twice to a part that is not fitted at all. So
    `n_spare` further components are fitted for a few sweeps too, and then the weakest are dropped.

    New components start from the residual. Where sweeps cost less than that, the draw `is_blind`.
    """
    rank, test = run.parts[0].shape[1], descent.test
    if run.error <= test.resolution:
        return None
    dead = weakest_components(run.parts, descent.negligible_size(run))
    if not (slots := [*dead, *range(rank, rank + n_spare)]):
        return None
    if is_blind:
        columns = random_directions(run.parts, len(slots), generator)
    else:
        columns = descent.residual_directions(run, len(slots), generator)
    size = math.sqrt(run.error)
    found = with_new_components(descent.task, Run(run.parts, run.error), slots, columns, size)
    if n_spare:
        grown = descent.advance(found, tuning.PROBE_SWEEPS if is_blind else descent.growing_sweeps)
        dropped = weakest_components(grown.parts, -1.0, n_spare)
        if dropped == slots:
            return None
        found = Run([np.delete(factor, dropped, 1) for factor in grown.parts], run.error)
    found = descent.advance(found, n_sweeps)
    return found if descent.has_gained(run, found, tuning.PASS_GAIN) else None


def search(
    als: Als,
    informed: Sequence[Run],
    draw_start: Callable[[], Run],
    generator: Generator,
    floor: float = 0.0,
    budget: float = math.inf,
) -> Run:
    """The best run from the task's number of starts, of which the `informed` ones come first.

    Without such a number, as many random starts join in as a `budget` of sweeps allows. Neither
    they nor spare components are tried once the loss is at a `floor` that no model beats by much.
    """
    most, gain, count = tuning.RACE_SWEEPS, tuning.FINAL_GAIN, als.task.n_init

    def is_above_floor() -> bool:
        return als.test.has_gained(best.loss, floor, 2 * tuning.PASS_GAIN)

    if count is not None:
        starts = [*informed[:count], *(draw_start() for _ in range(count - len(informed)))]
        best = als.race(starts, most, gain)
    else:
        heat = tuning.PLAIN_SWEEPS if als.task.is_unconstrained else tuning.PROJECTION_SWEEPS
        best = als.advance(als.race(informed, heat), min(budget, most), gain)
        count = int(min(tuning.RANDOM_STARTS, budget / best.n_sweeps - 1))
        if count > 0 and is_above_floor():
            starts = [draw_start() for _ in range(count)]
            runs = als.advance_each(starts, min(budget, most), tuning.SWEEP_GAIN)
            best = als.best_of([best, *runs])
            n_behind = sum(als.has_gained(run, best, tuning.PASS_GAIN) for run in runs)
            dead = weakest_components(best.parts, als.negligible_size(best))
            if count - n_behind > tuning.RANDOM_STARTS / 2 and not dead:
                return best  # A minimum that most starts find needs no spare components.
    while is_above_floor():
        n_spare = tuning.SPARE_COMPONENTS
        better = reseeded(als, best, n_spare, min(budget, most), generator, is_blind=True)
        if better is None:
            break
        best = better
    return best


def converged(als: Als, run: Run, n_sweeps: float) -> Run:
    """`run`, once a stretch of half as many sweeps again gains little beside the signal error.

    A single sweep says little where convergence is slow: hundreds like it may follow.
    """
    test = als.test
    while run.n_sweeps < n_sweeps and run.loss > test.resolution:
        before, run = run, als.advance(run, min(run.n_sweeps / 2, n_sweeps - run.n_sweeps), 0.0)
        enough = tuning.SHORTFALL / 2 * test.squared_signal_error(run.loss) + test.resolution
        if before.loss - run.loss <= enough:
            break
    return run


def in_double_precision(core: Tensor) -> DenseSource:
    """A core for many sweeps: on the host, unless it is large and its device has that precision.

    In single precision the loss resolves no error below 1e-3, and components that cancel can
    round it to a value that is far too low.
    """
    context = backend.context(core)
    context = backend.working_context(context.with_dtype(np.result_type(context.dtype, np.float64)))
    context = context.on_host() if math.prod(core.shape) <= tuning.CHEAP_ENTRIES else context
    return DenseSource(context.backend.pack(backend.move(core, context), context.dtype))


def _sweep_cost(source: Source, entries: int, task: CPTask) -> float:
    """The cost of a sweep over so many entries of `source`, in multiply-adds for each mode."""
    arithmetic = entries * task.rank + tuning.EIGH_COST * task.rank**3
    overhead = tuning.SWEEP_OVERHEAD[suits_kernel(source, task)]
    return overhead + arithmetic * source.context.dtype.itemsize / 8


def _budget(passes: Passes, task: CPTask, source: Source, entries: int) -> float:
    """The sweeps on a core with so many entries that a search may take."""
    on_data = _sweep_cost(passes.source, passes.plan.n_stored, task)
    return tuning.SEARCH_SWEEPS * on_data / _sweep_cost(source, entries, task)


def search_core(
    passes: Passes, task: CPTask, core: Tensor, bases: Bases, is_final: bool = True
) -> tuple[Run, ConvergenceTest]:
    """The best unconstrained model of an ST-HOSVD at full size, and what it shows of the noise.

    Unless it `is_final`, it is only the start of another model, and gets no challengers.
    """
    source, rank, generator = in_double_precision(core), task.rank, passes.generator
    core, context, shape = source.data, source.context.on_host(), passes.plan.shape
    test = passes.test(cp_parameters(shape, rank)).for_core(core)
    corner = leading_corner(core, dict.fromkeys(bases, rank))
    floor = test.squared_norm - squared_norm(corner)  # No CP model beats this Tucker model by much.
    als = als_on(source, test.with_misfit_beside(floor, core), task)
    draw = partial(random_start, als, generator)
    informed = []
    if not task.is_start_random:
        # The algebraic start is as good as it is because its columns are not orthogonal.
        as_it_is = Als(source, test, replace(task, orthogonal_sweeps=0))
        informed = [begun(as_it_is, f) for f in algebraic_starts(core, rank, shape, generator)]
        drawn = random_factors(context, source.shape, task, test.squared_norm, generator)
        # The core's axes are singular vectors, so this is TensorLy's SVD start.
        singular = [np.hstack([context.eye(len(f), min(f.shape)), f[:, len(f) :]]) for f in drawn]
        informed.append(begun(als, singular))
    # A Tucker core's further parameters lower the loss even on noise alone.
    further = tucker_parameters(shape, corner.shape) - test.n_parameters
    floor += min(tuning.SHORTFALL * floor, 2 * max(0, further) * test.variance(floor))
    budget = _budget(passes, task, source, source.n_stored)
    floor = floor if is_final else math.inf
    best = search(als, informed or [draw()], draw, generator, floor, budget)
    if is_final:
        als = als_on(source, test.with_misfit_beside(best.loss, core), task)
        affordable = max(budget, tuning.CHEAP_WORK / _sweep_cost(source, source.n_stored, task))
        best = converged(als, best, min(affordable, tuning.CORE_SWEEPS))
    factors = map(passes.context.tensor, task.balanced(best.parts))
    lifted = [bases[mode] @ factor for mode, factor in enumerate(factors)]
    test = passes.test(test.n_parameters).with_misfit_beside(best.loss, core)
    return Run(lifted, best.error, best.loss), test


def search_compression(passes: Passes, task: CPTask, compressed: CompressedSource) -> Run:
    """The best model of a Tucker compression whose axes are in no particular order."""
    if task.is_proximal:
        return _search_from_relaxed(passes, task, compressed)
    rank, generator, shape = task.rank, passes.generator, compressed.core.shape
    ranks = oversampled(shape, dict.fromkeys(range(len(shape)), rank))
    core, turns = st_hosvd(compressed.core, ranks, generator)
    bases = {mode: basis @ turns[mode] for mode, basis in enumerate(compressed.bases)}
    if task.is_unconstrained:
        return search_core(passes, task, core, bases)[0]
    als = als_on(compressed, passes.test(), task)
    informed = []
    if not task.is_start_random:
        signed = search_core(passes, unconstrained(task), core, bases, is_final=False)[0]
        informed.append(within_constraints(als, signed.parts))
    draw = partial(random_start, als, generator)
    floor = passes.squared_norm - squared_norm(leading_corner(core, dict.fromkeys(ranks, rank)))
    budget = max(_budget(passes, task, compressed, math.prod(shape)), tuning.RACE_SWEEPS)
    best = search(als, [*informed, draw()], draw, generator, floor, budget)
    return als.advance(best, tuning.RACE_SWEEPS, tuning.FINAL_GAIN)


def _search_from_relaxed(passes: Passes, task: CPTask, compressed: CompressedSource) -> Run:
    """The best model without the dear constraints, brought within them.

    No start can beat the relaxed model. So others are tried only if the constraints cost clearly
    more than the noise which that model has fitted.
    """
    relaxed = search_compression(passes, task.relaxed(), compressed)
    als, generator = als_on(compressed, passes.test(), task), passes.generator
    start = within_constraints(als, relaxed.parts)
    first = als.advance(start, tuning.RACE_SWEEPS, tuning.FINAL_GAIN, patience=1)
    noise = passes.test(cp_parameters(compressed.shape, task.rank))
    floor = relaxed.error + noise.squared_signal_error(relaxed.error) + noise.resolution
    if first.error <= (1 + tuning.MARGIN) ** 2 * floor:
        return first
    budget = max(_budget(passes, task, compressed, compressed.core.size), tuning.RACE_SWEEPS)
    first = first._replace(n_sweeps=tuning.PLAIN_SWEEPS)  # The budget is for the other starts.
    return search(als, [first], partial(random_start, als, generator), generator, 0.0, budget)


def unconstrained(task: CPTask) -> CPTask:
    """The plain model at the task's rank, from one default search."""
    return CPTask(task.rank, dict.fromkeys(task.blocks, Block()))


def within_constraints(als: Als, factors: Sequence[Tensor]) -> Run:
    """A start from a model with fewer constraints, which has components that random starts miss."""
    return begun(als, conformed(als.task, factors))
