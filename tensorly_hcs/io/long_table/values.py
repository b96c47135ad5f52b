"""A column of values, as floating-point numbers with NaN for the missing ones."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from ..spelling.numerals import AMBIGUOUS, NUMBER, SIGNS, find_decimal, to_number
from .columns import Column

_SLICE = 1 << 16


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

    def fault(word: str, cause: str) -> Exception:
        row = (codes == (words == word).argmax()).argmax()
        return column.fault(row, f"holds {word!r}{cause}")

    if decimal is None:
        decimal, doubtful = decimal_of(words, separator)
        if doubtful:
            raise fault(doubtful, f", {AMBIGUOUS}")
    numbers, unreadable = numbers_in(words, decimal)
    if unreadable is not None:
        raise fault(
            unreadable,
            f"; expected a number with the decimal mark {decimal!r}, or nothing. Correct it, or "
            "choose another column as values.",
        )
    return np.asarray(numbers[codes])


def decimal_of(words: Any, separator: str | None) -> tuple[str, str | None]:
    """The decimal mark of Arrow-backed words, and a word that leaves it open."""
    return find_decimal(lambda mark: words[words.str.contains(mark, regex=False)], separator)


def numbers_in(words: Any, decimal: str) -> tuple[NDArray[Any], str | None]:
    """Arrow-backed words as numbers, and the first that is none. Arrow parses the tidy ones."""
    plain = _replaced(words, SIGNS)
    is_tidy = np.asarray(plain.str.fullmatch(NUMBER[decimal].pattern), bool)
    groups = dict.fromkeys(" '.,".replace(decimal, ""), "")
    numbers = np.empty(len(words))
    numbers[is_tidy] = _as_floats(
        _replaced(plain[is_tidy], groups | {decimal: ".", "d": "e", "D": "e"})
    )
    others = pa.array(words[~is_tidy]).to_numpy(zero_copy_only=False)
    numbers[~is_tidy] = parsed = [to_number(word, decimal) for word in others]
    return numbers, others[parsed.index(None)] if None in parsed else None


def _replaced(words: Any, replacements: dict[str, str]) -> Any:
    """A search of Arrow's buffers is far quicker than a replacement that finds nothing."""
    text = pa.array(words)
    raw = b"".join(chunk.buffers()[2] or b"" for chunk in getattr(text, "chunks", [text]))
    for old, new in replacements.items():
        if old != new and old.encode()[:1] in raw and old.encode() in raw:
            words = words.str.replace(old, new, regex=False)
    return words


def _as_floats(words: Any) -> NDArray[Any]:
    """In slices, so that only the result takes fresh memory."""
    text, floats = pa.array(words), np.empty(len(words))
    for start in range(0, len(floats), _SLICE):
        floats[start : start + _SLICE] = text[start : start + _SLICE].cast(pa.float64())
    return floats
