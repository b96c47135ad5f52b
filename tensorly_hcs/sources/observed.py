"""The observed cells of a tensor, without the missing ones. All work follows their number."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from ..backend import HOST, Context
from ..backend.cpu import kernels, portable
from ..backend.cpu.threads import run_split
from ..backend.hashing import Indices
from .base import Progress, Source
from .gaps import Survey, fibre_keys, survey_cells
from .requests import LargestMagnitude, Request, SquaredNorm
from .sparse.coo import CooTensor
from .sparse.csf import Array, aligned_zeros


def bytes_per_cell(order: int) -> int:
    """For the list, a split of it, and a copy that is sorted by each mode."""
    return 2 * (8 * order + 8) + order * (4 * order + 8)


def stacked(factors: Sequence[Array]) -> Array:
    """The factors below one another, with their rows padded for the kernels."""
    rank, dtype = factors[0].shape[1], factors[0].dtype
    stack = aligned_zeros((sum(map(len, factors)), rank + -rank % portable.ROW_UNIT), dtype)
    np.concatenate(factors, out=stack[:, :rank])
    return stack


def cp_values(indices: Array, stack: Array) -> Array:
    """A CP model at the cells whose rows of `stack` these are."""
    kernel = kernels.load("cell_kernels", "cp_values", stack.dtype) or portable.cp_values
    out = np.empty(len(indices), stack.dtype)
    run_split(partial(kernel, indices, stack, out), len(out), len(out) * stack.shape[1] // 2)
    return out


def row_fit_cost(n_cells: int, rank: int) -> int:
    """The work of fitting one factor to so many cells, in the entries that `run_split` counts."""
    return n_cells * (rank + 8) ** 2 // 64


class RowLayout(NamedTuple):
    """The cells in the order of one mode's index, so that those of a factor's row are together."""

    starts: Indices
    #: Each cell's rows of a stack of matrices, with that of this mode first.
    indices: Array
    values: Array
    #: The square roots of the weights, or none.
    roots: Array

    def split(self, work: Callable[[int, int], object], cost: int) -> None:
        """Share out ``work(first_row, last_row)``, in pieces of equally many cells."""
        # One cell more than there are takes in the last rows, if they are empty.
        run_split(
            lambda *span: work(*self.starts[:-1].searchsorted(span)), len(self.values) + 1, cost
        )


class RowEquations(NamedTuple):
    """The normal equations of a factor in which each row meets cells of its own."""

    layout: RowLayout
    stack: Array
    #: Added to the diagonal of every row's left side, and to its right side.
    ridge: Array
    pull: Array

    def regularised(self, ridge: Any, pull: Any) -> "RowEquations":
        return self._replace(ridge=self.ridge + ridge, pull=self.pull + pull)

    def solve(self, factor: Array, is_non_negative: bool = False) -> Array:
        factor = np.array(factor, order="C")
        self._run(is_non_negative, factor, np.empty((0, 0, 0), factor.dtype))
        return factor

    def sides(self) -> tuple[Array, Array]:
        n_rows, rank, dtype = len(self.layout.starts) - 1, len(self.ridge), self.stack.dtype
        both = np.empty((n_rows, rank + 1, rank), dtype)
        self._run(False, np.empty((n_rows, rank), dtype), both)
        return both[:, :rank].conj(), both[:, rank].conj()

    def _run(self, is_non_negative: bool, factor: Array, equations: Array) -> None:
        layout, dtype, count = self.layout, self.stack.dtype, len(self.layout.values)
        kernel = kernels.load("cell_kernels", "fit_rows", dtype) or portable.fit_rows
        terms = self.ridge.astype(dtype, copy=False), self.pull.astype(dtype, copy=False)
        run = partial(kernel, *layout, self.stack, *terms, is_non_negative, factor, equations)
        layout.split(run, row_fit_cost(count, factor.shape[1]))


class ObservedCells(Source):
    """Distinct cells in C order, with their values and weights, on the host in double precision.

    Its solvers fit rows of factors to the cells. Of the requests, it answers those for its size.
    """

    is_sparse = True
    remedy = "They lie in cells that count as observed. Make mask 0 there too."

    def __init__(self, entries: CooTensor, weights: Array | None, results: Context) -> None:
        """Without `weights`, all are one."""
        dtype = np.result_type(entries.values.dtype, np.float64)
        super().__init__(entries.shape, results, results.on_host().with_dtype(dtype))
        self.context.check_fits((sum(self.shape), 8), "A factor", "Drop unused indices.")
        self.coords, self.values = entries.coords, np.asarray(entries.values, dtype)
        self.weights, self.n_stored = weights, len(self.values)
        #: What the weights were divided by, so that their products cannot vanish.
        self.weight_unit = 1.0
        if weights is not None and len(weights):
            self.weight_unit = float(weights.max())
            self.weights = weights / self.weight_unit
        self.offsets = np.cumsum([0, *self.shape])
        self._layouts: dict[int, RowLayout] = {}

    def scan(self, requests: Sequence[Request], progress: Progress = None) -> list[Any]:
        assert all(isinstance(request, SquaredNorm | LargestMagnitude) for request in requests)
        with np.errstate(all="ignore"):
            return [
                self.squared_norm
                if isinstance(request, SquaredNorm)
                else float(abs(self.values).max(initial=0))
                for request in requests
            ]

    def scaled(self, factor: float) -> Self:
        cells = self.like(CooTensor(self.shape, self.coords, self.values * factor), self.weights)
        cells.scale *= factor
        return cells

    def nonzeros(self) -> CooTensor:
        return CooTensor(self.shape, self.coords, self.values)

    def like(self, entries: CooTensor, weights: Array | None) -> Self:
        """Other cells, whose values and weights are in the units of these."""
        cells = type(self)(entries, None, self.results)
        cells.weights, cells.weight_unit, cells.scale = weights, self.weight_unit, self.scale
        return cells

    @cached_property
    def squared_norm(self) -> float:
        """The weighted sum of the squared values."""
        return self.weighted_squares(self.values)

    def weighted_squares(self, values: Array) -> float:
        """The weighted sum of the squares of any numbers, one for each cell."""
        return float(
            HOST.squared_norm(values if self.weights is None else values * self.weights**0.5)
        )

    @cached_property
    def share(self) -> float:
        """The mean weight over the whole tensor: without weights, the share that is observed."""
        total = self.n_stored if self.weights is None else float(self.weights.sum())
        return total / math.prod(self.shape)

    @cached_property
    def survey(self) -> Survey:
        """How the cells lie."""
        survey = survey_cells(self.shape, self.coords)
        return survey if self.weights is None else replace(survey, weight=float(self.weights.sum()))

    def splits(
        self, share: float, count: int, generator: np.random.Generator
    ) -> list[tuple[Self, Self]]:
        """Pairs of cells to fit and cells to hold out. The latter are about `share` of all, and
        differ from pair to pair. They are whole fibres if the gaps are, to be as hard to predict.
        """
        others = [k for k in range(len(self.shape)) if k not in self.survey.fibre_modes()]
        groups = np.arange(self.n_stored)
        if len(others) < len(self.shape):
            sizes = [self.shape[mode] for mode in others]
            groups = np.unique(fibre_keys(sizes, self.coords[others]), return_inverse=True)[1]
        n_groups = int(groups.max()) + 1
        n_held = max(1, min(round(share * n_groups), n_groups - 1))
        folds = (generator.permutation(n_groups) // n_held)[groups]
        return [(self._subset(folds != k), self._subset(folds == k)) for k in range(count)]

    def _subset(self, chosen: Array) -> Self:
        weights = None if self.weights is None else self.weights[chosen]
        coords = self.coords.compress(chosen, axis=1)
        return self.like(CooTensor(self.shape, coords, self.values[chosen]), weights)

    def to_dense(self) -> tuple[Array, Array]:
        """The tensor with zeros in its gaps, and its mask."""
        values = self.context.zeros(self.shape)
        mask = np.zeros(self.shape, bool if self.weights is None else float)
        values[*self.coords] = self.values
        mask[*self.coords] = True if self.weights is None else self.weights * self.weight_unit
        return values, mask

    def order_by(self, mode: int) -> tuple[Indices, Indices, Indices]:
        """Where each index of `mode` starts, the sorted coordinates, and the cells' positions."""
        ordered = CooTensor(self.shape, self.coords, np.arange(self.n_stored)).sorted_by([mode])
        starts = ordered.coords[mode].searchsorted(np.arange(self.shape[mode] + 1))
        return starts, ordered.coords, ordered.values

    def layout(self, mode: int) -> RowLayout:
        """For a CP model, whose factors are `stacked`."""
        if mode not in self._layouts:
            starts, coords, positions = self.order_by(mode)
            indices = np.empty(coords.shape[::-1], np.int32)
            for column, k in enumerate(sorted(range(len(coords)), key=lambda k: k != mode)):
                indices[:, column] = coords[k] + self.offsets[k]
            self._layouts[mode] = self.layout_of(starts, indices, positions)
        return self._layouts[mode]

    @cached_property
    def all_layouts(self) -> RowLayout:
        """The modes' layouts one after another, so that each row of the stack has its cells."""
        starts, *others = zip(*map(self.layout, range(len(self.shape))), strict=True)
        shifted = [first[1:] + mode * self.n_stored for mode, first in enumerate(starts)]
        return RowLayout(np.concatenate([[0], *shifted]), *map(np.concatenate, others))

    def layout_of(self, starts: Indices, indices: Array, positions: Indices) -> RowLayout:
        """The layout of the cells at these `positions`."""
        roots = () if self.weights is None else self.weights[positions] ** 0.5
        return RowLayout(
            starts, indices, self.values[positions], np.asarray(roots, self.values.dtype)
        )

    def _cp_misfit(self, stack: Array) -> Array:
        misfit = cp_values(self.layout(0).indices, stack)  # That layout keeps the C order.
        misfit -= self.values
        return misfit

    def cp_error(self, stack: Array) -> float:
        """The weighted squared error of the CP model with these `stacked` factors."""
        return self.weighted_squares(self._cp_misfit(stack))

    def cp_residual(self, stack: Array) -> Self:
        """The cells less the CP model with these `stacked` factors."""
        return self.like(CooTensor(self.shape, self.coords, -self._cp_misfit(stack)), self.weights)
