"""Tensors from NIfTI files, with their scaling applied."""

import gzip
import math
import weakref
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import require
from .lazy import LazyArray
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
    stored: Any
    chunks = None
    if is_gzipped:
        # It stays open, and blocks are runs of whole volumes: a pass then unpacks it only once.
        file = _open(path)
        stored = nibabel.arrayproxy.ArrayProxy(file, (shape, dtype, offset), mmap=False)
        weakref.finalize(stored, file.close)
        slowest = max((axis for axis, size in enumerate(shape) if size > 1), default=0)
        chunks = [size if axis < slowest else 1 for axis, size in enumerate(shape)]
    else:
        stored = np.memmap(path, dtype, "r", offset, shape, order="F")
        if not is_scaled:
            return stored
    scaled_dtype = np.result_type(dtype, np.float64) if is_scaled else dtype

    def read(selection: Any) -> Any:
        values = stored[selection]
        return np.asarray(values, scaled_dtype) * slope + intercept if is_scaled else values

    order = range(len(shape))[::-1]
    return LazyArray(path, read, shape, scaled_dtype, chunks=chunks, storage_order=order)
