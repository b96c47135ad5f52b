"""Hash only the rows of a narrow matrix, or only the columns: `hash_kernel` is slow at both."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np

from .jit import array_type, compile_kernel


def _scatter_rows(data: Any, buckets: Any, signs: Any, out: Any) -> None:
    for layer in range(buckets.shape[0]):
        for row in range(data.shape[0]):
            target, sign = np.uint64(buckets[layer, row]), data.dtype.type(signs[layer, row])
            for column in range(data.shape[1]):
                out[target, column] += sign * data[row, column]


@cache
def scatter_rows(dtype: np.dtype[Any]) -> Callable[..., None]:
    """Adds each signed row to its bucket. For short rows that beats sorting them."""
    element = numba.from_dtype(dtype)
    tables = array_type(numba.int64, 2), array_type(numba.int8, 2)
    return compile_kernel(
        _scatter_rows, array_type(element, 2, layout="C"), *tables, element[:, ::1]
    )


def _gather_columns(data: Any, starts: Any, members: Any, signs: Any, out: Any) -> None:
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


@cache
def gather_columns(dtype: np.dtype[Any]) -> Callable[..., None]:
    """Adds each bucket's signed columns to it, in every row."""
    element = numba.from_dtype(dtype)
    indices, signs = (array_type(kind, 1, layout="C") for kind in (numba.int64, element))
    data = array_type(element, 2, layout="C")
    return compile_kernel(
        _gather_columns, data, indices, indices, signs, element[:, ::1], vectorise=False
    )
