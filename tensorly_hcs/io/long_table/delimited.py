"""The chosen columns of a text file, as they are written. Arrow does the parsing."""

import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
from numpy.typing import NDArray

from ..._checks import is_integer, warn
from ..limits import FormatError
from ..spelling.decoding import UNREADABLE, read_utf8
from ..spelling.grids import GRID, is_grid
from ..spelling.rows import LOOK_AHEAD, Row, find_separator, rows_of, unpadded
from .columns import Column, find_columns
from .labels import as_categories
from .layout import Layout, find_layout, uncommented

_SAMPLE = 1 << 16
# Arrow parses this many bytes at a time, which stay in the cache. No row may be longer.
_BLOCK = 1 << 18


class TextOptions(NamedTuple):
    """What the user says about a text file. None leaves it to be found out."""

    header: bool | None
    separator: str | None
    decimal: str | None
    encoding: str | None


def text_columns(
    path: Path, keys: list[Any], has_values: bool, options: TextOptions
) -> tuple[list[Column], str]:
    """Labels as categories and values as strings, and the separator that was found."""
    header, separator = options.header, options.separator
    data, encoding_fault = read_utf8(path, options.encoding)
    data = data if data.endswith(b"\n") else data + b"\n"
    lines = data[: data.find(b"\n", _SAMPLE) + 1 or len(data)].decode().split("\n")
    positions = [key + 1 if key >= 0 else -key for key in keys if is_integer(key)]
    wanted = {key for key in keys if not is_integer(key)}
    is_guessed, needed = separator is None, max([len(keys), *positions])
    separator = separator or find_separator(lines, True, needed, wanted)
    sample = list(islice(rows_of(lines, separator), LOOK_AHEAD))
    try:
        layout = find_layout(lines, separator, keys, has_values, header)
        start = sum(len(line.encode()) + 1 for line in lines[: layout.first_line - 1])
        columns = _columns(data, start, layout, keys, len(keys) - has_values)
    except FormatError as error:
        if is_grid(sample):
            raise FormatError(f"it {GRID} If it is none: {error}") from None
        raise encoding_fault or error from None
    if encoding_fault:
        words = (getattr(cells.dtype, "categories", cells) for _, cells, _ in columns)
        if any(x.dtype.kind != "i" and x.str.contains(UNREADABLE).any() for x in words):
            raise encoding_fault
        columns = [x._replace(name=None) if UNREADABLE in str(x.name) else x for x in columns]
    if header is None and not wanted and len(keys) > 2 and is_grid(sample, surely=True):
        warn(f"{path} is read as a long table, but {GRID} If it is none, pass header=.")
    if is_guessed and all(re.fullmatch("([0-9]+ +)+-?[0-9]+,[0-9]+", x.text) for x in sample):
        warn(f"{path} is split at its commas, which may mark decimals. Pass separator=' ' or ','.")
    return columns, separator


def _columns(data: bytes, start: int, layout: Layout, keys: list[Any], order: int) -> list[Column]:
    places = find_columns(keys, layout.names, len(layout.names))
    body, delimiter = _with_one_delimiter(data, start, layout.separator)
    has_quotes = b'"' in data
    if has_quotes:
        _check_last_quote(data, start, layout)

    def as_series(fields: list[Any]) -> list[Any]:
        with ThreadPoolExecutor(pa.cpu_count()) as pool:
            labels = list(pool.map(as_categories, fields[:order]))
        return labels + [pd.Series(pd.arrays.ArrowExtensionArray(x)) for x in fields[order:]]

    def parse(text: bytes | memoryview) -> list[Any] | None:
        with suppress(pa.ArrowInvalid):
            return as_series(_parse(text, delimiter, has_quotes, len(layout.names), places))
        return None

    def locate(row: int) -> str:
        found = next(islice(_careful_rows(data[start:], layout), row, None), None)
        return f"line {found.line}" if found else f"row {row + 1}"

    cells = None
    has_indented_quote = delimiter != " " and re.match(b' +"', body)
    if not has_indented_quote and not (layout.is_numeric and _has_comments(data, start)):
        cells = parse(body)
        # Blank rows, saved as spaces or separators, are only searched for at a sign of one.
        if not cells or (_is_text(cells[0]) and (cells[0].cat.categories.str.strip() == "").any()):
            cells = parse(
                re.sub(rb'(?m)^(?:[ \t%s]|"")+$' % re.escape(delimiter.encode()), b"", body)
            )
    if not cells:
        rows = [row.fields for row in _careful_rows(data[start:], layout, must_end=True)]
        cells = as_series([pa.chunked_array([[x[k] for x in rows]], pa.string()) for k in places])
    columns = [
        Column(layout.names[place] or place, series, locate)
        for place, series in zip(places, cells, strict=True)
    ]
    _check_labels(columns[:order], delimiter)
    return columns


