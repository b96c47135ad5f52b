"""Where the table lies in the first lines of a text: its separator, names and first row."""

import csv
import re
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

from ..._checks import is_integer
from ..limits import FormatError
from ..table import is_number
from .columns import find_columns
from .labels import ISO_DATE
from .values import MISSING

#: Of two that split the lines equally well, the earlier is less likely to be part of a label.
_SEPARATORS = ("\t", ";", "|", "::", ",", " ", ":", "^", "~", "\x1f")
_LOOK_AHEAD = 200
_COMMENT = re.compile(r"(#+|%+|//)(\s|$)")


class Row(NamedTuple):
    """The fields of a row that is not blank, and the number of its first line."""

    line: int
    fields: list[str]

    def fault(self, cause: str) -> FormatError:
        return FormatError(f"line {self.line} ({' '.join(self.fields)[:80]!r}) {cause}")


class Layout(NamedTuple):
    """A space as the separator stands for any run of spaces and tabs."""

    separator: str
    #: The name of each column, or without a header its position.
    names: Sequence[Hashable]
    first_line: int


def rows_of(lines: Sequence[str], separator: str) -> Iterator[Row]:
    """The rows in these lines, as far as they can be split."""
    old, new = ("\t", " ") if separator == " " else (separator, separator)
    new = new if len(new) == 1 else "\x1f"
    tidy = ((line.strip() if new == " " else line).replace(old, new) for line in lines)
    reader, line = csv.reader(tidy, delimiter=new, skipinitialspace=True), 1
    try:
        for fields in reader:
            if any(fields := [field.strip() for field in fields]):
                yield Row(line, fields)
            line = reader.line_num + 1
    except csv.Error:
        return


def find_layout(
    lines: list[str], keys: list[Any], has_values: bool, header: bool | None, separator: str | None
) -> Layout:
    """The layout in which the columns `keys` exist. With `has_values`, the last holds numbers."""
    wanted = {key for key in keys if not is_integer(key)}
    separator = separator or _find_separator(lines, keys, wanted)
    rows = list(rows_of(lines, separator))
    if not rows:
        raise FormatError("it holds no rows. Check how it was written.")
    if wanted:
        place = max(range(len(rows[:_LOOK_AHEAD])), key=lambda k: len(wanted & {*_names(rows[k])}))
        if not wanted & {*_names(rows[place])}:
            raise rows[_first_full_row(rows)].fault(
                f"names no column {' or '.join(sorted(map(repr, wanted)))}. Check the spelling, "
                "or if the file has no header, pass positions."
            )
        return _below_header(separator, rows[place], rows[place + 1 :])
    place = _first_full_row(rows)
    first, width = rows[place], len(rows[place].fields)
    chosen = find_columns(keys, range(width), width)
    values = chosen[-1] if has_values else None
    if _is_header(first, rows[place + 1 :], values) if header is None else header:
        # A title can have as many words as the table has columns.
        if _heads_numbers(rows[place + 1 : place + 2], rows[place + 2 :]):
            place += 1
        return _below_header(separator, rows[place], rows[place + 1 :])
    for row in rows[:place]:
        if not _COMMENT.match(row.fields[0]) and (
            any(row.fields[1:]) or any(row.fields[0] == other.fields[0] for other in rows[place:])
        ):
            raise row.fault(
                f"does not fill the {width} columns of the rows below it. Correct it, or if it "
                "is a title, start it with '# '."
            )
    return Layout(separator, range(width), first.line)


def _names(row: Row) -> list[str]:
    """The fields, without the comment sign that ``numpy.savetxt`` puts before a header."""
    first, *others = row.fields
    if sign := _COMMENT.match(first):
        return [rest, *others] if (rest := first[sign.end() :].strip()) else others
    return row.fields


def _usual_width(rows: Sequence[Row]) -> tuple[int, float]:
    """The commonest number of fields, and the share of the rows that have it."""
    rows = [row for row in rows if not _COMMENT.match(row.fields[0])] or rows
    counts = Counter(len(row.fields) for row in rows)
    width = max(counts, key=lambda width: (counts[width], width), default=0)
    return width, counts[width] / max(1, len(rows))


