"""From a DataFrame or a file to the labelled sparse tensor."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import sparse
import xarray
from numpy.typing import NDArray

from ...sources.sparse.coo import CooTensor, starts_of_runs
from ..limits import FormatError
from .columns import Column, frame_columns
from .delimited import read_utf8, text_columns
from .labels import typed_labels, written_labels
from .values import typed_values, written_values


class TextOptions(NamedTuple):
    """What the user says about a text file. None leaves it to be found out."""

    header: bool | None
    separator: str | None
    decimal: str | None
    encoding: str | None


def assemble(table: Any, modes: list[Any], values: Any, has_gaps: bool, text: TextOptions) -> Any:
    """`table` is a DataFrame or a ``Path``. With `has_gaps`, absent cells are missing."""
    has_values = values is not None
    keys = [*modes, values] if has_values else modes
    if isinstance(table, Path) and not _is_parquet(table):
        data = read_utf8(table, text.encoding)
        columns, separator = text_columns(data, keys, has_values, text.header, text.separator)
        labelled = list(map(written_labels, columns[: len(modes)]))
        numbers = written_values(columns[-1], text.decimal, separator) if has_values else None
    else:
        if (text.header, text.separator, text.encoding) != (None, None, None):
            raise FormatError("it is no text file. Drop header=, separator= and encoding=.")
        frame = _read_parquet(table, keys) if isinstance(table, Path) else table
        columns = frame_columns(frame, keys)
        if not len(frame):
            raise FormatError("it holds no rows. Check how it was made or filtered.")
        labelled = list(map(typed_labels, columns[: len(modes)]))
        numbers = typed_values(columns[-1], text.decimal) if has_values else None
    codes, labels = zip(*labelled, strict=True)
    coords = np.array(codes, np.int64)
    if numbers is not None and (is_missing := np.isnan(numbers)).any():
        if not has_gaps:
            raise columns[-1].fault(
                is_missing.argmax(),
                "has no value, but absent='zero' allows no missing cell. Pass absent='missing', "
                "or fill or drop such rows.",
            )
        coords, numbers = coords.compress(~is_missing, axis=1), numbers[~is_missing]
    dims = _dimensions(columns[: len(modes)])
    return xarray.DataArray(
        _merged(tuple(map(len, labels)), coords, numbers, has_gaps),
        {dim: index.rename(dim) for dim, index in zip(dims, labels, strict=True)},
        dims,
        columns[-1].name if has_values and isinstance(columns[-1].name, str) else None,
    )


def _is_parquet(path: Path) -> bool:
    if path.is_dir():
        return True
    with open(path, "rb") as file:
        return file.read(5) == b"PAR1\x15" or path.suffix.lower() == ".parquet"


def _read_parquet(path: Path, keys: list[Any]) -> Any:
    try:
        names = pyarrow.parquet.ParquetDataset(path).schema.names
        needed = list(dict.fromkeys(keys)) if all(key in names for key in keys) else None
        return pd.read_parquet(path, columns=needed)
    except PermissionError:
        raise
    except (pa.ArrowInvalid, OSError) as error:
        raise FormatError(f"it is damaged, or is no Parquet ({error}). Restore it.") from error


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


def _merged(
    shape: tuple[int, ...], coords: NDArray[np.int64], numbers: NDArray[Any] | None, has_gaps: bool
) -> Any:
    """A ``sparse.COO`` with the sum or mean of each cell's `numbers`, or its count of rows."""
    count = coords.shape[1]
    rows = CooTensor(shape, coords, np.ones(count) if numbers is None else numbers)
    rows = rows.sorted_by(range(len(shape)))
    coords, totals, starts = rows.coords, rows.values, starts_of_runs(list(rows.coords), count)
    if len(starts) <= count:
        coords = coords.take(starts[:-1], axis=1)
        totals = np.add.reduceat(totals, starts[:-1], dtype=np.result_type(totals, np.float64))
        if has_gaps and numbers is not None:
            totals /= np.diff(starts)
    return sparse.COO(
        coords,
        totals.astype(rows.values.dtype, copy=False),
        shape,
        sorted=True,
        has_duplicates=False,
        fill_value=np.nan if has_gaps else 0,
    )
