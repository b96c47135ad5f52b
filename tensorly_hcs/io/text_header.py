"""What stands before the entries in a text file: titles, column names and format headers."""

import re
from collections import Counter
from dataclasses import dataclass, field

from .limits import FormatError, check_declared, check_order
from .spelling.numerals import is_number
from .spelling.rows import (
    BANNER,
    VALUE_NAMES,
    Row,
    is_entry,
    is_title,
    names_in,
    rows_of,
    skips_row_labels,
)
from .table import Table

_KINDS = ("sptensor", "tensor", "matrix")


@dataclass
class Header:
    """What a file says about itself."""

    #: The first line of entries, if there is one.
    first: Row | None = None
    #: The number of columns that most lines of entries have.
    width: int = 0
    shape: tuple[int, ...] | None = None
    count: int | None = None
    is_dense: bool = False
    #: Whether dense values have the last index fastest, and not the first.
    by_rows: bool = False
    #: The index base that the format prescribes, or None where 0 is common too.
    base: int | None = None
    #: Whether both bases are in regular use under this header.
    either_base: bool = False
    #: 0 for a pattern, 2 for complex values.
    value_columns: int = 1
    symmetry: str = "general"
    names: list[str] = field(default_factory=list)
    #: Whether the line above the entries may be a title, or name all columns but the first.
    lacks_a_name: bool = False
    #: The lines that were skipped as titles or names.
    titles: list[Row] = field(default_factory=list)


def _integers(lines: list[Row], count: int | None, what: str) -> list[int]:
    """Take the next line, which must hold `count` whole numbers."""
    if not lines:
        raise FormatError(f"it ends before {what}. Restore the file.")
    line = lines.pop(0)
    if not all(re.fullmatch(r"[0-9]{1,30}([.,]0*)?", item) for item in line.fields):
        raise line.fault(f"should hold {what}, in whole numbers. Correct the header.")
    if count not in (None, len(line.fields)):
        raise line.fault(
            f"has {len(line.fields)} numbers, but {what} take {count}. Correct the header."
        )
    return [int(re.split("[.,]", item)[0]) for item in line.fields]


def _sizes(lines: list[Row], order: int) -> tuple[int, ...]:
    check_order(order)
    return tuple(_integers(lines, order, f"the sizes of {order} modes"))


def read_header(table: Table, sample: list[Row], variable: str | None) -> Header:
    """Recognise the format from a `sample` of the first rows, and find where the entries start."""
    lines = list(sample)
    widths = Counter(len(line.fields) for line in lines if is_entry(line.fields))
    width = max(widths, key=lambda item: (widths[item], item), default=0)
    words = []
    while lines and is_title(lines[0].fields, width) and _kind(lines[0]) not in _KINDS:
        words.append(lines.pop(0))
    if words and len(words[-1].fields) == width + 1 in widths:
        width += 1  # Most of the values are empty.
    above = table.text[: table.start_of(lines[0].line)] if lines else table.text
    if banner := BANNER.search(above):
        header = _matrix_market(re.findall(r"[a-z-]+", banner[1].lower()), lines)
    elif lines and _kind(lines[0]) in _KINDS:
        header = _tensor_toolbox(lines)
    elif words and len(words[-1].fields) == 1 and (width == 1 or _kind(words[-1]) == "ktensor"):
        raise words[-1].fault(
            f"names a type that is not read. Expected one of {', '.join(_KINDS)}."
        )
    elif words and table.separator != " " and words[-1].fields[width - 1 :] == ["value"]:
        header = Header()  # Short rows lack their value, and are no sizes.
    else:
        header = _bare_header(lines)
    if header.shape is not None:
        check_declared(header.shape)
    mixed = [line for line in words[1:] + lines if any(map(is_number, line.fields))]
    if mixed and not widths:
        raise mixed[0].fault("mixes numbers and text. For a table with labels, use read_table.")
    if words and not lines and header.shape is None:
        _check_not_rows(words)
    if words and lines and header.shape is None:
        # A row of units, or a rule, may stand between the names and the entries.
        named = [
            line
            for line in words[-2:]
            if len(line.fields) == width
            and VALUE_NAMES & set(map(str.lower, line.fields))
            and table.separator != " "
        ]
        header.names = _column_names(table, (named or words)[-1], lines[0], width)
        header.lacks_a_name = not header.names and len(words[-1].fields) == width - 1 > 1
    if lines and header.shape is None and not header.names:
        header.names = _commented_names(above, table.separator, width, variable)
    header.first, header.width, header.titles = lines[0] if lines else None, width, words
    return header


