"""A column of labels, as the coordinates of a mode and each row's index among them."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from .columns import Column

ISO_DATE = r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[ T][0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]{1,9})?)?)?"
_INTEGER = r"(?:0|-?[1-9][0-9]*)"
_DECIMAL = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_NO_LABEL = "is empty; expected a label. Give such rows one, or drop them."


def typed_labels(column: Column) -> tuple[NDArray[Any], Any]:
    """Indices and labels of a column that has a type. Categories keep their order."""
    cells = column.cells
    if isinstance(cells.dtype, pd.CategoricalDtype):
        codes, labels = cells.cat.codes.to_numpy(), cells.cat.categories
    else:
        try:
            codes, labels = pd.factorize(cells)
        except TypeError as error:
            raise TypeError(
                f"Column {column.name!r} cannot hold labels ({error}). Convert it to strings."
            ) from error
        with suppress(TypeError):  # Labels of mixed types stay in their order of appearance.
            order = labels.argsort()
            codes, labels = np.append(np.argsort(order), -1)[codes], labels[order]
    if codes.min() < 0:
        raise column.fault(codes.argmin(), _NO_LABEL)
    if labels.inferred_type == "date":
        with suppress(ValueError):
            labels = pd.to_datetime(labels)
    return codes, _plain(labels)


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


def written_labels(column: Column) -> tuple[NDArray[Any], Any]:
    """Indices and labels of a file's column of categories. Padding is no part of a label."""
    if column.cells.cat.categories.dtype.kind == "i":
        return typed_labels(column)
    codes = column.cells.cat.codes.to_numpy()
    trimmed, words = pd.factorize(column.cells.cat.categories.str.strip(), sort=True)
    if words[0] == "":
        raise column.fault(trimmed[codes].argmin(), _NO_LABEL)
    labels, order = _interpreted(words)
    return np.argsort(order).astype(codes.dtype)[trimmed][codes], _plain(labels[order])


def _interpreted(words: Any) -> tuple[Any, NDArray[np.intp]]:
    """Numbers or dates if they say all that the sorted `words` do; and the order to list them."""
    if _all_match(words, _INTEGER):
        with suppress(OverflowError, ValueError):
            integers = words.astype("int64[pyarrow]")
            return integers, integers.argsort()
    if _all_match(words, _DECIMAL):
        numbers = words.astype(float)
        is_faithful = numbers.is_unique and all(
            word in (repr(number), repr(number).removesuffix(".0"))
            for word, number in zip(words.tolist(), numbers.tolist(), strict=True)
        )
        return numbers if is_faithful else words, np.argsort(numbers.to_numpy(), kind="stable")
    if _all_match(words, ISO_DATE):
        with suppress(ValueError):
            if (dates := pd.to_datetime(words, format="ISO8601")).is_unique:
                return dates, dates.argsort()
    return words, np.arange(len(words))


def _all_match(words: Any, pattern: str) -> bool:
    return bool(words[:1].str.fullmatch(pattern).all() and words.str.fullmatch(pattern).all())


def _plain(labels: Any) -> Any:
    """In NumPy's types where it has them, since xarray can do less with pandas' own."""
    if pd.api.types.is_string_dtype(labels.dtype):
        return labels.astype(object)
    return labels.astype(getattr(labels.dtype, "numpy_dtype", labels.dtype))
