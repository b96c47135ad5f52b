"""Tensors from NumPy, MATLAB, HDF5 and Zarr files."""

import base64
import math
import re
import zipfile
from collections.abc import Iterable
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import check_fits, require, warn
from ..backend.base import floating_dtype
from ..sources.entries import Entries
from .archive import HEADER
from .limits import FormatError, check_declared

_NUMERIC_CLASSES = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_TOO_LARGE = "Store it as .npy, HDF5 or Zarr, which are read in blocks."


def _choose(names: Iterable[str], variable: str | None, others: Iterable[str] = ()) -> str:
    """The one tensor among `names`, or what was asked for of them or of `others`."""
    names = sorted(names)
    if variable is not None:
        if variable.lstrip("/") in (*names, *others):
            return variable.lstrip("/")
        remedy = f"Pass one of {names} as variable=." if names else "Save it as a numeric array."
        raise FormatError(f"it has no tensor {variable!r}. {remedy}")
    if len(names) != 1:
        raise FormatError(
            f"it holds several tensors. Pass one of {names} as variable=."
            if names
            else "it holds no numeric array. Check that it is the right file."
        )
    return names[0]


def _check_unnamed(variable: str | None) -> None:
    if variable is not None:
        raise FormatError("it holds one unnamed array. Drop variable=.")


def _coo(matrix: Any) -> Any:
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    if (fill := getattr(matrix, "fill_value", 0)) != 0:
        raise FormatError(f"its fill value is {fill}; expected 0. Open it with sparse.load_npz.")
    return Entries.of(matrix, floating_dtype(matrix.dtype)).to_coo()


def read_npy(path: Path, variable: str | None) -> Any:
    """A read-only memory map."""
    _check_unnamed(variable)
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
            check_fits(shape, dtype.itemsize, "An array", _TOO_LARGE)
        library = import_module("sparse" if "fill_value" in headers else "scipy.sparse")
        return _coo(library.load_npz(path))
    tensors = [name for name, (shape, dtype) in headers.items() if shape and dtype.kind in "biufcO"]
    name = _choose(tensors, variable)
    check_fits(headers[name][0], headers[name][1].itemsize, "The array", _TOO_LARGE)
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


def _is_toolbox(fields: Iterable[str]) -> bool:
    return any(needed <= set(fields) for needed in ({"size", "data"}, {"size", "subs", "vals"}))


def _toolbox_object(fields: dict[str, Any]) -> Any:
    """A Tensor Toolbox ``tensor`` or ``sptensor``, from its fields."""
    if not _is_toolbox(fields):
        raise FormatError(
            f"its object has the fields {sorted(fields)}; expected a tensor or sptensor. Save one."
        )
    shape = tuple(int(size) for size in fields["size"].ravel())
    check_declared(shape)
    if "subs" not in fields:
        return fields["data"].reshape(shape, order="F")
    # MATLAB stores whole numbers in the narrowest type, in which sums would wrap around.
    coords = fields["subs"].reshape(-1, len(shape)).T.astype(np.int64) - 1
    values = fields["vals"].ravel().astype(np.result_type(fields["vals"].dtype, np.float64))
    if coords.shape[1] != len(values) or (coords < 0).any() or (shape <= coords.T).any():
        raise FormatError(
            f"its sptensor has subscripts that do not fit the size {shape}. Save it again."
        )
    return Entries(shape, coords, values).to_coo()


def read_mat(path: Path, variable: str | None) -> Any:
    """A MATLAB file up to version 7."""
    import scipy.io
    import scipy.sparse

    listed = scipy.io.whosmat(path, appendmat=False)
    arrays = {name: (shape, kind) for name, shape, kind in listed if kind in _NUMERIC_CLASSES}
    tensors = [name for name, (shape, _) in arrays.items() if math.prod(shape) > 1]
    objects, structs = (
        [name for name, _, kind in listed if kind == wanted] for wanted in ("object", "struct")
    )
    if variable is None and structs and len(tensors + objects) == 1:
        # The listing does not say which structs are tensors too.
        found = scipy.io.loadmat(path, appendmat=False, variable_names=structs)
        objects += [name for name in structs if _is_toolbox(found[name].dtype.names or ())]
    name = _choose(tensors + objects or structs, variable, [*arrays, *structs])
    if name in arrays and arrays[name][1] != "sparse":
        check_fits(arrays[name][0], 1, "The array", _TOO_LARGE)
    value = scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name]
    if scipy.sparse.issparse(value):
        return _coo(value)
    if value.dtype.names:
        return _toolbox_object({field: value[field].item() for field in value.dtype.names})
    return value


