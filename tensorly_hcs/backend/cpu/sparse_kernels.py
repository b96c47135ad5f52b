"""Kernels over the nonzeros of a sparse tensor.

The products read a CSF tensor. A *fibre* has one index in each mode but the last, the *leaf* mode,
along which its nonzeros run. In a projection, the leading modes are kept and together form the
*rows*, and the *middle* modes lie between those and the leaf. The middle modes' factors are
stacked into one matrix, and `shapes` lists their shapes.
"""

from typing import Any

import numpy as np

from . import jit
from .jit import IndexTable, Indices, Matrix, OutMatrix, Vector, kernel
from .portable import SIGN_BITS
from .registers import inlined
from .simd_vectors import SIMD_BYTES, load, load_at, multiply_add, prefetch_row, store, zeros

# The rows of long factors are far apart, so they are fetched this many fibres early.
_AHEAD = 8


@kernel()
def scatter(
    coords: jit.StridedIndexTable, values: jit.StridedVector, codes: jit.OutIndices,
    modes: Indices, starts: Indices, table: Indices, out: jit.OutVector,
) -> None:  # fmt: skip
    """Add each signed value to its bucket, once `table` has added `modes` to the `codes`."""
    for position in range(len(modes)):
        indices, lookup = coords[modes[position]], table[starts[position] :]
        for entry in range(len(values)):
            codes[entry] += lookup[np.uint64(indices[entry])]
    for entry in range(len(values)):
        sign = np.float32(1 - 2 * (codes[entry] & 1))
        out[np.uint64(codes[entry] >> SIGN_BITS)] += values[entry] * sign


@kernel(vectorise=False)
def sort_by(
    coords: jit.StridedIndexTable, mode: int, size: int,
    sorted_coords: jit.OutIndexTable, order: jit.OutIndices,
) -> None:  # fmt: skip
    """A stable counting sort of COO coordinates by one mode of this `size`."""
    keys, counts = coords[mode], np.zeros(size + 1, np.int64)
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


@kernel()
def mttkrp(
    fibre_coords: IndexTable, fibre_starts: Indices, leaves: Indices, values: Vector,
    others: Indices, addresses: Indices, target: int, leaf_factor: Matrix,
    out: OutMatrix, first: int, last: int,
) -> None:  # fmt: skip
    """Add the MTTKRP of a range of fibres to `out`.

    `target` is the row of `fibre_coords` that indexes `out`, and `others` are the rest, whose
    factors lie at `addresses`. For the leaf mode, `target` is -1 and `leaf_factor` a row of ones.
    """
    # No leaf is negative. The test stops LLVM from unrolling these short loops of uneven
    # length, which would triple their mispredicted branches.
    for column in range(0, out.shape[1], SIMD_BYTES // out.itemsize):
        for fibre in range(np.uint64(first), np.uint64(last)):
            start, stop = fibre_starts[fibre], fibre_starts[fibre + np.uint64(1)]
            entries = range(np.uint64(start), np.uint64(stop))
            if target < 0:
                line = load(leaf_factor, 0, column)
            else:
                line = zeros(out)
                for entry in entries:
                    if leaves[entry] < 0:
                        break
                    leaf_row = load(leaf_factor, leaves[entry], column)
                    line = multiply_add(values[entry], leaf_row, line)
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


@inlined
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


@kernel()
def project(
    rows: Indices, row_starts: Indices, middles: IndexTable, fibre_starts: Indices,
    leaves: Indices, values: Vector, stacked: Matrix, shapes: IndexTable,
    given: Matrix, out: OutMatrix, is_adjoint: bool,
) -> None:  # fmt: skip
    """Multiply the middle modes by their factors, and the leaf mode by `given`.

    `out` is (rows x weights, leaf rank). In the adjoint, `given` has that shape instead, and
    `out` has one row per leaf index.
    """
    weights = np.empty(shapes[:, 1].prod(), out.dtype)
    for row in range(len(rows)):
        first = rows[row] * len(weights)
        for fibre in range(row_starts[row], row_starts[row + 1]):
            ahead = min(fibre + _AHEAD, middles.shape[1] - 1)
            if is_adjoint:
                prefetch_row(out, leaves[fibre_starts[ahead]])
            else:
                prefetch_row(given, leaves[fibre_starts[ahead]])
            if len(shapes):
                prefetch_row(stacked, middles[0, ahead])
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
