"""NetCDF's conventions in any container: coordinates, packing and missing cells."""

import base64
import math
import posixpath
import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import is_instance, warn
from ..sources.blocks import windows
from ..sources.marked import mark_gaps
from .lazy import LazyArray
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
_ENCODING = {
    *("scale_factor", "add_offset", "_Unsigned"),
    *("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"),
}
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
# The prefix of a variable whose name is taken by a dimension.
_RENAMED = "_nc4_non_coord_"


class _Rule(NamedTuple):
    """A cell is missing if ``compare(cell, value)``."""

    wording: str
    compare: Callable[[NDArray[Any], Any], Any]
    value: Any


def _is_nan(cells: NDArray[Any], _: Any) -> Any:
    return np.isnan(cells)


def _find_gaps(rules: Sequence[_Rule], block: NDArray[Any]) -> NDArray[np.bool_]:
    gaps = np.zeros(block.shape, bool)
    for rule in rules:
        gaps |= rule.compare(block, rule.value)
    return gaps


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


def select(nodes: dict[str, Any], variable: str | None, axes: Collection[str] = ()) -> Any:
    """The array that was asked for, or else the only one that is no coordinate of another."""
    arrays = {path: array for path, array in nodes.items() if not is_bare_dimension(array)}
    coordinates = {
        posixpath.join(posixpath.dirname(path), name)
        for path, array in arrays.items()
        for attribute in ("coordinates", "bounds")
        for name in _text(array, attribute).split()
    }
    coordinates.update(axes)
    data = [path for path in arrays if path not in coordinates and not _is_axis(path, arrays[path])]
    by_name = {path.replace(_RENAMED, ""): array for path, array in arrays.items()} | arrays
    offered = [path.replace(_RENAMED, "") for path in data or arrays]
    return by_name[choose(offered, variable, by_name)]


def decoded(path: Path, stored: Any) -> Any:
    """The lazy array of the values, which tells the decompositions of its missing cells."""
    scale, offset = _packing(stored, "scale_factor", 1), _packing(stored, "add_offset", 0)
    sign = (stored.dtype.kind, _text(stored, "_Unsigned").lower())
    array = with_other_sign(path, stored) if sign in (("i", "true"), ("u", "false")) else stored
    rules = _gap_rules(stored, array.dtype)
    if not rules:
        _doubt_fill_value(array)
    counts = _count_matches(array, rules) if rules else []
    found = rules if counts is None else [rule for rule, n in zip(rules, counts, strict=True) if n]
    if (scale, offset) != (1, 0) or (found and isinstance(array, LazyArray)):
        return _unpacked(path, array, scale, offset, found)
    # An array of h5py or Zarr keeps its class and its values, from which programs build masks.
    if found:
        mark_gaps(array, partial(_find_gaps, found))
        _warn_of_markers(
            rules,
            counts,
            "The array marks missing cells {}. Tucker and CP leave them out if you pass the array "
            "itself. Slices and copies of it hold them as numbers, and need mask=.",
        )
    return array


def _packing(stored: Any, name: str, neutral: int) -> Any:
    attribute = stored.attrs.get(name, neutral)
    values = np.ravel(attribute)
    if values.dtype.kind in "SU":
        with suppress(ValueError):
            values = values.astype(float)
    if values.dtype.kind in "biuf" and (values == neutral).all():
        return neutral
    if values.dtype.kind not in "iuf" or values.size != 1 or not np.isfinite(values[0]):
        raise FormatError(f"its {name} is {attribute!r}; expected one finite number. Correct it.")
    return values[0]