def _matlab_array(dataset: Any) -> Any:
    """MATLAB writes the axes in reverse, complex numbers as pairs, and an empty array's shape."""
    if dataset.attrs.get("MATLAB_empty"):
        return np.empty(0)
    check_fits(dataset.shape, dataset.dtype.itemsize, "The array", _TOO_LARGE)
    array = dataset[()].T
    return array["real"] + 1j * array["imag"] if array.dtype.names else array


def read_mat_hdf5(path: Path, variable: str | None) -> Any:
    """A MATLAB file of version 7.3."""
    import scipy.sparse

    h5py = require("h5py", "hdf5", "This file")
    with h5py.File(path, "r") as file:

        def is_tensor(node: Any) -> bool:
            if isinstance(node, h5py.Group):
                return "size" in node or "jc" in node
            kind = np.bytes_(node.attrs.get("MATLAB_class", b"double")).decode()
            return kind in _NUMERIC_CLASSES and node.size > 1 and "MATLAB_empty" not in node.attrs

        node = file[_choose([name for name, node in file.items() if is_tensor(node)], variable)]
        if not isinstance(node, h5py.Group):
            return _matlab_array(node)
        fields = {name: _matlab_array(item) for name, item in node.items()}
        if "jc" not in fields:
            return _toolbox_object(fields)
        parts = fields.get("data", []), fields.get("ir", []), fields["jc"]
        return _coo(
            scipy.sparse.csc_array(parts, (int(node.attrs["MATLAB_sparse"]), len(parts[2]) - 1))
        )


def _is_numeric(node: Any) -> bool:
    return bool(getattr(node, "shape", None)) and node.dtype.kind in "biufc"


def _unpacked(array: Any) -> Any:
    """`array`, unless its stored numbers are not yet its values, as netCDF and xarray allow."""
    for name, neutral in (("scale_factor", 1), ("add_offset", 0)):
        if np.any(array.attrs.get(name, neutral) != neutral):
            raise FormatError(
                f"its array is packed with a {name}. Open it with xarray, and pass that."
            )
    if markers := _gap_markers(array):
        warn(
            f"The array marks missing cells with {markers[0]}, which is read as data. If it has "
            "such cells, leave them out with mask=."
        )
    return array


def _gap_markers(array: Any) -> list[Any]:
    """The finite numbers that stand for a missing cell. NaN is refused wherever it is met."""
    marks = [array.attrs.get(name) for name in ("_FillValue", "missing_value")]
    # In Zarr, xarray uses the array's own fill value (format 2) or a Base64 double (format 3).
    if "_ARRAY_DIMENSIONS" in array.attrs:
        marks.append(getattr(array, "fill_value", None))
    if isinstance(marks[0], str) and re.fullmatch(r"[A-Za-z0-9+/]{11}=", marks[0]):
        marks[0] = np.frombuffer(base64.b64decode(marks[0]), "<f8")
    arrays = [item for item in map(np.ravel, marks) if item.dtype.kind in "iuf"]
    return [value for item in arrays for value in item if np.isfinite(value)]


def read_hdf5(path: Path, variable: str | None) -> Any:
    """An ``h5py.Dataset``, which keeps its file open for reading."""
    file, names = require("h5py", "hdf5", "This file").File(path, "r"), []
    try:
        file.visititems(lambda name, node: names.append(name) if _is_numeric(node) else None)
        linked = [variable.lstrip("/")] if variable and _is_numeric(file.get(variable)) else []
        return _unpacked(file[_choose(names, variable, linked)])
    except BaseException:
        file.close()
        raise


def read_zarr(path: Path, variable: str | None) -> Any:
    """A ``zarr.Array``."""
    if not any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup")):
        raise FormatError(
            "it is a folder, but no Zarr store. Pass a file, or a store's own folder."
        )
    root = require("zarr", "zarr", "This file").open(path, mode="r")
    if not hasattr(root, "members"):
        _check_unnamed(variable)
        return _unpacked(root)
    return _unpacked(
        root[_choose([name for name, node in root.members(None) if _is_numeric(node)], variable)]
    )
