"""A column of values, as floating-point numbers with NaN for the missing ones."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from .columns import Column

#: How programs and people write that a value is missing, in lower case.
MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "\\n", "?", "-", "."}
_SLICE = 1 << 16
_SIGNS = {0x2212: "-", 0xA0: " ", 0x202F: " ", 0x2019: "'"}


def typed_values(column: Column, decimal: str | None) -> NDArray[Any]:
    """The values of a DataFrame's column. Single precision and complex numbers are kept."""
    cells = column.cells
    if cells.dtype.kind in "mM":
        raise column.fault(0, f"has the type {cells.dtype}; expected numbers. Convert it.")
    if cells.dtype.kind not in "biufc":
        cells = cells.astype(object).infer_objects()
    if cells.dtype.kind not in "biufc":
        text = cells.astype(str).where(cells.notna(), "").astype(pd.ArrowDtype(pa.large_string()))
        text = text.replace({"True": "1", "False": "0"})
        return written_values(column._replace(cells=text), decimal, None)
    dtype = getattr(cells.dtype, "numpy_dtype", cells.dtype)
    is_kept = dtype in (np.float32, np.complex64, np.complex128)
    return np.asarray(cells.to_numpy(dtype if is_kept else np.float64, na_value=np.nan))


def written_values(column: Column, decimal: str | None, separator: str | None) -> NDArray[Any]:
    """The numbers in a column of text."""
    # Semicolons go with locales in which a point may group thousands.
    if decimal == "." or (decimal is None and separator != ";"):
        with suppress(ValueError):
            is_empty = column.cells == ""
            return _as_floats(column.cells.mask(is_empty) if is_empty.any() else column.cells)
    codes, spellings = pd.factorize(column.cells)
    words = pd.Series(spellings).str.strip()
    for code, plain in _SIGNS.items():
        words = words.str.replace(chr(code), plain, regex=False)
    words = words.mask(words.str.lower().isin(MISSING), "nan")

    def refuse(is_bad: Any, cause: str) -> None:
        if is_bad.any():
            first = int(is_bad.to_numpy(bool).argmax())
            raise column.fault((codes == first).argmax(), f"holds {spellings[first]!r}{cause}")

    if decimal is None:
        decimal, is_doubtful = _decimal_mark(words, separator)
        refuse(
            is_doubtful,
            ", whose mark may set off decimals or thousands. Pass decimal='.' or decimal=','.",
        )
    refuse(
        ~words.str.fullmatch(_number(decimal)),
        f"; expected a number with the decimal mark {decimal!r}, or nothing. Correct it, or "
        "choose another column as values.",
    )
    digits = words.str.replace("[ ',]" if decimal == "." else "[ '.]", "", regex=True)
    digits = digits.str.replace(",", ".", regex=False).str.replace("[dD]", "e", regex=True)
    return np.asarray(_as_floats(digits)[codes])


def _as_floats(words: Any) -> NDArray[Any]:
    """In slices, so that only the result takes fresh memory."""
    text, floats = pa.array(words), np.empty(len(words))
    for start in range(0, len(floats), _SLICE):
        floats[start : start + _SLICE] = text[start : start + _SLICE].cast(pa.float64())
    return floats


def _number(decimal: str) -> str:
    group = "[ ',]" if decimal == "." else "[ '.]"
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+)"
    plain = f"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eEdD][-+]?[0-9]+)?"
    return f"(?:[-+]?(?:{plain}|(?i:nan|inf|infinity)))"


def _decimal_mark(words: Any, separator: str | None) -> tuple[str, Any]:
    """The mark that more of the words allow, and the words that leave the choice open."""
    by_point, by_comma = (words.str.fullmatch(_number(mark)) for mark in ".,")
    if by_point.sum() != by_comma.sum():
        return "." if by_point.sum() > by_comma.sum() else ",", by_point[:0]
    usual, other = ",." if separator == ";" else ".,"
    return usual, by_point & by_comma & words.str.contains(other, regex=False)
