"""Products of a Tucker model with observed cells.

The core is first multiplied by the factor of one mode, the *pivot*. A cell then costs the core's
entries over that mode's rank. The sparse kernel does the rest, with each cell as a fibre.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..backend import HOST
from ..backend.cpu import kernels, portable
from ..backend.cpu.threads import run_split
from ..multilinear.products import inverse, multiply_modes
from .observed import ObservedCells, RowLayout
from .sparse.csf import Array, aligned_zeros, stack_of_middles


class ModeProducts:
    """For the factor of one mode. The cells are held, and results given, in the pivot's order."""

    def __init__(self, cells: ObservedCells, ranks: Sequence[int], mode: int) -> None:
        others = [k for k in range(len(ranks)) if k != mode]
        pivot = max(others, key=lambda k: (ranks[k], -cells.shape[k]))
        self._cells, self._axes = cells, [pivot, *(k for k in others if k != pivot), mode]
        self._starts, coords, self._positions = cells.order_by(pivot)
        self._middles, self._rows = coords[self._axes[1:-1]], coords[mode].copy()
        self._each = np.arange(cells.n_stored + 1)
        self.values = cells.values[self._positions]
        self.weights = 1.0 if cells.weights is None else cells.weights[self._positions]

    def layout(self) -> RowLayout:
        """The cells by their row of this mode's factor, with `design` as the stack."""
        starts, _, positions = self._cells.order_by(self._axes[-1])
        slots, indices = np.empty(len(positions), np.int32), np.zeros((len(positions), 2), np.int32)
        slots[self._positions] = self._each[:-1]
        indices[:, 1] = slots[positions]
        return self._cells.layout_of(starts, indices, positions)

    def design(self, core: Array, factors: Sequence[Array]) -> Array:
        """For each cell, the core times its rows of all factors but this mode's, padded."""
        pivot, dtype, core = self._axes[0], core.dtype, core.transpose(self._axes)
        padding = np.zeros((*core.shape[:-1], -core.shape[-1] % portable.ROW_UNIT), dtype)
        table = multiply_modes(np.concatenate([core, padding], -1), {0: factors[pivot]})
        table = HOST.pack(table, dtype).reshape(-1, table.shape[-1])
        out = aligned_zeros((len(self.values), table.shape[1]), dtype)
        self._run(factors, self._each, np.ones(len(out), dtype), table, out, is_adjoint=True)
        return out

    def values_of(self, design: Array, factor: Array) -> Array:
        """The model at each cell, given this mode's factor."""
        rows = factor.take(self._rows, axis=0)
        return np.asarray(np.einsum("ij,ij->i", design[:, : factor.shape[1]], rows))

    def project(self, values: Array, factors: Sequence[Array]) -> Array:
        """The tensor with these values at the cells and zeros elsewhere, projected on `factors`."""
        pivot, *later = self._axes
        factors = [np.ascontiguousarray(factor.conj()) for factor in factors]
        shape = [len(factors[pivot]), *(factors[mode].shape[1] for mode in later)]
        out = aligned_zeros((math.prod(shape[:-1]), shape[-1]), values.dtype)
        self._run(factors, self._rows, values, factors[later[-1]], out, is_adjoint=False)
        core = multiply_modes(out.reshape(shape), {0: factors[pivot].T})
        return np.asarray(core.transpose(inverse(self._axes)))

    def _run(
        self,
        factors: Sequence[Array],
        leaves: Array,
        values: Array,
        given: Array,
        out: Array,
        is_adjoint: bool,
    ) -> None:
        kernel = kernels.load("sparse_kernels", "project", out.dtype) or portable.project
        stack, shapes = stack_of_middles([factors[mode] for mode in self._axes[1:-1]], out.dtype)
        shared = self._middles, self._each, leaves, values, stack, shapes, given, out, is_adjoint

        def work(*span: int) -> None:
            first, last = self._starts[:-1].searchsorted(span)
            kernel(np.arange(first, last), self._starts[first:], *shared)

        run_split(work, len(values), len(values) * (4 + int(shapes[:, 1].prod()) // 2))
