"""CP of any input: compress the data, search the compression, and refine on the data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from tensorly.cp_tensor import CPTensor

from ...backend import Tensor
from ...backend.cpu.false_alarms import without_false_alarms
from ...multilinear.models import CPModel, TuckerModel
from ...sources import Source
from ...sources.dense import DenseSource
from .. import _tuning as tuning
from .._convergence import ConvergenceTest, cp_parameters
from .._data import Data
from .._descent import Descent, Run, descent_sweeps
from .._filling import Gaps, filling_sweeps
from .._iterate import History, Options, State, Sweeps, meets_tol, reading, run, with_second_start
from .._passes import Passes
from .._plan import Plan, Strategy, make_plan
from .._tucker.hooi import TuckerTask, st_hosvd
from .._tucker.sweeps import compress, padded, tucker_sweeps
from .._warnings import DegeneracyWarning, warn_of_fit
from .als import Als, als_on
from .cells import cell_needs, cell_sweeps
from .factors import cancellation, largest_first_order, normalise, with_signs_in
from .projected import projected_sweeps
from .search import reseeded, search_compression, search_core, unconstrained, within_constraints
from .starts import random_start, single_start, start_generator
from .task import CPTask


@without_false_alarms
def fit_cp(
    name: str, data: Data, task: CPTask, options: Options, normalize: bool = False
) -> tuple[CPTensor, History]:
    """The model that `task` asks for, and its error after each sweep. `name` is for the log."""
    modes, wanted = range(len(data.shape)), task
    ranks = dict.fromkeys(modes, task.rank)
    data = data.prepared(
        ranks,
        fixed=[mode for mode in modes if mode not in task.blocks],
        needs_all_rows=task.needs_all_rows,
        needs_entries=not task.is_unconstrained,
        cell_needs=cell_needs(data.shape, task.rank),
    )
    if task.start is not None:
        task = replace(task, start=[data.lower(f, mode) for mode, f in enumerate(task.start)])
    gaps = Gaps.of(data) if data.masked else None
    given = None if task.start is None else CPModel.of_factors(task.start)
    source = gaps.first_source(given) if gaps else data.source
    plan, solver = _plan(source, task, ranks), partial(cp_sweeps, task=task, tol=options.tol)
    if plan.has_slow_sweeps and task.start is None and not (task.is_unconstrained or gaps):
        options = options.with_default_limit(tuning.SLOW_SWEEPS)

    if task.can_evade_penalty:
        remedy = "Give every free mode a penalty, since more sweeps would only weaken this one."
        options = replace(options, remedy=remedy)
    is_bounded = not any(block.is_rescalable for block in task.blocks.values())
    latest: Sequence[Tensor] = ()

    def as_result(model: CPModel) -> CPTensor:
        nonlocal latest
        latest = model.factors
        if not (passes.squared_norm or is_bounded):  # ALS would only come close to zeros.
            model = replace(model, weights=0 * model.weights)
        return as_cp_tensor(data, task, model, normalize)

    with reading(name, source, plan, options) as passes:
        if data.is_cell_list:
            sweeps = cell_sweeps(passes, task)
        elif gaps:
            sweeps = filling_sweeps(passes, gaps, solver, task.start is not None)
        else:
            sweeps = with_second_start(passes, solver) if task.is_searched else solver(passes)
        result, history = run(sweeps, passes, options, as_result, data.estimate_error)
        if not np.isfinite(history[-1]):
            raise ValueError(
                f"The fit overflowed {passes.context.dtype}; expected penalties and bounds that "
                "suit the size of the data. Lower them, or scale the data to entries near one."
            )
        if len(modes) > 2 and passes.squared_norm and not history.was_cut_short:
            _warn_if_degenerate(latest)
    history.task = wanted
    return result, history


def _warn_if_degenerate(factors: Sequence[Tensor]) -> None:
    if (share := cancellation(factors)) > tuning.DEGENERACY:
        warn_of_fit(
            f"Components of the model cancel each other by {share:.0%}; expected at most "
            f"{tuning.DEGENERACY:.0%}. It may fit well, but they cannot be interpreted. Lower the "
            "rank, make the factors non-negative, or add a ridge term.",
            DegeneracyWarning,
        )


def _is_svd(task: CPTask, order: int) -> bool:
    """CP of a matrix is its truncated SVD, which a Tucker solver finds sooner than ALS."""
    is_plain = task.is_unconstrained and not task.is_penalised
    return order == 2 and is_plain and task.start is None and not task.is_start_random


def _plan(source: Source, task: CPTask, ranks: Mapping[int, int]) -> Plan:
    if _is_svd(task, len(ranks)):
        return make_plan(source, dict.fromkeys(ranks, min(task.rank, *source.shape)))
    if not task.is_unconstrained:  # This is the plan of the compression that is searched.
        return make_plan(source, padded(source.shape, ranks))
    return make_plan(source, ranks, may_project=len(task.blocks) == len(ranks), is_for_als=True)


def cp_sweeps(passes: Passes, task: CPTask, tol: float) -> Sweeps:
    """The CP solver for complete data."""
    plan = passes.plan
    if _is_svd(task, len(plan.shape)):
        return _svd_sweeps(passes, task.rank)
    if plan.strategy is Strategy.PROJECTED and task.is_unconstrained:
        return projected_sweeps(passes, task, tol)
    return _als_sweeps(passes, task, tol)


def _als_sweeps(passes: Passes, task: CPTask, tol: float) -> Sweeps:
    """A search, unless the task names its start, and then ALS on the data itself."""
    plan, generator = passes.plan, passes.generator
    # Constrained runs from random starts need the compression's many sweeps too.
    is_searched = task.is_searched or (task.start is None and not task.is_unconstrained)
    is_probed = plan.strategy is Strategy.MATRIX_FREE and (
        task.is_unconstrained or passes.source.is_sparse
    )
    # The compression's first pass also takes the norm, which all that follows needs.
    is_compressed = is_searched and not (is_probed or task.is_unconstrained)
    compressed = compress(passes, plan.ranks) if is_compressed else None
    test = passes.test(cp_parameters(plan.shape, task.rank) if task.is_unconstrained else 0)
    task = task.scaled(passes.source.scale, passes.context.dtype)
    searched = task.unpenalised() if task.can_evade_penalty else task

    def als_for(passes: Passes) -> Als:
        is_loaded = plan.strategy is Strategy.IN_MEMORY and task.is_unconstrained and is_searched
        source = DenseSource(passes.load()) if is_loaded else passes.for_sweeps()
        return als_on(source, replace(test, squared_norm=passes.squared_norm), task)

    if not is_searched:
        start = single_start(passes, als := als_for(passes))
    elif is_probed or compressed:
        found = (
            search_compression(passes, searched, compressed)
            if compressed
            else _search_matrix_free(passes, searched, test)
        )
        als = als_for(passes)
        start = found if task.is_unconstrained else als.measured(task.balanced(found.parts))
    else:
        core, bases = st_hosvd(passes.load(), plan.oversampled_ranks, generator)
        start, test = search_core(passes, task, core, bases)
        als = als_for(passes)
    # Nothing but the data itself can show a sparse model the components that it lacks.
    n_spare = min(task.rank, tuning.SPARE_VECTORS) if is_probed and task.is_searched else 0
    may_reseed = is_probed or not is_searched  # A search on a core does its own reseeding.

    def escape(descent: Descent, before: Run, after: Run) -> Run:
        nonlocal may_reseed
        assert isinstance(descent, Als)
        is_slow = after.stalls > 0 or not descent.has_gained(before, after, tuning.SWEEP_GAIN)
        is_slow |= tol < math.inf and meets_tol(before.loss, after.loss, passes.squared_norm, tol)
        if not (may_reseed and is_slow):
            return after
        better = reseeded(descent, after, n_spare, tuning.PROBE_SWEEPS, generator)
        may_reseed = better is not None
        return better._replace(stalls=0) if better else after

    is_blind = task.start is None and not is_searched and plan.strategy is Strategy.IN_MEMORY
    gain = tuning.PLATEAU_GAIN if is_blind else tuning.SWEEP_GAIN
    yield from descent_sweeps(als, start, CPModel.of_factors, als_for, gain, escape)


def _search_matrix_free(passes: Passes, task: CPTask, test: ConvergenceTest) -> Run:
    """A search of data that is sparse or too large to load: on a core, if one holds most of it.

    A few sweeps from random factors show that. Singular vectors would be a poor start: those of
    different modes need not belong together, and then meet no entry of sparse data.
    """
    plan, generator, als = passes.plan, start_generator(passes), Als(passes.source, test, task)
    probe = als if task.is_unconstrained else Als(passes.source, test, unconstrained(task))
    ranks = plan.oversampled_ranks if task.is_unconstrained else plan.ranks
    found = random_start(probe, generator)
    for _ in range(tuning.PROBE_SWEEPS):
        found = probe.advance(found, 1)
        if (
            found.loss <= test.squared_norm / 2
            and math.prod(ranks.values()) <= tuning.CHEAP_ENTRIES
        ):
            on_core = search_compression(passes, task, compress(passes, ranks))
            return als.best_of([on_core, found]) if task.is_unconstrained else on_core
    starts = [found] if task.is_unconstrained else [within_constraints(als, found.parts)]
    count = task.n_init or (1 if task.is_unconstrained else 2)
    starts += [random_start(als, generator) for _ in range(count - 1)]
    if task.is_unconstrained and count == 1:
        return found
    return als.race(starts, tuning.MAX_SWEEPS if task.n_init else tuning.PROBE_SWEEPS)


def _svd_sweeps(passes: Passes, rank: int) -> Sweeps:
    """The Tucker solver of a matrix, with its core made diagonal on the way out."""

    def diagonalised(state: State) -> CPModel:
        model: TuckerModel = state.model()
        left, values, right = np.linalg.svd(model.core, full_matrices=False)
        # Components beyond the matrix's own rank are zeros.
        sizes = passes.context.eye(len(values), rank) * values[:, None] ** 0.5
        rows, columns = model.factors
        return CPModel.of_factors([rows @ (left @ sizes), columns @ (right.T @ sizes)])

    sweeps, refill = tucker_sweeps(passes, TuckerTask(passes.plan.ranks)), None
    while True:
        state = sweeps.send(refill)
        refill = yield state._replace(model=partial(diagonalised, state))


def as_cp_tensor(data: Data, task: CPTask, model: CPModel, normalize: bool = False) -> CPTensor:
    """A model of the source, as the user's result. A given start keeps its order and signs."""
    carriers, unit = task.carriers, float(model.weights[0].real) ** (1 / len(task.carriers))
    factors = [f * unit if k in carriers else f for k, f in enumerate(task.balanced(model.factors))]
    if task.start is None:
        signed = [mode for mode, block in task.blocks.items() if block.has_free_sign]
        factors = with_signs_in(factors, signed[0], signed) if signed else factors
        order = largest_first_order(factors)
        factors = [factor[:, order] for factor in factors]
    weights, factors = normalise(factors) if normalize else (np.ones_like(model.weights), factors)
    return CPTensor(data.deliver(weights, dict(enumerate(factors))))
