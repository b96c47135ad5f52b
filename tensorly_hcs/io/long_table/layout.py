"""Where the table lies in the first lines of a text: its separator, names and first row."""

import re
from collections.abc import Hashable, Sequence
from itertools import dropwhile
from typing import Any, NamedTuple

from ..._checks import is_integer
from ..limits import FormatError
from ..spelling.numerals import is_missing, is_number
from ..spelling.rows import (
    BANNER,
    COMMENT_SIGN,
    LOOK_AHEAD,
    Row,
    is_entry,
    is_title,
    names_in,
    rows_of,
    skips_row_labels,
    split,
    unpadded,
    usual_width,
    without_comment,
)
from .columns import find_columns
from .labels import ISO_DATE


class Layout(NamedTuple):
    """A space as the separator stands for any run of spaces and tabs."""

    separator: str
    #: The name of each column, or without a header its position.
    names: Sequence[Hashable]
    first_line: int
    #: Whether the first rows hold only numbers, so that comments cannot be labels.
    is_numeric: bool


def uncommented(row: Row, separator: str, width: int, is_numeric: bool) -> Row | None:
    """The row without its comment. One that fills the columns may instead hold a label as #tag."""
    plain = without_comment(row.text) if is_numeric else row.text
    if not plain.strip():
        return row if len(row.fields) == width and re.match(r'"?[#%/]+[^\W\d]', row.text) else None
    if plain != row.text and len(fields := split(plain, separator)) == width:
        return row._replace(fields=fields)
    return None if len(row.fields) != width and COMMENT_SIGN.match(row.text.lstrip()) else row


def _table_rows(lines: list[str], separator: str, wanted: set[Any]) -> tuple[list[Row], bool]:
    """The rows, and whether they hold only numbers. If so, they lose comments and stray padding."""
    rows = list(rows_of(lines, separator))
    plain = list(rows_of(map(without_comment, lines[:LOOK_AHEAD]), separator))
    entries = list(dropwhile(lambda row: not is_entry(row.fields), plain))
    width = usual_width(entries)[0]
    n_titles = sum(len(row.fields) == width for row in plain[: len(plain) - len(entries)])
    if not entries or n_titles > 3 or not all(is_entry(row.fields) for row in entries):
        return rows, False
    if any(len(row.fields) != width for row in entries):
        width = max(len(unpadded(row.fields)) for row in entries)
        rows = [x if any(x.fields[width:]) else x._replace(fields=x.fields[:width]) for x in rows]
    kept = (
        row
        if row.line < entries[0].line and wanted & {*names_in(row, wanted)}
        else uncommented(row, separator, width, True)
        for row in rows
    )
    return list(filter(None, kept)), True


def find_layout(
    lines: list[str], separator: str, keys: list[Any], has_values: bool, header: bool | None
) -> Layout:
    """The layout in which the columns `keys` exist. With `has_values`, the last holds numbers."""
    if BANNER.match(lines[0]):
        raise FormatError("it is a MatrixMarket file, whose sizes are no row. Use read_tensor.")
    wanted = {key for key in keys if not is_integer(key)}
    rows, is_numeric = _table_rows(lines, separator, wanted)

    def below(place: int) -> Layout:
        top, body = rows[place], rows[place + 1 :]
        if not body:
            raise top.fault("is a header, and no rows follow. Check how the file was written.")
        names = _column_names(top, body, separator, wanted)
        if is_numeric:
            values = find_columns(keys, names, len(names))[-1] if has_values else None
            body = list(dropwhile(lambda row: _is_units(row, len(names), values), body)) or body
        return Layout(separator, names, body[0].line, is_numeric)

    if not rows:
        raise FormatError("it holds no rows. Check how it was written.")
    if len(keys) > 1 and all(len(row.fields) == 1 for row in rows):
        raise rows[0].fault(f"is not split into {len(keys)} columns. Pass separator=.")
    if wanted:
        found = [len(wanted & {*names_in(row, wanted)}) for row in rows[:LOOK_AHEAD]]
        if not any(found):
            raise rows[_first_full_row(rows)].fault(
                f"names no column {' or '.join(sorted(map(repr, wanted)))}. Check the spelling, "
                "or if the file has no header, pass positions."
            )
        return below(found.index(max(found)))
    place = _first_full_row(rows)
    first, width = rows[place], len(rows[place].fields)
    chosen = find_columns(keys, range(width), width)
    values = chosen[-1] if has_values else None
    if _is_header(first, rows[place + 1 :], values) if header is None else header:
        # A title can have as many words as the table has columns.
        if _heads_numbers(rows[place + 1 : place + 2], rows[place + 2 :]):
            place += 1
        return below(place)
    for row in rows[:place]:
        if is_numeric and is_title(row.fields, width):
            continue
        if not COMMENT_SIGN.match(row.fields[0]) and (
            any(row.fields[1:]) or any(row.fields[0] == other.fields[0] for other in rows[place:])
        ):
            raise row.fault(
                f"does not fill the {width} columns of the rows below it. Correct it, or if it "
                "is a title, start it with '# '."
            )
    return Layout(separator, range(width), first.line, is_numeric)


