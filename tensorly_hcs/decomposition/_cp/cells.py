r"""CP of the observed cells alone, with a regulariser whose strength held-out cells choose.

Each row of a factor meets cells of its own, and so has normal equations of its own. A sweep costs
the number of cells times the order times the rank squared.

Unregularised, a model can grow without bound where no cell contradicts it. So the descent minimises
:math:`\sqrt{E} + c \sum_r S_r`, for the squared error :math:`E`. The *spread* :math:`S_r` is the
mean over the modes :math:`k` of the component's norm once :math:`a_r^{(k)}` has lost its mean.
Without means, that is the nuclear norm. With them, rows that have few cells shrink towards the mean
row and not towards zero. An update sees all this as a ridge term with one weight per column.

:math:`c \sqrt{E}` is a *strength* times the *noise threshold*: the largest component that noise of
the residual's variance would show. It so falls with the residual, and vanishes on exact data.
Easing the strength admits components in the order of their evidence. That makes a good start, and
gives the models of all strengths for the price of about one.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...backend import Tensor
from ...backend.cpu import kernels
from ...backend.cpu.threads import PIECE_ENTRIES, run_each
from ...multilinear.models import CPModel
from ...sources.observed import ObservedCells, RowEquations, row_fit_cost, stacked
from .. import _tuning as tuning
from .._convergence import ConvergenceTest, cp_parameters
from .._descent import Descent, Run
from .._iterate import State, Sweeps, finished
from .._linalg import Generator
from .._passes import Passes
from .._plan import CellNeeds
from .als import CompiledDescent, CPDescent, kernel_rules
from .blocks import Proximal
from .cell_bases import cell_bases, random_columns
from .factors import weakest_components
from .search import reseeded, with_new_components
from .starts import conformed, given_factors
from .task import CPTask


def cell_needs(shape: Sequence[int], rank: int) -> CellNeeds:
    """Where the regulariser is needed, CP on the cells is worth any cost."""
    return CellNeeds(tuning.CELLS_PER_PARAMETER.cp * cp_parameters(shape, rank), relative_cost=0)


def cells_of(passes: Passes, rank: int) -> ObservedCells:
    """The source after any scaling. Refuses a high rank at which no row has enough cells."""
    passes.measure()
    cells = passes.source
    assert isinstance(cells, ObservedCells)
    if rank > tuning.HIGH_CELL_RANK:
        most = max(int(np.bincount(indices).max()) for indices in cells.coords)
        if rank > most:
            raise ValueError(
                f"The rank is {rank}, but no slice has more than {most} observed cells; expected "
                "several for each component. Lower the rank."
            )
    return cells


class Regularised(Descent):
    """A descent on observed cells. While it has a `strength`, that replaces the user's penalty."""

    cells: ObservedCells
    strength: float

    def weight(self, error: float) -> float:
        """The strength times the noise threshold, for a model with this squared error."""
        return self._per_error * math.sqrt(
            min(error + self.test.resolution, self.test.squared_norm)
        )

    @property
    def _per_error(self) -> float:
        # The spectral norm of sampled noise is about the sum of the roots of its sides.
        cells = self.cells
        sides = sum(map(math.sqrt, cells.shape))
        return self.strength * math.sqrt(cells.share / cells.n_stored) * sides

    def floor(self, error: float) -> float:
        """The size below which a component is charged by its square, so that it can grow again."""
        return tuning.IDLE_SIZE * self.weight(error) / self.cells.share

    def scored(self, parts: Sequence[Tensor], error: float, spread: float) -> Run:
        """The run at a model whose components' spreads have this sum."""
        return Run(parts, error, math.sqrt(error) + self._per_error * spread)

    def has_gained(self, before: Run, after: Run, gain: float) -> bool:
        if not self.strength:
            return super().has_gained(before, after, gain)
        fall = (before.loss - after.loss) * 2 * math.sqrt(after.error)
        return fall > self.test.negligible(after.error, gain) or before.loss == math.inf


def cell_test(cells: ObservedCells, n_parameters: int) -> ConvergenceTest:
    """The residual is summed cell by cell, so only the rounding of the model limits it."""
    epsilon = (tuning.ROUNDING * cells.context.epsilon / 2) ** 2
    return ConvergenceTest(cells.squared_norm, epsilon, (cells.n_stored,), n_parameters)


