"""Lines as rows of fields: separators, quotes, comments and titles."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

from ..limits import FormatError
from .numerals import is_missing, is_number

#: How many rows are looked at to find the layout.
LOOK_AHEAD = 200
#: Column names that settle which column holds the values.
VALUE_NAMES = {"value", "values", "val", "vals"}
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
#: The start of a comment, even among labels.
COMMENT_SIGN = re.compile(r"(#+|%+|//)(\s|$)")
BANNER = re.compile(r'^\s*"?%%MatrixMarket([^\n]*)', re.I | re.M)
# Of two that split the lines equally well, the earlier is less likely to be part of a label.
_SEPARATORS = ("\t", ";", "|", "::", ",", " ", ":", "^", "~", "\x1f")
_TIME_OF_DAY = re.compile(r"(^|[ ,T])[0-2]?[0-9]:[0-5][0-9]\b")


class Row(NamedTuple):
    """A row that is not blank: the number and text of its first line, and its fields."""

    line: int
    text: str
    fields: list[str]

    def fault(self, cause: str) -> FormatError:
        return FormatError(f"line {self.line} ({' '.join(self.fields)[:80]!r}) {cause}")


def split(line: str, separator: str, following: Iterable[str] = ()) -> list[str]:
    """The fields of a line. A space stands for any run of spaces and tabs.

    An open quote runs on into the `following` lines.
    """
    if '"' not in line and separator != " ":
        return [field.strip() for field in line.split(separator)]
    if '"' not in line and line.isascii() and "\x1f" not in line:
        return line.split()
    old = "\t" if separator == " " else separator
    new = separator if len(separator) == 1 else "\x1f"
    lines = (text.strip() if new == " " else text for text in chain([line], following))
    tidy = (text.replace(old, new) + "\n" for text in lines)
    return [field.strip() for field in next(csv.reader(tidy, delimiter=new, skipinitialspace=True))]


def rows_of(
    lines: Iterable[str], separator: str, first_line: int = 1, must_end: bool = False
) -> Iterator[Row]:
    """The rows in these lines: all of them if it `must_end`, or else as far as they split."""
    numbered = enumerate(lines, first_line)
    for line, text in numbered:
        try:
            fields = split(text, separator, (text for _, text in numbered))
        except csv.Error as error:
            if not must_end:
                return
            raise Row(line, text, [text]).fault(
                f"cannot be split ({error}). Check that every quote is closed."
            ) from error
        if any(fields):
            yield Row(line, text, fields)


def without_comment(line: str) -> str:
    """For a line of numbers. Among labels, the signs of a comment may be part of one."""
    return _COMMENT.sub("", line) if "#" in line or "%" in line or "//" in line else line


def unpadded(fields: list[str]) -> list[str]:
    """Without the empty cells with which spreadsheets pad short lines."""
    width = len(fields)
    while width and not fields[width - 1]:
        width -= 1
    return fields[:width]


def is_entry(fields: list[str]) -> bool:
    """Whether a row holds numbers, and otherwise only missing values."""
    return any(map(is_number, fields)) and all(is_number(x) or is_missing(x) for x in fields)


def is_title(fields: list[str], width: int) -> bool:
    """Whether a row above `width` columns of numbers is a title or names, and no faulty entry."""
    numbers = sum(map(is_number, fields))
    blanks = fields.count("")  # pandas, with names for neither its index nor its columns
    if blanks and fields == [""] * blanks + list(map(str, range(width - blanks))):
        return True
    if is_entry(fields):
        return False
    if len(fields) == width:
        return 2 * numbers < width
    return 2 * numbers <= len(fields) + (not is_number(fields[0]))


def skips_row_labels(names: Row, first: Row, width: int) -> bool:
    """Whether the names are those of all columns but the first, as R writes them."""
    is_quoted = names.text[0] == first.text[0] == '"'
    return len(names.fields) == width - 1 and (is_quoted or names.fields[-1].lower() in VALUE_NAMES)


def names_in(row: Row, wanted: Collection[Any] = ()) -> list[str]:
    """The fields, without the comment sign that ``numpy.savetxt`` puts before a header."""
    first, *others = row.fields
    if sign := COMMENT_SIGN.match(first):
        first, *others = (
            [rest, *others] if (rest := first[sign.end() :].strip()) else others or [""]
        )
    bare = {name: name.lstrip("#%").strip("'\"") for name in (first, *others)}
    return [bare[x] if x not in wanted and bare[x] in wanted else x for x in (first, *others)]


def usual_width(rows: Sequence[Row]) -> tuple[int, float]:
    """The commonest number of fields, and the share of the rows that have it."""
    rows = [row for row in rows if not COMMENT_SIGN.match(row.fields[0])] or rows
    counts = Counter(len(row.fields) for row in rows)
    width = max(counts, key=lambda width: (counts[width], width), default=0)
    return width, counts[width] / max(1, len(rows))


def find_separator(
    lines: list[str], has_labels: bool, needed: int = 2, wanted: Collection[Any] = ()
) -> str:
    """The separator that gives the `wanted` names, or else at least `needed` columns."""
    plain = list(islice(filter(None, map(without_comment, lines)), LOOK_AHEAD))
    lines, sample = lines if has_labels else plain, "".join(lines)
    marks = [mark for mark in _SEPARATORS if mark in sample or mark in " \t"]
    if ":" in marks and not has_labels and all(_TIME_OF_DAY.search(x) for x in plain if ":" in x):
        marks.remove(":")
    entries = {mark: _count_entries(plain, mark) for mark in marks}

    def merit(mark: str) -> tuple[Any, ...]:
        rows = list(islice(rows_of(lines, mark), LOOK_AHEAD))
        named = max((sum(x in wanted for x in {*names_in(row, wanted)}) for row in rows), default=0)
        width, share = usual_width(rows)
        # Spaces and colons are usual within the labels of a single column.
        splits = width > 1 and share >= 0.5 and (needed > 1 or mark not in " :")
        # Too few columns are a better guess than labels cut apart, unless the parts are numbers.
        is_best = entries[mark] == max(entries.values())
        fits = splits and (width >= needed or (mark not in ",:" and is_best))
        fits &= mark == " " or entries[" "][1] <= round(share * len(rows))
        is_used = needed > 1 and any(len(row.fields) > 1 for row in rows)
        evidence = entries[mark] if needed > 1 and not splits else (0, 0)
        return named if has_labels else entries[mark], fits, splits, evidence, is_used

    best = max(marks, key=merit)
    return " " if best == "\t" and not (has_labels or entries[best][0]) else best


def _count_entries(lines: list[str], separator: str) -> tuple[int, int]:
    """How many lines the separator splits into numbers, and how many of them equally."""
    rows = (unpadded(row.fields) for line in lines for row in rows_of([line], separator))
    widths = Counter(
        len(fields)
        for fields in rows
        # Spaces split "1, 2" into a field that ends in a comma, and only values group digits.
        if len(fields) > 1 and all(x and x[-1] != "," and " " not in x for x in fields[:-1])
        if is_entry(fields)
    )
    return widths.total(), max(widths.values(), default=0)
