"""The array that stays in its file, for formats whose library has none that suits."""

import math
import pickle
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import check_fits, is_integer
from .handle import Handle, Origin


class LazyArray:
    """A read-only array. Slicing it reads that part of the file, and gives a NumPy array."""

    def __init__(
        self,
        path: Path,
        read: Callable[[Any], Any],
        shape: Sequence[int],
        dtype: Any,
        *,
        chunks: Sequence[int] | None = None,
        storage_order: Sequence[int] | None = None,
        attrs: Mapping[str, Any] | None = None,
    ) -> None:
        """A pass never cuts `chunks`, and it cuts the axes that lead `storage_order` first.

        `read` must be fit for pickling, and reach its file through a `Handle`.
        """
        self._path, self._read = path, read
        self.shape, self.dtype = tuple(map(int, shape)), np.dtype(dtype).newbyteorder("=")
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        self.chunks = None if chunks is None else tuple(chunks)
        self.storage_order, self.attrs = storage_order, dict(attrs or {})

    def __getitem__(self, selection: Any) -> Any:
        try:
            return np.asarray(self._read(selection), self.dtype)[()]
        except (OSError, EOFError, RuntimeError) as error:
            raise ValueError(
                f"Cannot read {self._path}: it is truncated or corrupt ({error}). Restore it."
            ) from error

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        if copy is False:
            raise ValueError("The array is in a file, so reading it makes a copy. Drop copy=False.")
        check_fits(self.shape, self.dtype.itemsize, "The array", "Read a slice of it.")
        return np.asarray(self[...], dtype)

    def __getstate__(self) -> dict[str, Any]:
        # HDF5's references to other objects mean nothing outside their open file.
        attrs = {name: value for name, value in self.attrs.items() if _can_be_pickled(value)}
        return vars(self) | {"attrs": attrs}

    def __len__(self) -> int:
        return self.shape[0]

    # Python's default would make ``mask=tensor != marker`` a plain True.
    def __eq__(self, other: Any) -> Any:
        return np.asarray(self) == other

    def __ne__(self, other: Any) -> Any:
        return np.asarray(self) != other

    def __repr__(self) -> str:
        return f"<LazyArray of shape {self.shape} and dtype {self.dtype} in {self._path}>"


def _can_be_pickled(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except TypeError:
        return False
    return True


def keys_by_axis(selection: Any, ndim: int) -> tuple[Any, ...]:
    """`selection` as one integer or slice for each axis."""
    keys = selection if isinstance(selection, tuple) else (selection,)
    if not all(key is ... or isinstance(key, slice) or is_integer(key) for key in keys):
        raise TypeError(
            f"The index is {selection!r}; expected integers and slices. "
            "Load the array with numpy.asarray first."
        )
    keys = keys if ... in keys else (*keys, ...)
    at = keys.index(...)
    return (*keys[:at], *[slice(None)] * (ndim - len(keys) + 1), *keys[at + 1 :])


def _read_slice(handle: Handle, selection: Any) -> Any:
    """A part of the array that `handle` opens."""
    with handle.opened() as array:
        return array[selection]


def _mapping(layout: Mapping[str, Any], path: Path) -> nullcontext[NDArray[Any]]:
    return nullcontext(np.ndarray(buffer=np.memmap(path, mode="r"), **layout))


def mapped(path: Path, **layout: Any) -> Callable[[Any], Any]:
    """Reads slices of the bytes of a file. `layout` has the arguments of ``numpy.ndarray``."""
    return opened_reader(path, partial(_mapping, layout))


def opened_reader(path: Path, opener: Callable[[Path], Any]) -> Callable[[Any], Any]:
    """Reads slices of the array that the context manager `opener` gives in each process."""
    handle = Handle(Origin.of(path), opener)
    with handle.opened():  # At once, so that the file may then be moved or deleted.
        return partial(_read_slice, handle)
