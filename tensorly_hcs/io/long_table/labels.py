"""A column of labels, as the coordinates of a mode and each row's index among them."""

import re
from contextlib import suppress
from decimal import Decimal
from itertools import pairwise
from typing import Any
from unicodedata import is_normalized, normalize

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ..._checks import warn
from ...multilinear.products import places_in
from ..spelling.numerals import AMBIGUOUS, is_missing, is_number
from .columns import Column
from .values import decimal_of, numbers_in

ISO_DATE = r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[ T][0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]{1,9})?)?)?"
_INTEGER = r"(?:0|-?[1-9][0-9]*)"
# Three zeros may be a group of thousands.
_ZERO_FRACTION = r"^(-?[0-9]+)[.,](?:0{1,2}|0{4,})$"
_TEXT = pd.ArrowDtype(pa.large_string())
_NO_LABEL = "is empty; expected a label. Give such rows one, or drop them."


def typed_labels(column: Column, decimal: str | None) -> tuple[NDArray[Any], Any]:
    """Indices and labels of a column that has a type. Categories keep their order."""
    cells, has_order = column.cells, False
    if isinstance(cells.dtype, pd.CategoricalDtype):
        codes, labels = cells.cat.codes.to_numpy(), cells.cat.categories
        # The order of the alphabet is pandas' own, and nobody's choice.
        has_order = cells.cat.ordered or not labels.astype(str).is_monotonic_increasing
    else:
        try:
            codes, labels = pd.factorize(cells)
        except TypeError as error:
            raise TypeError(
                f"Column {column.name!r} cannot hold labels ({error}). Convert it to strings."
            ) from error
    if codes.min() < 0:
        raise column.fault(codes.argmin(), _NO_LABEL)
    order = np.arange(len(labels))
    if not has_order and not (labels.dtype.kind == "O" and cells.dtype == "category"):
        with suppress(TypeError):  # Labels of mixed types stay in their order of appearance.
            order = labels.argsort()
    places, labels = places_in(order), labels[order]
    kind = labels.inferred_type
    if kind == "string":
        places, labels = _composed(places, _plain(labels))
    if kind in ("string", "mixed", "mixed-integer") and not has_order:
        spelled = labels.tolist() if kind == "string" else list(map(str, labels))
        by_number = _by_number(column, spelled, decimal, None)[0]
        places, labels = places_in(by_number)[places], labels[by_number]
    if kind == "date":
        with suppress(ValueError):
            labels = pd.to_datetime(labels)
    return _renumbered(codes, places), _plain(labels)


def as_categories(fields: Any) -> Any:
    """A categorical Series of Arrow's strings: of integers if that is quick, or else as written."""
    numbered = _small_integers(fields)
    if numbered is None:
        encoded = fields.dictionary_encode().combine_chunks()
        numbered = encoded.indices.to_numpy(), pd.arrays.ArrowExtensionArray(encoded.dictionary)
    return pd.Series(pd.Categorical.from_codes(*numbered, validate=False))


def _small_integers(fields: Any) -> tuple[NDArray[Any], Any] | None:
    """Codes and labels by counting, which is quicker than hashing the text."""
    if not len(fields) or not fields[0].as_py().isdecimal():
        return None
    try:
        chunks = [chunk.to_numpy() for chunk in fields.cast(pa.uint32()).chunks if len(chunk)]
    except pa.ArrowInvalid:
        return None
    if (largest := int(max(chunk.max() for chunk in chunks))) > len(fields):
        return None
    counts = np.zeros(largest + 1, np.intp)
    for chunk in chunks:
        np.add.at(counts, chunk, 1)
    labels = np.flatnonzero(counts)
    # Any other spelling of an integer, such as 007, is longer than the plain one.
    digits = 1 + np.searchsorted(10 ** np.arange(1, 10), labels, side="right")
    written = sum(pc.sum(pc.binary_length(chunk), min_count=0).as_py() for chunk in fields.chunks)
    if digits @ counts[labels] != written:
        return None
    codes = (np.cumsum(counts > 0) - 1).astype(np.min_scalar_type(-len(labels) - 2))
    return np.concatenate([codes.take(chunk) for chunk in chunks]), labels


def written_labels(column: Column, decimal: str | None, separator: str) -> tuple[NDArray[Any], Any]:
    """Indices and labels of a file's column of categories. Padding is no part of a label."""
    codes, words = column.cells.cat.codes.to_numpy(), column.cells.cat.categories
    if words.dtype.kind == "i":
        return codes, words
    places, words = pd.factorize(words.str.strip().str.strip("\u200b"), sort=True)
    if words[0] == "":
        raise column.fault(places[codes].argmin(), _NO_LABEL)
    if _are_numbers(words) and not _all_match(words, _INTEGER):
        places, words = _merged(places, words, words.str.replace(_ZERO_FRACTION, r"\1", regex=True))
    labels = _integers_or_dates(words)
    if labels is not None:
        order = labels.argsort()
    else:
        places, words = _composed(places, _plain(words))
        spelled = words.tolist()
        order, numbers, mark = _by_number(column, spelled, decimal, separator)
        labels = pd.Index(numbers) if _is_faithful(spelled, numbers, mark) else words
    return _renumbered(codes, places_in(order)[places]), _plain(labels[order])


