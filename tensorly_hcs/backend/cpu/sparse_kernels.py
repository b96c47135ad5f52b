"""Kernels over the nonzeros of a sparse tensor.

The products read a CSF tensor. A *fibre* has one index in each mode but the last, the *leaf* mode,
along which its nonzeros run. In a projection, the leading modes are kept and together form the
*rows*, and the *middle* modes lie between those and the leaf. The middle modes' factors are
stacked into one matrix, and `shapes` lists their shapes.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np

from .jit import array_type, compile_kernel
from .simd_vectors import SIMD_BYTES, load, load_at, multiply_add, prefetch_row, store, zeros

#: A nonzero's code is ``flat bucket << SIGN_BITS``, plus the number of its negative signs.
SIGN_BITS = 7
# The rows of long factors are far apart, so they are fetched this many fibres early.
_AHEAD = 8


def _scatter(
    coords: Any, values: Any, codes: Any, modes: Any, starts: Any, table: Any, out: Any
) -> None:
    """Add each signed value to its bucket, once `table` has added `modes` to the `codes`."""
    for position in range(len(modes)):
        indices, lookup = coords[modes[position]], table[starts[position] :]
        for entry in range(len(values)):
            codes[entry] += lookup[np.uint64(indices[entry])]
    for entry in range(len(values)):
        sign = np.float32(1 - 2 * (codes[entry] & 1))
        out[np.uint64(codes[entry] >> SIGN_BITS)] += values[entry] * sign


def _sort_by(coords: Any, mode: int, counts: Any, sorted_coords: Any, order: Any) -> None:
    """A stable counting sort of COO coordinates by one mode. `counts` starts as zeros."""
    keys = coords[mode]
    for key in keys:
        counts[np.uint64(key + 1)] += 1
    for key in range(1, len(counts)):
        counts[key] += counts[key - 1]
    for entry in range(len(keys)):
        key = np.uint64(keys[entry])
        order[np.uint64(counts[key])] = entry
        counts[key] += 1
    for row in range(coords.shape[0]):
        for position in range(len(order)):
            sorted_coords[row, position] = coords[row, np.uint64(order[position])]


def _mttkrp(
    fibre_coords: Any, fibre_starts: Any, leaves: Any, values: Any, others: Any, addresses: Any,
    target: int, leaf_factor: Any, out: Any, first: int, last: int,
) -> None:  # fmt: skip
    """Add the MTTKRP of a range of fibres to `out`.

    `target` is the row of `fibre_coords` that indexes `out`, and `others` are the rest, whose
    factors lie at `addresses`. For the leaf mode, `target` is -1 and `leaf_factor` a row of ones.
    """
    # No leaf is negative. The test stops LLVM from unrolling these short loops of uneven
    # length, which would triple their mispredicted branches.
    for column in range(0, out.shape[1], SIMD_BYTES // out.itemsize):
        for fibre in range(np.uint64(first), np.uint64(last)):
            entries = range(
                np.uint64(fibre_starts[fibre]), np.uint64(fibre_starts[fibre + np.uint64(1)])
            )
            if target < 0:
                line = load(leaf_factor, 0, column)
            else:
                line = zeros(out)
                for entry in entries:
                    if leaves[entry] < 0:
                        break
                    line = multiply_add(
                        values[entry], load(leaf_factor, leaves[entry], column), line
                    )
            for k in range(len(others)):
                index = fibre_coords[np.uint64(others[k]), fibre]
                line = multiply_add(load_at(out, index, column, addresses[k]), line, zeros(out))
            if target < 0:
                for entry in entries:
                    if leaves[entry] < 0:
                        break
                    row = leaves[entry]
                    total = load(out, row, column)
                    store(out, row, column, multiply_add(values[entry], line, total))
            else:
                row = fibre_coords[np.uint64(target), fibre]
                total = load(out, row, column)
                store(out, row, column, multiply_add(out.dtype.type(1), line, total))


@numba.njit(inline="always")  # type: ignore[untyped-decorator]
def _kronecker_row(stacked: Any, shapes: Any, middles: Any, fibre: int, weights: Any) -> None:
    """The Kronecker product of a fibre's rows of the middle factors."""
    weights[0], length, offset = 1, 1, 0
    for middle in range(len(shapes)):
        index, rank = middles[middle, fibre] + offset, shapes[middle, 1]
        offset += shapes[middle, 0]
        for slow in range(length - 1, -1, -1):
            weight = weights[slow]
            for fast in range(rank):
                weights[np.uint64(slow * rank + fast)] = weight * stacked[np.uint64(index), fast]
        length *= rank


