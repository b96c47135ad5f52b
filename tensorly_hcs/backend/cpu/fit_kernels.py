"""Loops of the constrained solvers that array operations would do slowly."""

import numpy as np

from . import portable
from .jit import Doubles, Flags, Matrix, Number, OutMatrix, OutVector, Vector, kernel
from .registers import inlined

_unimodal_regression = inlined(portable.unimodal_regression)


@kernel()
def descend(
    columns: OutMatrix, products: Matrix, gram: Matrix, n_sweeps: int, first: int, last: int
) -> None:
    """HALS in place, on some rows of a factor. It and its products are stored transposed."""
    rank, zero = len(gram), columns.dtype.type(0)
    slope = np.empty(128, columns.dtype)
    # The rows are independent problems, so a batch of them fills the SIMD lanes.
    for start in range(first, last, len(slope)):
        stop = min(start + len(slope), last)
        for _ in range(n_sweeps):
            for column in range(rank):
                if not gram[column, column] > 0:
                    continue
                wanted = products[column, start:stop]
                for row in range(stop - start):
                    slope[row] = wanted[row]
                for other in range(rank):
                    weight, values = gram[other, column], columns[other, start:stop]
                    for row in range(stop - start):
                        slope[row] -= weight * values[row]
                weight, values = gram[column, column], columns[column, start:stop]
                for row in range(stop - start):
                    values[row] = max(values[row] + slope[row] / weight, zero)


@kernel(vectorise=False)
def unimodal_regression(
    columns: Matrix, weights: Matrix, is_non_negative: bool, fits: OutMatrix, sides: OutMatrix
) -> None:
    """The nearest sequence to each of `columns` that first rises and then falls.

    `sides` has eight rows to work in, one entry longer than a column. See Stout (2008), "Unimodal
    regression via prefix isotonic regression".
    """
    _unimodal_regression(columns, weights, is_non_negative, fits, sides)


@kernel()
def blend(
    data: Vector, observed: Flags, model: Vector, step: Number, scale: float, out: OutVector
) -> float:
    """`Backend.blend` on flat arrays."""
    total, zero = 0.0, model.dtype.type(0)
    for index in range(len(data)):
        difference = data[index] - model[index]
        residual = difference if observed[index] else zero
        out[index] = model[index] + step * residual
        scaled = residual * scale
        total += scaled.real * scaled.real + scaled.imag * scaled.imag
    return total


@kernel()
def robust_step(
    data: Vector, weights: Vector, shrunk: Matrix, order: int, threshold: float, ratio: float,
    state: OutMatrix, start: int, squares: Doubles,
) -> None:  # fmt: skip
    """All of a step of robust PCA that goes entry by entry, for a block from `start` on.

    The rows of `state` are the low-rank part, the sparse part, the multiplier, and each tensor
    whose singular values were `shrunk`. `ratio` is this step's penalty over the next one's. The
    squared residual and the squared gap of each mode are added to `squares`.
    """
    stop, copies, new = start + len(data), order // len(shrunk), np.zeros_like(data)
    low_rank, sparse, multiplier = state[0, start:stop], state[1, start:stop], state[2, start:stop]
    for mode in range(len(shrunk)):
        shifted, own = state[3 + mode, start:stop], shrunk[mode]
        for k in range(len(data)):
            shifted[k] -= low_rank[k]
            new[k] += own[k] - shifted[k]
    total, has_weights = 0.0, len(weights) > 0
    for k in range(len(data)):
        rest = data[k] + multiplier[k]
        low_rank[k] = (rest - sparse[k] + copies * new[k]) / (order + 1)
        rest, limit = rest - low_rank[k], threshold * weights[k] if has_weights else threshold
        clipped = max(-limit, min(rest, limit))
        total += (clipped - multiplier[k]) ** 2
        sparse[k], multiplier[k] = rest - clipped, clipped * ratio
    squares[0] += total
    for mode in range(len(shrunk)):
        shifted, own, total = state[3 + mode, start:stop], shrunk[mode], 0.0
        for k in range(len(data)):
            gap = low_rank[k] - own[k]
            total += gap * gap
            shifted[k] = low_rank[k] + (shifted[k] + gap) * ratio
        squares[1 + mode] += total
