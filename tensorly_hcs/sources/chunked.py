"""Data on disk: a memory map, HDF5, Zarr, or anything with ``shape``, ``dtype`` and slicing."""

import math
import mmap
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import backend
from .._checks import check_unmasked, is_instance, is_integer
from ..backend import Context
from .base import Progress, Source
from .blocks import Totals, windows
from .marked import HiddenGaps, check_no_gaps
from .requests import Request, Window, shape_of, uncut_modes

_BLOCK_ENTRIES = (1 << 16, 1 << 23)


def chunk_shape(array: Any) -> Sequence[int] | None:
    """The shape of the pieces in which `array` is stored, if it tells."""
    is_netcdf = is_instance(array, "netCDF4", "Variable")
    chunks = array.chunking() if is_netcdf else getattr(array, "chunks", None)
    valid = isinstance(chunks, tuple | list) and len(chunks) == len(array.shape)
    return chunks if valid and all(map(is_integer, chunks or ())) else None


def storage_order(array: Any) -> Sequence[int]:
    """The modes of `array`, from the one that varies slowest in its storage."""
    if isinstance(array, np.ndarray):
        return backend.HOST.storage_order(array)
    return getattr(array, "storage_order", None) or range(len(array.shape))


def stored_blocks(array: Any, uncut: Sequence[int] = ()) -> Iterator[Window]:
    """Cover `array` with blocks of whole chunks, each a small part of it."""
    fewest, most = _BLOCK_ENTRIES
    return windows(
        array.shape,
        max(fewest, min(most, math.prod(array.shape) // 8)),
        split_order=[mode for mode in storage_order(array) if mode not in uncut],
        units=chunk_shape(array),
    )


class ChunkedSource(Source):
    """Reads whole chunks, each once per pass, while the block before is being processed."""

    is_resident = False

    def __init__(self, array: Any, results: Context) -> None:
        super().__init__(array.shape, results)
        self._array = array

    @property
    def block_shape(self) -> tuple[int, ...]:
        return shape_of(next(stored_blocks(self._array)))

    def scan(self, requests: Sequence[Request], progress: Progress = None) -> list[Any]:
        totals = Totals(self.shape, requests, self.context, self.scale)
        for window, block in self._read_ahead(stored_blocks(self._array, uncut_modes(requests))):
            totals.add(block, window)
            if progress:
                progress(block.size / self.n_stored)
        return totals.answers()

    def _read_ahead(self, blocks: Iterable[Window]) -> Iterator[tuple[Window, NDArray[Any]]]:
        with ThreadPoolExecutor(1, thread_name_prefix="tensorly-hcs-reader") as reader:
            pending = None
            for window in blocks:
                ready, pending = pending, reader.submit(self._read, window)
                if ready is not None:
                    yield ready.result()
            if pending is not None:
                yield pending.result()

    def _read(self, window: Window) -> tuple[Window, NDArray[Any]]:
        found = self._array[window]
        (check_no_gaps if isinstance(self._array, HiddenGaps) else check_unmasked)(found)
        block, expected = np.asarray(found), shape_of(window)
        if block.shape != expected:
            raise ValueError(
                f"Slicing the {type(self._array).__name__} gave shape {block.shape}; expected "
                f"{expected}. Its slices must work as NumPy's do, and its shape must not change."
            )
        if isinstance(self._array, np.memmap) and block.flags.forc:
            # Slicing a map reads nothing. Touching each page does, on this thread.
            block.ravel("K").view(np.uint8)[:: mmap.PAGESIZE].max()
        return window, block
