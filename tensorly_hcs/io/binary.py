"""Tensors from NumPy files and Zarr stores."""

import math
import zipfile
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import check_fits, require
from . import netcdf
from .archive import HEADER, npy_header
from .limits import FormatError
from .variables import (
    TOO_LARGE,
    Rival,
    check_rivals,
    check_unnamed,
    checked_coo,
    choose,
    is_numeric,
    record_rival,
    record_rivals,
)

# What a member of an archive takes for its header and the frame of a pickle, at most.
_PICKLE_OVERHEAD = 512


def read_npy(path: Path, variable: str | None) -> Any:
    """A read-only memory map."""
    check_unnamed(variable)
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    with open(path, "rb") as file:
        file.seek(array.offset + array.nbytes)
        if file.read(len(np.lib.format.MAGIC_PREFIX)) == np.lib.format.MAGIC_PREFIX:
            raise FormatError(
                "it holds several arrays, saved one after another; expected one. Open the file, "
                "call numpy.load on it for each, and save the stack or the one that is meant."
            )
    return array


def read_npz(path: Path, variable: str | None) -> Any:
    """A dense array, or what ``sparse.save_npz`` or ``scipy.sparse.save_npz`` wrote."""
    with zipfile.ZipFile(path) as archive:
        if HEADER in archive.namelist():
            raise FormatError("it holds a saved sketch or model. Open it with load().")
        headers = {
            name[:-4]: npy_header(archive, name)
            for name in archive.namelist()
            if name.endswith(".npy")
        }
        n_bytes = {name: archive.getinfo(f"{name}.npy").file_size for name in headers}
    if not headers:
        raise FormatError(
            "it is a ZIP archive with no numeric array, such as a zipped table, a spreadsheet or "
            "a file of torch.save. Unzip it, or save it as .npy or CSV."
        )
    is_sparse = (
        variable is None
        and {"data", "shape"} <= headers.keys()
        and headers.keys() & {"format", "fill_value"}
    )
    if is_sparse:
        for shape, dtype in headers.values():
            check_fits(shape, dtype.itemsize, "An array", TOO_LARGE)
        library = import_module("sparse" if "fill_value" in headers else "scipy.sparse")
        return checked_coo(library.load_npz(path))
    tensors = [name for name, (shape, dtype) in headers.items() if shape and dtype.kind in "biufcO"]
    name = choose(tensors, variable)
    if variable is None:
        others = (other for other in headers if other != name)
        rivals = [_member_rival(other, *headers[other], n_bytes[other]) for other in others]
        check_rivals(name, math.prod(headers[name][0]), rivals)
    check_fits(headers[name][0], headers[name][1].itemsize, "The array", TOO_LARGE)
    with np.load(path, allow_pickle=False) as arrays:
        return arrays[name]


def _member_rival(name: str, shape: tuple[int, ...], dtype: np.dtype[Any], n_bytes: int) -> Rival:
    if dtype.kind != "O":
        return record_rival(name, shape, dtype)
    advice = "is a pickled object, which is not read: save its numbers as a plain or sparse array"
    return Rival(name, (n_bytes - _PICKLE_OVERHEAD) // np.dtype(float).itemsize, advice)


def read_zarr(path: Path, variable: str | None) -> Any:
    """A ``zarr.Array``."""
    if not any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup")):
        raise FormatError(
            "it is a folder, but no Zarr store. Pass a file, or a store's own folder."
        )
    root = require("zarr", "zarr", "Reading a Zarr store").open(path, mode="r")
    if not hasattr(root, "members"):
        check_unnamed(variable)
        return netcdf.decoded(path, root)
    nodes = dict(root.members(None))
    arrays = {name: node for name, node in nodes.items() if is_numeric(node)}
    name = netcdf.select(arrays, variable, rivals=record_rivals(nodes))
    return netcdf.decoded(path, arrays[name])
