"""A text of numbers, as rows and as an array. NumPy parses the tidy parts."""

import itertools
import re
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .limits import FormatError
from .spelling.decoding import read_utf8
from .spelling.numerals import AMBIGUOUS, SIGNS, find_decimal, is_number, to_number
from .spelling.rows import Row, find_separator, rows_of, split, unpadded, without_comment

_CHUNK = 1 << 18


class Table:
    """Splits a file into fields, by the separator that its numeric lines use."""

    def __init__(self, path: Path, decimal: str | None) -> None:
        # Bytes of a legacy code page can only be in titles and comments, or in a bad row.
        text = read_utf8(path)[0].decode()
        if not text.isascii():
            if "\xa0" in text or "\u202f" in text:
                text = re.sub("[\xa0\u202f](?<=[0-9].)(?=[0-9]{3}(?![0-9]))", "", text)
            for sign, plain in SIGNS.items():
                text = text.replace(sign, plain)
        self.text, self._decimal = text, decimal
        self.separator = find_separator(text[:_CHUNK].split("\n"), has_labels=False)

    def start_of(self, line: int) -> int:
        """Where the line with this number starts in the text."""
        start = 0
        for _ in range(1, line):
            start = self.text.index("\n", start) + 1
        return start

    def rows(self, first_line: int = 1) -> Iterator[Row]:
        """The lines that are neither blank nor a comment."""
        for line, chunk in self._chunks(first_line):
            yield from self._rows_in(chunk, line)

    def parse(self, first: Row, width: int, values: Collection[int]) -> NDArray[np.float64]:
        """Everything from `first` on, as (rows, width) numbers. Only `values` may be missing."""
        decimal, blocks = self._decimal or self._find_decimal(first, values), []
        for line, chunk in self._chunks(first.line):
            block = self._parse_quickly(chunk, width, decimal)
            if block is None:
                rows = self._rows_in(chunk, line)
                block = np.array([self._numbers(row, width, values, decimal) for row in rows])
            blocks.append(block.reshape(-1, width))
        return np.concatenate(blocks, dtype=np.float64)

    def _chunks(self, line: int) -> Iterator[tuple[int, str]]:
        start = self.start_of(line)
        while start < len(self.text):
            end = self.text.find("\n", start + _CHUNK) + 1 or len(self.text)
            yield line, (chunk := self.text[start:end])
            start, line = end, line + chunk.count("\n")

    def _rows_in(self, chunk: str, first_line: int) -> Iterator[Row]:
        for line, text in enumerate(chunk.split("\n"), first_line):
            plain = without_comment(text)
            separator = self.separator if self.separator in plain else " "
            fields = (
                split(plain, separator) if '"' not in plain else _quoted(plain, separator, line)
            )
            if separator == " " and '"' in plain and (len(fields) == 1 or '"' in "".join(fields)):
                # Spreadsheets may quote a whole line.
                fields = [field.strip('"') for field in plain.split()]
            if fields := unpadded([x.strip("'") for x in fields] if "'" in plain else fields):
                yield Row(line, plain, fields)

    def _parse_quickly(self, chunk: str, width: int, decimal: str) -> NDArray[Any] | None:
        """NumPy's parser on a tidy chunk. Anything else is left to the careful one."""
        if decimal == ",":
            if self.separator == "," or "." in chunk:
                return None
            chunk = chunk.replace(",", ".")
        # Integers parse twice as fast, and counts are the commonest values.
        is_whole = not any(mark in chunk for mark in ".eEnN")
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                block = np.loadtxt(
                    chunk.replace(self.separator, self.separator[0]).split("\n"),
                    np.int64 if is_whole else np.float64,
                    delimiter=None if self.separator == " " else self.separator[0],
                    quotechar='"',
                    comments=None,
                    ndmin=2,
                )
        except ValueError:
            return None
        return block if block.shape[1] == width else None

    def _find_decimal(self, first: Row, values: Collection[int]) -> str:
        start = self.start_of(first.line)

        def words_with(mark: str) -> Iterator[str]:
            if self.text.find('"' if mark == self.separator else mark, start) < 0:
                return iter(())
            chunks = (item for item in self._chunks(first.line) if mark in item[1])
            rows = itertools.chain.from_iterable(self._rows_in(text, n) for n, text in chunks)
            # An index such as 2.0 does not show that a comma groups thousands.
            is_any = mark == "," or self.separator == ";"
            cells = (cell for row in rows for cell in enumerate(row.fields))
            return (word for k, word in cells if mark in word and (is_any or k in values))

        decimal, doubtful = find_decimal(words_with, self.separator)
        if doubtful:
            row = next(row for row in self.rows(first.line) if doubtful in row.fields)
            raise row.fault(f"holds {doubtful!r}, {AMBIGUOUS}")
        return decimal

    def _numbers(self, row: Row, width: int, values: Collection[int], decimal: str) -> list[Any]:
        fields = row.fields
        if len(fields) < width:
            fields = split(row.text, self.separator)[:width]  # The last value may be empty.
        if len(fields) != width:
            raise row.fault(f"has {len(fields)} columns; expected {width}. Correct or remove it.")
        numbers = [to_number(field, decimal) for field in fields]
        for column, number in enumerate(numbers):
            if number is None or (number != number and column not in values):
                raise _no_number(row, fields[column], decimal)
        return numbers


def _quoted(text: str, separator: str, line: int) -> list[str]:
    return next((row.fields for row in rows_of([text], separator, line, must_end=True)), [])


def _no_number(row: Row, field: str, decimal: str) -> FormatError:
    if is_number(field) and to_number(field, decimal) is None:
        return row.fault(f"holds {field!r}, but {decimal!r} marks decimals. Use one mark for all.")
    return row.fault(
        f"holds {field!r}; expected a number. Correct or remove it; or if it is a label, "
        "use read_table."
    )
