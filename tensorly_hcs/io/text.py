"""Tensors from text files: lists of coordinates, and dense columns of values."""

import itertools
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import warn
from ..sources.sparse.coo import CooTensor
from .limits import MAX_ORDER, MAX_SIZE, FormatError, check_declared, check_order
from .spelling.grids import GRID, is_grid
from .spelling.numerals import is_number
from .spelling.rows import LOOK_AHEAD, VALUE_NAMES, Row
from .table import Table
from .text_header import Header, read_header

# These often name the values, but may as well name a mode.
_POSSIBLE_NAMES = {"count", "weight", "rating", "amount", "score"}
_MORE_VALUES = re.compile(r"val(ue)?s?([0-9]+|[_.].+)|.+_val(ue)?s?|real|mean|std|count", re.I)
_ROW_LABELS = re.compile(r"(unnamed: 0(\.[0-9]+)?)?", re.I)
_MIRRORS: dict[str, Callable[[Any], Any]] = {
    "symmetric": np.positive,
    "skew-symmetric": np.negative,
    "hermitian": np.conj,
}

Locate = Callable[[int], Row]


def read(
    path: Path,
    shape: tuple[int, ...] | None,
    index_base: int | None,
    variable: str | None,
    decimal: str | None,
) -> Any:
    """A ``sparse.COO``, or a NumPy array for the dense formats."""
    table = Table(path, decimal)
    sample = list(itertools.islice(table.rows(), LOOK_AHEAD))
    header = Header()
    try:
        header = read_header(table, sample, variable)
        tensor = _tensor(path, table, header, shape, index_base, variable)
    except FormatError as error:
        if header.shape or not is_grid(sample):
            raise
        is_wide = len(sample[-1].fields) > MAX_ORDER
        raise FormatError(f"it {GRID}" + ("" if is_wide else f" If it is none: {error}")) from None
    if not (header.shape or shape) and is_grid(sample, surely=True):
        warn(f"{path} is read as a list of entries, but {GRID} If it is none, pass shape=.")
    return tensor


def _tensor(
    path: Path,
    table: Table,
    header: Header,
    shape: tuple[int, ...] | None,
    index_base: int | None,
    variable: str | None,
) -> Any:
    first = header.first
    if shape is not None and header.shape not in (None, shape):
        raise FormatError(
            f"its header gives the shape {header.shape}, but shape={shape}. Drop shape=."
        )
    shape = shape or header.shape
    if first is None and (shape is None or header.is_dense):
        if header.titles and not header.is_dense:
            raise header.titles[-1].fault(
                "holds words, and no entries follow; expected rows of numbers. For labels, use "
                "read_table; or if it names the columns of a tensor of zeros, pass shape=."
            )
        raise FormatError("it holds no entries. For a tensor of zeros, pass shape=.")
    if header.is_dense:
        if index_base is not None or variable is not None:
            raise FormatError(
                "it lists every value, without indices or names. Drop index_base= and variable=."
            )
        array = _dense(table, header)
        _doubt_zeros(path, header, array)
        return array
    width = (
        header.width if first and header.shape is None else len(shape or ()) + header.value_columns
    )
    is_delimited = table.separator != " "
    # Words that spaces separate may be a title.
    has_names = is_delimited and all(table.separator in row.text for row in header.titles[-1:])
    index_columns, value_columns = _columns(header, width, variable, has_names)
    check_order(len(index_columns))
    if shape is not None and len(shape) != len(index_columns):
        raise FormatError(
            f"it has {len(index_columns)} index columns, but shape={shape}. Pass one size for each."
        )
    rows = table.parse(first, width, value_columns) if first else np.empty((0, width))
    _check_count(header.count, len(rows))

    def locate(row: int) -> Row:
        assert first is not None
        return next(itertools.islice(table.rows(first.line), row, None))

    if first and is_delimited and index_base is None:
        _doubt_column_numbers(path, first)
    if first and header.shape is None:
        _doubt_titles(path, header)
    if header.names and has_names and variable is None:
        _doubt_second_values(path, [header.names[column] for column in index_columns])
    if header.lacks_a_name and shape is None:
        _doubt_row_numbers(path, rows[:, 0])
    coords = _whole_numbers(rows.T[index_columns], locate)
    base = index_base if index_base is not None else _guess_base(path, header, coords, shape)
    coords -= base
    shape = shape or tuple(int(size) + 1 for size in coords.max(axis=1))
    if len(rows) and (coords.min() < 0 or (coords.max(axis=1) >= shape).any()):
        outside = ((coords < 0) | (coords >= np.array(shape)[:, None])).any(axis=0)
        raise locate(int(outside.argmax())).fault(
            f"has an index outside the shape {shape}, counting from {base}. "
            "Correct it, or pass the right index_base= and shape=."
        )
    check_declared(shape)
    values = _values(rows.T[value_columns])
    if header.symmetry != "general":
        off = coords[0] != coords[1]
        coords = np.hstack([coords, coords[::-1, off]])
        values = np.concatenate([values, _MIRRORS[header.symmetry](values[off])])
    tensor = CooTensor(shape, coords, values).to_coo()
    _doubt_zeros(path, header, tensor.data)
    return tensor


def _doubt_zeros(path: Path, header: Header, values: NDArray[Any]) -> None:
    if values.any() or header.count == 0:
        return
    if header.first is None:
        found, remedy = "no line holds an entry", "Check that it has rows of numbers."
    elif header.shape is None:
        found = "every value is zero"
        remedy = "If the last column is padding, fill it with ones, or name another with variable=."
    else:
        found, remedy = "every value is zero", "Check how it was written."
    warn(f"{path}: {found}, so the tensor is all zeros. {remedy}")


