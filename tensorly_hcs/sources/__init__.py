"""The kinds of input, what they share to answer requests, and the choice among them."""

from typing import Any

import numpy as np

from .. import backend
from .._checks import check_unmasked, is_instance
from ..backend import Context
from ..backend.stacking import stacked
from .advice import Summary, how_to_convert, how_to_replace, kind_of, library_of
from .base import Source
from .chunked import ChunkedSource
from .dense import DenseSource
from .labelled import is_labelled, unlabelled
from .marked import HiddenGaps, is_marked
from .sparse.coo import CooTensor, is_sparse
from .sparse.source import SparseSource

__all__ = ["Source", "as_array", "as_source", "wrap"]


def _is_sliceable(value: Any) -> bool:
    if not all(hasattr(value, attribute) for attribute in ("shape", "dtype", "__getitem__")):
        return False
    # pandas has types of its own, such as its integers with gaps.
    return library_of(value) != "pandas" or isinstance(value.dtype, np.dtype)


def as_array(value: Any, name: str = "The tensor") -> Any:
    """Something with a shape, a type and slicing, or a sparse tensor."""
    if type(value) is np.ndarray:
        return value
    if is_marked(value):
        return HiddenGaps(value)
    if is_labelled(value):
        value = unlabelled(value)
    if not is_sparse(value):
        value = backend.from_user(value)
    if isinstance(value, list | tuple):
        try:
            value = stacked(value, name)
        except ValueError as error:
            raise TypeError(
                f"{name} is a sequence of unequal parts; expected an array. Give the parts one "
                "shape, or for slices of unequal length, use parafac2. If it is a model, form the "
                "full tensor with tl.tucker_to_tensor, tl.cp_to_tensor or tl.tt_to_tensor."
            ) from error
    if isinstance(value, Summary):
        raise TypeError(f"{name} is {value._refusal}")
    if not (is_sparse(value) or _is_sliceable(value)):
        raise TypeError(
            f"{name} is a {kind_of(value)}; expected an array: something with shape, "
            f"dtype and slicing. {how_to_convert(value)}"
        )
    return value


def as_source(tensor: Any, *, keep_grad: bool = False, dtype: Any = None) -> Source:
    """Check what a user passed as a tensor, and wrap it without reading or copying it.

    With `keep_grad`, operations on it are recorded for autograd and tracers. `dtype` is the
    type to compute in, if not the tensor's own.
    """
    tensor, remedy = as_array(tensor), how_to_replace(tensor)
    _check_shape(tuple(tensor.shape or ()))
    results = backend.results_of(tensor)
    if dtype is not None:
        if results.dtype.kind == "c" and np.dtype(dtype).kind != "c":
            raise TypeError(f"The tensor is complex, but {dtype} is expected. Use a complex dtype.")
        results = results.with_dtype(dtype)
    source = wrap(tensor, results, keep_grad)
    source.remedy = remedy
    return source


def in_safe_precision(tensor: Any, source: Source) -> Source:
    """The `source` of `tensor`, or one in double precision where single would lose digits.

    The sparse kernels add entry after entry. In float32, a slice of 300,000 equal values then
    loses a thousandth of its sum. And a device may round the operands of its products.
    """
    context = source.context
    wide = np.result_type(context.dtype, np.float64)
    if wide == context.dtype or not (source.is_sparse or context.rounds_products()):
        return source
    safe = as_source(tensor, dtype=wide)
    safe.remedy = source.remedy
    return safe


def wrap(tensor: Any, results: Context, keep_grad: bool = False) -> Source:
    """The source for a checked tensor, whose results belong at `results`."""
    if type(tensor) is np.ndarray:  # It has no mask, no gradient and no file.
        return DenseSource(tensor, results)
    needs_grad = keep_grad and backend.is_tensor(tensor) and backend.of(tensor).needs_grad(tensor)
    if is_sparse(tensor):
        if needs_grad:
            raise ValueError(
                "The sparse tensor requires grad or is traced, but only dense ones are recorded. "
                "Pass tensor.to_dense(), or outside of a trace, tensor.detach()."
            )
        return SparseSource(CooTensor.of(tensor, results.dtype), results)
    if needs_grad or (keep_grad and backend.is_watched(tensor)):
        # The tuned kernels record nothing, so the library's own operations do the work.
        return DenseSource(tensor, results, results)
    check_unmasked(tensor)
    if is_instance(tensor, "dask.array", "Array"):
        from .dask_array import DaskSource

        return DaskSource(tensor, results, wrap)
    if backend.is_tensor(tensor) and not (isinstance(tensor, np.memmap) and tensor.ndim > 1):
        return DenseSource(backend.of(tensor).detach(tensor), results)
    return ChunkedSource(tensor, results)


def _check_shape(shape: tuple[int, ...]) -> None:
    if not all(hasattr(size, "__index__") for size in shape):  # A tracer's sizes are symbols.
        raise ValueError(
            f"The tensor has shape {shape}; expected known sizes. "
            "For a Dask array, call compute_chunk_sizes() first."
        )
    if not shape or 0 in shape:
        raise ValueError(
            f"The tensor has shape {shape} and is {'empty' if shape else 'a scalar'}; expected at "
            "least one mode, and at least one entry along each. Check how it was made or sliced."
        )
