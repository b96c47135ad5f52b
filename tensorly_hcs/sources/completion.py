"""The observed cells where the tensor or its mask is sparse. Nothing is made dense."""

import math
from typing import Any

import numpy as np

from .. import backend
from .._checks import check_fits, is_instance
from ..backend.hashing import Indices
from . import as_array, as_source
from .chunked import stored_blocks
from .labelled import is_labelled, matched_mask
from .masked import as_weights, check_mask, host_weights
from .observed import ObservedCells, bytes_per_cell
from .sparse.coo import CooTensor, distinct_cells, is_sparse
from .sparse.csf import Array
from .sparse_gaps import SparseWithGaps

# A sparse tensor with more cells keeps its zeros unlisted, if its gaps are at most this share.
_LISTED_CELLS, _FEW_GAPS = 1 << 20, 0.05


def _holds_sparse(value: Any) -> bool:
    value = as_array(value) if is_labelled(value) else value
    return is_sparse(value) or is_sparse(getattr(value, "_meta", None))


def _fill_value(array: Any) -> Any:
    return getattr(getattr(array, "_meta", array), "fill_value", 0)


def is_completion(tensor: Any, mask: Any) -> bool:
    """Whether a sparse array says which cells are observed: the mask, or one filled with NaN."""
    if _holds_sparse(tensor):
        return mask is not None or bool(np.isnan(_fill_value(as_array(tensor))))
    return _holds_sparse(mask) and _fill_value(as_array(mask)) == 0


def _listed(array: Any, dtype: np.dtype[Any]) -> CooTensor:
    """The stored cells, each once."""
    array = array.compute() if is_instance(array, "dask.array", "Array") else array
    return CooTensor.stored(array, dtype).merged()


def as_observed(tensor: Any, mask: Any) -> ObservedCells:
    """Check a tensor and a mask for which `is_completion` holds, and list the observed cells."""
    tensor, mask = as_array(tensor), matched_mask(mask, tensor)
    shape, is_dense = tuple(tensor.shape), not _holds_sparse(tensor)
    if is_dense:
        results = as_source(np.ma.getdata(tensor) if np.ma.isMA(tensor) else tensor).results
    else:
        results = backend.results_of(tensor)
    mask = None if mask is None else check_mask(mask, shape)
    mask = mask if mask is None or mask.shape else mask.reshape(1)
    if is_dense or not np.isnan(_fill_value(tensor)):
        coords, weights = _cells_of(mask, shape)
        values = _values_at(tensor, coords, results.dtype)
        is_observed = ~np.ma.getmaskarray(values)
    else:
        stored = _listed(tensor, results.dtype)
        coords, values, weights = stored.coords, stored.values, np.ones(len(stored.values), bool)
        if mask is not None:
            within = coords[len(shape) - len(mask.shape) :] % np.array(mask.shape)[:, None]
            weights = as_weights(np.ma.filled(_values_at(mask, within, np.dtype(float)), 0))
        is_observed = ~np.isnan(values)
    is_observed &= weights != 0
    if not is_observed.all():
        coords, values = coords.compress(is_observed, axis=1), values[is_observed]
    weights = as_weights(weights[is_observed])
    entries = CooTensor(shape, coords, np.asarray(values))
    return ObservedCells(entries, None if weights.dtype == bool else weights, results)


