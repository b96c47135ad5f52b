"""``diagnose``."""

import math
from typing import Any

import numpy as np

from ...backend.compiler import uncompiled
from ...backend.cpu.false_alarms import without_false_alarms
from ...multilinear.models import CPModel
from ...sources.labelled import labels_of
from .. import _tuning as tuning
from .._arguments import cp_model_of
from .._cp.factors import congruences
from .._data import Data, as_data, with_mask_of_ones
from .._diagnosis import Diagnosis
from .._validation.outliers import has_high_leverage, has_high_residual, leverages
from .._validation.residuals import SliceSums, core_fits, slice_sums


@uncompiled
@without_false_alarms
def diagnose(tensor: Any, model: Any, *, mask: Any = None) -> Diagnosis:
    """Check whether a CP model can be interpreted, and find the outliers of each mode.

    Neither the model nor the residual is formed. :doc:`validation` defines the measures.

    Parameters
    ----------
    tensor : tensor
        The data: dense or sparse, in memory, on disk or on Dask. The report and the plot use the
        names and coordinates of an xarray ``DataArray``.
    model : CPTensor or (weights, factors)
        A model of `tensor`.
    mask : tensor, optional
        1 where a cell is observed, and 0 where it is missing. See :doc:`models`.

    Returns
    -------
    Diagnosis

    Examples
    --------
    >>> import numpy as np
    >>> import tensorly as tl
    >>> from tensorly_hcs.decomposition import diagnose, parafac
    >>> data = tl.random.random_cp((30, 40, 50), 3, full=True, random_state=0)
    >>> data[7] += 0.01 * np.random.default_rng(0).standard_normal((40, 50))
    >>> diagnose(data, parafac(data, 3, random_state=0)).outliers[0].tolist()
    [7]
    """
    data = data_by_index(tensor, mask, "diagnose")
    given = cp_model_of(model, data.shape)
    if given.context.dtype.kind == "c" and data.context.dtype.kind != "c":
        raise TypeError("The model is complex, but the tensor is real. Make the tensor complex.")
    # With the largest entries near one, no square overflows or vanishes.
    peaks = [float(abs(part).max()) or 1.0 for part in (given.weights, *given.factors)]
    scale = math.exp(-np.clip(sum(map(math.log, peaks)), -700, 700))
    sums = checked_slice_sums(tensor, data, given, scale)
    leverage = list(map(leverages, given.factors))
    rounding = (tuning.ROUNDING * data.results.epsilon) ** (1 if data.is_sparse else 2)
    outliers = [
        np.flatnonzero(has_high_leverage(influence) | has_high_residual(sum_, rounding))
        for influence, sum_ in zip(leverage, sums, strict=True)
    ]
    with np.errstate(over="ignore"):
        residuals = [sum_.squared_residuals / scale / scale for sum_ in sums]
    consistency = core_fits(data, [given])[0].consistency
    degeneracy = float(congruences(given.factors, given.factors).real.min())
    return Diagnosis(
        consistency, degeneracy, leverage, residuals, outliers, _labels=labels_of(tensor)
    )


def data_by_index(tensor: Any, mask: Any, feature: str) -> Data:
    """`as_data` for a feature that tells the slices apart, after a pass over any mask."""
    data = as_data(tensor, mask)
    if data.stream:
        raise TypeError(
            f"The tensor is a StreamingSketch, in which all slices are mixed; {feature} needs "
            "them one by one. Pass the data itself."
        )
    return data.surveyed()


def checked_slice_sums(tensor: Any, data: Data, model: CPModel, scale: float) -> list[SliceSums]:
    """`slice_sums` of any data. It refuses NaN and inf in the observed cells."""
    if not (data.masked or data.is_sparse):
        data = with_mask_of_ones(data, tensor)
    with np.errstate(all="ignore"):
        sums = slice_sums(data, model, scale)
    if not np.isfinite(sums[0].squared_residuals).all():
        raise ValueError(
            "The residual holds NaN or inf; expected finite values in all observed cells. "
            "Pass the mask that the model was fitted with."
        )
    return sums
