"""Which cells of new samples are observed, and where they lie in the fitted tensor."""

import warnings
from importlib import import_module
from typing import Any

import numpy as np

from ... import backend
from ..._checks import is_instance, warn
from ...sources import as_array
from ...sources.labelled import Labels, is_labelled, matched, matched_mask
from ...sources.masked import broadcast_mask, check_mask, loaded
from ...sources.reindexing import reindexed
from ...sources.sparse.coo import CooTensor, is_sparse


def in_fitted_order(samples: Any, mask: Any, labels: Labels | None, mode: int) -> tuple[Any, Any]:
    """The samples and their mask, or None, with the dimensions and labels of the fitted tensor."""
    if mask is not None and is_labelled(samples):
        mask = broadcast_mask(matched_mask(mask, samples), as_array(samples))
        with warnings.catch_warnings(action="ignore"):  # The samples give the same warnings.
            mask, is_known = reindexed(samples.copy(deep=False, data=mask), labels, mode)
            mask = matched(mask, labels, mode)
        if is_known is not None:  # What an absent label means is for the samples to say.
            mask = np.where(is_known, loaded(as_array(mask)), True)
    samples, is_present = reindexed(samples, labels, mode)
    if is_present is not None:
        mask = is_present if mask is None else as_array(mask) * is_present
    return matched(samples, labels, mode), mask


def shared_by_samples(
    mask: Any, shape: tuple[int, ...], labels: Labels | None, mode: int, has_own_gaps: bool
) -> Any:
    """What the mask of the fitted tensor says of every sample, such as where the land is.

    None if it hides nothing, or differs from sample to sample. The latter gets a warning, unless
    the new samples mark their own gaps.
    """
    if labels is not None:
        cells = np.broadcast_to(False, shape)
        fitted = import_module("xarray").DataArray(cells, dict(labels.indexes), labels.dims)
        mask = matched_mask(mask, fitted)
    mask = check_mask(mask, shape)
    if is_sparse(mask):
        fill = getattr(mask, "fill_value", 0)
        mask = CooTensor.stored(mask, np.dtype(float)).to_coo()
        mask.fill_value = np.float64(fill)
    elif not is_instance(mask, "dask.array", "Array"):
        mask = backend.to_host(loaded(mask))
    mask = mask.reshape((1,) * (len(shape) - mask.ndim) + mask.shape)
    first = mask[(slice(None),) * mode + (slice(1),)]
    is_broadcast = isinstance(mask, np.ndarray) and not mask.strides[mode]
    if is_broadcast or not (mask != first).any():
        return first if (first != 1).any() else None
    if not has_own_gaps:
        warn(
            "The estimator's mask differs from sample to sample, so it says nothing of new ones, "
            "and all their cells count as observed. Pass their own mask to transform."
        )
    return None
