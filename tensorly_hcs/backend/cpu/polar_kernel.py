"""The slices of PARAFAC2, each projected by its polar factor. LAPACK is slow at this size."""

import math
from typing import Any

import numpy as np

from .jit import Cube, Matrix, PackedOutCube, kernel
from .portable import EMPTY_DIRECTION
from .registers import inlined


@inlined
def _rotate(rows: Any, first: int, second: int, cosine: Any, sine: Any) -> None:
    for k in range(np.uint64(rows.shape[1])):
        upper, lower = rows[first, k], rows[second, k]
        rows[first, k], rows[second, k] = (
            cosine * upper - sine * lower,
            sine * upper + cosine * lower,
        )


@inlined
def _diagonalise(pair: Any, rank: int) -> None:
    """Jacobi's method. `pair` has a symmetric matrix beside the identity, and ends with the
    eigenvalues on the former's diagonal, beside the eigenvectors as rows."""
    for _ in range(30):
        is_diagonal = True
        for p in range(rank):
            for q in range(p + 1, rank):
                off, half = pair[p, q], (pair[q, q] - pair[p, p]) / 2
                if off * off > 1e-24 * abs(pair[p, p] * pair[q, q]):
                    is_diagonal = False
                    tangent = off / (half + math.copysign(math.sqrt(half * half + off * off), half))
                    cosine = 1 / math.sqrt(1 + tangent * tangent)
                    upper, lower = pair[p, p] - tangent * off, pair[q, q] + tangent * off
                    _rotate(pair, p, q, cosine, tangent * cosine)
                    for k in range(np.uint64(rank)):
                        pair[k, p], pair[k, q] = pair[p, k], pair[q, k]
                    pair[p, p], pair[q, q], pair[p, q], pair[q, p] = upper, lower, 0.0, 0.0
        if is_diagonal:
            break


@kernel()
def project_slices(
    grams: Cube, scores: Matrix, mixing: Matrix, shared: Matrix, out: PackedOutCube,
    first: int, last: int,
) -> None:  # fmt: skip
    """For a range of slices, the formula in ``decomposition/_parafac2/descent.py``.

    Directions that the model leaves empty are left out.
    """
    (size, rank), columns = shared.shape, shared.T.copy()
    target, product = np.empty((rank, size)), np.empty((rank, size))
    pair, root = np.empty((rank, 2 * rank)), np.empty((rank, rank))
    for index in range(first, last):
        target[:], product[:], pair[:], root[:], out[index] = 0.0, 0.0, 0.0, 0.0, 0.0
        for row in range(np.uint64(rank)):
            for term in range(np.uint64(rank)):
                weight = mixing[row, term] * scores[index, term]
                for k in range(np.uint64(size)):
                    target[row, k] += weight * columns[term, k]
            for term in range(np.uint64(size)):
                weight = target[row, term]
                for k in range(np.uint64(size)):
                    product[row, k] += weight * grams[index, term, k]
        trace = 0.0
        for row in range(rank):
            for column in range(row + 1):
                total = 0.0
                for k in range(np.uint64(size)):
                    total += product[row, k] * target[column, k]
                pair[row, column] = pair[column, row] = total
            pair[row, rank + row], trace = 1.0, trace + pair[row, row]
        _diagonalise(pair, rank)
        for term in range(rank):
            if pair[term, term] > EMPTY_DIRECTION * trace:
                weight = 1 / math.sqrt(pair[term, term])
                for row in range(rank):
                    for column in range(rank):
                        root[row, column] += (
                            weight * pair[term, rank + row] * pair[term, rank + column]
                        )
        for row in range(np.uint64(rank)):
            for term in range(np.uint64(rank)):
                weight = root[row, term]
                for k in range(np.uint64(size)):
                    out[index, row, k] += weight * product[term, k]
