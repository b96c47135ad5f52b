"""NumPy's indices, reduced to the block of whole rows that they touch."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .arrays import Array


def rows_of(selection: Any, shape: Sequence[int]) -> tuple[list[Array], tuple[Any, ...]]:
    """The rising rows of each mode that `selection` touches, and its index within their block."""
    keys: list[Any] = []
    for key in selection if isinstance(selection, tuple) else (selection,):
        is_plain = key is None or key is ... or isinstance(key, slice)
        keys.append(key if is_plain else np.asarray(key, None if np.size(key) else np.intp))
    widths = [key.ndim if _is_boolean(key) else key is not None and key is not ... for key in keys]
    if (n_free := len(shape) - sum(widths)) < 0:
        raise IndexError(f"The index is for {sum(widths)} axes; expected at most {len(shape)}.")
    rows: list[Array] = []
    within: list[Any] = []
    for key, width in zip(keys, widths, strict=True):
        sizes = tuple(shape[len(rows) : len(rows) + (n_free if key is ... else width)])
        if isinstance(key, slice):
            chosen = range(sizes[0])[key]
            rows.append(np.sort(np.arange(chosen.start, chosen.stop, chosen.step)))
            within.append(slice(None, None, 1 if chosen.step > 0 else -1))
        elif key is ... or not width:
            rows += map(np.arange, sizes)
            within.append(key)
        else:
            for indices, size in zip(_index_arrays(key, sizes), sizes, strict=True):
                distinct, inverse = np.unique(indices % size, return_inverse=True)
                rows.append(distinct)
                within.append(inverse.reshape(indices.shape)[()])
    return [*rows, *map(np.arange, shape[len(rows) :])], tuple(within)


def _is_boolean(key: Any) -> bool:
    return isinstance(key, np.ndarray) and key.dtype == bool


def _index_arrays(key: Array, sizes: tuple[int, ...]) -> Sequence[Array]:
    if _is_boolean(key) and key.shape == sizes:
        return key.nonzero()
    if key.dtype.kind not in "iu":
        raise IndexError(
            f"An index has dtype {key.dtype} and shape {key.shape}; expected integers, or booleans "
            f"of shape {sizes}."
        )
    if (outside := key[(key < -sizes[0]) | (key >= sizes[0])]).size:
        raise IndexError(f"The index {outside[0]} is out of bounds for an axis of size {sizes[0]}.")
    return [key.astype(np.intp)]