def _renumbered(codes: NDArray[Any], places: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(places.astype(codes.dtype)[codes])


def _integers_or_dates(words: Any) -> Any:
    """The words in such a type if it says all that they do, or else None."""
    with suppress(OverflowError, ValueError):
        if _all_match(words, _INTEGER):
            return words.astype("int64[pyarrow]")
        if _all_match(words, ISO_DATE):
            dates = pd.to_datetime(words, format="ISO8601")
            return dates if dates.is_unique else None
    return None


def _merged(places: NDArray[Any], words: Any, plain: Any) -> tuple[NDArray[Any], Any]:
    """Words that share a `plain` form become that form. The others stay as they are written."""
    if plain.is_unique:
        return places, words
    merged, words = pd.factorize(
        words.where(~plain.duplicated(keep=False), plain), sort=words.is_monotonic_increasing
    )
    return merged[places], words


def _composed(places: NDArray[Any], words: Any) -> tuple[NDArray[Any], Any]:
    """Unicode can spell an accented letter as one character or as several."""
    if is_normalized("NFC", "\n".join(words.tolist())):
        return places, words
    return _merged(places, words, pd.Index([normalize("NFC", x) for x in words], dtype=object))


def _are_numbers(labels: Any) -> bool:
    """Whether the first and last labels suggest so, which spares most text a full pass."""
    ends = [str(label) for label in (*labels[:20], *labels[-20:])]
    return all(is_number(x) or is_missing(x) for x in ends)


def _by_number(
    column: Column, spelled: list[str], decimal: str | None, separator: str | None
) -> tuple[NDArray[np.intp], NDArray[Any] | None, str]:
    """The order of the labels, with NA last; their numbers if these differ; and their mark."""
    if not _are_numbers(spelled):
        return _unsorted(column, spelled), None, "."
    words = pd.Series(spelled, dtype=_TEXT)
    mark, doubtful = decimal_of(words, separator)
    mark = decimal if doubtful and decimal else "." if doubtful and "." in doubtful else mark
    numbers, unreadable = numbers_in(words, mark)
    if unreadable is not None:
        return _unsorted(column, spelled), None, mark
    order = np.argsort(numbers, kind="stable")
    if doubtful and not decimal:
        other = numbers_in(words, "," if mark == "." else ".")[0]
        if (np.diff(other[order]) < 0).any():
            warn(f"The order of column {column.name!r} rests on {doubtful!r}, {AMBIGUOUS}")
    if (np.diff(numbers[order]) == 0).any():
        return _exact_order(column, spelled, numbers), None, mark
    return order, numbers, mark


def _is_faithful(words: list[str], numbers: NDArray[Any] | None, mark: str) -> bool:
    """Whether the floats print as the words were written, so that they lose nothing."""
    return numbers is not None and all(
        number == number
        and word.replace(mark, ".") in (text := repr(number), text.removesuffix(".0"))
        for word, number in zip(words, numbers.tolist(), strict=True)
    )


def _exact_order(column: Column, words: list[str], numbers: NDArray[Any]) -> NDArray[np.intp]:
    """For labels that share a float: long integers, or several spellings of one number."""
    exact = [
        Decimal(word if re.fullmatch("[-+]?[0-9]+", word) else number)
        for word, number in zip(words, np.nan_to_num(numbers, nan=np.inf).tolist(), strict=True)
    ]
    order = sorted(range(len(words)), key=exact.__getitem__)
    for a, b in pairwise(order):
        # Leading zeros tell codes apart on purpose.
        is_code = words[a] != words[b] and words[a].lstrip("0") == words[b].lstrip("0")
        if exact[a] == exact[b] and numbers[a] == numbers[b] and not is_code:
            _warn_of_twins(column, words[a], words[b])
            break
    return np.array(order)


def _unsorted(column: Column, words: list[str]) -> NDArray[np.intp]:
    """The order that text has already. Among words, 1.0 may be a name, and is not merged with 1."""
    text = "\n".join(["", *words, ""])
    if ".0\n" in text:
        for twin in sorted({*re.findall(r"\n(-?[0-9]+)\.0(?=\n)", text)} & {*words})[:1]:
            _warn_of_twins(column, twin, f"{twin}.0")
    return np.arange(len(words))


def _warn_of_twins(column: Column, first: str, second: str) -> None:
    warn(
        f"In column {column.name!r}, the labels {first!r} and {second!r} are one number, but get "
        "a slice each. To merge them, spell them alike, or apply pandas.to_numeric."
    )


def _all_match(words: Any, pattern: str) -> bool:
    return bool(words[:1].str.fullmatch(pattern).all() and words.str.fullmatch(pattern).all())


def _plain(labels: Any) -> Any:
    """In NumPy's types where it has them, since xarray can do less with pandas' own."""
    if pd.api.types.is_string_dtype(labels.dtype):
        return labels.astype(object)
    return labels.astype(getattr(labels.dtype, "numpy_dtype", labels.dtype))
