"""Tensors from MATLAB files, in the class that they have in MATLAB."""

import math
import warnings
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import check_fits, warn
from ..sources.sparse.coo import CooTensor
from .extras import require
from .limits import FormatError, check_declared
from .variables import TOO_LARGE, checked_coo, choose

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_DTYPES: dict[str, np.dtype[Any]] = {
    "logical": np.dtype(bool),
    **{name: np.dtype(name) for name in ("double", "single", *_INTEGERS)},
}
_NUMERIC_CLASSES = {*_DTYPES, "sparse"}
# SciPy's name for the bytes in which MATLAB keeps the state of objects and function handles.
_WORKSPACE = "__function_workspace__"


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
    return CooTensor(shape, coords, values).to_coo()


def _list_variables(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    """The name, shape and class of each variable."""
    import scipy.io

    # An opaque object, such as a string or a table, has no shape and fails the whole listing.
    with suppress(TypeError):
        return list(scipy.io.whosmat(path, appendmat=False))
    listed = []
    with open(path, "rb") as file:
        for name, alone in scipy.io.matlab.varmats_from_mat(file):
            try:
                listed += scipy.io.whosmat(alone)
            except TypeError:
                listed.append((name, (), "opaque"))
    return listed


def _load(path: Path, name: str, **options: bool) -> Any:
    import scipy.io

    return scipy.io.loadmat(path, appendmat=False, variable_names=[name], **options)[name]


def _widened(stored: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    """`stored` in the `dtype` of its class: MATLAB saves whole numbers in the narrowest type."""
    if stored.dtype.kind == "c":
        dtype = np.dtype(np.complex64 if dtype.char == "f" else np.complex128)
        if stored.itemsize < dtype.itemsize:
            warn(
                "The real parts of the array are stored as 32-bit integers, so SciPy rounds it "
                "to single precision. To keep every digit, save it with -v7.3."
            )
    check_fits(stored.shape, dtype.itemsize, "The array", TOO_LARGE)
    return stored.astype(dtype.newbyteorder("="), copy=False)


def _fields(path: Path, name: str, record: Any) -> dict[str, Any]:
    """The fields of a struct or an object, with a dense tensor's data in its class."""
    if record.size != 1:
        raise FormatError(
            f"{name!r} is an array of {record.size} structs; expected one tensor. Save one alone."
        )
    fields = {field: record[field].item() for field in record.dtype.names}
    data = fields.get("data")
    if isinstance(data, np.ndarray) and data.dtype.kind in "iufc" and data.dtype != np.float64:
        # Only mat_dtype tells the class of a field, and it drops imaginary parts.
        with warnings.catch_warnings(action="ignore", category=np.exceptions.ComplexWarning):
            dtype = _load(path, name, mat_dtype=True)["data"].item().dtype
        fields["data"] = _widened(data, dtype)
    return fields


def read_mat(path: Path, variable: str | None) -> Any:
    """A MATLAB file up to version 7."""
    import scipy.io
    import scipy.sparse

    listed = [item for item in _list_variables(path) if item[0] != _WORKSPACE]
    arrays = {name: (shape, kind) for name, shape, kind in listed if kind in _NUMERIC_CLASSES}
    tensors = [name for name, (shape, _) in arrays.items() if math.prod(shape) > 1]
    objects, structs, opaque = (
        [name for name, _, kind in listed if kind == wanted]
        for wanted in ("object", "struct", "opaque")
    )
    visible = [name for name in tensors + objects if not name.startswith("__")]
    if variable is None and structs and len(visible) <= 1 and tensors + objects:
        # The listing does not say which structs are tensors too.
        found = scipy.io.loadmat(path, appendmat=False, variable_names=structs)
        visible += [name for name in structs if _is_toolbox(found[name].dtype.names or ())]
    offered = visible or tensors + objects or structs
    try:
        name = choose(offered, variable, [*arrays, *objects, *structs])
    except FormatError as error:
        if not opaque:
            raise
        raise FormatError(
            f"{error} Objects such as a table or a string are not read: convert them in MATLAB, "
            "as with table2array."
        ) from None
    shape, kind = arrays.get(name, ((), ""))
    # A sparse logical is listed as "logical" too. The format holds no dense one of 4 GiB.
    if kind in _DTYPES and not (kind == "logical" and math.prod(shape) >= 1 << 32):
        check_fits(shape, _DTYPES[kind].itemsize, "The array", TOO_LARGE)
    value = _load(path, name)
    if scipy.sparse.issparse(value):
        return checked_coo(value)
    if value.dtype.names:
        return _toolbox_object(_fields(path, name, value))
    return _widened(value, _DTYPES[kind]) if kind in _DTYPES else value


def _class_of(node: Any) -> str:
    return str(np.bytes_(node.attrs.get("MATLAB_class", b"double")).decode())


def _matlab_array(dataset: Any) -> Any:
    """MATLAB writes the axes in reverse, complex numbers as pairs, and an empty array's shape."""
    if dataset.attrs.get("MATLAB_empty"):
        return np.empty(0)
    check_fits(dataset.shape, dataset.dtype.itemsize, "The array", TOO_LARGE)
    array = dataset[()].T
    if _class_of(dataset) == "logical":
        return array.astype(bool)
    return array["real"] + 1j * array["imag"] if array.dtype.names else array


def read_mat_hdf5(path: Path, variable: str | None) -> Any:
    """A MATLAB file of version 7.3."""
    import scipy.sparse

    h5py = require("h5py", "hdf5", "Reading MATLAB 7.3")
    with h5py.File(path, "r") as file:

        def is_tensor(node: Any) -> bool:
            if isinstance(node, h5py.Group):
                return "size" in node or "jc" in node
            kind = _class_of(node)
            return kind in _NUMERIC_CLASSES and node.size > 1 and "MATLAB_empty" not in node.attrs

        # Groups such as "#refs#" hold the contents of cells and objects.
        names = [name for name, node in file.items() if name[0] != "#" and is_tensor(node)]
        node = file[choose(names, variable)]
        if not isinstance(node, h5py.Group):
            return _matlab_array(node)
        fields = {name: _matlab_array(item) for name, item in node.items()}
        if "jc" not in fields:
            return _toolbox_object(fields)
        parts = fields.get("data", []), fields.get("ir", []), fields["jc"]
        return checked_coo(
            scipy.sparse.csc_array(parts, (int(node.attrs["MATLAB_sparse"]), len(parts[2]) - 1))
        )
