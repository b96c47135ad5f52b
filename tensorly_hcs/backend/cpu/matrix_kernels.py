"""Hash only the rows of a narrow matrix, or only the columns: `hash_kernel` is slow at both."""

import numpy as np

from .jit import Indices, Matrix, OutMatrix, StridedIndexTable, StridedSigns, Vector, kernel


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
