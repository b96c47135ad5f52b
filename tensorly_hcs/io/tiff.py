"""Tensors from stacks of TIFF pages."""

import math
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import check_fits, require
from . import geotiff
from .handle import Handle, Origin
from .lazy import LazyArray, keys_by_axis, mapped
from .limits import FormatError, check_complete
from .variables import TOO_LARGE, choose

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read_tiff(path: Path, variable: str | None) -> Any:
    """A memory map if the pages lie uncompressed in a row, and otherwise a `LazyArray`."""
    handle = Handle(Origin.of(path), _open)
    try:
        with handle.opened() as (file, _):
            if _outgrows_its_offsets(file):
                return _evenly_spaced(path, file)
            _check_last_page(file)
            return _stack(path, handle, file, variable)
    except BaseException:
        handle.close()
        raise


@contextmanager
def _open(path: Path) -> Iterator[tuple[Any, Any]]:
    """The file, and `_pages` of it."""
    library = require("tifffile", "tiff", "Reading TIFF")
    file = library.TiffFile(path)
    try:
        # tifffile computes these pages from the size of the file, and can miss the last one.
        if _is_classic_scanimage(file) and not _outgrows_its_offsets(file):
            file.close()
            file = library.TiffFile(path, is_scanimage=False)
        yield file, cache(partial(_pages, file))
    finally:
        file.close()


def _is_classic_scanimage(file: Any) -> bool:
    return bool(file.is_scanimage and not file.is_bigtiff and len(file.pages) > 1)


def _outgrows_its_offsets(file: Any) -> bool:
    """ScanImage writes on past 2 GiB, where the chain of pages breaks."""
    return _is_classic_scanimage(file) and bool(file.pages[-1].is_virtual)


def _evenly_spaced(path: Path, file: Any) -> LazyArray:
    first, start = file.pages[0], file.pages[0].dataoffsets[0]
    step = file.pages[2].dataoffsets[0] - file.pages[1].dataoffsets[0]
    shape = ((file.filehandle.size - start - first.nbytes) // step + 1, *first.shape)
    dtype = first.dtype.newbyteorder(file.byteorder)
    strides = step, *np.empty(first.shape, dtype).strides
    read = mapped(path, shape=shape, dtype=dtype, offset=start, strides=strides)
    return LazyArray(path, read, shape, dtype)


def _pages(file: Any, number: int | None) -> list[Any]:
    """The pages of a series, or for None the first of each series."""
    return [series[0] for series in file.series] if number is None else list(file.series[number])


def _check_last_page(file: Any) -> None:
    """tifffile only logs a broken chain of pages, and goes on with those before the break."""
    handle, form = file.filehandle, file.tiff
    link = file.pages.next_page_offset if len(file.pages) else 0
    handle.seek(link)
    if struct.unpack(form.offsetformat, handle.read(form.offsetsize))[0]:
        raise FormatError(
            f"it is truncated or corrupt: its pages break off after {len(file.pages)}. Restore it."
        )


def _stack(path: Path, handle: Handle, file: Any, variable: str | None) -> Any:
    found = file.series
    is_uniform = len({(series.shape, series.dtype) for series in found}) == 1
    # Pages that were written one by one each count as a series.
    is_paged = len(found) == sum(map(len, found)) > 1 and found[0].size == found[0][0].size
    if variable is None and is_uniform and is_paged:
        stack = _paged(path, handle, None, (len(found),), found[0].shape)
        return geotiff.with_gaps(path, stack, _pages(file, None))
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
    array = _series_array(path, handle, file, series)
    # Only in a series that no metadata describes does tifffile read the tags of every page.
    return geotiff.with_gaps(path, array, series if series.kind == "generic" else [series.keyframe])


def _series_array(path: Path, handle: Handle, file: Any, series: Any) -> Any:
    if series.transform is None:
        if series.dataoffset is not None and series.keyframe.parent is file:
            check_complete(file.filehandle.size, series.dataoffset + series.nbytes)
            dtype = series.dtype.newbyteorder(file.byteorder)
            return np.memmap(path, dtype, "r", series.dataoffset, series.shape)
        for axis in range(series.ndim):
            outer, inner = series.shape[:axis], series.shape[axis:]
            if (math.prod(outer), math.prod(inner)) == (len(series), series.keyframe.size):
                number = [other is series for other in file.series].index(True)
                return _paged(path, handle, number, outer, inner)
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
        geotiff.fill_absent_tiles(page.keyframe)
        return page.asarray()
    except Exception as error:  # Each codec has its own.
        if isinstance(error, ImportError) or "imagecodecs" in str(error):
            require("imagecodecs", "tiff", "Reading TIFF with this compression")
        raise OSError(error) from error
    finally:
        if was_closed:
            handle.close()


def _paged(
    path: Path, handle: Handle, series: int | None, outer: tuple[int, ...], inner: tuple[int, ...]
) -> LazyArray:
    """The `_pages` of `series`, each of shape `inner`, on a grid of shape `outer`."""
    with handle.opened() as (_, pages_of):
        pages = pages_of(series)
        _check_pages(pages)
        check_fits(inner, pages[0].dtype.itemsize, "A page", TOO_LARGE)
        _decoded(pages[0])  # An absent codec is reported at once.
    read = partial(_read_pages, handle, series, outer, inner)
    return LazyArray(path, read, outer + inner, pages[0].dtype, chunks=(1,) * len(outer) + inner)


def _read_pages(
    handle: Handle, series: int | None, outer: tuple[int, ...], inner: tuple[int, ...], index: Any
) -> Any:
    keys = keys_by_axis(index, len(outer + inner))
    numbers = np.arange(math.prod(outer)).reshape(outer)
    with handle.opened() as (_, pages_of):
        pages = pages_of(series)
        result = np.empty(np.broadcast_to(0, outer + inner)[keys].shape, pages[0].dtype)
        for place, number in np.ndenumerate(numbers[keys[: len(outer)]]):
            result[place] = _decoded(pages[int(number)]).reshape(inner)[keys[len(outer) :]]
    return result
