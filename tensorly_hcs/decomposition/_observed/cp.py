"""The CP solver for observed cells."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial

import numpy as np

from ...backend import Tensor
from ...multilinear.models import CPModel
from ...sources.observed import ObservedCells
from .. import _tuning as tuning
from .._common.convergence import cp_parameters
from .._common.passes import Passes
from .._common.solver import Finished, Solver, Start
from .._cp.als import CPTask
from .._cp.starts import sized_start
from .._plan import CellNeeds
from .als import ObservedAls
from .bases import cell_bases
from .path import annealed, maker, validated
from .restraint import RestrainedSolver, cells_of, with_mean_rows

_is_mild = ContextVar("is_mild", default=False)


@contextmanager
def mild_restraint() -> Iterator[None]:
    """Restrain models only so far that they cannot run away, whatever held-out cells would say."""
    token = _is_mild.set(True)
    try:
        yield
    finally:
        _is_mild.reset(token)


def start_observed(passes: Passes, task: CPTask) -> Solver:
    """The solver at the task's given start, or else at the end of a path of easing restraint."""
    cells, start = cells_of(passes), None
    check_enough_cells(cells, task.rank)
    if task.start is not None:
        start = [cells.context.tensor(factor) for factor in sized_start(passes, task)]
    if not cells.squared_norm:
        factors = start or [cells.context.zeros((size, task.rank)) for size in cells.shape]
        return Finished(passes, task.zero_model(passes, factors), 0.0)
    if start is None:
        descent = fit_cp(passes, task)
    else:  # It may have seen every cell, so that none is left to choose a strength by.
        descent = ObservedAls(cells, task, start, [])
        descent.settle_at(tuning.MILD_STRENGTH)
    if not task.is_restrained:
        descent.settle_at(0.0)
    kind = RestrainedSolver if start is None else FromGiven
    return kind(passes, descent, partial(as_cp_model, task))


def check_enough_cells(cells: ObservedCells, rank: int) -> None:
    """Refuse a high rank at which no row of any factor has as many cells as unknowns."""
    if rank > tuning.HIGH_CELL_RANK:
        most = max(int(np.bincount(indices).max()) for indices in cells.coords)
        if rank > most:
            raise ValueError(
                f"The rank is {rank}, but no slice has more than {most} observed cells; expected "
                "several for each component. Lower the rank."
            )


class FromGiven(RestrainedSolver):
    """No path has gone before it, so components of zeros, and copies, get one restart here."""

    _descent: ObservedAls
    _has_looked = False

    def escape(self) -> bool:
        has_looked, self._has_looked = self._has_looked, True
        return not has_looked and self._descent.restart_dead(self.passes.generator)


def as_cp_model(task: CPTask, passes: Passes, factors: Sequence[Tensor]) -> CPModel:
    """The model of the data before it was scaled. A penalty of the user's keeps empty rows zero."""
    cells, guessed = cells_of(passes), () if task.penalty else task.free_modes
    pairs = enumerate(factors)
    return task.model(
        passes, [with_mean_rows(f, cells, k) if k in guessed else f for k, f in pairs]
    )


def fit_cp(passes: Passes, task: CPTask) -> ObservedAls:
    """A descent at the strength that held-out cells favour, if the task is restrained."""
    cells, generator = cells_of(passes), passes.generator
    make = maker(task, cell_bases(cells, task.rank, generator), generator)
    return (validated if task.is_restrained and not _is_mild.get() else annealed)(
        make, cells, generator
    )


def cell_needs(shape: Sequence[int], rank: int) -> CellNeeds:
    """Where the restraint is needed, CP on the cells is worth any cost."""
    return CellNeeds(tuning.CELLS_PER_PARAMETER * cp_parameters(shape, rank), relative_cost=0)


def on_cells(task: CPTask, shape: Sequence[int]) -> tuple[Start, CellNeeds]:
    """This solver, for a `Method`."""
    return partial(start_observed, task=task), cell_needs(shape, task.rank)
