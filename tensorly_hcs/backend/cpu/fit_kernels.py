"""Loops of the constrained solvers that array operations would do slowly."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np

from .jit import array_type, compile_kernel


def _descend(columns: Any, products: Any, gram: Any, n_sweeps: int, first: int, last: int) -> None:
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


@cache
def descend(dtype: np.dtype[Any]) -> Callable[..., None]:
    """HALS in place, on some rows of a factor. It and its products are stored transposed."""
    element = numba.from_dtype(dtype)
    matrix = array_type(element, 2, layout="C")
    return compile_kernel(_descend, element[:, ::1], matrix, matrix, *[numba.int64] * 3)


def _blend(data: Any, observed: Any, model: Any, step: Any, scale: float, out: Any) -> float:
    total, zero = 0.0, model.dtype.type(0)
    for index in range(len(data)):
        difference = data[index] - model[index]
        residual = difference if observed[index] else zero
        out[index] = model[index] + step * residual
        scaled = residual * scale
        total += scaled.real * scaled.real + scaled.imag * scaled.imag
    return total


@cache
def blend(dtype: np.dtype[Any]) -> Callable[..., float]:
    """`Backend.blend` on flat arrays."""
    element = numba.from_dtype(dtype)
    vector, flags = (array_type(kind, 1, layout="C") for kind in (element, numba.boolean))
    return compile_kernel(_blend, vector, flags, vector, element, numba.float64, element[::1])