def _check_last_quote(data: bytes, start: int, layout: Layout) -> None:
    """Arrow lets a quote that is never closed swallow the remaining rows."""
    last = data.rfind(b'"', start, data.rfind(b"\n", 0, -1))
    opens = last >= 0 and data.endswith((layout.separator.encode(), b"\n"), 0, last)
    if opens and b'"' not in data[last + 1 :] and data.count(b'"', start) % 2:
        line = data.count(b"\n", 0, last) + 1
        raise FormatError(f"line {line} opens a quote that runs over the rows below. Close it.")


def _has_comments(data: bytes, start: int) -> bool:
    # A search for one byte is far quicker than a search for two.
    return any(data.find(x[:1], start) >= 0 <= data.find(x, start) for x in (b"#", b"%", b"//"))


def _careful_rows(body: bytes, layout: Layout, must_end: bool = False) -> Iterator[Row]:
    """The rows without comments and padding, for a text that Arrow cannot take."""
    separator, width = layout.separator, len(layout.names)
    filled = len(unpadded([str(name) for name in layout.names]))
    for found in rows_of(body.decode().split("\n"), separator, layout.first_line, must_end):
        if row := uncommented(found, separator, width, layout.is_numeric):
            if len(row.fields) < filled or any(row.fields[width:]):
                raise row.fault(
                    f"has {len(row.fields)} fields; expected {width}. Correct or remove it, and "
                    f"quote any field that holds {separator!r}; or if that is not the separator, "
                    "pass separator=."
                )
            yield row._replace(fields=row.fields + [""] * (width - len(row.fields)))


def _with_one_delimiter(data: bytes, start: int, separator: str) -> tuple[bytes | memoryview, str]:
    """The text from `start` on. Arrow splits at one character, and wants quotes right after it."""
    if separator == " ":
        return _single_spaced(data, start), " "
    mark = separator.encode()
    if len(mark) > 1:
        return data[start:].replace(mark, b"\x1f"), "\x1f"
    first_row = data[start : start + _SAMPLE].partition(b"\n")[0]
    if mark + b" " in re.sub(b'"[^"]*"', b"", first_row) and b'"' in data:
        return re.sub(b'(?<=%s) +(?="[^"])' % re.escape(mark), b"", data[start:]), separator
    return memoryview(data)[start:], separator


def _is_single_spaced(text: NDArray[np.uint8]) -> bool:
    for start in range(0, len(text), _BLOCK):
        is_blank = text[start : start + _BLOCK + 1] <= ord(" ")
        if (is_blank[1:] & is_blank[:-1]).any():
            return False
    return bool(text[0] != ord(" "))


def _single_spaced(data: bytes, start: int) -> bytes | memoryview:
    """With one space between fields, and none at the ends of lines."""
    if b"\t" not in data and _is_single_spaced(np.frombuffer(data, np.uint8, offset=start)):
        return memoryview(data)[start:]
    body = data[start:]
    text = np.frombuffer(b"\n" + body.replace(b"\t", b" ") + b"\n", np.uint8)
    for neighbour in slice(2, None), slice(None, -2):
        is_spare = (text[1:-1] == ord(" ")) & (
            (text[neighbour] == ord(" ")) | (text[neighbour] == ord("\n"))
        )
        if is_spare.any():
            if b'"' in body:
                is_spare &= ~np.logical_xor.accumulate(text[1:-1] == ord('"'))
            text = text[~np.pad(is_spare, 1)]
    return text.tobytes()


def _parse(
    body: bytes | memoryview, delimiter: str, has_quotes: bool, width: int, places: list[int]
) -> list[Any]:
    names = list(map(str, range(width)))
    chosen = [names[place] for place in places]
    table = pyarrow.csv.read_csv(
        pa.BufferReader(body),
        pyarrow.csv.ReadOptions(column_names=names, block_size=_BLOCK),
        pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=has_quotes),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(chosen, pa.string()),
            include_columns=chosen,
            check_utf8=False,
        ),
    )
    return list(table.columns)


def _is_text(cells: Any) -> bool:
    return bool(cells.cat.categories.dtype.kind != "i")


def _check_labels(columns: list[Column], delimiter: str) -> None:
    """Refuse rows that would pass for labels: those within an open quote, and a second header."""
    for column in (column for column in columns if _is_text(column.cells)):
        words = column.cells.cat.categories
        broken = words[words.str.contains("\n", regex=False)]
        for word in broken:
            if delimiter in word.partition("\n")[2] or word.endswith("\n"):
                raise column.fault(
                    (column.cells == word).argmax(),
                    "opens a quote that runs over the rows below. Close it; or if the label is "
                    "meant so, read the file with pandas and pass the DataFrame.",
                )
    if len(columns) > 1 and all(
        _is_text(cells) and (cells.cat.categories == str(name)).any() for name, cells, _ in columns
    ):
        is_header = np.logical_and.reduce([column.cells == column.name for column in columns])
        if is_header.any():
            raise columns[0].fault(is_header.argmax(), "repeats the header. Remove that line.")
