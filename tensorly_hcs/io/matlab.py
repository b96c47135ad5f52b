"""Tensors from MATLAB files, in the class that they have in MATLAB."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import check_fits, require, warn
from ..sources.sparse.coo import CooTensor
from .limits import FormatError, check_declared
from .matlab_names import Node, find, record
from .variables import TOO_LARGE, checked_coo

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_DTYPES: dict[str, np.dtype[Any]] = {
    "logical": np.dtype(bool),
    **{name: np.dtype(name) for name in ("double", "single", *_INTEGERS)},
}
_NUMERIC_CLASSES = {*_DTYPES, "sparse"}
# SciPy's name for the bytes in which MATLAB keeps the state of objects and function handles.
_WORKSPACE = "__function_workspace__"


def _value(node: Node) -> Any:
    """An array, or a Tensor Toolbox ``tensor`` or ``sptensor``."""
    if node.kind == "array":
        return node.load()
    names = node.fields.keys() & {"size", "data", "subs", "vals"}
    fields = {name: node.fields[name].load() for name in names}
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


def _variable(path: Path, name: str, shape: tuple[int, ...], kind: str) -> Any:
    """A variable that is an array."""
    import scipy.sparse

    # A sparse logical is listed as "logical" too. The format holds no dense one of 4 GiB.
    if kind in _DTYPES and not (kind == "logical" and math.prod(shape) >= 1 << 32):
        check_fits(shape, _DTYPES[kind].itemsize, "The array", TOO_LARGE)
    value = _load(path, name)
    if scipy.sparse.issparse(value):
        return checked_coo(value)
    return _widened(value, _DTYPES[kind]) if kind in _DTYPES else value


def _loaded_node(value: Any, in_class: Callable[[], Any]) -> Node:
    """A struct or a field, as SciPy gives it. `in_class` loads it again, in its MATLAB class."""
    import scipy.io
    import scipy.sparse

    if scipy.sparse.issparse(value):
        return Node("array", math.prod(value.shape), partial(checked_coo, value))
    if isinstance(value, scipy.io.matlab.MatlabOpaque):
        return Node("opaque")
    if not isinstance(value, np.ndarray) or isinstance(value, scipy.io.matlab.MatlabFunction):
        return Node("other")
    if value.dtype.kind in "biufc":
        if value.dtype == np.float64:
            return Node("array", value.size, lambda: value)
        return Node("array", value.size, lambda: _widened(value, in_class().dtype))
    if value.dtype == object and value.size:
        return Node("cell")
    if not value.dtype.names or not value.size:
        return Node("other")
    if value.size > 1:
        return Node("struct array", value.size)

    def field(name: str) -> Node:
        return _loaded_node(value[name].item(), lambda: in_class()[name].item())

    fields = {name: field(name) for name in value.dtype.names}
    return record(getattr(value, "classname", "struct"), fields)


def _listed_node(path: Path, name: str, shape: tuple[int, ...], kind: str) -> Node:
    if kind in _NUMERIC_CLASSES:
        return Node("array", math.prod(shape), partial(_variable, path, name, shape, kind))
    if kind == "cell":
        return Node("cell")
    if kind not in ("struct", "object"):
        return Node("opaque" if kind == "opaque" else "other")

    @cache
    def in_class() -> Any:
        # Only mat_dtype tells the class of a field, and it drops imaginary parts.
        with warnings.catch_warnings(action="ignore", category=np.exceptions.ComplexWarning):
            return _load(path, name, mat_dtype=True)

    return _loaded_node(_load(path, name), in_class)


def read_mat(path: Path, variable: str | None) -> Any:
    """A MATLAB file up to version 7."""
    listed = [item for item in _list_variables(path) if item[0] != _WORKSPACE]

    def among(items: list[tuple[str, tuple[int, ...], str]]) -> Node:
        roots = {item[0]: _listed_node(path, *item) for item in items}
        return find(roots, variable, datasets_compete=True)

    # Looking into a struct loads it, so the others are left alone unless an error lists them.
    root, node = variable and variable.lstrip("/").partition(".")[0], None
    with suppress(FormatError):
        node = among([item for item in listed if item[0] == root])
    return _value(node or among(listed))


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


def _sparse_matrix(group: Any) -> Any:
    import scipy.sparse

    # A matrix of zeros has neither values nor rows.
    parts = {name: _matlab_array(item) for name, item in group.items()}
    data, rows, starts = parts.get("data", []), parts.get("ir", []), parts["jc"]
    shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
    return checked_coo(scipy.sparse.csc_array((data, rows, starts), shape))


def _fields_of(group: Any) -> dict[str, Node]:
    # Groups such as "#refs#" hold the contents of cells and objects.
    return {name: _stored_node(item) for name, item in group.items() if name[0] != "#"}


def _stored_node(stored: Any) -> Node:
    """A group or a dataset of HDF5."""
    if hasattr(stored, "keys"):
        if "MATLAB_sparse" in stored.attrs:
            size = int(stored.attrs["MATLAB_sparse"]) * (stored["jc"].size - 1)
            return Node("array", size, partial(_sparse_matrix, stored))
        if _class_of(stored) == "function_handle":
            return Node("other")
        # The fields of a struct array are lists of references, which have no class.
        first: Any = next(iter(stored.values()), None)
        if getattr(first, "dtype", None) == np.dtype(object) and "MATLAB_class" not in first.attrs:
            return Node("struct array", first.size)
        class_name = _class_of(stored) if "MATLAB_class" in stored.attrs else "struct"
        return record(class_name, _fields_of(stored))
    if not hasattr(stored, "shape"):
        return Node("other")
    if _class_of(stored) in _NUMERIC_CLASSES:
        size = 0 if "MATLAB_empty" in stored.attrs else stored.size or 0
        return Node("array", size, partial(_matlab_array, stored))
    if _class_of(stored) == "cell":
        return Node("cell")
    return Node("opaque" if "MATLAB_object_decode" in stored.attrs else "other")


def read_mat_hdf5(path: Path, variable: str | None) -> Any:
    """A MATLAB file of version 7.3."""
    with require("h5py", "hdf5", "Reading MATLAB 7.3").File(path, "r") as file:
        return _value(find(_fields_of(file), variable, datasets_compete=False))