def _find_separator(lines: list[str], keys: list[Any], wanted: set[Any]) -> str:
    needed = max([len(keys), *(key + 1 if key >= 0 else -key for key in keys if is_integer(key))])
    split = {mark: list(islice(rows_of(lines, mark), _LOOK_AHEAD)) for mark in _SEPARATORS}

    def merit(mark: str) -> tuple[int, bool, bool, bool]:
        named = max((len(wanted & {*_names(row)}) for row in split[mark]), default=0)
        width, share = _usual_width(split[mark])
        # Spaces and colons are usual within the labels of a single column.
        splits = width > 1 and share >= 0.5 and (needed > 1 or mark not in " :")
        is_used = needed > 1 and any(len(row.fields) > 1 for row in split[mark])
        return named, splits and (width >= needed or mark not in ",:"), splits, is_used

    best = max(_SEPARATORS, key=merit)
    if needed > 1 and split[best] and all(len(row.fields) == 1 for row in split[best]):
        raise split[best][0].fault(
            f"is not split into {needed} columns by any usual separator. Pass separator=."
        )
    return best


def _first_full_row(rows: list[Row]) -> int:
    """Titles are comments, have another width, or are padded with empty cells."""
    width = _usual_width(rows)[0]
    for place, row in enumerate(rows):
        is_padded = width > 1 and not any(row.fields[1:])
        if len(row.fields) == width and not is_padded and not _COMMENT.match(row.fields[0]):
            return place
    return 0


def _below_header(separator: str, header: Row, body: list[Row]) -> Layout:
    if not body:
        raise header.fault("is a header, and no rows follow. Check how the file was written.")
    names, width = _names(header), _usual_width(body)[0]
    if len(header.fields) == width > len(names) and separator != " ":
        names = header.fields
    if len(names) < width:
        if not any(any(row.fields[len(names) :]) for row in body):
            names = names + [""] * (width - len(names))
        elif len(names) == width - 1 and all(
            row.fields[0] == str(number) for number, row in enumerate(body, 1)
        ):
            names = ["", *names]  # R gives its row numbers no name.
    elif not any(names[width:]):
        names = names[:width]
    return Layout(separator, names, body[0].line)


def _is_figure(field: str) -> bool:
    return is_number(field) or re.match(ISO_DATE, field) is not None


def _heads_numbers(top: list[Row], body: list[Row]) -> bool:
    """Whether `top` is a row of words with only numbers or dates below one of them."""
    return any(
        not any(_is_figure(field) or field.lower() in MISSING for field in row.fields)
        and any(_is_over_figures(row, body, column) for column in range(len(row.fields)))
        and not any(_is_like_labels(row, body, column) for column in range(len(row.fields)))
        for row in top
    )


def _below(first: Row, body: list[Row], column: int) -> set[str]:
    return {row.fields[column] for row in body if len(row.fields) == len(first.fields)}


def _is_over_figures(first: Row, body: list[Row], column: int) -> bool:
    field = first.fields[column]
    below = [other for other in _below(first, body, column) if other.lower() not in MISSING]
    is_word = not _is_figure(field) and field.lower() not in MISSING
    return is_word and bool(below) and all(map(_is_figure, below))


def _is_like_labels(first: Row, body: list[Row], column: int) -> bool:
    """Whether a field comes again in its column, if perhaps with other digits."""
    field, *below = (
        re.sub("[0-9]+", "0", text) for text in (first.fields[column], *_below(first, body, column))
    )
    return bool(field) and field in below


def _is_header(first: Row, body: list[Row], values: int | None) -> bool:
    """Whether the first row names the columns. Where the signs conflict or lack, it asks."""
    columns = range(len(first.fields))
    as_names = any(_is_over_figures(first, body, column) for column in columns)
    as_data = any(_is_like_labels(first, body, column) for column in columns if column != values)
    if values is None:
        # In a graph, the head of one row is the tail of another.
        as_data |= not as_names and any({*first.fields} & {*row.fields} - {""} for row in body)
    elif not re.fullmatch("0|(19|20)[0-9][0-9]", value := first.fields[values]):
        # pandas calls a column without a name 0, and a year may be a name as well.
        is_value = is_number(value) or value.lower() in MISSING
        as_data, as_names = as_data or is_value, as_names or not is_value
    filled = [field for field in first.fields if field]
    counts_columns = len(filled) > 1 and filled == [str(k) for k in range(len(filled))]
    if as_names == as_data or counts_columns:
        raise first.fault(
            "may name the columns or be the first row. Pass header=True for names, or "
            "header=False for a row."
        )
    return as_names
