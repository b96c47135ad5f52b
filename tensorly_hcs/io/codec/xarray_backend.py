"""The engine by which ``xarray.open_dataarray`` opens a compressed file. Only xarray imports it."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from . import labels
from .array import CompressedArray
from .container import is_compressed
from .file import refusing

# By these two names, xarray tells a DataArray whose own name cannot be that of a variable.
_UNNAMED, _OWN_NAME = "__xarray_dataarray_variable__", "__xarray_dataarray_name__"


class _Adapter(BackendArray):
    def __init__(self, array: CompressedArray) -> None:
        self._array, self.shape, self.dtype = array, array.shape, array.dtype

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._outer)

    def _outer(self, keys: tuple[Any, ...]) -> Any:
        """Unlike in NumPy, each key applies to its own axis alone."""
        if not any(map(np.ndim, keys)):
            return np.asarray(self._array[keys])
        rows = [np.arange(size)[key] for key, size in zip(keys, self.shape, strict=True)]
        block = self._array[np.ix_(*map(np.atleast_1d, rows))]
        return block.reshape([len(indices) for indices in rows if np.ndim(indices)])


def _as_dataset(array: CompressedArray) -> Any:
    """The lazy variable with its labels."""
    data = indexing.LazilyIndexedArray(_Adapter(array))
    dims = [f"dim_{mode}" for mode in range(array.ndim)]
    parts: dict[str, Any] = {"name": None, "dims": dims, "attrs": {}, "coords": {}, "stacked": {}}
    with refusing(array._path):
        parts |= labels.restore(array._file.labels, parts)
        name, dims, coords = parts["name"], parts["dims"], parts["coords"]
        encoding = {"preferred_chunks": dict(zip(dims, array._file.tile_shape, strict=True))}
        variable = xarray.Variable(dims, data, parts["attrs"], encoding)
        is_taken = name in coords or name in dims
        variables = {_UNNAMED if name is None or is_taken else name: variable}
        dataset = xarray.Dataset(variables, coords, {_OWN_NAME: name} if is_taken else None)
        return dataset.set_index(parts["stacked"]) if parts["stacked"] else dataset


class Backend(BackendEntrypoint):
    """Registered under the name ``"hcs"``."""

    description = "Open a file that tensorly_hcs.compress wrote"
    open_dataset_parameters = ("filename_or_obj", "drop_variables")

    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None, **_: Any) -> Any:
        """Other keywords, such as ``decode_times``, have no effect: the labels are decoded."""
        array = CompressedArray(Path(filename_or_obj).expanduser())
        return _as_dataset(array).drop_vars(drop_variables or (), errors="ignore")

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        if not isinstance(filename_or_obj, str | os.PathLike):
            return False
        path = os.path.expanduser(filename_or_obj)
        return path.endswith(".hcs") or (os.path.isfile(path) and is_compressed(Path(path)))
