"""Hash the rows of a narrow matrix, for which sorting them by bucket would cost the most."""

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
    """The kernel that adds each signed row to its bucket, in every layer."""
    element = numba.from_dtype(dtype)
    tables = array_type(numba.int64, 2), array_type(numba.int8, 2)
    return compile_kernel(
        _scatter_rows, array_type(element, 2, layout="C"), *tables, element[:, ::1]
    )
