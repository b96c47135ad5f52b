"""Text as people save it, reduced to lines of numbers."""

import codecs
import csv
import gzip
import itertools
import re
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import check_fits
from .limits import FormatError

_CHUNK = 1 << 18
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_NUMBER = re.compile(r"[-+]?(([0-9][0-9.,]*|[.,][0-9]+)([ed][-+]?[0-9]+)?|nan|inf|infinity)", re.I)
_COMMENT = re.compile(
    r"""
    (?! (?:(?<=[^\W\d])|(?<=[^\W\d][ ])) [#%]"?[,;|\t] )  # Not the end of a name, as in "item #,"
    (?: "?(?<!\#)\#
        (?! (?:REF|VALUE|DIV/0|NUM|NULL)! | N/A | NAME\?   # Not a spreadsheet's error cell,
          | (?:[A-Z]+[!?]|NV|\#+)"?[,;|\t]"?[0-9]          # in whatever language,
          | (?<=1\.\#)(?:INF|IND|[QS]NAN)                  # nor an old spelling of inf or NaN.
        )
      | (?<![^\s])"?(?:%|//)                               # A percentage is no comment either.
    ).*
    """,
    re.VERBOSE,
)
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}(,[0-9]{3})+")
_GROUPED_BY_POINTS = re.compile(r"[-+]?[1-9][0-9]{0,2}(\.[0-9]{3})+")


def read_bytes(path: Path) -> bytes:
    """The content of a plain or gzipped file."""
    with open(path, "rb") as file:
        is_packed = file.read(2) == b"\x1f\x8b"
    if not is_packed:
        check_fits([path.stat().st_size], 4, "Parsing the text", "Convert it in parts.")
        return path.read_bytes()
    pieces: list[bytes] = []
    try:
        with gzip.open(path) as stream:
            while piece := stream.read(1 << 24):
                pieces.append(piece)
                check_fits([len(pieces) << 24], 4, "Parsing the text", "Convert it in parts.")
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise FormatError(f"it is truncated or corrupt ({error}). Restore it.") from error
    return b"".join(pieces)


def wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, if the first bytes show one."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return encoding


def read_text(path: Path) -> str:
    """A plain or gzipped file in any usual encoding, with plain line ends and signs."""
    data = read_bytes(path)
    encoding = wide_encoding(data)
    try:
        # Bytes of a legacy code page can only be in titles and comments, or in a bad row.
        text = data.decode(encoding) if encoding else data.decode("utf-8-sig", "replace")
    except UnicodeDecodeError as error:
        raise FormatError(f"it is truncated or corrupt ({error}). Restore it.") from error
    if "\0" in text[:4096]:
        raise FormatError("it is binary, in no format that is known here. See read_tensor's list.")
    if "\r" in text:
        text = re.sub("\r*\n|\r", "\n", text)
    if not text.isascii():
        text = re.sub("(?<=[0-9])[\xa0\u202f](?=[0-9]{3}(?![0-9]))", "", text)
        text = text.translate({0x2212: "-", 0xA0: " ", 0x202F: " ", 0xFEFF: None, 0x200B: None})
    return text.rstrip("\x1a")


def is_number(field: str) -> bool:
    """Whether `field` is a number, in any way of writing its separators."""
    return _NUMBER.fullmatch(field) is not None


class Line(NamedTuple):
    """A line that is neither blank nor a comment."""

    number: int
    start: int
    fields: list[str]

    def fault(self, cause: str) -> FormatError:
        shown = " ".join(self.fields)
        return FormatError(f"line {self.number} ({shown[:80]!r}) {cause}")


