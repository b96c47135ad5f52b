"""From a DataFrame or a file to the labelled sparse tensor."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from ..limits import FormatError
from .columns import Column, frame_columns
from .delimited import TextOptions, text_columns
from .labels import typed_labels, written_labels
from .merging import merged
from .parquet import is_parquet, read_parquet
from .values import typed_values, written_values


def assemble(table: Any, modes: list[Any], values: Any, has_gaps: bool, text: TextOptions) -> Any:
    """`table` is a DataFrame or a ``Path``. With `has_gaps`, absent cells are missing."""
    has_values = values is not None
    keys = [*modes, values] if has_values else modes
    if isinstance(table, Path) and not is_parquet(table):
        columns, separator = text_columns(table, keys, has_values, text)
        labelled = [written_labels(x, text.decimal, separator) for x in columns[: len(modes)]]
        numbers = written_values(columns[-1], text.decimal, separator) if has_values else None
    else:
        if (text.header, text.separator, text.encoding) != (None, None, None):
            raise FormatError("it is no text file. Drop header=, separator= and encoding=.")
        frame = read_parquet(table, keys) if isinstance(table, Path) else table
        columns = frame_columns(frame, keys)
        if not len(frame):
            raise FormatError("it holds no rows. Check how it was made or filtered.")
        labelled = [typed_labels(column, text.decimal) for column in columns[: len(modes)]]
        numbers = typed_values(columns[-1], text.decimal) if has_values else None
    codes, labels = zip(*labelled, strict=True)
    if numbers is not None and (is_missing := np.isnan(numbers)).any():
        if not has_gaps:
            raise columns[-1].fault(
                is_missing.argmax(),
                "has no value, but absent='zero' allows no missing cell. Pass absent='missing', "
                "or fill or drop such rows.",
            )
        codes, numbers = tuple(column[~is_missing] for column in codes), numbers[~is_missing]
    dims = _dimensions(columns[: len(modes)])
    return xarray.DataArray(
        merged(tuple(map(len, labels)), codes, numbers, has_gaps),
        {dim: index.rename(dim) for dim, index in zip(dims, labels, strict=True)},
        dims,
        columns[-1].name if has_values and isinstance(columns[-1].name, str) else None,
    )


def _dimensions(columns: Sequence[Column]) -> list[str]:
    """The columns' names, or where one has none of its own, xarray's default."""
    names = [column.name for column in columns]
    dims: list[str] = []
    for mode, name in enumerate(names):
        if not isinstance(name, str) or names.count(name) > 1:
            name = f"dim_{mode}"
            while name in names:
                name += "_"
        dims.append(name)
    return dims
