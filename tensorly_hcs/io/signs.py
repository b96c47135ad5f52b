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
    if is_instance(stored, "h5py", "Dataset"):
        return stored.with_other_sign()
    return _zarr_as(stored, dtype)


def _zarr_as(stored: Any, wanted: np.dtype[Any]) -> Any:
    metadata = stored.metadata.to_dict()
    metadata |= {"dtype": wanted.str} if "dtype" in metadata else {"data_type": wanted.name}
    if stored.fill_value is not None:
        metadata["fill_value"] = np.array(stored.fill_value).astype(wanted).item()
    return type(stored).from_dict(stored.store_path, metadata)