def _unpacked(path: Path, array: Any, scale: Any, offset: Any, rules: list[_Rule]) -> LazyArray:
    """Floating values, with NaN in the missing cells."""
    # The type of the packing attributes is that of the values. Integers get double precision.
    floats = [item.dtype for item in (scale, offset, array) if _is_floating(item)]
    dtype = np.result_type(array.dtype, np.float32, *floats or [np.float64])

    def read(selection: Any) -> Any:
        block = np.asarray(array[selection])
        values = np.array(block, dtype)
        values[_find_gaps(rules, block)] = np.nan
        values *= scale
        values += offset
        return values

    # Left in place, these would have a library such as xarray decode the values again.
    attrs = {name: value for name, value in array.attrs.items() if name not in _ENCODING}
    unpacked = LazyArray(path, read, array.shape, dtype, chunks=array.chunks, attrs=attrs)
    if rules:
        mark_gaps(unpacked, np.isnan)
    return unpacked


def _is_floating(item: Any) -> bool:
    return hasattr(item, "dtype") and item.dtype.kind in "fc"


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


def _fill_value(stored: Any) -> Any:
    """What HDF5 or Zarr gives for a cell that was never written."""
    with suppress(RuntimeError):  # HDF5 allows a dataset to have no fill value at all.
        return getattr(stored, "fillvalue", getattr(stored, "fill_value", None))
    return None


def _doubt_fill_value(array: Any) -> None:
    """Outside NetCDF, a fill value may be a marker or a background. 0 and 1 are backgrounds."""
    values = _numbers(_fill_value(array), array.dtype, array.dtype)
    rules = [_Rule(f"with {value!s}", np.equal, value) for value in values if value not in (0, 1)]
    if rules:
        _warn_of_markers(
            rules,
            _count_matches(array, rules),
            "The array fills unwritten cells {}. They are read as data. If they are missing, "
            "pass mask=.",
        )


def _markers(stored: Any) -> list[Any]:
    """What stands for a missing cell, by an attribute or by default."""
    attributes = stored.attrs
    markers = [attributes.get(name) for name in ("_FillValue", "missing_value")]
    is_hdf5, is_classic = is_instance(stored, "h5py", "Dataset"), isinstance(stored, LazyArray)
    # xarray keeps its marker there in Zarr format 2. A fill value of NaN can mean nothing else.
    unwritten = _fill_value(stored)
    if "_ARRAY_DIMENSIONS" in attributes or unwritten != unwritten:
        markers.append(unwritten)
    is_netcdf = is_hdf5 and (
        "_NCProperties" in stored.file.attrs
        or any(name in attributes for name in ("_Netcdf4Dimid", "DIMENSION_LIST"))
    )
    # Masked cells get the default even if filling is off, which leaves the dataset without one.
    if (is_classic or is_netcdf) and "_FillValue" not in attributes:
        markers.append(_DEFAULT_FILLS.get(stored.dtype.name))
    return markers


def _gap_rules(stored: Any, dtype: np.dtype[Any]) -> list[_Rule]:
    """How to tell a missing cell, once it is read as `dtype`."""

    def numbers(attribute: Any) -> list[Any]:
        return list(_numbers(attribute, stored.dtype, dtype))

    declared = [value for item in _markers(stored) for value in numbers(item)]
    markers = {value for value in declared if not np.isnan(value)}
    rules = [_Rule(f"with {value!s}", np.equal, value) for value in sorted(markers)]
    valid_range = numbers(stored.attrs.get("valid_range"))
    for low in valid_range[:1] or numbers(stored.attrs.get("valid_min")):
        rules.append(_Rule(f"with values below {low!s}", np.less, low))
    for high in valid_range[1:] or numbers(stored.attrs.get("valid_max")):
        rules.append(_Rule(f"with values above {high!s}", np.greater, high))
    if (rules or declared) and dtype.kind in "fc":
        rules.append(_Rule("with NaN", _is_nan, None))
    return rules


def _warn_of_markers(rules: list[_Rule], counts: list[int] | None, message: str) -> None:
    """Slices show the markers as numbers. NaN cannot be taken for data, and needs no warning."""
    found = [
        f"{rule.wording} ({counts[index]} found)" if counts else rule.wording
        for index, rule in enumerate(rules)
        if rule.compare is not _is_nan and (not counts or counts[index])
    ]
    if found:
        unknown = f"{' or '.join(found)}, and was not searched for them"
        warn(message.format(" and ".join(found) if counts else unknown))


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