class Table:
    """Splits a text into fields, by the delimiter that its numeric lines use."""

    def __init__(self, text: str, decimal: str | None) -> None:
        self.text, self._decimal = text, decimal
        sample = [_COMMENT.sub("", line).strip(" ") for line in text[:_CHUNK].split("\n")]
        rows = [line for line in sample if re.match(r"""\s*["']?[-+.]?[0-9]""", line)][:200]
        uses = {item: _count_uses(rows, item) for item in ("\t", None, ",", ";", "|")}
        self.delimiter = max(uses, key=uses.__getitem__)
        if not uses[self.delimiter][0]:
            # No line is all numbers. The commonest delimiter still gives the clearest error.
            commonest = max(",;|", key="".join(sample).count)
            self.delimiter = commonest if commonest in "".join(sample) else None

    def lines(self, start: int = 0, number: int = 1, stop: int | None = None) -> Iterator[Line]:
        """The lines that hold something, from a position whose line has this number."""
        while start < (stop or len(self.text)):
            end = self.text.find("\n", start) + 1 or len(self.text)
            if fields := _split(_COMMENT.sub("", self.text[start:end]), self.delimiter):
                yield Line(number, start, fields)
            start, number = end, number + 1

    def row(self, first: Line, index: int) -> Line:
        """The line of a row, counted from the line `first`."""
        return next(itertools.islice(self.lines(first.start, first.number), index, None))

    def parse(self, first: Line, width: int) -> NDArray[np.float64]:
        """Everything from the line `first` on, as (rows, width) numbers."""
        decimal, start, number = (
            self._decimal or self._find_decimal(first),
            first.start,
            first.number,
        )
        blocks = []
        while start < len(self.text):
            end = self.text.find("\n", start + _CHUNK) + 1 or len(self.text)
            chunk = self.text[start:end]
            block = self._parse_quickly(chunk, width, decimal)
            if block is None:
                lines = self.lines(start, number, end)
                block = np.array(
                    [_numbers(line, width, decimal, self._decimal is not None) for line in lines]
                ).reshape(-1, width)
            blocks.append(block)
            start, number = end, number + chunk.count("\n")
        return np.concatenate(blocks, dtype=np.float64)

    def _parse_quickly(self, chunk: str, width: int, decimal: str) -> NDArray[Any] | None:
        """NumPy's parser on a tidy chunk. Anything else is left to the careful one."""
        if decimal == ",":
            if self.delimiter == "," or "." in chunk:
                return None
            chunk = chunk.replace(",", ".")
        # Integers parse twice as fast, and counts are the commonest values.
        is_whole = not any(mark in chunk for mark in ".eEnN")
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                block = np.loadtxt(
                    chunk.split("\n"),
                    np.int64 if is_whole else np.float64,
                    delimiter=self.delimiter,
                    quotechar='"',
                    comments=None,
                    ndmin=2,
                )
        except ValueError:
            return None
        return block if block.shape[1] == width else None

    def _check_points(self, first: Line) -> None:
        """Semicolons go with locales in which a point separates thousands."""
        doubtful = None
        for line in self.lines(first.start, first.number) if "." in self.text else ():
            for field in filter(lambda field: "." in field, line.fields):
                if not _GROUPED_BY_POINTS.fullmatch(field):
                    return
                doubtful = doubtful or line
        if doubtful:
            raise doubtful.fault(
                "has a point that may mark decimals or thousands. "
                "Pass decimal='.' for the first, or decimal=',' for the second."
            )

    def _find_decimal(self, first: Line) -> str:
        """A comma, if numbers hold one that cannot be a thousands separator."""
        if self.delimiter == ";" and self.text.find(",", first.start) < 0:
            self._check_points(first)
        if "," not in self.text or (self.delimiter == "," and '"' not in self.text):
            return "."
        doubtful = None
        for line in self.lines(first.start, first.number):
            for field in filter(lambda field: "," in field and is_number(field), line.fields):
                if "." in field:
                    raise line.fault("groups digits. Save the numbers without separators.")
                if self.delimiter == ";" or not _GROUPED.fullmatch(field):
                    return ","
                doubtful = doubtful or line
        if doubtful:
            raise doubtful.fault(
                "has a comma that may mark decimals or thousands. "
                "Pass decimal=',' for the first, or decimal='.' for the second."
            )
        return "."


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None or delimiter not in line:
        fields = [field.strip("\"'") for field in line.split()]
    else:
        try:
            cells = next(
                csv.reader([line.strip(" \n")], delimiter=delimiter, skipinitialspace=True)
            )
        except csv.Error as error:
            raise FormatError(
                f"the line that starts {line[:40]!r} cannot be split ({error}). Remove it."
            ) from error
        fields = [cell.strip().strip("'") for cell in cells]
    # Spreadsheets pad short lines with empty cells.
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _count_uses(rows: list[str], delimiter: str | None) -> tuple[int, int]:
    """How many rows split into numbers by `delimiter`, and how consistently."""
    split = [_split(row, delimiter) for row in rows if delimiter is None or delimiter in row]
    # "1, 2, 3" splits by spaces too, but only into fields that end in a comma.
    widths = [len(f) for f in split if len(f) > 1 and all(is_number(x) and x[-1] != "," for x in f)]
    return len(widths), max(Counter(widths).values(), default=0)


def _numbers(line: Line, width: int, decimal: str, is_given: bool) -> list[float]:
    if len(line.fields) != width:
        raise line.fault(f"has {len(line.fields)} columns; expected {width}. Correct or remove it.")
    numbers = []
    for field in line.fields:
        if decimal == "," and is_given and _GROUPED_BY_POINTS.fullmatch(field.partition(",")[0]):
            field = field.replace(".", "")
        if decimal == "," and re.search(r"\.(?!0$)", field):
            raise line.fault("has a point, but commas mark the decimals. Use one mark throughout.")
        if decimal == "." and _GROUPED.fullmatch(field.partition(".")[0]):
            field = field.replace(",", "")
        try:
            if not is_number(field):
                raise ValueError
            numbers.append(float(field.replace(decimal, ".").lower().replace("d", "e")))
        except ValueError:
            raise line.fault(
                f"holds {field!r}; expected a number. Correct or remove it; or if it is a label, "
                "use read_table."
            ) from None
    return numbers