class CellAls(Regularised, CPDescent):
    """ALS row by row."""

    def __init__(self, cells: ObservedCells, task: CPTask, strength: float) -> None:
        """With a `strength`, the task must be without penalties."""
        super().__init__(cell_test(cells, cp_parameters(cells.shape, task.rank)), task)
        self.cells, self.strength = cells, strength

    def measured(self, parts: Sequence[Tensor]) -> Run:
        parts = self.task.balanced(parts)
        return self._scored(parts, stacked(parts), np.array(list(map(_moments, parts))))

    def _scored(self, parts: Sequence[Tensor], stack: Tensor, moments: Tensor) -> Run:
        error = self.cells.cp_error(stack)
        if not self.strength:
            return Run(parts, error, error + self.task.penalty(parts))
        norms, shares = moments[:, 0].real, moments[:, 1].real
        return self.scored(parts, error, float(norms.prod(0) @ shares.sum(0)) / len(parts))

    def sweep(self, parts: list[Tensor], error: float) -> Run:
        cells, stack, rank = self.cells, stacked(parts), parts[0].shape[1]
        moments = np.array(list(map(_moments, parts)))
        # A factor of zeros must be fitted first, or the others would become zeros too.
        is_filled = [row.any() for row in moments[:, 0]]
        for mode in sorted(self.task.blocks, key=lambda k: (is_filled[k], -cells.shape[k])):
            terms = self._prior(moments, mode, error) if self.strength else np.zeros((2, rank))
            equations = RowEquations(cells.layout(mode), stack, *terms)
            parts[mode] = self.task.blocks[mode].update(parts[mode], equations)
            moments[mode] = _moments(parts[mode])
            stack[cells.offsets[mode] : cells.offsets[mode + 1], :rank] = parts[mode]
        return self._scored(self.task.balanced(parts), stack, moments)

    def _prior(self, moments: Tensor, mode: int, error: float) -> tuple[Tensor, Tensor]:
        """The ridge and the pull towards the mean row that majorise the regulariser."""
        norms, shares = moments[:, 0].real, moments[:, 1].real
        others = norms[:mode].prod(0) * norms[mode + 1 :].prod(0)
        sizes, floor = others * norms[mode] if norms[mode].any() else np.inf, self.floor(error)
        curvature = self.weight(error) / len(norms) * others**2
        on_spread = curvature / np.maximum(sizes * (shares[mode] + 1e-300), floor)
        on_norm = curvature * (shares.sum(0) - shares[mode]) / np.maximum(sizes, floor)
        return on_spread + on_norm, on_spread * moments[mode, 2]

    def residual_directions(self, run: Run, count: int, generator: Generator) -> list[Tensor]:
        bases = cell_bases(self.cells.cp_residual(stacked(run.parts)), count, generator)
        return [random_columns(basis, count, generator) for basis in bases]

    def negligible_size(self, run: Run) -> float:
        idle = self.floor(run.error) / math.sqrt(tuning.IDLE_SIZE)
        return max(idle**2, super().negligible_size(run) / self.cells.share)


class CompiledCellAls(CompiledDescent, CellAls):
    """`CellAls` on real cells that are too few for one sweep to keep several threads busy."""

    def _bound_kernel(self, rank: int) -> tuple[Callable[..., None], int]:
        cells, rules = self.cells, np.array(kernel_rules(self.task, len(self.cells.shape)))
        modes = np.array(sorted(self.task.blocks, key=lambda mode: -cells.shape[mode]))
        terms = np.array([self._per_error, tuning.IDLE_SIZE / cells.share, self.test.resolution])
        arguments = *cells.all_layouts, cells.offsets, modes, rules, terms
        return partial(_run_kernel(), *arguments), 3 * cells.offsets[-1]


def _run_kernel() -> Any:
    return kernels.load("cell_als_kernel", "advance", np.dtype(float))


def cell_als(cells: ObservedCells, task: CPTask, strength: float) -> CellAls:
    """The fastest ALS for these cells."""
    task = task.unpenalised() if strength else task
    is_small = row_fit_cost(cells.n_stored, task.rank) < 2 * PIECE_ENTRIES
    is_known = cells.values.dtype.kind == "f" and kernel_rules(task, len(cells.shape))
    kind = CompiledCellAls if is_small and is_known and _run_kernel() else CellAls
    return kind(cells, task, strength)


