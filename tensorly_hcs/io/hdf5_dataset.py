"""Datasets of h5py that can be pickled. Import this only once h5py is known to be there."""

import sys
from typing import Any

import h5py
import numpy as np

from ..sources.marked import marks_of
from .handle import Origin


class Dataset(h5py.Dataset):  # type: ignore[misc]
    """It needs no reopening after a fork, since HDF5 names the position in every read."""

    def __init__(self, stored: Any, origin: Origin, name: str) -> None:
        super().__init__(stored.id, readonly=True)
        self._stored, self._address = stored, (origin, name)
        _have_dask_pickle()

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopened, (type(self), *self._address), marks_of(self)

    def __dask_tokenize__(self) -> Any:
        # A client may have been imported since the file was opened. It asks this before it sends.
        _have_dask_pickle()
        return type(self).__name__, self._address

    def with_other_sign(self) -> "Dataset":
        """Signed integers read bit for bit as unsigned ones, or the reverse."""
        return _OtherSign(self._stored, *self._address)


class _OtherSign(Dataset):
    """HDF5's own conversion would clip negative numbers to 0."""

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(str(self._stored.dtype.str).translate(str.maketrans("iu", "ui")))

    @property
    def fillvalue(self) -> Any:
        return self._stored.fillvalue.astype(self.dtype)

    def __getitem__(self, selection: Any, new_dtype: Any = None) -> Any:
        values = self._stored[selection].astype(self.dtype)
        return values if new_dtype is None else values.astype(new_dtype)

    def read_direct(self, dest: Any, source_sel: Any = None, dest_sel: Any = None) -> None:
        source, target = (... if item is None else item for item in (source_sel, dest_sel))
        dest[target] = self[source]


def _reopened(kind: type[Dataset], origin: Origin, name: str) -> Dataset:
    return kind(h5py.File(origin.checked_path(), "r")[name], origin, name)


def _decline(dataset: Dataset) -> None:
    raise NotImplementedError  # Dask's signal to try its next serialiser, which is pickle.


def _have_dask_pickle() -> None:
    """A Dask client would send a plain dataset, without its gaps and its sign."""
    if protocol := sys.modules.get("distributed.protocol"):
        protocol.dask_serialize.register(Dataset, _decline)
