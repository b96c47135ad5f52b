"""An xarray's name, dimensions, coordinates and attributes, as JSON.

What JSON lacks becomes an object with one key, which names its kind. Nothing else is ever built
from a file, so it cannot run code.
"""

import base64
import datetime
import math
from collections.abc import Iterable
from importlib import import_module
from typing import Any

import numpy as np

from ..._checks import check_fits, is_instance, require
from ...sources.labelled import is_labelled
from .container import MOST_HEADER_BYTES, as_text, deflated, inflated

_PLAIN_KINDS = "biufcmMSU"
_CLOCK = "year", "month", "day", "hour", "minute", "second", "microsecond"


def describe(tensor: Any) -> Any:
    """The labels of `tensor`, or None. What cannot be kept is refused before any work is done."""
    if not is_labelled(tensor):
        return None
    indexes = getattr(tensor, "indexes", {})
    stacked = {
        dim: list(indexes[dim].names) for dim in tensor.dims if _has_levels(indexes.get(dim))
    }
    coords = {
        name: (coord.dims, _values_of(coord), coord.attrs)
        for name, coord in getattr(tensor, "coords", {}).items()
        if name not in stacked
    }
    parts = {"name": getattr(tensor, "name", None), "dims": tensor.dims, "attrs": tensor.attrs}
    parts |= {"coords": coords, "stacked": stacked}
    described = {name: _to_json(part, name) for name, part in parts.items()}
    for name, part in described.items():
        try:
            _from_json(part)
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"The tensor's {name} could not be read back from a file ({error}). Convert what "
                'is unusual there: a time zone to one by name, such as "Europe/Paris".'
            ) from error
    if (n_bytes := len(as_text(described))) > MOST_HEADER_BYTES // 2:
        raise ValueError(
            f"The labels take {n_bytes} bytes; expected at most {MOST_HEADER_BYTES // 2}. "
            "Drop the largest coordinates with drop_vars, and compress those by themselves."
        )
    return described


def restore(described: Any, names: Iterable[str]) -> dict[str, Any]:
    """Some of the parts that `describe` was given; none if there were no labels."""
    return {name: _from_json(described[name]) for name in names} if described else {}


def _has_levels(index: Any) -> bool:
    return is_instance(index, "pandas", "MultiIndex")


def _values_of(coord: Any) -> Any:
    """A NumPy array, or a pandas index if the type is one of pandas's own."""
    return coord.values if isinstance(coord.dtype, np.dtype) else coord.variable.to_index()


def _to_json(value: Any, where: str) -> Any:
    def each(items: Any) -> list[Any]:
        return [_to_json(item, where) for item in items]

    if isinstance(value, np.ndarray | np.generic) and not np.ma.is_masked(value):
        array = np.asarray(value)
        if array.dtype.kind in "OT":
            return {"objects": [array.shape, each(array.ravel())]}
        if array.dtype.kind in _PLAIN_KINDS:
            # The bytes of like significance go together, and then pack far better.
            planes = np.frombuffer(array.tobytes(), np.uint8).reshape(-1, array.itemsize or 1).T
            text = base64.b64encode(deflated(planes.tobytes())).decode()
            return {"array" if value is array else "scalar": [array.dtype.str, array.shape, text]}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple):
        return each(value) if isinstance(value, list) else {"tuple": each(value)}
    if isinstance(value, dict):
        return {
            "dict": [[_to_json(k, where), _to_json(v, f"{where}[{k!r}]")] for k, v in value.items()]
        }
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if is_instance(value, "cftime", "datetime"):
        clock = [getattr(value, name) for name in _CLOCK]
        return {"cftime": [type(value).__name__, value.calendar, value.has_year_zero, *clock]}
    if isinstance(value, complex):
        return {"complex": each([value.real, value.imag])}
    if is_instance(value, "pandas", "Timestamp") or type(value).__name__ == "NaTType":
        return {"timestamp": each([value.to_datetime64(), value.tzinfo and str(value.tzinfo)])}
    if is_instance(value, "pandas", "Timedelta"):
        return {"duration": _to_json(value.to_timedelta64(), where)}
    for kind in datetime.datetime, datetime.date, datetime.time:
        if isinstance(value, kind):
            return {kind.__name__: value.isoformat()}
    if isinstance(value, datetime.timedelta):
        return {"timedelta": [value.days, value.seconds, value.microseconds]}
    if is_instance(value, "pandas", "Interval"):
        return {"interval": each([value.left, value.right, value.closed])}
    if is_instance(value, "pandas", "CategoricalIndex"):
        return {"categorical": each([value.codes, value.categories, value.ordered])}
    if is_instance(value, "pandas", "DatetimeIndex") and value.tz:
        return {"zoned": each([value.tz_convert(None).values, str(value.tz)])}
    if is_instance(value, "pandas", "Index"):
        return {"index": each([np.asarray(value), str(value.dtype)])}
    if is_instance(value, "pandas", "Period"):
        return {"period": [str(value), value.freqstr]}
    raise TypeError(
        f"The tensor's {where} holds a {type(value).__name__}; expected numbers, text, dates, or "
        "lists and arrays of them, since a file holds no pickles. Convert it to text, or drop it."
    )


def _from_json(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_from_json, value))
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    return _READERS[kind](_from_json(content))


def _array(content: Any) -> Any:
    name, shape, text = content
    dtype = np.dtype(str(name))
    if dtype.kind not in _PLAIN_KINDS or not all(type(size) is int for size in shape):
        raise ValueError(f"a label has dtype {dtype} and shape {shape}")
    data = inflated(base64.b64decode(text), n_bytes := math.prod(shape) * dtype.itemsize)
    check_fits([n_bytes], 2, "A label", "Restore the file.")
    planes = np.frombuffer(data, np.uint8).reshape(dtype.itemsize, math.prod(shape))
    return planes.T.copy().view(dtype).reshape(shape)


def _cftime(content: Any) -> Any:
    name, calendar, has_year_zero, *clock = content
    cftime = require("cftime", "netcdf", "A coordinate in a climate model's calendar")
    kinds = {kind.__name__: kind for kind in cftime.datetime.__subclasses__()}
    kind = kinds.get(name, cftime.datetime)
    return kind(*clock, calendar=calendar, has_year_zero=has_year_zero)


def _pandas() -> Any:
    return import_module("pandas")


_READERS: dict[str, Any] = {
    "array": _array,
    "scalar": lambda content: _array(content)[()],
    "objects": lambda content: np.fromiter(content[1], object).reshape(content[0]),
    "float": float,
    "tuple": tuple,
    "dict": dict,
    "bytes": bytes.fromhex,
    "cftime": _cftime,
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
    "timedelta": lambda content: datetime.timedelta(*content),
    "time": datetime.time.fromisoformat,
    "complex": lambda content: complex(*content),
    "timestamp": lambda content: _pandas().Timestamp(content[0], tz="UTC").tz_convert(content[1]),
    "duration": lambda content: _pandas().Timedelta(content),
    "interval": lambda content: _pandas().Interval(*content),
    "period": lambda content: _pandas().Period(*content),
    "categorical": lambda content: _pandas().Index(_pandas().Categorical.from_codes(*content)),
    "zoned": lambda content: _pandas().DatetimeIndex(content[0], tz="UTC").tz_convert(content[1]),
    "index": lambda content: _pandas().Index(content[0], dtype=content[1]),
}