def _project(
    rows: Any, row_starts: Any, middles: Any, fibre_starts: Any, leaves: Any, values: Any,
    stacked: Any, shapes: Any, given: Any, out: Any, weights: Any, is_adjoint: bool,
) -> None:  # fmt: skip
    """Multiply the middle modes by their factors, and the leaf mode by `given`.

    `out` is (rows x weights, leaf rank). In the adjoint, `given` has that shape instead, and
    `out` has one row per leaf index.
    """
    for row in range(len(rows)):
        first = rows[row] * len(weights)
        for fibre in range(row_starts[row], row_starts[row + 1]):
            ahead = leaves[fibre_starts[min(fibre + _AHEAD, middles.shape[1] - 1)]]
            if is_adjoint:
                prefetch_row(out, ahead)
            else:
                prefetch_row(given, ahead)
            if len(shapes):
                prefetch_row(stacked, middles[0, min(fibre + _AHEAD, middles.shape[1] - 1)])
            _kronecker_row(stacked, shapes, middles, fibre, weights)
            entries = range(fibre_starts[fibre], fibre_starts[fibre + 1])
            for column in range(0, out.shape[1], SIMD_BYTES // out.itemsize):
                line = zeros(out)
                if is_adjoint:
                    for k in range(len(weights)):
                        line = multiply_add(weights[k], load(given, first + k, column), line)
                    for entry in entries:
                        total = load(out, leaves[entry], column)
                        store(out, leaves[entry], column, multiply_add(values[entry], line, total))
                else:
                    for entry in entries:
                        line = multiply_add(values[entry], load(given, leaves[entry], column), line)
                    for k in range(len(weights)):
                        total = load(out, first + k, column)
                        store(out, first + k, column, multiply_add(weights[k], line, total))


@cache
def sort_by() -> Callable[..., None]:
    """`_sort_by`, compiled."""
    vector = numba.int64[::1]
    return compile_kernel(
        _sort_by,
        array_type(numba.int64, 2),
        numba.int64,
        vector,
        numba.int64[:, ::1],
        vector,
        vectorise=False,
    )


@cache
def scatter(dtype: np.dtype[Any]) -> Callable[..., None]:
    """`_scatter` for values of `dtype`."""
    element, indices = numba.from_dtype(dtype), array_type(numba.int64, 1, layout="C")
    entries = array_type(numba.int64, 2), array_type(element, 1)
    return compile_kernel(
        _scatter, *entries, numba.int64[::1], indices, indices, indices, element[::1]
    )


@cache
def over_fibres(name: str, dtype: np.dtype[Any]) -> Callable[..., None]:
    """The kernel "mttkrp" or "project" for values of `dtype`."""
    element, integer = numba.from_dtype(dtype), numba.int64
    indices, table = (array_type(integer, ndim, layout="C") for ndim in (1, 2))
    matrix, out = array_type(element, 2, layout="C"), element[:, ::1]
    fibres = (table, indices, indices, array_type(element, 1, layout="C"))
    if name == "mttkrp":
        return compile_kernel(
            _mttkrp, *fibres, indices, indices, integer, matrix, out, integer, integer
        )
    return compile_kernel(
        _project, indices, indices, *fibres, matrix, table, matrix, out, element[::1], numba.boolean
    )