def with_few_gaps(tensor: Any, mask: Any) -> SparseWithGaps | None:
    """A large sparse tensor whose mask is 1 nearly everywhere; None for any other pair."""
    tensor, mask = as_array(tensor), matched_mask(mask, tensor)
    shape = tuple(tensor.shape)
    if not _holds_sparse(tensor) or _fill_value(tensor) != 0 or math.prod(shape) <= _LISTED_CELLS:
        return None
    mask = check_mask(mask, shape)
    if not _holds_sparse(mask):
        weights = np.atleast_1d(host_weights(mask))
        gaps = CooTensor(weights.shape, np.array(np.nonzero(weights != 1)), weights[weights != 1])
    elif _fill_value(mask) == 1:
        gaps = _listed(mask, np.dtype(float))
    else:
        return None
    if len(gaps.values) > _FEW_GAPS * math.prod(gaps.shape):
        return None
    results, gaps = backend.results_of(tensor), _broadcast(gaps, shape)
    stored = _listed(tensor, np.result_type(results.dtype, np.float64))
    coords, labels = distinct_cells(shape, np.hstack([stored.coords, gaps.coords]))
    values, weights = np.zeros(coords.shape[1], stored.values.dtype), np.ones(coords.shape[1])
    values[labels[: len(stored.values)]] = stored.values
    weights[labels[len(stored.values) :]] = as_weights(gaps.values)
    return SparseWithGaps(CooTensor(shape, coords, values), weights, results)


def _check_list_fits(n_cells: int, order: int) -> None:
    remedy = "Mask more cells or nearly none, or use a part of the tensor."
    check_fits((n_cells,), bytes_per_cell(order), "A list of the cells that mask names", remedy)


def _broadcast(listed: CooTensor, shape: tuple[int, ...]) -> CooTensor:
    """The entries of a mask at the shape of its tensor."""
    if listed.shape == shape:
        return listed
    _check_list_fits(len(listed.values) * math.prod(shape) // math.prod(listed.shape), len(shape))
    if not len(listed.values):
        return CooTensor(shape, np.empty((len(shape), 0), np.int64), listed.values)
    return _listed(listed.to_coo().broadcast_to(shape), np.dtype(float))


def _cells_of(mask: Any, shape: tuple[int, ...]) -> tuple[Indices, Array]:
    """The cells at which a mask is not zero once it is broadcast, and its values there."""
    if _holds_sparse(mask) and _fill_value(mask) == 0:
        listed = _broadcast(_listed(mask, np.dtype(float)), shape)
        return listed.coords, as_weights(listed.values)
    if _holds_sparse(mask):
        _check_list_fits(math.prod(mask.shape), len(shape))
        mask = (mask.compute() if is_instance(mask, "dask.array", "Array") else mask).todense()
    weights = host_weights(mask)
    n_cells = int(np.count_nonzero(weights)) * math.prod(shape) // weights.size
    _check_list_fits(n_cells, len(shape))
    dense = np.broadcast_to(weights, shape)
    coords = np.array(np.nonzero(dense))
    return coords, dense[tuple(coords)]


def _values_at(array: Any, coords: Indices, dtype: np.dtype[Any]) -> Array:
    """The entries of any kind of array at these cells. What a masked array hides stays hidden."""
    if _holds_sparse(array):
        return _look_up(_listed(array, dtype), coords, _fill_value(array))
    if is_instance(array, "dask.array", "Array"):
        return np.asanyarray(array.vindex[tuple(coords)].compute(), dtype)
    if backend.is_tensor(array):
        host = array if isinstance(array, np.ndarray) else backend.to_host(array)
        return np.asanyarray(host[tuple(coords)], dtype)
    values: Array = np.ma.zeros(coords.shape[1], dtype)
    for window in stored_blocks(array):
        corners = np.array([[span.start, span.stop] for span in window])
        inside = ((coords >= corners[:, :1]) & (coords < corners[:, 1:])).all(0)
        if inside.any():
            values[inside] = np.asanyarray(array[window])[tuple(coords[:, inside] - corners[:, :1])]
    return values


def _look_up(stored: CooTensor, coords: Indices, fill_value: Any) -> Array:
    """The values at `coords` of a tensor that lists each of its cells once."""
    cells, labels = distinct_cells(stored.shape, np.hstack([stored.coords, coords]))
    values = np.full(cells.shape[1], fill_value, stored.values.dtype)
    values[labels[: len(stored.values)]] = stored.values
    return np.asarray(values[labels[len(stored.values) :]])
