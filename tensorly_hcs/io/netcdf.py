"""NetCDF's conventions in HDF5 and Zarr: coordinates, packing and missing cells."""

import base64
import math
import posixpath
import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import is_instance, warn
from ..sources.blocks import windows
from .limits import FormatError
from .signs import with_other_sign
from .variables import choose

# A larger array is not searched for missing cells, so that it still opens at once.
_SEARCHED_BYTES = 1 << 28
_BLOCK_ENTRIES = 1 << 20
# What NetCDF writes in a missing cell if the variable has no _FillValue.
_DEFAULT_FILLS = {
    "int8": -127,
    "uint8": 255,
    "int16": -32767,
    "uint16": 65535,
    "int32": -2147483647,
    "uint32": 4294967295,
    "int64": -9223372036854775806,
    "uint64": 18446744073709551614,
    "float32": 9.969209968386869e36,
    "float64": 9.969209968386869e36,
}
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
# The prefix of a variable whose name is taken by a dimension.
_RENAMED = "_nc4_non_coord_"


class _Rule(NamedTuple):
    """A cell is missing if ``compare(cell, value)``."""

    wording: str
    compare: np.ufunc
    value: Any


def _text(array: Any, attribute: str) -> str:
    """The attribute if it is a string or a list of strings, and otherwise nothing."""
    items = np.ravel(np.array(array.attrs.get(attribute), object))
    words = (item.decode(errors="replace") if isinstance(item, bytes) else item for item in items)
    return " ".join(word for word in words if isinstance(word, str))


def is_bare_dimension(array: Any) -> bool:
    """Whether `array` only gives a dimension its length. Its zeros are no data."""
    return _text(array, "NAME").startswith(_BARE_DIMENSION)


def _is_axis(path: str, array: Any) -> bool:
    """Whether `array` is a dimension scale, or in Zarr has the name of its own dimension."""
    dimensions = getattr(getattr(array, "metadata", None), "dimension_names", None) or ()
    return array.ndim == 1 and (
        _text(array, "CLASS") == "DIMENSION_SCALE"
        or posixpath.basename(path) in (*dimensions, _text(array, "_ARRAY_DIMENSIONS"))
    )


def select(nodes: dict[str, Any], variable: str | None) -> Any:
    """The array that was asked for, or else the only one that is no coordinate of another."""
    arrays = {path: array for path, array in nodes.items() if not is_bare_dimension(array)}
    coordinates = {
        posixpath.join(posixpath.dirname(path), name)
        for path, array in arrays.items()
        for attribute in ("coordinates", "bounds")
        for name in _text(array, attribute).split()
    }
    data = [path for path in arrays if path not in coordinates and not _is_axis(path, arrays[path])]
    by_name = {path.replace(_RENAMED, ""): array for path, array in arrays.items()} | arrays
    offered = [path.replace(_RENAMED, "") for path in data or arrays]
    return by_name[choose(offered, variable, by_name)]


def checked(stored: Any) -> Any:
    """The lazy array of the values, after a warning if some of them may be missing cells."""
    for name, neutral in (("scale_factor", 1), ("add_offset", 0)):
        if np.any(stored.attrs.get(name, neutral) != neutral):
            raise FormatError(
                f"its array is packed with a {name}. Open it with xarray, and pass that."
            )
    sign = (stored.dtype.kind, _text(stored, "_Unsigned").lower())
    array = with_other_sign(stored) if sign in (("i", "true"), ("u", "false")) else stored
    _warn_of_gaps(stored, array)
    return array


def _numbers(attribute: Any, stored: np.dtype[Any], read: np.dtype[Any]) -> NDArray[Any]:
    """The numbers of an attribute, as they would be read from a cell."""
    if isinstance(attribute, str) and re.fullmatch(r"[A-Za-z0-9+/]{11}=", attribute):
        attribute = np.frombuffer(base64.b64decode(attribute), "<f8")  # xarray, in Zarr format 3
    values = np.ravel(attribute)
    if values.dtype.kind in "SU":
        with suppress(ValueError):
            values = values.astype(float)
    if values.dtype.kind not in "iuf":
        return np.empty(0)
    with np.errstate(invalid="ignore", over="ignore"):
        cells = values.astype(stored)
    return cells.view(read) if stored.kind == "f" or (cells == values).all() else values


def _markers(stored: Any) -> list[Any]:
    """What stands for a missing cell, by an attribute or by default."""
    attributes = stored.attrs
    markers = [attributes.get(name) for name in ("_FillValue", "missing_value")]
    is_hdf5 = is_instance(stored, "h5py", "Dataset")
    unwritten = None
    with suppress(RuntimeError):  # HDF5 allows a dataset to have no fill value at all.
        unwritten = stored.fillvalue if is_hdf5 else stored.fill_value
    # xarray keeps its marker there in Zarr format 2. Otherwise 0 and 1 are plain initial values.
    if "_ARRAY_DIMENSIONS" in attributes or unwritten not in (0, 1):
        markers.append(unwritten)
    is_netcdf = is_hdf5 and (
        "_NCProperties" in stored.file.attrs
        or any(name in attributes for name in ("_Netcdf4Dimid", "DIMENSION_LIST"))
    )
    # Masked cells get the default even if filling is off, which leaves the dataset without one.
    if is_netcdf and "_FillValue" not in attributes:
        markers.append(_DEFAULT_FILLS.get(stored.dtype.name))
    return markers


def _warn_of_gaps(stored: Any, array: Any) -> None:
    def numbers(attribute: Any) -> list[Any]:
        return list(_numbers(attribute, stored.dtype, array.dtype))

    # NaN and inf are refused wherever they are met.
    markers = {value for item in _markers(stored) for value in numbers(item) if np.isfinite(value)}
    rules = [_Rule(f"with {value!s}", np.equal, value) for value in sorted(markers)]
    valid_range = numbers(stored.attrs.get("valid_range"))
    for low in valid_range[:1] or numbers(stored.attrs.get("valid_min")):
        rules.append(_Rule(f"with values below {low!s}", np.less, low))
    for high in valid_range[1:] or numbers(stored.attrs.get("valid_max")):
        rules.append(_Rule(f"with values above {high!s}", np.greater, high))
    if not rules:
        return
    counts = _count_matches(array, rules)
    if counts is None:
        possible = " or ".join(rule.wording for rule in rules)
        warn(
            f"The array marks missing cells {possible}, and was not searched for them. Any that "
            "it has are read as data: leave them out with mask=."
        )
    elif any(counts):
        found = [f"{rule.wording} ({n} found)" for rule, n in zip(rules, counts, strict=True) if n]
        warn(
            f"The array marks missing cells {' and '.join(found)}. They are read as data: leave "
            "them out with mask=."
        )


def _count_matches(array: Any, rules: list[_Rule]) -> list[int] | None:
    """How many cells each rule marks, or None if that is not cheap to know."""
    if math.prod(array.shape) * array.dtype.itemsize > _SEARCHED_BYTES:
        return None
    counts = [0] * len(rules)
    for window in windows(array.shape, _BLOCK_ENTRIES, units=array.chunks) if array.size else ():
        try:
            block = array[window]
        except Exception:  # Its compression filter may be loaded only later, as by hdf5plugin.
            return None
        for index, rule in enumerate(rules):
            counts[index] += int(np.count_nonzero(rule.compare(block, rule.value)))
    return counts
