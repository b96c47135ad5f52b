"""NetCDF's conventions in any container: coordinates, packing and missing cells."""

import base64
import math
import posixpath
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import is_instance, warn
from ..sources.blocks import windows
from ..sources.marked import mark_gaps
from .lazy import LazyArray, keys_by_axis
from .limits import FormatError
from .signs import with_other_sign
from .variables import Rival, check_rivals, choose

# A larger array is not searched for missing cells, so that it still opens at once.
_SEARCHED_BYTES = 1 << 28
_BLOCK_ENTRIES = 1 << 20
# What NetCDF writes in a missing cell if the variable has no _FillValue. Bytes are all valid.
_DEFAULT_FILLS = {
    "int16": -32767,
    "uint16": 65535,
    "int32": -2147483647,
    "uint32": 4294967295,
    "int64": -9223372036854775806,
    "uint64": 18446744073709551614,
    "float32": 9.969209968386869e36,
    "float64": 9.969209968386869e36,
}
#: The attributes that `decoded` applies.
ENCODING = {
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


def _zarr_dimensions(array: Any) -> Sequence[str]:
    names = getattr(getattr(array, "metadata", None), "dimension_names", None)
    return list(names or np.ravel(array.attrs.get("_ARRAY_DIMENSIONS", ())))


def _is_axis(path: str, array: Any) -> bool:
    """Whether `array` is a dimension scale, or in Zarr has the name of its own dimension."""
    return array.ndim == 1 and (
        _text(array, "CLASS") == "DIMENSION_SCALE"
        or posixpath.basename(path) in _zarr_dimensions(array)
    )


def select(
    nodes: dict[str, Any],
    variable: str | None,
    axes: Collection[str] = (),
    rivals: Iterable[Rival] = (),
) -> str:
    """The key that was asked for, or else that of the only array that is no coordinate."""
    arrays = {path: array for path, array in nodes.items() if not is_bare_dimension(array)}
    coordinates = {
        posixpath.join(posixpath.dirname(path), name)
        for path, array in arrays.items()
        for attribute in ("coordinates", "bounds")
        for name in _text(array, attribute).split()
    }
    coordinates.update(axes)
    data = [path for path in arrays if path not in coordinates and not _is_axis(path, arrays[path])]
    paths = {path.replace(_RENAMED, ""): path for path in arrays} | {path: path for path in arrays}
    name = choose([path.replace(_RENAMED, "") for path in data or arrays], variable, paths)
    if variable is None:
        check_rivals(name, arrays[paths[name]].size, rivals)
    return paths[name]


def decoded(path: Path, stored: Any, shape: tuple[int, ...] | None = None) -> Any:
    """The lazy array of the values, which tells the decompositions of its missing cells.

    Cells within `shape` that lie beyond the end of `stored` are missing.
    """
    scale, offset = _packing(stored, "scale_factor", 1), _packing(stored, "add_offset", 0)
    array = with_other_sign(path, stored) if _has_other_sign(stored) else stored
    rules = _gap_rules(stored, array.dtype, scale, offset)
    if not _is_netcdf(stored):
        _doubt_fill_value(array, rules)
    counts = _count_matches(array, rules) if rules else []
    found = rules if counts is None else [rule for rule, n in zip(rules, counts, strict=True) if n]
    is_short = shape not in (None, array.shape)
    if (scale, offset) != (1, 0) or is_short or (found and isinstance(array, LazyArray)):
        _warn_of_matches(
            rules,
            counts,
            "The array's valid range excludes cells {}. They are read as NaN, and count as "
            "missing. If they are data, correct valid_range, valid_min or valid_max in the file.",
            comparisons=(np.less, np.greater),
        )
        return _unpacked(path, array, shape or array.shape, scale, offset, found)
    # An array of h5py or Zarr keeps its class and its values, from which programs build masks.
    if found:
        mark_gaps(array, partial(_find_gaps, found))
        _warn_of_matches(
            rules,
            counts,
            "The array marks missing cells {}. Tucker and CP leave them out if you pass the array "
            "itself. Slices and copies of it hold them as numbers, and need mask=.",
        )
    return array


def _has_other_sign(stored: Any) -> bool:
    if flag := _text(stored, "_Unsigned").lower():
        return (stored.dtype.kind, flag) in (("i", "true"), ("u", "false"))
    # The older way to declare bytes unsigned is a valid range such as 0 to 255.
    is_packed = "scale_factor" in stored.attrs or "add_offset" in stored.attrs
    kinds = "iu" if is_packed else "iuf"
    limits = [limit for limit in _limits(stored) if limit.size and limit.dtype.kind in kinds]
    is_byte = stored.dtype == np.int8 and len(limits) == 2
    return is_byte and bool(limits[0][0] >= 0 and 127 < limits[1][0] <= 255)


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


def _unpacked(
    path: Path, array: Any, shape: tuple[int, ...], scale: Any, offset: Any, rules: list[_Rule]
) -> LazyArray:
    """Floating values, with NaN in the missing cells."""
    # The type of the packing attributes is that of the values. Integers get double precision.
    floats = [item.dtype for item in (scale, offset, array) if _is_floating(item)]
    dtype = np.result_type(array.dtype, np.float32, *floats or [np.float64])
    read = partial(_read_unpacked, array, dtype, scale, offset, rules)
    if shape != array.shape:
        read = partial(_read_padded, read, shape)
    # Left in place, these would have a library such as xarray decode the values again.
    attrs = {name: value for name, value in array.attrs.items() if name not in ENCODING}
    unpacked = LazyArray(path, read, shape, dtype, chunks=array.chunks, attrs=attrs)
    if rules or shape != array.shape:
        mark_gaps(unpacked, np.isnan)
    return unpacked


def _read_unpacked(
    array: Any, dtype: Any, scale: Any, offset: Any, rules: list[_Rule], selection: Any
) -> Any:
    block = np.asarray(array[selection])
    values = np.array(block, dtype)
    values[_find_gaps(rules, block)] = np.nan
    values *= scale
    values += offset
    return values


def _read_padded(read: Callable[[Any], Any], shape: Sequence[int], selection: Any) -> Any:
    keys = keys_by_axis(selection, len(shape))
    wanted = [range(size)[key] for size, key in zip(shape, keys, strict=True)]
    spans = [span if isinstance(span, range) else range(span, span + 1) for span in wanted]
    block = read(tuple(slice(span.start, span.stop, span.step) for span in spans))
    padding = [(0, len(span) - size) for span, size in zip(spans, block.shape, strict=True)]
    padded = np.pad(block, padding, constant_values=np.nan)
    return padded.reshape([len(span) for span in wanted if isinstance(span, range)])


def _is_floating(item: Any) -> bool:
    return hasattr(item, "dtype") and item.dtype.kind in "fc"


def _numbers(attribute: Any, stored: np.dtype[Any], read: np.dtype[Any]) -> NDArray[Any]:
    """The numbers of an attribute, as they would be read from a cell."""
    # In Zarr format 3, xarray writes a marker in Base64, and a complex one as two such parts.
    parts = attribute if isinstance(attribute, list) and len(attribute) == 2 else [attribute]
    if all(isinstance(part, str) and re.fullmatch(r"[A-Za-z0-9+/]{11}=", part) for part in parts):
        content = b"".join(map(base64.b64decode, parts))
        attribute = np.frombuffer(content, "<f8" if len(parts) == 1 else "<c16")
    values = np.ravel(attribute)
    if values.dtype.kind in "SU":
        with suppress(ValueError):
            values = values.astype(float)
    if values.dtype.kind not in ("iufc" if stored.kind == "c" else "iuf"):
        return np.empty(0)
    with np.errstate(invalid="ignore", over="ignore"):
        cells = values.astype(stored)
    return cells.view(read) if stored.kind in "fc" or (cells == values).all() else values


def _fill_value(stored: Any) -> Any:
    """What HDF5 or Zarr gives for a cell that was never written."""
    with suppress(RuntimeError):  # HDF5 allows a dataset to have no fill value at all.
        return getattr(stored, "fillvalue", getattr(stored, "fill_value", None))
    return None


def _doubt_fill_value(array: Any, known: list[_Rule]) -> None:
    """Outside NetCDF, a fill value may be a marker or a background. 0 and 1 are backgrounds."""
    values = _numbers(_fill_value(array), array.dtype, array.dtype)
    values = values[~_find_gaps(known, values)]
    rules = [_Rule(f"with {value!s}", np.equal, value) for value in values if value not in (0, 1)]
    if rules:
        _warn_of_matches(
            rules,
            _count_matches(array, rules),
            "The array fills unwritten cells {}. They are read as data. If they are missing, "
            "pass mask=.",
        )


def _is_netcdf(stored: Any) -> bool:
    if not is_instance(stored, "h5py", "Dataset"):
        return isinstance(stored, LazyArray)
    return "_NCProperties" in stored.file.attrs or any(
        name in stored.attrs for name in ("_Netcdf4Dimid", "DIMENSION_LIST")
    )


def _markers(stored: Any) -> list[Any]:
    """What stands for a missing cell, by an attribute or by default."""
    attributes, is_netcdf = stored.attrs, _is_netcdf(stored)
    markers = [attributes.get(name) for name in ("_FillValue", "missing_value")]
    # xarray keeps its marker there in Zarr format 2. A fill value of NaN can mean nothing else.
    unwritten = _fill_value(stored)
    if "_ARRAY_DIMENSIONS" in attributes or unwritten != unwritten:
        markers.append(unwritten)
    # Masked cells get the default even if filling is off, which leaves the dataset without one.
    if is_netcdf and "_FillValue" not in attributes:
        markers.append(_DEFAULT_FILLS.get(stored.dtype.name))
    # xarray declares NaN as the marker of real numbers, but leaves it unsaid for complex ones.
    if stored.dtype.kind == "c" and (is_netcdf or _zarr_dimensions(stored)):
        markers.append(np.nan)
    return markers


def _limits(stored: Any) -> list[NDArray[Any]]:
    """The least and the greatest valid value, each as an array of one item or none."""
    limits = np.ravel(stored.attrs.get("valid_range", ()))
    if limits.size == 2:
        return [limits[:1], limits[1:]]
    ends = (np.ravel(stored.attrs.get(name, ())) for name in ("valid_min", "valid_max"))
    return [end if end.size == 1 else end[:0] for end in ends]


def _limit_rules(stored: Any, dtype: np.dtype[Any], scale: Any, offset: Any) -> list[_Rule]:
    """Floating limits on packed integers break the convention, and mean unpacked values."""
    rules, is_packed = [], dtype.kind in "iu" and (scale, offset) != (1, 0) and scale != 0
    for limit, side, outward in zip(_limits(stored), ("below", "above"), (-1, 1), strict=True):
        is_unpacked = is_packed and limit.dtype.kind == "f"
        for value in limit if is_unpacked else _numbers(limit, stored.dtype, dtype):
            bound, direction = value, outward
            if is_unpacked:
                end, start, step = float(value), float(offset), float(scale)
                # A value at the limit stays valid, though the attributes are rounded.
                slack = min(2**-22 * (abs(end) + abs(start)), abs(step) / 2)
                bound = np.float64((end + outward * slack - start) / step)
                direction = outward if step > 0 else -outward
            compare = np.greater if direction > 0 else np.less
            rules.append(_Rule(f"with values {side} {value!s}", compare, bound))
    return rules


def _gap_rules(stored: Any, dtype: np.dtype[Any], scale: Any, offset: Any) -> list[_Rule]:
    """How to tell a missing cell, once it is read as `dtype`."""
    declared = [value for item in _markers(stored) for value in _numbers(item, stored.dtype, dtype)]
    markers = {value for value in declared if not np.isnan(value)}
    rules = [_Rule(f"with {value!s}", np.equal, value) for value in sorted(markers)]
    rules += _limit_rules(stored, dtype, scale, offset)
    if (rules or declared) and dtype.kind in "fc":
        rules.append(_Rule("with NaN", _is_nan, None))
    return rules


def _warn_of_matches(
    rules: list[_Rule],
    counts: list[int] | None,
    message: str,
    comparisons: Collection[Any] = (np.equal, np.less, np.greater),
) -> None:
    """Name the rules with these `comparisons` that may match. NaN cannot be taken for data."""
    found = [
        f"{rule.wording} ({counts[index]} found)" if counts else rule.wording
        for index, rule in enumerate(rules)
        if rule.compare in comparisons and (not counts or counts[index])
    ]
    if found:
        unknown = f"{' or '.join(found)}, and was not searched for them"
        warn(message.format(" and ".join(found) if counts else unknown))


def _count_matches(array: Any, rules: list[_Rule]) -> list[int] | None:
    """How many cells each rule is the first to mark, or None if that is not cheap to know."""
    if math.prod(array.shape) * array.dtype.itemsize > _SEARCHED_BYTES:
        return None
    counts = [0] * len(rules)
    for window in windows(array.shape, _BLOCK_ENTRIES, units=array.chunks) if array.size else ():
        try:
            block = array[window]
        except Exception:  # Its compression filter may be loaded only later, as by hdf5plugin.
            return None
        is_marked = np.zeros(block.shape, bool)
        for index, rule in enumerate(rules):
            n_before = np.count_nonzero(is_marked)
            is_marked |= rule.compare(block, rule.value)
            counts[index] += int(np.count_nonzero(is_marked) - n_before)
    return counts
