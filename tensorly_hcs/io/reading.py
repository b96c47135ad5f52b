"""``read_tensor``: tell a file's format from its content, and hand it to its reader."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from .._checks import check_choice, check_shape, is_integer
from . import binary, hdf5, matlab, netcdf_classic, nifti, text, tiff
from .codec.array import CompressedArray
from .codec.container import SIGNATURE
from .limits import FormatError, check_declared
from .variables import check_unnamed

_HDF5 = b"\x89HDF\r\n\x1a\n"
_BINARY_SUFFIXES = {".npy", ".npz", ".h5", ".hdf5", ".hdf", ".pkl", ".pickle", ".pt", ".xlsx"}
# A file with such a name is still read if it is a text tensor.
_LIKELY_BINARY = (".hcs", ".nc", ".nc4", ".nii", ".nii.gz", ".tif", ".tiff")


def read_tensor(
    path: str | os.PathLike[str],
    *,
    shape: Sequence[int] | None = None,
    index_base: int | None = None,
    variable: str | None = None,
    decimal: str | None = None,
) -> Any:
    """Open a tensor file. Nothing is unpickled.

    It reads ``.npy``, ``.npz``, MATLAB, HDF5, Zarr, NetCDF, NIfTI, TIFF and the files of
    :func:`compress`, and as plain or gzipped text: FROSTT, coordinate CSV, and the formats of
    Tensor Toolbox, GenTen, ParTI and MatrixMarket. See :doc:`/files`.

    Parameters
    ----------
    path : str or path
    shape : sequence of int, optional
        For a list of coordinates without a header; by default the largest indices decide.
        Any other file must have this shape.
    index_base : 0 or 1, optional
        For a list of coordinates. By default they count from 0 if any index is 0, else from 1.
    variable : str, optional
        Which array of a file that holds several, or which named column holds the values.
        An array in a MATLAB struct or object has a dotted name, such as ``"EEM.data"``.
    decimal : "." or ",", optional
        The decimal mark of a text file, where its numbers leave that open.

    Returns
    -------
    array
        A ``sparse.COO`` for sparse data, with duplicates added up; a memory map or a lazy
        array for ``.npy``, HDF5, Zarr, NetCDF, NIfTI and TIFF; otherwise a NumPy array. Every
        decomposition takes these as they are. Tucker and CP leave out the cells that a NetCDF,
        HDF5, Zarr or GeoTIFF file marks as missing. A lazy array can be pickled, and used in
        other processes.
    """
    path = Path(path).expanduser()
    if index_base is not None and not (is_integer(index_base) and index_base in (0, 1)):
        raise ValueError(f"index_base is {index_base!r}. Pass 0 or 1.")
    if not isinstance(variable, str | None):
        raise TypeError(f"variable is {variable!r}. Pass the name as a string.")
    check_choice(decimal, "decimal", (None, ".", ","))
    wanted = None if shape is None else check_shape(shape)
    try:
        return _read(path, wanted, index_base, variable, decimal)
    except FormatError as error:
        raise ValueError(f"Cannot read {path}: {error}") from error.__cause__


def _read(
    path: Path,
    shape: tuple[int, ...] | None,
    index_base: int | None,
    variable: str | None,
    decimal: str | None,
) -> Any:
    if shape is not None:
        check_declared(shape)
    reader = _binary_reader(path)
    if reader is None:
        try:
            return text.read(path, shape, index_base, variable, decimal)
        except FormatError as error:
            if not path.name.lower().endswith(_LIKELY_BINARY):
                raise
            raise FormatError(
                "it does not start as its name suggests, so it may be truncated or corrupt. "
                f"Restore it. As text, it fails too: {error}"
            ) from error
    if index_base is not None or decimal is not None:
        raise FormatError("it is no text file. Drop index_base= and decimal=.")
    try:
        # A lazy array must find its file from any working directory.
        tensor = reader(path.absolute(), variable)
    except (FormatError, ImportError, MemoryError, BlockingIOError, PermissionError):
        raise
    except Exception as error:  # Each library has its own ways to fail on a damaged file.
        raise FormatError(
            f"it is truncated or corrupt, or holds pickled objects ({error}). "
            "Restore it, or save it again as plain numbers."
        ) from error
    check_declared(tensor.shape)
    if tensor.dtype.kind not in "biufc":
        raise FormatError(f"its array has dtype {tensor.dtype}; expected numbers. Convert it.")
    if shape not in (None, tuple(tensor.shape)):
        raise FormatError(f"it has shape {tuple(tensor.shape)}, but shape={shape}. Drop shape=.")
    return tensor


def holds_exact_data(path: Path) -> bool:
    """Whether a file is of a binary format that is read here, and not that of ``compress``."""
    try:
        return _binary_reader(path) not in (None, _read_compressed)
    except FormatError:  # It is empty, damaged, or of another kind.
        return path.stat().st_size > 0


def _read_compressed(path: Path, variable: str | None) -> CompressedArray:
    check_unnamed(variable)
    try:
        return CompressedArray(path)
    except ValueError as error:
        raise FormatError(str(error).replace(str(path), "it", 1)) from error


def _is_hdf5(file: BinaryIO) -> bool:
    """Its signature comes first, or after a user block of 512 bytes times a power of two."""
    offset = 0
    while file.seekable():
        file.seek(offset)
        found = file.read(len(_HDF5))
        if found == _HDF5 or not found:
            return bool(found)
        offset = max(512, 2 * offset)
    return False


def _binary_reader(path: Path) -> Callable[[Path, str | None], Any] | None:
    if path.is_dir():
        return binary.read_zarr
    with open(path, "rb") as file:
        start, is_hdf5, is_seekable = file.read(520), _is_hdf5(file), file.seekable()
    if start.startswith(SIGNATURE):
        return _read_compressed
    if start.startswith(b"\x93NUMPY"):
        return binary.read_npy
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return binary.read_npz
    if start.startswith(netcdf_classic.SIGNATURES):
        return netcdf_classic.read_classic
    if start.startswith(tiff.SIGNATURES):
        return tiff.read_tiff
    is_matlab = start.startswith(b"MATLAB") or path.suffix.lower() == ".mat"
    if is_hdf5:
        return matlab.read_mat_hdf5 if is_matlab else hdf5.read_hdf5
    if is_seekable and not start.startswith(b"MATLAB") and nifti.version_of(path):
        return nifti.read_nifti
    if is_matlab and b"\0" in start:
        return matlab.read_mat
    if path.suffix.lower() in _BINARY_SUFFIXES:
        raise FormatError(
            "it does not start as any format that is read here: it is damaged, pickled or of "
            "another kind. Save it as .npy, HDF5 or CSV."
        )
    return None