def _check_not_rows(words: list[Row]) -> None:
    """Without numbers below them, lines of one width are the table itself, and no titles."""
    width, count = Counter(len(line.fields) for line in words).most_common(1)[0]
    alike = [line for line in words if len(line.fields) == width]
    has_names_and_units = count == 2 and VALUE_NAMES & set(map(str.lower, alike[0].fields))
    if count > 1 and not has_names_and_units:
        raise alike[0].fault(
            "starts rows of words; expected indices and a value. For a table with labels, use "
            "read_table. Start any titles with #."
        )


def _column_names(table: Table, last: Row, first: Row, width: int) -> list[str]:
    """The names in the last line of words, unless that is a title."""
    names = last.fields
    if skips_row_labels(last, first, width):
        return ["", *names]
    if len(names) > width > 0 and table.separator != " " and table.separator in last.text:
        raise last.fault(
            f"names {len(names)} columns, but the rows fill {width}. Fill or remove them."
        )
    return names if len(names) == width else []


def _commented_names(above: str, separator: str, width: int, variable: str | None) -> list[str]:
    """The names in a comment right above the entries, if it names the column of values."""
    wanted = {variable} if variable else VALUE_NAMES if separator != " " else set()
    for row in rows_of(above.rstrip().rsplit("\n", 1)[-1:], separator):
        if len(names := names_in(row, wanted)) == width and wanted & {*names}:
            return names
    return []


def _kind(line: Row) -> str | None:
    first, *rest = (item.lower() for item in line.fields)
    return first if all(item.startswith("indices-start-at") for item in rest) else None


def _tensor_toolbox(lines: list[Row]) -> Header:
    kind, *options = (item.lower() for item in lines.pop(0).fields)
    shape = _sizes(lines, _integers(lines, 1, "the order")[0])
    if kind != "sptensor":
        return Header(shape=shape, is_dense=True, by_rows=kind == "matrix")
    base = {"indices-start-at-zero": 0, "indices-start-at-one": 1}.get("".join(options))
    return Header(
        shape=shape,
        count=_integers(lines, 1, "the number of entries")[0],
        base=base,
        either_base=True,
    )


def _matrix_market(words: list[str], lines: list[Row]) -> Header:
    columns = {"pattern": 0, "complex": 2}
    columns |= dict.fromkeys(["real", "double", "integer", "unsigned-integer"], 1)
    symmetries = ("general", "symmetric", "skew-symmetric", "hermitian")
    _, layout, values, symmetry = [*words, "", "", "", ""][:4]
    if layout not in ("coordinate", "array") or values not in columns or symmetry not in symmetries:
        raise FormatError(
            f"the MatrixMarket banner says {' '.join(words)!r}, which is not read. Correct it."
        )
    sizes = _integers(lines, None, "the sizes")
    count = None if layout == "array" else sizes.pop()
    if symmetry != "general" and (len(sizes) != 2 or sizes[0] != sizes[1]):
        raise FormatError(
            f"it is {symmetry} with shape {tuple(sizes)}; expected a square matrix. Correct it."
        )
    return Header(
        shape=tuple(sizes),
        count=count,
        is_dense=count is None,
        base=1,
        value_columns=columns[values],
        symmetry=symmetry,
    )


def _bare_header(lines: list[Row]) -> Header:
    """ParTI's order and sizes, extended FROSTT's order, count and sizes, or nothing."""
    counts = [len(line.fields) for line in lines[:3]]
    # Two columns throughout are a vector's entries.
    if counts[:1] == [1] and set(counts) != {1}:
        shape = _sizes(lines, _integers(lines, 1, "the order")[0])
        has_count = bool(lines) and len(lines[0].fields) == 1
        return Header(
            shape=shape,
            count=_integers(lines, 1, "the number of entries")[0] if has_count else None,
        )
    if counts[:1] == [2] and set(counts) != {2}:
        order = lines[0].fields[0]
        if order == str(counts[1]) or counts[2:] == [counts[1] + 1]:
            order_and_count = _integers(lines, 2, "the order and the number of entries")
            return Header(shape=_sizes(lines, order_and_count[0]), count=order_and_count[1])
    return Header()
