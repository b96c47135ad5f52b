"""Loops of the constrained solvers that array operations would do slowly."""

import numpy as np

from .jit import Flags, Matrix, Number, OutMatrix, OutVector, Vector, kernel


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
