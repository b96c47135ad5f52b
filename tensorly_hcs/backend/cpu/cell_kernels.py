"""Kernels over the observed cells of a tensor.

The factors are stacked into one matrix, `stack`, and a cell's `indices` are its rows in that.
A cell's *design row* is what its model value is linear in, for the factor that is being fitted.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from .emitter import CACHE_LINE
from .jit import CellTable, Indices, Matrix, OutMatrix, OutVector, Vector, kernel
from .portable import DAMPING, ROW_SWEEPS
from .simd_vectors import SIMD_BYTES, lane_sum, load, multiply_add, store, zeros

# The design rows of so many cells stay in the first-level cache.
_BATCH = 64


_helper: Callable[[Callable[..., Any]], Callable[..., Any]] = numba.njit(inline="always")


@_helper
def _product_of_rows(stack: Any, indices: Any, cell: Any, first: int, column: int) -> Any:
    line = load(stack, indices[cell, first], column)
    for k in range(first + 1, indices.shape[1]):
        line = multiply_add(load(stack, indices[cell, np.uint64(k)], column), line, zeros(stack))
    return line


@kernel()
def cp_values(indices: CellTable, stack: Matrix, out: OutVector, first: int, last: int) -> None:
    """The values of a CP model at a range of cells."""
    out[first:last] = 0
    for column in range(0, stack.shape[1], SIMD_BYTES // stack.itemsize):
        for cell in range(np.uint64(first), np.uint64(last)):
            out[cell] += lane_sum(_product_of_rows(stack, indices, cell, 0, column))


@_helper
def _aligned_zeros(height: int, width: int, like: Any) -> Any:
    """A vector that straddles two cache lines takes twice as long to load."""
    flat = np.zeros(height * width + CACHE_LINE, like.dtype)
    start = -np.int64(flat.ctypes.data) % CACHE_LINE // flat.itemsize
    return flat[start : start + height * width].reshape(height, width)


@_helper
def _add_gram(design: Any, count: int, rank: int, gram: Any) -> None:
    """Add to the lower triangle, four rows at a time."""
    for top in range(0, len(gram), 4):
        for column in range(0, min(top + 4, rank), SIMD_BYTES // gram.itemsize):
            a, b = load(gram, top, column), load(gram, top + 1, column)
            c, d = load(gram, top + 2, column), load(gram, top + 3, column)
            for cell in range(np.uint64(count)):
                line = load(design, cell, column)
                a = multiply_add(np.conj(design[cell, np.uint64(top)]), line, a)
                b = multiply_add(np.conj(design[cell, np.uint64(top + 1)]), line, b)
                c = multiply_add(np.conj(design[cell, np.uint64(top + 2)]), line, c)
                d = multiply_add(np.conj(design[cell, np.uint64(top + 3)]), line, d)
            store(gram, top, column, a)
            store(gram, top + 1, column, b)
            store(gram, top + 2, column, c)
            store(gram, top + 3, column, d)


@_helper
def _subtract_row(target: Any, row: Any, factor: Any, source: Any, other: Any, width: int) -> None:
    for column in range(0, width, SIMD_BYTES // target.itemsize):
        total = load(target, row, column)
        store(target, row, column, multiply_add(-factor, load(source, other, column), total))


@_helper
def _eliminate(gram: Any, rank: int, solution: Any, slopes: Any) -> None:
    """Move `solution` to the minimum, by an LDL factorisation. Row `rank` holds the slope."""
    for k in range(rank):
        gram[k, k] = gram[k, k].real * (1 + DAMPING) + 1e-250
    for k in range(rank):
        inverse = 1 / gram[k, k].real
        slopes[k] = np.conj(gram[rank, k])
        for row in range(k + 1, rank + 1):
            _subtract_row(gram, row, gram[row, k] * inverse, gram, k, min(row + 1, rank))
        # Only the lower triangle is kept up to date, so the next pivot row is read from it.
        for row in range(k + 2, rank):
            gram[k + 1, row] = np.conj(gram[row, k + 1])
    for k in range(rank - 1, -1, -1):
        for later in range(k + 1, rank):
            slopes[k] -= gram[k, later] * slopes[later]
        slopes[k] /= gram[k, k].real
        solution[k] += slopes[k]


@_helper
def _descend(gram: Any, rank: int, solution: Any) -> None:
    """Move `solution` towards the non-negative minimum, one entry at a time."""
    for _ in range(ROW_SWEEPS):
        for k in range(rank):
            if gram[k, k].real > 0:
                step = max(gram[rank, k].real / gram[k, k].real, -solution[k].real)
                if step != 0:
                    solution[k] += step
                    _subtract_row(gram, rank, gram.dtype.type(step), gram, k, rank)


@kernel()
def fit_rows(
    starts: Indices, indices: CellTable, values: Vector, roots: Vector, stack: Matrix,
    ridge: Vector, shift: float, is_non_negative: bool, factor: OutMatrix, first: int, last: int,
) -> None:  # fmt: skip
    """Refit a range of rows of `factor`, each to its own cells, from `starts` on.

    A design row is the product of the rows of `stack` in all columns of `indices` but the first.
    `roots` are those of the cells' weights, or empty. `ridge` is added to the diagonal of the
    normal equations, and `shift` is taken off their right side.
    """
    rank, lanes = factor.shape[1], SIMD_BYTES // stack.itemsize
    # With the value as a further entry of the design row, the right side is a row of the Gram.
    height = (rank + 4) // 4 * 4
    width = -(-height // lanes) * lanes
    design, gram = _aligned_zeros(_BATCH, width, stack), _aligned_zeros(height, width, stack)
    slopes = np.empty(rank, stack.dtype)
    for row in range(first, last):
        gram[:] = 0
        for start in range(starts[row], starts[row + 1], _BATCH):
            count = min(_BATCH, starts[row + 1] - start)
            for column in range(0, rank, lanes):
                for slot in range(count):
                    cell = np.uint64(start + slot)
                    line = _product_of_rows(stack, indices, cell, 1, column)
                    if len(roots):
                        line = multiply_add(roots[cell], line, zeros(stack))
                    store(design, slot, column, line)
            for slot in range(count):
                cell = np.uint64(start + slot)
                design[slot, rank] = values[cell] * roots[cell] if len(roots) else values[cell]
            _add_gram(design, count, rank, gram)
        solution = factor[row]
        for k in range(rank):
            gram[k, k] += ridge[k]
            gram[rank, k] -= shift
            for later in range(k + 1, rank):
                gram[k, later] = np.conj(gram[later, k])
            if is_non_negative:
                solution[k] = max(solution[k].real, 0)
        for k in range(rank):
            _subtract_row(gram, rank, np.conj(solution[k]), gram, k, rank)
        if is_non_negative:
            _descend(gram, rank, solution)
        else:
            _eliminate(gram, rank, solution, slopes)