def _moments(factor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each column's norm, the share of that which is left without its mean, and that mean."""
    squares, mean = np.einsum("ij,ij->j", factor.conj(), factor).real, factor.sum(0) / len(factor)
    in_mean = len(factor) * abs(mean) ** 2 / (squares + 1e-300)
    return np.sqrt(squares), np.sqrt(abs(1 - in_mean)), mean


def cell_sweeps(passes: Passes, task: CPTask) -> Sweeps:
    """The solver from the task's given start, or else from the best of its paths."""
    cells = cells_of(passes, task.rank)
    task = task.scaled(cells.scale, float, cells.weight_unit)
    as_model = partial(as_cp_model, cells, task)
    start = None if task.start is None else given_factors(passes, task)
    if not cells.squared_norm:
        zeros = [cells.context.zeros((size, task.rank)) for size in cells.shape]
        yield from finished(CPModel.of_factors(start or zeros), 0.0, 0.0)
        return
    if start is None:
        strength, runs = _searched_runs(cells, task, passes.seed)
    else:  # It may have seen every cell, so that none is left to choose a strength by.
        strength, runs = tuning.MILD_STRENGTH, [Run(start)]
    als = cell_als(cells, task, strength if task.is_regularised else 0.0)
    runs = [als.measured(run.parts) for run in runs]
    if len(runs) > 1:
        runs = run_each(partial(als.advance, n_sweeps=tuning.MAX_SWEEPS), runs)

    def escape(run: Run) -> Run | None:
        """No path has gone before a given start, so its dead components start again here."""
        return reseeded(als, run, 0, tuning.STAGE_SWEEPS, passes.generator) if start else None

    yield from regularised_sweeps(als, als.best_of(runs), as_model, tuning.SWEEP_GAIN, escape)


def _searched_runs(cells: ObservedCells, task: CPTask, seed: int) -> tuple[float, list[Run]]:
    """`path_runs`. A task that needs ADMM takes over the converged runs of its relaxed one."""
    if not task.is_proximal:
        return path_runs(cells, task, task.n_init or 1, seed)
    strength, runs = _searched_runs(cells, task.relaxed(), seed)
    als = cell_als(cells, task.relaxed(), strength)
    runs = [als.advance(als.measured(run.parts), tuning.MAX_SWEEPS) for run in runs]
    return strength, [Run(conformed(task, run.parts)) for run in runs]


def regularised_sweeps(
    descent: Regularised,
    run: Run,
    as_model: Callable[[Sequence[Tensor]], Any],
    gain: float,
    escape: Callable[[Run], Run | None] = lambda run: None,
) -> Sweeps:
    """Reported losses leave out the automatic regulariser, since the caller did not ask for it."""

    def reported(run: Run) -> float:
        return run.error if descent.strength else run.loss

    best = run = run._replace(stalls=0)
    while True:
        is_behind = reported(run) > reported(best) * (1 + tuning.SWEEP_GAIN) and not run.stalls
        model, has_converged = partial(as_model, best.parts), run.stalls >= tuning.PATIENCE
        norm = descent.test.squared_norm
        yield State(model, best.error, reported(best), norm, has_converged, not is_behind)
        stalls, run = run.stalls, descent.advance(run, 1, gain)
        run = run._replace(stalls=run.stalls and stalls + 1)
        if run.stalls == tuning.PATIENCE and (better := escape(run)):
            run = better._replace(stalls=0)
        best = run if reported(run) <= reported(best) else best


def with_mean_rows(factor: Tensor, cells: ObservedCells, mode: int) -> Tensor:
    """For a slice without any observed cell, the mean of the others is a better guess than zero."""
    is_seen = cells.survey.is_seen[mode]
    return factor if is_seen.all() else np.where(is_seen[:, None], factor, factor[is_seen].mean(0))


def as_cp_model(cells: ObservedCells, task: CPTask, factors: Sequence[Tensor]) -> CPModel:
    """The rows of empty slices are guessed, unless a penalty or a constraint decides them."""
    guessed = [k for k, block in task.blocks.items() if not isinstance(block, Proximal)]
    guessed, pairs = [] if task.is_penalised else guessed, enumerate(factors)
    return CPModel.of_factors(
        [with_mean_rows(f, cells, k) if k in guessed else f for k, f in pairs]
    )


def path_runs(cells: ObservedCells, task: CPTask, count: int, seed: int) -> tuple[float, list[Run]]:
    """The strength that held-out cells favour, and `count` runs that have come down to it.

    The first is the one that was validated. The others start anew, on all cells.
    """
    generator = np.random.default_rng([seed, task.rank])
    first = _first_component(cells, task)
    bases = cell_bases(cells.cp_residual(stacked(first.parts)), task.rank, generator)
    strength = tuning.MILD_STRENGTH
    runs: list[Run] = []
    if task.is_regularised:
        (split,) = cells.splits(tuning.VALIDATION_SHARE, 1, np.random.default_rng(seed))
        if split[0].squared_norm and split[1].n_stored:
            strength, *runs = _validated(*split, task, first, bases, generator)

    def restart(index: int) -> Run:
        # A generator for each run, so that the threads' timing changes no result.
        generator = np.random.default_rng([seed, task.rank, index])
        run = _random_run(cells, task, first, bases, generator)
        return _annealed(cells, task, run, strength)

    return strength, [*runs, *run_each(restart, range(len(runs), count))]


def _annealed(cells: ObservedCells, task: CPTask, run: Run, least_strength: float = 0.0) -> Run:
    """`run` after the head of the path, which settles the minimum that it will reach."""
    for strength in tuning.STRENGTHS[:3:2]:
        als = cell_als(cells, task, max(strength, least_strength))
        run = als.advance(run._replace(loss=math.inf), tuning.STAGE_SWEEPS, tuning.PASS_GAIN)
    return run


def _first_component(cells: ObservedCells, task: CPTask) -> Run:
    """One component for the mean. Several that shared it would take long to find other work."""
    als = cell_als(cells, task, tuning.MILD_STRENGTH)
    ones = [cells.context.tensor(np.ones((size, 1))) for size in cells.shape]
    return als.advance(als.measured(task.allowed(ones)), tuning.PLAIN_SWEEPS)


def _random_run(
    cells: ObservedCells, task: CPTask, first: Run, bases: Sequence[Tensor], generator: Generator
) -> Run:
    """Random components, which share the size of what there is to fit.

    The first component stays if it is most of the data, as a large mean is. Otherwise it is a
    blend of several true ones, and would lead them into a false minimum.
    """
    columns = [random_columns(basis, task.rank, generator) for basis in bases]
    is_kept = first.error < tuning.MARGIN * cells.squared_norm
    size = math.sqrt((first.error if is_kept else cells.squared_norm) / cells.share) / task.rank
    slots = range(is_kept, task.rank)
    return with_new_components(
        task, Run(first.parts, first.error), slots, [c[:, slots] for c in columns], size
    )


def _stage(als: CellAls, run: Run, bases: Sequence[Tensor], generator: Generator) -> Run:
    """A few sweeps at another strength, at which idle components get another chance."""
    if run.n_sweeps and (idle := weakest_components(run.parts, als.negligible_size(run))):
        columns = [random_columns(basis, len(idle), generator) for basis in bases]
        run = with_new_components(als.task, run, idle, columns, als.floor(run.error))
    found = als.measured(run.parts)._replace(momentum=run.momentum, n_sweeps=run.n_sweeps)
    return als.advance(found, tuning.STAGE_SWEEPS, tuning.PASS_GAIN)


def _validated(
    fitted: ObservedCells,
    held_out: ObservedCells,
    task: CPTask,
    first: Run,
    bases: Sequence[Tensor],
    generator: Generator,
) -> tuple[float, Run]:
    """Ease the strength until the held-out error stops falling. Returns the best, with its run."""
    # The fewer the cells, the more false minima they have, and the less a start costs.
    needed = int(cell_needs(fitted.shape, task.rank).enough_cells // fitted.n_stored)
    affordable = PIECE_ENTRIES // row_fit_cost(fitted.n_stored, task.rank)
    count = min(tuning.RANDOM_STARTS, needed, affordable)
    run, *others = (_random_run(fitted, task, first, bases, generator) for _ in range(count or 1))
    if others:
        run = min(run, *others, key=lambda start: _annealed(fitted, task, start).loss)
    least, since_gain, equal = math.inf, 0, 2 * tuning.PASS_GAIN

    def at(strength: float, run: Run) -> tuple[Run, float]:
        run = _stage(als := cell_als(fitted, task, strength), run, bases, generator)
        # By this strength the clear components are in, and one that is missing stands out.
        while strength == tuning.STRENGTHS[2] and (
            better := reseeded(als, run, 1, tuning.PROBE_SWEEPS, generator)
        ):
            run = better
        return run, held_out.cp_error(stacked(run.parts))

    for strength in tuning.STRENGTHS:
        run, error = at(strength, run)
        if error <= least * (1 + equal):  # Of two as good, the milder.
            chosen = strength, run
        since_gain, least = 0 if error < least * (1 - equal) else since_gain + 1, min(least, error)
        # At high strengths the error can stand still until the next component is admitted.
        if since_gain >= 2 and strength <= tuning.MILD_STRENGTH:
            break
    # The path cannot begin higher: there a random start collapses to one component for good.
    while chosen[0] >= tuning.STRENGTHS[0]:
        run, error = at(2 * chosen[0], chosen[1])
        if not error < least * (1 - equal):
            break
        least, chosen = error, (2 * chosen[0], run)
    return chosen
