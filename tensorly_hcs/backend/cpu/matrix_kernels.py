"""Hash a vector, or only the rows or the columns of a matrix: `hash_kernel` is slow at those."""

import numpy as np

from .jit import (
    Indices,
    Matrix,
    OutMatrix,
    OutVector,
    StridedIndexTable,
    StridedSigns,
    Vector,
    kernel,
)

# Hashes are computed for so many entries at a time, in a loop of their own that vectorises.
_BATCH = 512


@kernel()
def count_sketch(data: Vector, key: int, start: int, out: OutVector) -> None:
    """Add each entry to its bucket. It repeats `mix`, `buckets_of` and `signs_of`, bit for bit."""
    count, inverse = len(out), 1 / len(out)
    buckets, signed = np.empty(_BATCH, np.uint64), np.empty(_BATCH, data.dtype)
    for first in range(0, len(data), _BATCH):
        batch = data[first : first + _BATCH]
        for k in range(len(batch)):
            word = np.uint64(key) + np.uint64(start + first + k + 1) * np.uint64(0x9E3779B97F4A7C15)
            word = (word ^ word >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
            word = (word ^ word >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
            word ^= word >> np.uint64(31)
            # Integer division has no vector form. Two rounded quotients leave less than `count`
            # on either side of zero, and the first is halved so that it cannot overflow.
            rest = np.int64(word >> np.uint64(1))
            rest -= np.int64(rest * (inverse / 2)) * 2 * count
            rest -= np.int64(np.rint(rest * inverse)) * count
            buckets[k] = rest + count if rest < 0 else rest
            signed[k] = -batch[k] if word & np.uint64(1) else batch[k]
        for k in range(len(batch)):
            out[buckets[k]] += signed[k]


@kernel()
def scatter_rows(
    data: Matrix, buckets: StridedIndexTable, signs: StridedSigns, out: OutMatrix
) -> None:
    """Add each signed row to its bucket. For short rows that beats sorting them."""
    for layer in range(buckets.shape[0]):
        for row in range(data.shape[0]):
            target, sign = np.uint64(buckets[layer, row]), data.dtype.type(signs[layer, row])
            for column in range(data.shape[1]):
                out[target, column] += sign * data[row, column]


@kernel(vectorise=False)
def gather_columns(
    data: Matrix, starts: Indices, members: Indices, signs: Vector, out: OutMatrix
) -> None:
    """Add each bucket's signed columns to it, in every row."""
    last = data.shape[0] - 1
    # Four rows share each look-up, and their sums stay in registers.
    for row in range(0, last + 1, 4):
        second, third, fourth = min(row + 1, last), min(row + 2, last), min(row + 3, last)
        for bucket in range(out.shape[1]):
            a = b = c = d = data.dtype.type(0)
            member, end = np.uint64(starts[bucket]), np.uint64(starts[bucket + 1])
            while member < end:
                column, sign = np.uint64(members[member]), signs[member]
                a += sign * data[row, column]
                b += sign * data[second, column]
                c += sign * data[third, column]
                d += sign * data[fourth, column]
                member += np.uint64(1)
            out[row, bucket] += a
            if row + 1 <= last:
                out[second, bucket] += b
            if row + 2 <= last:
                out[third, bucket] += c
            if row + 3 <= last:
                out[fourth, bucket] += d
