"""The chosen columns of a text file, as they are written. Arrow does the parsing."""

import codecs
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
from numpy.typing import NDArray

from ..limits import FormatError
from ..table import read_bytes, wide_encoding
from .columns import Column, find_columns
from .labels import as_categories
from .layout import Layout, find_layout, rows_of

_SAMPLE = 1 << 16
# Arrow parses this many bytes at a time, which stay in the cache. No row may be longer.
_BLOCK = 1 << 18


def read_utf8(path: Path, encoding: str | None) -> bytes:
    """A file's text in UTF-8, with plain line ends. No label is altered."""
    data = read_bytes(path)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"BZh9", b"\xfd7zXZ", b"(\xb5/\xfd")):
        raise FormatError(
            "it is a workbook or an archive; expected text, gzipped text or Parquet. Read it "
            "with pandas, and pass the DataFrame."
        )
    encoding = "utf-8" if data.startswith(codecs.BOM_UTF8) else encoding or wide_encoding(data)
    if not encoding and b"\0" in data[:_SAMPLE]:
        raise FormatError("it is binary; expected text or Parquet. For arrays, use read_tensor.")
    if encoding or not data.isascii():
        try:
            data = data.decode(encoding or "utf-8").replace("\ufeff", "").encode()
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
            raise FormatError(
                f"line {line} is not valid {error.encoding}. Pass its encoding, such as "
                "encoding='cp1252' for Windows in Western Europe, or save it as UTF-8."
            ) from error
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.rstrip(b"\x1a")
    return data if data.endswith(b"\n") else data + b"\n"


def text_columns(
    data: bytes, keys: list[Any], has_values: bool, header: bool | None, separator: str | None
) -> tuple[list[Column], str]:
    """Labels as categories and values as strings, and the separator that was found."""
    sample = data[: data.find(b"\n", _SAMPLE) + 1 or len(data)]
    layout = find_layout(_lines(sample), keys, has_values, header, separator)
    places = find_columns(keys, layout.names, len(layout.names))
    order = len(keys) - has_values
    start = len(sample) - len(sample.split(b"\n", layout.first_line - 1)[-1])
    body, delimiter = _with_one_delimiter(data, start, layout.separator)
    has_quotes = b'"' in data

    def parse(text: bytes | memoryview) -> list[Any]:
        fields = _parse(text, delimiter, has_quotes, len(layout.names), places)
        with ThreadPoolExecutor(pa.cpu_count()) as pool:
            labels = list(pool.map(as_categories, fields[:order]))
        return labels + [
            pd.Series(pd.arrays.ArrowExtensionArray(words)) for words in fields[order:]
        ]

    def locate(row: int) -> str:
        rows = rows_of(_lines(data[start:]), layout.separator)
        found = next(islice(rows, row, None), None)
        return f"line {found.line + layout.first_line - 1}" if found else f"row {row + 1}"

    # Blank rows, saved as spaces or separators, are only searched for if there is a sign of one.
    cells = None
    with suppress(pa.ArrowInvalid):
        cells = parse(body)
    if cells is None or (_is_text(cells[0]) and (cells[0].cat.categories.str.strip() == "").any()):
        blank_row = rb'(?m)^(?:[ \t%s]|"")+$' % re.escape(delimiter.encode())
        try:
            cells = parse(re.sub(blank_row, b"", body))
        except pa.ArrowInvalid as error:
            raise _uneven_row(data, layout, error) from None
    columns = [
        Column(layout.names[place] or place, series, locate)
        for place, series in zip(places, cells, strict=True)
    ]
    _check_labels(columns[:order], delimiter)
    return columns, layout.separator


def _lines(data: bytes) -> list[str]:
    return data.decode().split("\n")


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


def _uneven_row(data: bytes, layout: Layout, error: Exception) -> FormatError:
    for row in rows_of(_lines(data), layout.separator):
        if row.line >= layout.first_line and len(row.fields) != len(layout.names):
            return row.fault(
                f"has {len(row.fields)} fields; expected {len(layout.names)}. Correct or remove "
                f"it, and quote any field that holds {layout.separator!r}; or if that is not "
                "the separator, pass separator=."
            )
    return FormatError(f"its rows cannot be split ({error}). Check that every quote is closed.")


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
