"""The observed cells where the tensor or its mask is sparse. Nothing is made dense."""

from typing import Any

import numpy as np

from .. import backend
from .._checks import is_instance
from ..backend.hashing import Indices
from . import as_array, as_source
from .chunked import stored_blocks
from .labelled import is_labelled, matched_mask
from .masked import as_weights, check_mask, loaded
from .observed import ObservedCells
from .sparse.coo import CooTensor, is_sparse, starts_of_runs
from .sparse.csf import Array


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
        results = (
            backend.result_context(tensor)
            if backend.is_tensor(tensor)
            else backend.host_context(tensor.dtype)
        )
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


def _cells_of(mask: Any, shape: tuple[int, ...]) -> tuple[Indices, Array]:
    """The cells at which a mask is not zero once it is broadcast, and its values there."""
    if not _holds_sparse(mask):
        dense = np.broadcast_to(as_weights(backend.to_host(loaded(mask))), shape)
        coords = np.array(np.nonzero(dense))
        return coords, dense[tuple(coords)]
    if _fill_value(mask) != 0:
        raise ValueError(
            f"The sparse mask has fill value {_fill_value(mask)}; expected 0, so that it lists the "
            "observed cells. For a tensor with few gaps, make both dense."
        )
    listed = _listed(mask, np.dtype(float))
    if listed.shape != shape:
        listed = _listed(listed.to_coo().broadcast_to(shape), np.dtype(float))
    return listed.coords, as_weights(listed.values)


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
    """Sorted together, each wanted cell comes after its stored twin, if it has one."""
    n_stored, both = len(stored.values), np.hstack([stored.coords, coords])
    ordered = CooTensor(stored.shape, both, np.arange(both.shape[1])).sorted_by(range(len(both)))
    starts = starts_of_runs(list(ordered.coords), both.shape[1])
    firsts = np.empty(both.shape[1], np.int64)
    firsts[ordered.values] = np.repeat(ordered.values[starts[:-1]], np.diff(starts))
    values = np.append(stored.values, np.array(fill_value, stored.values.dtype))
    return np.asarray(values[np.minimum(firsts[n_stored:], n_stored)])
