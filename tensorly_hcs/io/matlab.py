"""Tensors from MATLAB files, in the class that they have in MATLAB."""

import inspect
import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy  # It loads its subpackages when they are first used.
from numpy.typing import NDArray

from .._checks import check_fits, require, warn
from ..sources.sparse.coo import CooTensor
from .limits import FormatError, check_declared
from .matlab_names import Node, array_node, find, opaque, record
from .variables import TOO_LARGE, checked_coo

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_DTYPES: dict[str, np.dtype[Any]] = {
    "logical": np.dtype(bool),
    **{name: np.dtype(name) for name in ("double", "single", *_INTEGERS)},
}
_NUMERIC_CLASSES = {*_DTYPES, "sparse"}
# SciPy's name for the bytes in which MATLAB keeps the state of objects and function handles.
_WORKSPACE = "__function_workspace__"
# Following a reference is slow, so the size of a long cell array is judged by this many items.
_SAMPLED_REFERENCES = 200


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
    listed = CooTensor(shape, coords, values).to_coo()
    # An incomplete tensor lists the cells that are known, and all others are missing.
    if "type" in node.fields and node.fields["type"].load() == "incomplete":
        listed.fill_value = values.dtype.type(np.nan)
    return listed


def _list_variables(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    """The name, shape and class of each variable. A ``classdef`` class follows "opaque "."""
    # An opaque object, such as a string or a table, has no shape and fails the whole listing.
    with suppress(TypeError):
        return list(scipy.io.whosmat(path, appendmat=False))
    listed = []
    with open(path, "rb") as file:
        for name, alone in scipy.io.matlab.varmats_from_mat(file):
            try:
                listed += scipy.io.whosmat(alone)
            except TypeError:
                loaded = _load(alone).values()
                value = next(item for item in loaded if isinstance(item, np.ndarray))
                own_name, class_name = _opaque_names(value)
                listed.append((own_name or name, (), f"opaque {class_name}"))
    return listed


def _opaque_names(value: Any) -> tuple[str, str]:
    """The name and the class of an opaque object. Later versions of SciPy leave out the name."""
    words = [item for item in value.item() if isinstance(item, str | bytes)]
    *name, _, class_name = (word if isinstance(word, str) else word.decode() for word in words)
    return "".join(name), class_name


def _load(file: Any, names: list[str] | None = None, **options: bool) -> Any:
    """The variables of these `names`, or all. Each call searches the file from its start."""
    if "spmatrix" in inspect.signature(scipy.io.loadmat).parameters:  # Since SciPy 1.15.
        options["spmatrix"] = False
    return scipy.io.loadmat(file, appendmat=False, variable_names=names, **options)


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
    # A sparse logical is listed as "logical" too. The format holds no dense one of 4 GiB.
    if kind in _DTYPES and not (kind == "logical" and math.prod(shape) >= 1 << 32):
        check_fits(shape, _DTYPES[kind].itemsize, "The array", TOO_LARGE)
    value = _load(path, [name])[name]
    if scipy.sparse.issparse(value):
        return checked_coo(value)
    return _widened(value, _DTYPES[kind]) if kind in _DTYPES else value


def _count_loaded(value: Any) -> int:
    """How many numbers are in what SciPy gives."""
    if scipy.sparse.issparse(value):
        return int(math.prod(value.shape))
    special = scipy.io.matlab.MatlabOpaque, scipy.io.matlab.MatlabFunction
    if not isinstance(value, np.ndarray) or isinstance(value, special):
        return 0
    if value.dtype.names:
        return sum(_count_loaded(value[name]) for name in value.dtype.names)
    if value.dtype == object:
        return sum(map(_count_loaded, value.flat))
    return value.size if value.dtype.kind in "biufc" else 0


def _loaded_node(value: Any, in_class: Callable[[], Any]) -> Node:
    """A struct or a field, as SciPy gives it. `in_class` loads it again, in its MATLAB class."""
    if scipy.sparse.issparse(value):
        return array_node(value.shape, partial(checked_coo, value))
    if isinstance(value, scipy.io.matlab.MatlabOpaque):
        return opaque(_opaque_names(value)[1])
    if not isinstance(value, np.ndarray) or isinstance(value, scipy.io.matlab.MatlabFunction):
        return Node("other")
    if value.dtype.kind in "biufc":
        if value.dtype == np.float64:
            return array_node(value.shape, lambda: value)
        return array_node(value.shape, lambda: _widened(value, in_class().dtype))
    if value.dtype.kind == "U":
        return Node("other", load=lambda: "".join(value.flat))
    if value.dtype == object and value.size:
        return Node("cell", count=partial(_count_loaded, value))
    if not value.dtype.names or not value.size:
        return Node("other")
    if value.size > 1:
        return Node("struct array", value.size, count=partial(_count_loaded, value))

    def field(name: str) -> Node:
        return _loaded_node(value[name].item(), lambda: in_class()[name].item())

    fields = {name: field(name) for name in value.dtype.names}
    return record(getattr(value, "classname", "struct"), fields)


def _listed_nodes(path: Path, listed: list[tuple[str, tuple[int, ...], str]]) -> dict[str, Node]:
    names = [name for name, _, kind in listed if kind in ("struct", "object")]
    records = _load(path, names) if names else {}

    @cache
    def cell_counts() -> dict[str, int]:
        with suppress(TypeError, ValueError):  # SciPy fails on some text, which is no data.
            cells = _load(path, [name for name, _, kind in listed if kind == "cell"])
            return {name: _count_loaded(value) for name, value in cells.items()}
        return {}

    @cache
    def in_class(name: str) -> Any:
        # Only mat_dtype tells the class of a field, and it drops imaginary parts.
        with warnings.catch_warnings(action="ignore", category=np.exceptions.ComplexWarning):
            return _load(path, [name], mat_dtype=True)[name]

    def node(name: str, shape: tuple[int, ...], kind: str) -> Node:
        if kind in _NUMERIC_CLASSES:
            return array_node(shape, partial(_variable, path, name, shape, kind))
        if kind == "cell":
            return Node("cell", count=lambda: cell_counts().get(name, 0))
        if kind in ("struct", "object"):
            return _loaded_node(records[name], partial(in_class, name))
        return opaque(kind.removeprefix("opaque ")) if kind.startswith("opaque") else Node("other")

    return {item[0]: node(*item) for item in listed}


def read_mat(path: Path, variable: str | None) -> Any:
    """A MATLAB file up to version 7."""
    listed = [item for item in _list_variables(path) if item[0] != _WORKSPACE]

    def among(items: list[tuple[str, tuple[int, ...], str]]) -> Node:
        return find(_listed_nodes(path, items), variable, datasets_compete=True)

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
    # A matrix of zeros has neither values nor rows.
    parts = {name: _matlab_array(item) for name, item in group.items()}
    data, rows, starts = parts.get("data", []), parts.get("ir", []), parts["jc"]
    shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
    return checked_coo(scipy.sparse.csc_array((data, rows, starts), shape))


def _fields_of(group: Any) -> dict[str, Node]:
    # Groups such as "#refs#" hold the contents of cells and objects.
    return {name: _stored_node(item) for name, item in group.items() if name[0] != "#"}


def _count_referenced(*datasets: Any) -> float:
    """About how many numbers lie behind these lists of references."""
    total = 0.0
    for dataset in datasets:
        references = dataset[()].ravel() if dataset.dtype == object else []
        step = max(1, len(references) // _SAMPLED_REFERENCES)
        sample = (dataset.file[reference] for reference in references[::step] if reference)
        total += step * sum(_stored_node(item).n_numbers() for item in sample)
    return total


def _stored_node(stored: Any) -> Node:
    """A group or a dataset of HDF5."""
    if hasattr(stored, "keys"):
        if "MATLAB_sparse" in stored.attrs:
            shape = int(stored.attrs["MATLAB_sparse"]), stored["jc"].size - 1
            return array_node(shape, partial(_sparse_matrix, stored))
        if _class_of(stored) == "function_handle":
            return Node("other")
        # The fields of a struct array are lists of references, which have no class.
        first: Any = next(iter(stored.values()), None)
        if getattr(first, "dtype", None) == np.dtype(object) and "MATLAB_class" not in first.attrs:
            return Node(
                "struct array", first.size, count=lambda: _count_referenced(*stored.values())
            )
        class_name = _class_of(stored) if "MATLAB_class" in stored.attrs else "struct"
        return record(class_name, _fields_of(stored))
    if not hasattr(stored, "shape"):
        return Node("other")
    if _class_of(stored) in _NUMERIC_CLASSES:
        is_empty = "MATLAB_empty" in stored.attrs or stored.shape is None
        return array_node((0,) if is_empty else stored.shape, partial(_matlab_array, stored))
    if _class_of(stored) == "cell":
        return Node("cell", count=partial(_count_referenced, stored))
    if _class_of(stored) == "char":
        return Node("other", load=lambda: "".join(map(chr, stored[()].flat)))
    return opaque(_class_of(stored)) if "MATLAB_object_decode" in stored.attrs else Node("other")


def read_mat_hdf5(path: Path, variable: str | None) -> Any:
    """A MATLAB file of version 7.3."""
    with require("h5py", "hdf5", "Reading MATLAB 7.3").File(path, "r") as file:
        return _value(find(_fields_of(file), variable, datasets_compete=False))
