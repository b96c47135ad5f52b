"""Tensors from NIfTI files, with their scaling applied."""

import gzip
import math
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import require
from .lazy import LazyArray, mapped, opened_reader
from .limits import FormatError, check_complete, check_declared
from .variables import check_unnamed

_GZIP = b"\x1f\x8b"


def _open(path: Path) -> Any:
    with open(path, "rb") as file:
        is_gzipped = file.read(2) == _GZIP
    return gzip.open(path) if is_gzipped else open(path, "rb")


def version_of(path: Path) -> int | None:
    """1 or 2 for a NIfTI file, gzipped or not, and None for any other."""
    with _open(path) as file, suppress(OSError, EOFError, zlib.error):
        start = file.read(348)
        if start[344:] in (b"n+1\0", b"ni1\0"):
            return 1
        if start[4:8] in (b"n+2\0", b"ni2\0"):
            return 2
    return None


def read_nifti(path: Path, variable: str | None) -> Any:
    """A memory map, or a `LazyArray` if the file is scaled or gzipped."""
    check_unnamed(variable)
    nibabel = require("nibabel", "nifti", "Reading NIfTI")
    kind = nibabel.Nifti1Header if version_of(path) == 1 else nibabel.Nifti2Header
    with _open(path) as file:
        header, is_gzipped = kind.from_fileobj(file), isinstance(file, gzip.GzipFile)
        # This unpacks a gzipped file once. Slices stop short of its checksum, and miss damage.
        n_bytes = file.seek(0, 2)
    if header["magic"] != kind.single_magic:
        raise FormatError(
            "it is the header of a NIfTI pair, without the data. Save both as one .nii file."
        )
    shape, dtype = header.get_data_shape(), header.get_data_dtype()
    offset = header.get_data_offset() or kind.single_vox_offset
    check_declared(shape)
    check_complete(n_bytes, offset + math.prod(shape) * dtype.itemsize)
    slope, intercept = header.get_slope_inter()
    # Colours, which are refused later, are never scaled.
    is_scaled = slope is not None and (slope, intercept) != (1, 0) and not dtype.names
    chunks = None
    if is_gzipped:
        # It stays open, and blocks are runs of whole volumes: a pass then unpacks it only once.
        read = opened_reader(path, partial(_unzipping, (shape, dtype, offset)))
        slowest = max((axis for axis, size in enumerate(shape) if size > 1), default=0)
        chunks = [size if axis < slowest else 1 for axis, size in enumerate(shape)]
    elif is_scaled:
        read = mapped(path, shape=shape, dtype=dtype, offset=offset, order="F")
    else:
        return np.memmap(path, dtype, "r", offset, shape, order="F")
    if is_scaled:
        dtype = np.result_type(dtype, np.float64)
        read = partial(_read_scaled, read, dtype, slope, intercept)
    order = range(len(shape))[::-1]
    return LazyArray(path, read, shape, dtype, chunks=chunks, storage_order=order)


@contextmanager
def _unzipping(layout: tuple[Any, ...], path: Path) -> Iterator[Any]:
    nibabel = require("nibabel", "nifti", "Reading NIfTI")
    with gzip.open(path) as file:
        yield nibabel.arrayproxy.ArrayProxy(file, layout, mmap=False)


def _read_scaled(
    read: Callable[[Any], Any], dtype: Any, slope: float, intercept: float, selection: Any
) -> Any:
    return np.asarray(read(selection), dtype) * slope + intercept
