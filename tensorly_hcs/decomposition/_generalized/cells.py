"""The cells that a loss sees, and the split of them into cells to fit and cells to score."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._checks import check_fits
from ...sources.masked import as_masked
from ...sources.observed import ObservedCells, bytes_per_cell
from ...sources.sparse_gaps import SparseWithGaps
from .._cp.task import CPTask
from .._data import Data
from .._linalg import Generator
from .descent import LossDescent
from .losses import Loss, Poisson
from .poisson import PoissonDescent
from .reweighted import Reweighted


class Listed(NamedTuple):
    """A tensor as a list of cells."""

    cells: ObservedCells
    #: Whether all other cells are observed zeros. If not, they are missing.
    has_zeros: bool

    def descent(self, task: CPTask, loss: Loss) -> LossDescent:
        """The solver of a task and a loss, which are in the units of the user's data."""
        cells = self.cells
        task = task.scaled(cells.scale, float, cells.weight_unit)
        if isinstance(loss, Poisson):
            return PoissonDescent(cells, task, self.has_zeros)
        return Reweighted(cells, task, loss.scaled(cells.scale))

    def split(self, loss: Loss, share: float, generator: Generator) -> tuple["Listed", "Listed"]:
        """What to fit, and the `share` to score on. Each is scaled to stand for the whole.

        Counts are thinned: each event is held out by itself, and both parts are Poisson again.
        """
        cells = self.cells
        counts = cells.values / cells.scale
        are_whole = np.array_equal(counts, counts.round()) and counts.max(initial=0) < 2**62
        if isinstance(loss, Poisson) and are_whole:
            held = generator.binomial(counts.astype(np.int64), share) * cells.scale
            parts = (cells.values - held) / (1 - share), held / share
            fitted, scored = (
                cells.like(replace(cells.nonzeros(), values=v), cells.weights) for v in parts
            )
        elif self.has_zeros:
            raise ValueError(
                "The tensor holds fractions; expected whole counts, whose events can be held out "
                "one by one. Round it, or pass loss='huber'."
            )
        else:
            ((fitted, scored),) = cells.splits(share, 1, generator)
        return self._replace(cells=fitted), self._replace(cells=scored)


def listed_cells(data: Data, loss: Loss, name: str) -> Listed:
    """The checked cells of surveyed data, scaled by a power of two. `name` is that of the loss.

    Dense data must have a mask, if only of ones.
    """
    skips_zeros, masked = isinstance(loss, Poisson), data.masked
    if data.is_cell_list or (data.survey and not isinstance(masked, SparseWithGaps)):
        listed = Listed(data.cells(), has_zeros=False)
    elif not skips_zeros:
        what = f"For the loss {name!r}, which must visit zeros too, a list of all cells of a tensor"
        remedy = "Pass a mask or fill_value=nan to fit some cells only, or pass loss='poisson'."
        check_fits(data.shape, bytes_per_cell(len(data.shape)), what, remedy)
        masked = masked or as_masked(data.source.to_tensor(), np.True_)
        listed = Listed(masked.gather(), has_zeros=False)
    elif isinstance(masked, SparseWithGaps):
        values = np.where(masked.weights, masked.entries.values, 0)
        cells = ObservedCells(replace(masked.entries, values=values), None, data.results)
        listed = Listed(cells.like(cells.nonzeros(), masked.weights), has_zeros=True)
    elif masked:
        listed = Listed(masked.gather(skips_zeros=True), has_zeros=True)
    else:
        cells = ObservedCells(data.source.nonzeros().merged(), None, data.results)
        listed = Listed(cells, has_zeros=True)
    cells = listed.cells
    if not (data.survey or data.is_cell_list):  # There is no mask to correct.
        cells = cells.advised(data.source.remedy)
    largest = cells.largest_magnitude()
    if not (is_allowed := loss.is_allowed(cells.values)).all():
        first = int(is_allowed.argmin())
        cell = tuple(cells.coords[:, first].tolist())
        raise ValueError(
            f"The tensor holds {cells.values[first]:g} at {cell}; "
            f"the loss {name!r} expects {loss.domain}."
        )
    if largest and not 2.0**-20 < largest < 2.0**40:  # Counts are summed in single precision.
        return listed._replace(cells=cells.scaled(2.0 ** -max(-1020, math.frexp(largest)[1])))
    return listed
