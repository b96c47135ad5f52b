"""The array that stays in its file, for formats whose library has none that suits."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import check_fits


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
        """A pass never cuts `chunks`, and it cuts the axes that lead `storage_order` first."""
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

    def __len__(self) -> int:
        return self.shape[0]

    # Python's default would make ``mask=tensor != marker`` a plain True.
    def __eq__(self, other: Any) -> Any:
        return np.asarray(self) == other

    def __ne__(self, other: Any) -> Any:
        return np.asarray(self) != other

    def __repr__(self) -> str:
        return f"<LazyArray of shape {self.shape} and dtype {self.dtype} in {self._path}>"
