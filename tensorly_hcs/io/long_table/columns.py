"""The columns that the user chose, by name or by position."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from ..._checks import is_integer
from ..limits import FormatError
from ..spelling.numerals import is_number


class Column(NamedTuple):
    """A pandas Series, and what messages call it and its rows."""

    name: Hashable
    cells: Any
    locate: Callable[[int], str]

    def fault(self, row: int, cause: str) -> FormatError:
        return FormatError(f"in {self.locate(int(row))}, column {self.name!r} {cause}")


def find_columns(keys: Sequence[Hashable], names: Sequence[Hashable], width: int) -> list[int]:
    """Where each key lies among `names`, of which the first `width` also have a position."""
    # All integers are read in one way, lest a name and a position be mixed up.
    are_names = all(key in names for key in keys if is_integer(key))
    found = [
        _by_position(key, width) if is_integer(key) and not are_names else _by_name(key, names)
        for key in keys
    ]
    if len(set(found)) < len(found):
        raise FormatError(
            f"modes and values are {list(keys)}; expected distinct columns. Name each one once."
        )
    return found


def _by_position(position: Any, width: int) -> int:
    if not -width <= position < width:
        raise FormatError(
            f"it has {width} columns, so none at position {position}. Pass 0 to {width - 1}."
        )
    return int(position) % width


def _by_name(key: Hashable, names: Sequence[Hashable]) -> int:
    places = [place for place, name in enumerate(names) if name == key]
    if not places:
        is_grid = sum(is_number(str(x)) for x in names) > 2
        hint = " If it is a grid, make it a long table with .stack()." if is_grid else ""
        raise FormatError(f"it has no column {key!r}. Pass one of {[*names]}, or a position.{hint}")
    if len(places) > 1:
        raise FormatError(f"the columns {places} are all named {key!r}. Pass a position.")
    return places[0]


def frame_columns(frame: Any, keys: Sequence[Hashable]) -> list[Column]:
    """Columns of a DataFrame. Levels of its index serve too, by name."""
    names, width = list(frame.columns), frame.shape[1]
    levels = [name for name in frame.index.names if name is not None and name not in names]
    names += levels

    def cells(place: int) -> Any:
        if place < width:
            return frame.iloc[:, place]
        return frame.index.get_level_values(names[place]).to_series()

    return [
        Column(names[place], _without_arrow(cells(place)), "row {} (counting from 0)".format)
        for place in find_columns(keys, names, width)
    ]


def _without_arrow(cells: Any) -> Any:
    """In pandas' own types, since it can sort and index only some of Arrow's."""
    if not isinstance(cells.dtype, pd.ArrowDtype):
        return cells
    array = pa.array(cells.array)
    if pa.types.is_dictionary(array.type):
        chunks = getattr(array, "chunks", [array])
        decoded = pa.chunked_array([_viewless(x.dictionary).take(x.indices) for x in chunks])
        if array.type.ordered:
            order = pa.chunked_array([_viewless(x.dictionary) for x in chunks]).unique()
            return pd.Series(pd.Categorical(decoded.to_pandas(), order.to_pandas(), ordered=True))
        array = decoded
    array = _viewless(array)
    if pa.types.is_large_string(array.type) or pa.types.is_string(array.type):
        return pd.Series(pd.arrays.ArrowExtensionArray(array))
    return array.to_pandas()


def _viewless(array: Any) -> Any:
    plain = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
    try:
        return array.cast(plain[array.type]) if array.type in plain else array
    except pa.ArrowNotImplementedError:  # pyarrow 16 has views, but cannot cast them.
        return pa.array(array.to_pylist(), plain[array.type])
