"""Lazy arrays that read signed integers as unsigned, or the reverse, and keep their class."""

from pathlib import Path
from typing import Any

import numpy as np

from .._checks import is_instance
from .lazy import LazyArray


def with_other_sign(path: Path, stored: Any) -> Any:
    """An ``h5py.Dataset``, a ``zarr.Array`` or a `LazyArray` with the same bits as `stored`."""
    dtype = np.dtype(stored.dtype.str.translate(str.maketrans("iu", "ui")))
    if isinstance(stored, LazyArray):  # Its cast keeps the bits.
        return LazyArray(path, stored.__getitem__, stored.shape, dtype, attrs=stored.attrs)
    return (_dataset_as if is_instance(stored, "h5py", "Dataset") else _zarr_as)(stored, dtype)


def _dataset_as(stored: Any, wanted: np.dtype[Any]) -> Any:
    import h5py

    # HDF5's own conversion would clip negative numbers to 0.
    class Reinterpreted(h5py.Dataset):  # type: ignore[misc]
        dtype = wanted

        def __init__(self, source: Any) -> None:
            super().__init__(source.id, readonly=True)
            # On the instance: held by the class, it would keep the file open until a collection.
            self._stored = source

        @property
        def fillvalue(self) -> Any:
            return self._stored.fillvalue.astype(wanted)

        def __getitem__(self, selection: Any, new_dtype: Any = None) -> Any:
            values = self._stored[selection].astype(wanted)
            return values if new_dtype is None else values.astype(new_dtype)

        def read_direct(self, dest: Any, source_sel: Any = None, dest_sel: Any = None) -> None:
            source, target = (... if item is None else item for item in (source_sel, dest_sel))
            dest[target] = self[source]

    return Reinterpreted(stored)


def _zarr_as(stored: Any, wanted: np.dtype[Any]) -> Any:
    metadata = stored.metadata.to_dict()
    metadata |= {"dtype": wanted.str} if "dtype" in metadata else {"data_type": wanted.name}
    if stored.fill_value is not None:
        metadata["fill_value"] = np.array(stored.fill_value).astype(wanted).item()
    return type(stored).from_dict(stored.store_path, metadata)