def _first_full_row(rows: list[Row]) -> int:
    """Titles are comments, have another width, or are padded with empty cells."""
    width = usual_width(rows)[0]
    for place, row in enumerate(rows):
        is_padded = width > 1 and not any(row.fields[1:])
        if len(row.fields) == width and not is_padded and not COMMENT_SIGN.match(row.fields[0]):
            return place
    return 0


def _column_names(header: Row, body: list[Row], separator: str, wanted: set[Any]) -> list[str]:
    names, width = names_in(header, wanted), usual_width(body)[0]
    if len(header.fields) == width > len(names) and separator != " ":
        names = header.fields
    if len(names) >= width:
        return names if any(names[width:]) else names[:width]
    if not any(any(row.fields[len(names) :]) for row in body):
        return names + [""] * (width - len(names))
    labels = [row.fields[0] for row in body]
    counts_rows = labels == [str(number + 1) for number in range(len(body))]
    if len(names) == width - 1 and (
        counts_rows or (skips_row_labels(header, body[0], width) and len({*labels}) == len(body))
    ):
        return ["", *names]
    return names


def _is_units(row: Row, width: int, values: int | None) -> bool:
    """Whether a row between the names and the numbers holds units, a title or a rule."""
    if len(row.fields) != width:
        return is_title(row.fields, width)
    return (
        values is not None
        and not any(map(is_number, row.fields))
        and not is_missing(row.fields[values])
    )


def _is_figure(field: str) -> bool:
    return is_number(field) or re.match(ISO_DATE, field) is not None


def _heads_numbers(top: list[Row], body: list[Row]) -> bool:
    """Whether `top` is a row of words with only numbers or dates below one of them."""
    return any(
        not any(_is_figure(field) or is_missing(field) for field in row.fields)
        and any(_is_over_figures(row, body, column) for column in range(len(row.fields)))
        and not any(_is_like_labels(row, body, column) for column in range(len(row.fields)))
        for row in top
    )


def _below(first: Row, body: list[Row], column: int) -> set[str]:
    return {row.fields[column] for row in body if len(row.fields) == len(first.fields)}


def _is_over_figures(first: Row, body: list[Row], column: int) -> bool:
    field = first.fields[column]
    below = [other for other in _below(first, body, column) if not is_missing(other)]
    is_word = not _is_figure(field) and not is_missing(field)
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
        is_value = is_number(value) or is_missing(value)
        as_data, as_names = as_data or is_value, as_names or not is_value
    filled = [field for field in first.fields if field]
    counts_columns = len(filled) > 1 and filled == [str(k) for k in range(len(filled))]
    if as_names == as_data or counts_columns:
        raise first.fault(
            "may name the columns or be the first row. Pass header=True for names, or "
            "header=False for a row."
        )
    return as_names