def _doubt_titles(path: Path, header: Header) -> None:
    """Names and units may be as wide as the entries, but hold no value, and need no third line."""
    alike = [line for line in header.titles if len(line.fields) == header.width]
    # pandas numbers the columns that have no name, from 0.
    with_value = [
        line
        for line in alike
        if line.fields[0] and line.fields[-1] != "0" and is_number(line.fields[-1])
    ]
    if doubtful := alike if len(alike) > 2 else with_value:
        warn(
            f"{path}: line {doubtful[0].line} is skipped as a title, but may be an entry with "
            "words for indices. For such labels use read_table; otherwise start the titles with #."
        )


def _doubt_column_numbers(path: Path, first: Row) -> None:
    if first.fields == list(map(str, range(len(first.fields)))):
        warn(
            f"{path}: line {first.line} is read as an entry, but may be column numbers. "
            "Remove it if so; otherwise pass index_base=0."
        )


def _doubt_second_values(path: Path, modes: list[str]) -> None:
    for name in filter(_MORE_VALUES.fullmatch, modes):
        warn(
            f"{path}: the column {name!r} is read as a mode, but may hold values. To leave it "
            "out, use read_table; otherwise name the column of values with variable=."
        )


def _doubt_row_numbers(path: Path, column: NDArray[np.float64]) -> None:
    if (
        len(column) > 1
        and column[0] in (0, 1)
        and (column == column[0] + np.arange(len(column))).all()
    ):
        warn(
            f"{path}: the first column is read as a mode, but has no name and counts the rows. "
            "If it holds row labels, save the table without them; otherwise pass shape=."
        )


def _check_count(promised: int | None, found: int) -> None:
    if promised not in (None, found):
        raise FormatError(
            f"its header promises {promised} entries, but it holds {found}. "
            "Restore the file if it was cut short, or correct the header."
        )


def _values(columns: NDArray[np.float64]) -> NDArray[Any]:
    if len(columns) == 0:
        return np.ones(columns.shape[1])
    return np.asarray(columns[0] if len(columns) == 1 else columns[0] + 1j * columns[1])


def _dense(table: Table, header: Header) -> NDArray[Any]:
    assert header.first is not None and header.shape is not None
    shape, columns = header.shape, header.value_columns
    if header.by_rows:
        width = len(header.first.fields)
        rows = table.parse(header.first, width, range(width))
        _check_count(math.prod(shape), rows.size)
        return rows.reshape(shape)
    values = _values(table.parse(header.first, max(1, columns), range(2)).T)
    if header.symmetry == "general":
        _check_count(math.prod(shape), len(values))
        return values.reshape(shape, order="F")
    skipped = int(header.symmetry == "skew-symmetric")
    _check_count((shape[0] - skipped) * (shape[0] - skipped + 1) // 2, len(values))
    matrix, upper = np.zeros(shape, values.dtype), np.triu_indices(shape[0], skipped)
    matrix[upper] = _MIRRORS[header.symmetry](values)
    matrix.T[upper] = values
    return matrix


def _count_row_labels(names: list[str]) -> int:
    """Each time that a data frame is saved, it gains a first column of row labels."""
    labels = list(itertools.takewhile(_ROW_LABELS.fullmatch, names))
    # An index of several levels, or that of a single column, holds the coordinates themselves.
    return 0 if labels.count("") > 1 or len(names) - len(labels) < 2 else len(labels)


def _columns(
    header: Header, width: int, variable: str | None, has_names: bool
) -> tuple[list[int], list[int]]:
    """Which columns hold indices, and which the value."""
    names = header.names
    columns = list(range(_count_row_labels(names), width))
    likely = [column for column, name in enumerate(names) if name.lower() in VALUE_NAMES]
    if not likely and variable is None and has_names and names:
        possible = [name.lower() in _POSSIBLE_NAMES for name in names]
        if any(possible) and not possible[-1]:
            raise FormatError(
                f"the values may not be the last of {names}. Name their column with variable=."
            )
    if variable is not None:
        if names.count(variable) != 1:
            raise FormatError(
                f"variable={variable!r} is not one of its column names, {names}. Pass one, or none."
            )
        likely = [names.index(variable)]
    if len(likely) > 1:
        raise FormatError(
            f"several of its columns {names} could be the values. Name one with variable=."
        )
    values = likely or columns[len(columns) - header.value_columns :]
    return [column for column in columns if column not in values], values


def _whole_numbers(indices: NDArray[np.float64], locate: Locate) -> NDArray[np.int64]:
    with np.errstate(invalid="ignore"):
        coords = indices.astype(np.int64)
    if coords.size and not (
        (coords == indices).all() and coords.min() >= 0 and coords.max() < MAX_SIZE
    ):
        bad = ((coords != indices) | (coords < 0) | (coords >= MAX_SIZE)).any(axis=0)
        raise locate(int(bad.argmax())).fault(
            "has an index that is no whole number from 0 to 2^53. Correct it; or if the values "
            "are not in the last column, name theirs with variable=."
        )
    return coords


def _guess_base(
    path: Path, header: Header, coords: NDArray[np.int64], shape: tuple[int, ...] | None
) -> int:
    if header.base is not None or not coords.size:
        return header.base or 0
    if coords.min() == 0:
        return 0
    if header.either_base and not (coords.max(axis=1) >= np.array(shape)).any():
        warn(
            f"{path}: no index is 0 or reaches its size, so they may count from 1, as in Tensor "
            "Toolbox, or from 0, as in GenTen. Reading them from 1; pass index_base= to settle it."
        )
    return 1
