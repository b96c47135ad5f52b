"""Tensors from NumPy, HDF5 and Zarr files."""

import zipfile
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import check_fits, require
from . import netcdf
from .archive import HEADER
from .limits import FormatError
from .variables import TOO_LARGE, check_unnamed, checked_coo, choose


def read_npy(path: Path, variable: str | None) -> Any:
    """A read-only memory map."""
    check_unnamed(variable)
    return np.load(path, mmap_mode="r", allow_pickle=False)


def read_npz(path: Path, variable: str | None) -> Any:
    """A dense array, or what ``sparse.save_npz`` or ``scipy.sparse.save_npz`` wrote."""
    with zipfile.ZipFile(path) as archive:
        if HEADER in archive.namelist():
            raise FormatError("it holds a saved sketch or model. Open it with load().")
        headers = {
            name[:-4]: _npy_header(archive, name)
            for name in archive.namelist()
            if name.endswith(".npy")
        }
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
    check_fits(headers[name][0], headers[name][1].itemsize, "The array", TOO_LARGE)
    with np.load(path, allow_pickle=False) as arrays:
        return arrays[name]


def _npy_header(archive: zipfile.ZipFile, name: str) -> tuple[tuple[int, ...], np.dtype[Any]]:
    formats = np.lib.format
    with archive.open(name) as member:
        is_first = formats.read_magic(member) == (1, 0)
        shape, _, dtype = (
            formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
        )(member)
    return shape, dtype


def _is_numeric(node: Any) -> bool:
    return bool(getattr(node, "shape", None)) and node.dtype.kind in "biufc"


def read_hdf5(path: Path, variable: str | None) -> Any:
    """An ``h5py.Dataset``, which keeps its file open for reading."""
    file, nodes = require("h5py", "hdf5", "Reading HDF5 or NetCDF-4").File(path, "r"), {}
    try:
        # A name may be a link, which the search below does not follow.
        named = file.get(variable) if variable else None
        if _is_numeric(named) and not netcdf.is_bare_dimension(named):
            return netcdf.decoded(path, named)
        file.visititems(lambda name, node: nodes.update({name: node} if _is_numeric(node) else {}))
        return netcdf.decoded(path, netcdf.select(nodes, variable))
    except BaseException:
        file.close()
        raise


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
    nodes = {name: node for name, node in root.members(None) if _is_numeric(node)}
    return netcdf.decoded(path, netcdf.select(nodes, variable))
