"""Tensors from stacks of TIFF pages."""

import math
import struct
import threading
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import check_fits, is_integer, require
from .lazy import LazyArray
from .limits import FormatError, check_complete
from .variables import TOO_LARGE, choose

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read_tiff(path: Path, variable: str | None) -> Any:
    """A memory map if the pages lie uncompressed in a row, and otherwise a `LazyArray`."""
    file = require("tifffile", "tiff", "Reading TIFF").TiffFile(path)
    try:
        _check_last_page(file)
        array = _stack(path, file, variable)
    except BaseException:
        file.close()
        raise
    if isinstance(array, LazyArray):
        weakref.finalize(array, file.close)
    else:
        file.close()
    return array


def _check_last_page(file: Any) -> None:
    """tifffile only logs a broken chain of pages, and goes on with those before the break."""
    handle, form = file.filehandle, file.tiff
    link = file.pages.next_page_offset if len(file.pages) else 0
    handle.seek(link)
    if struct.unpack(form.offsetformat, handle.read(form.offsetsize))[0]:
        raise FormatError(
            f"it is truncated or corrupt: its pages break off after {len(file.pages)}. Restore it."
        )


def _stack(path: Path, file: Any, variable: str | None) -> Any:
    found = file.series
    is_uniform = len({(series.shape, series.dtype) for series in found}) == 1
    # Pages that were written one by one each count as a series.
    if variable is None and is_uniform and len(found) == sum(map(len, found)) > 1:
        pages = [series[0] for series in found]
        if found[0].size == pages[0].size:
            return _paged(path, pages, (len(pages),), found[0].shape)
    numbered = {str(number): series for number, series in enumerate(found)}
    names = [series.name for series in found]
    named = {series.name: series for series in found if names.count(series.name) == 1}
    series = (named | numbered)[choose(numbered, variable, named)]
    n_images = (file.imagej_metadata or {}).get("images", 1)
    if len(found) == 1 and series.size < n_images * math.prod(series.keyframe.shaped[2:4]):
        raise FormatError(
            f"it is truncated or corrupt: it declares {n_images} images, but has shape "
            f"{series.shape}. Restore it."
        )
    if series.transform is None:
        if series.dataoffset is not None and series.keyframe.parent is file:
            check_complete(file.filehandle.size, series.dataoffset + series.nbytes)
            dtype = series.dtype.newbyteorder(file.byteorder)
            return np.memmap(path, dtype, "r", series.dataoffset, series.shape)
        for axis in range(series.ndim):
            outer, inner = series.shape[:axis], series.shape[axis:]
            if (math.prod(outer), math.prod(inner)) == (len(series), series.keyframe.size):
                return _paged(path, list(series), outer, inner)
    check_fits(series.shape, series.dtype.itemsize, "The array", TOO_LARGE)
    return series.asarray()


def _check_pages(pages: Sequence[Any]) -> None:
    """tifffile would read zeros for what is absent."""
    if n_absent := sum(page is None for page in pages):
        raise FormatError(
            f"{n_absent} of its {len(pages)} pages are absent. Restore it, or if the stack "
            "spans several files, put them all in one folder."
        )
    for page in pages:
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
        check_complete(page.parent.filehandle.size, max(ends))


def _decoded(page: Any) -> Any:
    handle = page.parent.filehandle
    # The other files of a stack that spans several are kept closed.
    was_closed = handle.closed
    handle.open()
    try:
        return page.asarray()
    except Exception as error:  # Each codec has its own.
        if isinstance(error, ImportError) or "imagecodecs" in str(error):
            require("imagecodecs", "tiff", "Reading TIFF with this compression")
        raise OSError(error) from error
    finally:
        if was_closed:
            handle.close()


def _paged(
    path: Path, pages: Sequence[Any], outer: tuple[int, ...], inner: tuple[int, ...]
) -> LazyArray:
    """Pages of shape `inner`, on a grid of shape `outer`."""
    _check_pages(pages)
    shape, dtype, lock = outer + inner, pages[0].dtype, threading.Lock()
    check_fits(inner, dtype.itemsize, "A page", TOO_LARGE)
    _decoded(pages[0])  # An absent codec is reported at once.
    numbers = np.arange(len(pages)).reshape(outer)

    def read(selection: Any) -> Any:
        keys = selection if isinstance(selection, tuple) else (selection,)
        if not all(key is ... or isinstance(key, slice) or is_integer(key) for key in keys):
            raise TypeError(
                f"The index is {selection!r}; expected integers and slices. "
                "Load the stack with numpy.asarray first."
            )
        result = np.empty(np.broadcast_to(0, shape)[keys].shape, dtype)
        if ... in keys:
            at = keys.index(...)
            keys = (*keys[:at], *[slice(None)] * (len(shape) - len(keys) + 1), *keys[at + 1 :])
        with lock:
            for place, number in np.ndenumerate(numbers[keys[: len(outer)]]):
                result[place] = _decoded(pages[int(number)]).reshape(inner)[keys[len(outer) :]]
        return result

    return LazyArray(path, read, shape, dtype, chunks=(1,) * len(outer) + inner)
