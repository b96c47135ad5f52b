"""Threaded copies and norms."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .threads import run_split

# In a longer dot product, BLAS would start its own threads and float32 would lose digits.
_DOT_LENGTH = 8192


def copy_as(array: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    """A C-contiguous copy of `dtype`."""
    out = np.empty(array.shape, dtype)
    if array.size == 1:
        out[...] = array
        return out
    source, target = array.squeeze(), out.squeeze()
    run_split(lambda a, b: np.copyto(target[a:b], source[a:b]), len(source), array.size)
    return out


def squared_norm(array: NDArray[Any]) -> float:
    """The sum of the squared magnitudes of a C-contiguous array."""
    flat = array.reshape(-1).view(array.real.dtype)
    if flat.size <= _DOT_LENGTH:
        return float(np.vdot(flat, flat))

    def sum_squares(start: int, stop: int) -> float:
        split = stop - (stop - start) % _DOT_LENGTH
        rows, rest = flat[start:split].reshape(-1, 1, _DOT_LENGTH), flat[split:stop]
        # The caller finds overflow and NaN in the result.
        with np.errstate(all="ignore"):
            return float((rows @ rows.swapaxes(1, 2)).sum(dtype=np.float64) + rest @ rest)

    return sum(run_split(sum_squares, flat.size, flat.size // 8))
