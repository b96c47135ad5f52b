"""What all parts of the codec do with NumPy arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
#: The entries of a piece. The passes are coded piece by piece, so this is a part of the format.
PIECE = 1 << 17


def pieces(values: Array) -> list[Array]:
    """The entries in C order, in runs that stay in the cache. They are views if `values` allows."""
    flat = values.reshape(-1)
    return [flat[start : start + PIECE] for start in range(0, len(flat), PIECE)]


def cropped(values: Array) -> Array:
    """`values` without the trailing slices of zeros in each mode."""
    is_used, sizes = values != 0, []
    for _ in range(values.ndim):
        used = np.flatnonzero(is_used.reshape(len(is_used), -1).any(1))
        sizes.append(used[-1] + 1 if len(used) else 0)
        is_used = is_used.any(0)
    return np.ascontiguousarray(values[tuple(map(slice, sizes))])


def padded(values: Array, shape: Sequence[int]) -> Array:
    """`values` with the slices back that `cropped` took."""
    whole = np.zeros(shape, values.dtype)
    whole[tuple(map(slice, values.shape))] = values
    return whole
