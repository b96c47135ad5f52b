"""Matrices with equally many columns and any numbers of rows, read one at a time."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from .. import backend
from .._checks import warn
from ..backend import Tensor
from . import as_array
from .chunked import chunk_shape
from .labelled import matched_mask
from .masked import broadcast_mask, host_weights
from .requests import whole
from .sparse.coo import CooTensor, is_sparse


def _parts(value: Any, name: str) -> tuple[list[Any], list[tuple[int, ...]]]:
    """The matrices of a list or a whole array as the one part, and each slice's shape."""
    if not hasattr(value, "shape") or getattr(value, "dtype", None) == np.dtype(object):
        if not hasattr(value, "__iter__") or isinstance(value, str | dict):
            raise TypeError(
                f"{name} is a {type(value).__name__}; expected a list of matrices. Pass one."
            )
        parts = [as_array(item, f"A slice of {name}") for item in value]
        return parts, [tuple(map(int, part.shape)) for part in parts]
    array = as_array(value, name)
    shape = tuple(map(int, array.shape))
    return [array], [shape[1:]] * (shape[0] if shape else 0)


def _loaded(parts: Sequence[Any], is_whole: bool) -> Iterator[Any]:
    """Each slice on the host: an array, a masked array or a CSR matrix."""
    for part in map(with_gaps_hidden, parts):
        if is_sparse(part):
            entries = CooTensor.of(part, np.dtype(float))
            *_, length, width = entries.shape
            rows = entries.coords[-2] + (entries.coords[0] * length if is_whole else 0)
            count = entries.shape[0] if is_whole else 1
            tall = csr_array((entries.values, (rows, entries.coords[-1])), (count * length, width))
            yield from (tall[k * length : (k + 1) * length] for k in range(count))
        elif isinstance(part, np.ndarray) or backend.is_tensor(part):
            array = part if isinstance(part, np.ndarray) else backend.to_host(part)
            yield from array if is_whole else [array]
        elif is_whole:  # A stored chunk is read once, with all slices that it spans.
            step, (count, *_) = (chunk_shape(part) or [1])[0], part.shape
            for start in range(0, count, step):
                span = slice(start, min(start + step, count))
                yield from _loaded([_computed(part[(span, *whole(part.shape[1:]))])], True)
        else:
            yield from _loaded([_computed(part[whole(part.shape)])], False)


def _computed(block: Any) -> Any:
    block = block.compute() if hasattr(block, "compute") else block
    return block if is_sparse(block) else np.asanyarray(block)


def with_gaps_hidden(array: Any) -> Any:
    """A sparse array whose fill value is NaN, as a dense masked one. Any other stays as it is."""
    has_gaps = is_sparse(array) and np.isnan(getattr(array, "fill_value", 0))
    return np.ma.masked_invalid(array.todense()) if has_gaps else array


class Slices:
    """A checked list of matrices, or an array of order three. Iterating over it is one pass."""

    def __init__(self, tensor: Any, mask: Any) -> None:
        self._parts, shapes = _parts(tensor, "tensor_slices")
        _check_shapes(shapes)
        self._is_whole = len(self._parts[0].shape) == 3
        self.lengths, self.width = [shape[0] for shape in shapes], shapes[0][1]
        kinds = {(type(part), str(part.dtype)): part for part in self._parts}
        contexts = list(map(backend.results_of, kinds.values()))
        #: Where the user expects results.
        self.results = contexts[0].with_dtype(np.result_type(*(item.dtype for item in contexts)))
        if self.results.dtype.kind == "c":
            raise TypeError(
                "The slices are complex, but parafac2 needs real data. Pass abs of each."
            )
        self._parts = list(map(with_gaps_hidden, self._parts))
        self._is_loaded = all(is_sparse(part) or backend.is_tensor(part) for part in self._parts)
        if self._is_loaded:
            self._parts = list(_loaded(self._parts, self._is_whole))
        self._masks = None if mask is None else _checked_masks(matched_mask(mask, tensor), shapes)
        #: Whether a cell is missing. The first pass may find that a masked array hides some.
        self.has_gaps = False
        #: What every entry is multiplied by as it is read.
        self.scale = 1.0

    def __iter__(self) -> Iterator[tuple[Any, Tensor]]:
        """Each slice in double precision with zeros in its gaps, and its weights or None."""
        matrices = self._parts if self._is_loaded else _loaded(self._parts, self._is_whole)
        for index, matrix in enumerate(matrices):
            weights = None if self._masks is None else self._masks[index]
            if isinstance(matrix, np.ma.MaskedArray):
                shown, matrix = ~np.ma.getmaskarray(matrix), matrix.data
                weights = shown if weights is None else shown * weights
            if weights is not None and weights.min() < 1:
                matrix = np.where(weights, matrix.toarray() if issparse(matrix) else matrix, 0)
                self.has_gaps = True
            else:
                weights = None
            matrix = matrix if issparse(matrix) else np.asarray(matrix, float)
            yield matrix if self.scale == 1 else matrix * self.scale, weights


def check_gaps(slices: Slices) -> None:
    """One pass, which refuses data without any observed cell, and warns of slices without one."""
    is_empty = [weights is not None and not weights.any() for _, weights in slices]
    if all(is_empty):
        raise ValueError(
            "Every cell is masked; expected some observed ones. "
            "Pass a mask that is 1 where the slices are observed."
        )
    if any(is_empty):
        warn(
            f"Some slices have no observed cell: {sum(is_empty)}, the first at index "
            f"{is_empty.index(True)}. Drop them, or ignore their scores."
        )


def _check_shapes(shapes: Sequence[tuple[int, ...]]) -> None:
    if not shapes:
        raise ValueError(
            "tensor_slices is empty; expected at least one matrix. Pass a list of them."
        )
    for index, shape in enumerate(shapes):
        if len(shape) != 2 or 0 in shape:
            raise ValueError(
                f"Slice {index} has shape {shape}; expected a matrix with entries. "
                "Pass a list of matrices, or an array with three modes."
            )
        if shape[1] != shapes[0][1]:
            raise ValueError(
                f"Slice {index} has {shape[1]} columns and slice 0 has {shapes[0][1]}; expected "
                "equally many, since they are the shared mode. If the rows are, transpose each."
            )


def _checked_masks(mask: Any, shapes: Sequence[tuple[int, ...]]) -> list[Tensor]:
    """The weights of each slice. An array is broadcast to all of them."""
    if hasattr(mask, "shape") and len(mask.shape) < 3 and mask.dtype != np.dtype(object):
        masks = [mask] * len(shapes)
    else:
        parts, found = _parts(mask, "mask")
        is_whole = len(parts) == 1 and len(parts[0].shape) == 3
        masks = [m.toarray() if issparse(m) else m for m in _loaded(parts, is_whole)]
        masks = masks * len(shapes) if is_whole and len(found) == 1 else masks
    if len(masks) != len(shapes):
        raise ValueError(
            f"mask has {len(masks)} slices; expected the data's {len(shapes)}. Pass one for each."
        )
    pairs = zip(masks, shapes, strict=True)
    return [host_weights(broadcast_mask(item, np.broadcast_to(0, shape))) for item, shape in pairs]
