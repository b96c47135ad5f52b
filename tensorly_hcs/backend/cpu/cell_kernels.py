"""Kernels over the observed cells of a tensor.

The factors are stacked into one padded matrix, `stack`, and a cell's `indices` are its rows in
that. A cell's *design row* is what its model value is linear in, for the factor that is fitted.
"""

from typing import Any

import numpy as np

from .descent_kernel import fill
from .jit import CellTable, Indices, Matrix, OutCube, OutMatrix, OutVector, Vector, kernel
from .portable import DAMPING, ROW_SWEEPS
from .registers import REGISTER_BYTES, add_row, empty_sum, get, inlined, put, routine
from .simd_vectors import lane_sum, multiply_add

# The design rows of so many cells stay in the first-level cache.
BATCH = 64


@routine
def cp_value(indices: Any, stack: Any, cell: Any) -> Any:
    """The value of a CP model at one cell."""
    total = empty_sum(stack)
    for column in range(0, stack.shape[1], REGISTER_BYTES // stack.itemsize):
        line = get(stack, indices[cell, 1], column)
        for k in range(np.uint64(2), np.uint64(indices.shape[1])):
            line = multiply_add(get(stack, indices[cell, k], column), line, empty_sum(stack))
        total = multiply_add(get(stack, indices[cell, 0], column), line, total)
    return lane_sum(total)


@kernel()
def cp_values(indices: CellTable, stack: Matrix, out: OutVector, first: int, last: int) -> None:
    """The values of a CP model at a range of cells."""
    for cell in range(np.uint64(first), np.uint64(last)):
        out[cell] = cp_value(indices, stack, cell)


@routine
def design_rows(design: Any, stack: Any, indices: Any, start: int, count: int) -> None:
    """The products of the cells' rows, for up to three modes in each go over the cells."""
    order, zero = indices.shape[1], empty_sum(stack)
    for k in range(1, order, 3):
        for column in range(0, stack.shape[1], REGISTER_BYTES // stack.itemsize):
            for slot in range(count):
                cell = np.uint64(start + slot)
                line = get(stack, indices[cell, np.uint64(k)], column)
                if k + 1 < order:
                    other = get(stack, indices[cell, np.uint64(k + 1)], column)
                    line = multiply_add(other, line, zero)
                if k + 2 < order:
                    other = get(stack, indices[cell, np.uint64(k + 2)], column)
                    line = multiply_add(other, line, zero)
                if k > 1:
                    line = multiply_add(get(design, slot, column), line, zero)
                put(design, slot, column, line)


@routine
def _add_gram(design: Any, count: int, rank: int, gram: Any) -> None:
    """Add to the lower triangle, four rows and two registers at a time."""
    lanes = REGISTER_BYTES // gram.itemsize
    for top in range(0, len(gram), 4):
        for near in range(0, min(top + 4, rank), 2 * lanes):
            far = min(near + lanes, gram.shape[1] - lanes)
            a, b = get(gram, top, near), get(gram, top + 1, near)
            c, d = get(gram, top + 2, near), get(gram, top + 3, near)
            e, f = get(gram, top, far), get(gram, top + 1, far)
            g, h = get(gram, top + 2, far), get(gram, top + 3, far)
            for cell in range(np.uint64(count)):
                x, y = get(design, cell, near), get(design, cell, far)
                weight = design[cell, np.uint64(top)].conjugate()
                a, e = multiply_add(weight, x, a), multiply_add(weight, y, e)
                weight = design[cell, np.uint64(top + 1)].conjugate()
                b, f = multiply_add(weight, x, b), multiply_add(weight, y, f)
                weight = design[cell, np.uint64(top + 2)].conjugate()
                c, g = multiply_add(weight, x, c), multiply_add(weight, y, g)
                weight = design[cell, np.uint64(top + 3)].conjugate()
                d, h = multiply_add(weight, x, d), multiply_add(weight, y, h)
            put(gram, top, near, a)
            put(gram, top + 1, near, b)
            put(gram, top + 2, near, c)
            put(gram, top + 3, near, d)
            put(gram, top, far, e)
            put(gram, top + 1, far, f)
            put(gram, top + 2, far, g)
            put(gram, top + 3, far, h)


@routine
def _eliminate(gram: Any, rank: int, factor: Any, index: int, slopes: Any) -> None:
    """Move a row of `factor` to the minimum, by an LDL factorisation. Row `rank` has the slope."""
    for k in range(rank):
        gram[k, k] = gram[k, k].real * (1 + DAMPING) + 1e-250
    for k in range(rank):
        inverse = 1 / gram[k, k].real
        slopes[k] = gram[rank, k].conjugate()
        for row in range(k + 1, rank + 1):
            add_row(gram, row, -gram[row, k] * inverse, k, min(row + 1, rank))
        # Only the lower triangle is kept up to date, so the next pivot row is read from it.
        for row in range(k + 2, rank):
            gram[k + 1, row] = gram[row, k + 1].conjugate()
    for k in range(rank - 1, -1, -1):
        for later in range(k + 1, rank):
            slopes[k] -= gram[k, later] * slopes[later]
        slopes[k] *= 1 / gram[k, k].real
        factor[index, k] += slopes[k]


@routine
def _descend(gram: Any, rank: int, factor: Any, index: int, inverses: Any) -> None:
    """Move a row of `factor` towards the non-negative minimum, one entry at a time."""
    for k in range(rank):
        inverses[k] = 1 / gram[k, k].real
        if not 0 < inverses[k].real < np.inf:  # A subnormal has no finite inverse either.
            inverses[k] = 0.0
    for _ in range(ROW_SWEEPS):
        for k in range(rank):
            step = max(gram[rank, k].real * inverses[k].real, -factor[index, k].real)
            if step != 0:
                factor[index, k] += step
                add_row(gram, rank, gram.dtype.type(-step), k, rank)


@inlined
def row_buffers(like: Any, rank: int) -> Any:
    """The design rows, the Gram matrix and the spare row that `refit_rows` works in."""
    # With the value as a further entry of the design row, the right side is a row of the Gram.
    size, dtype = (rank + 4) // 4 * 4, like.dtype
    return np.zeros((BATCH, size), dtype), np.empty((size, size), dtype), np.empty(rank, dtype)


@routine
def refit_rows(
    starts: Any, indices: Any, values: Any, roots: Any, stack: Any, ridge: Any, pull: Any,
    is_non_negative: bool, factor: Any, equations: Any, buffers: Any, first: int, last: int,
) -> None:  # fmt: skip
    """`fit_rows`, for other kernels."""
    rank, (design, gram, spare) = len(ridge), buffers
    for row in range(first, last):
        fill(gram, np.int64(0), len(gram), gram.dtype.type(0))
        for start in range(starts[row], starts[row + 1], BATCH):
            count = min(BATCH, starts[row + 1] - start)
            design_rows(design, stack, indices, start, count)
            for slot in range(np.uint64(count)):
                design[slot, np.uint64(rank)] = values[np.uint64(start) + slot]
            for slot in range(count if len(roots) else 0):
                for k in range(rank + 1):
                    design[slot, k] *= roots[start + slot]
            _add_gram(design, count, rank, gram)
        for k in range(rank):
            gram[k, k] += ridge[k]
            gram[rank, k] += pull[k].conjugate()
            for later in range(k + 1, rank):
                gram[k, later] = gram[later, k].conjugate()
        if len(equations):
            for k in range(rank + 1):
                for column in range(rank):
                    equations[row, k, column] = gram[k, column]
            continue
        for k in range(rank):
            if is_non_negative:
                factor[row, k] = max(factor[row, k].real, 0)
            add_row(gram, rank, -factor[row, k].conjugate(), k, rank)
        if is_non_negative:
            _descend(gram, rank, factor, row, spare)
        else:
            _eliminate(gram, rank, factor, row, spare)


@kernel()
def fit_rows(
    starts: Indices, indices: CellTable, values: Vector, roots: Vector, stack: Matrix,
    ridge: Vector, pull: Vector, is_non_negative: bool, factor: OutMatrix, equations: OutCube,
    first: int, last: int,
) -> None:  # fmt: skip
    """Refit a range of rows of `factor`, each to its own cells, from `starts` on.

    A design row is the product of the rows of `stack` in all columns of `indices` but the first.
    `roots` are those of the cells' weights, or empty. `ridge` is added to the diagonal of the
    normal equations, and `pull` to their right side. Unless `equations` is empty, nothing is
    solved: it gets each row's Gram matrix, with the conjugate right side below.
    """
    refit_rows(
        starts, indices, values, roots, stack, ridge, pull, is_non_negative, factor, equations,
        row_buffers(stack, len(ridge)), first, last,
    )  # fmt: skip
