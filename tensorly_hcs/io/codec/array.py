"""The array that a compressed file opens as."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..._checks import check_fits, check_modes
from ...backend.cpu.false_alarms import without_false_alarms
from ...sources.marked import mark_gaps
from ...sources.requests import shape_of
from ..handle import Origin
from ..lazy import LazyArray
from .file import CompressedFile


class CompressedArray(LazyArray):
    """A file of :func:`compress`, as a read-only array.

    Indexing it as in NumPy computes those cells alone, and gives a NumPy array.
    ``numpy.asarray`` gives all. Every decomposition takes it as it is, and so does
    ``dask.array.from_array``. A pickle holds only the name of the file.

    Attributes
    ----------
    shape, ndim, size, nbytes
        As in NumPy.
    dtype : numpy.dtype
        That of the data. Gaps are NaN, so integers with gaps come back as whole floats.
    chunks : tuple of int
        The shape of the tiles, each of which is decoded as a whole.
    errors : dict
        The errors that were reached, under the names of the three bounds.
    file_size : int
        In bytes.
    ratio : float
        The bytes of the data over those of the file.
    """

    def __init__(self, path: Path, verify: bool = True) -> None:
        self._origin = Origin.of(path.absolute())
        self._file = file = CompressedFile(self._origin, verify)
        super().__init__(path, file.select, file.shape, file.dtype, chunks=file.tile_shape)
        self.errors, self.file_size = dict(file.errors), self._origin.n_bytes
        self.nbytes = self.size * self.dtype.itemsize
        self.ratio = self.size * file.cell_dtype.itemsize / self.file_size
        if file.has_gaps:
            mark_gaps(self, np.isnan)

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopened, (str(self._origin.path), *self._origin[1:])

    def __repr__(self) -> str:
        return f"<CompressedArray of shape {self.shape} and dtype {self.dtype} in {self._path}>"

    @without_false_alarms
    def mean(
        self, axis: Any = None, dtype: Any = None, out: None = None, keepdims: bool = False
    ) -> Any:
        """The mean over some axes, or all, without the gaps.

        It is computed from the factors, so before the cells are rounded to their type. Cells are
        decoded only in a tile with gaps or with the corrections of ``atol``, and for integers that
        reach the end of their type, where the model's values are clipped.
        """
        if out is not None:
            raise TypeError("out is not supported. Drop it, and assign the result.")
        modes = tuple(range(self.ndim) if axis is None else check_modes(axis, self.ndim, "axis"))
        shape, file = [1 if k in modes else n for k, n in enumerate(self.shape)], self._file
        check_fits(shape, 16, "The mean", "Take it over more axes.")
        sums, counts = np.zeros(shape), np.zeros(shape)
        for number, window in enumerate(file.windows):
            total, count = file.tile(number).sums(
                shape_of(window), modes, file.cell_dtype, file.saturates
            )
            target = tuple(slice(None) if k in modes else span for k, span in enumerate(window))
            sums[target] += total
            counts[target] += count
        means = np.divide(sums, counts, np.full(shape, math.nan), where=counts > 0)
        means = means.astype(dtype or (self.dtype if self.dtype.kind == "f" else float))
        return (means if keepdims else means.squeeze(modes))[()]


def load_compressed(path: Path) -> CompressedArray:
    """The array, with its tiles decoded if all can be kept, so that no slice has to wait."""
    array = CompressedArray(path)
    array._file.decode_ahead()
    return array


def _reopened(path: str, n_bytes: int, modified_ns: int) -> CompressedArray:
    """Pickles name this function. The file was verified before, and is known to be unchanged."""
    return CompressedArray(Origin(Path(path), n_bytes, modified_ns).checked_path(), verify=False)
