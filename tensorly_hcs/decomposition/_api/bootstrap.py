"""``bootstrap``."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor

from ..._checks import RandomState, check_count, check_fits, check_mode, draw_seed
from ...backend.compiler import uncompiled
from ...backend.cpu.false_alarms import without_false_alarms
from ...backend.cpu.threads import blas_at_rest, run_each
from ...multilinear.models import CPModel
from ...sources import Source
from ...sources.dense import DenseSource
from ...sources.observed import ObservedCells
from ...sources.sparse_gaps import SparseWithGaps
from .. import _tuning as tuning
from .._arguments import cp_model_of
from .._bootstrap import Bootstrap
from .._cp.factors import normalise
from .._data import Data
from .._validation.resamples import Resampler
from .diagnose import checked_slice_sums, data_by_index


@uncompiled
@without_false_alarms
def bootstrap(
    estimator: Any,
    tensor: Any,
    *,
    mode: int = 0,
    n_resamples: int = 200,
    mask: Any = None,
    random_state: RandomState = None,
) -> Bootstrap:
    """Refit a CP model to resamples of its samples, for confidence intervals on its factors.

    Each resample draws as many samples as there are, with replacement. Its fit starts from the
    model of all samples, with the same constraints and penalties. See :doc:`validation`.

    Parameters
    ----------
    estimator : CP, CP_NN, CP_NN_HALS or ConstrainedCP
        If it is fitted, the intervals follow the order and the signs of its components. It is
        not changed.
    tensor : tensor
        Real data: dense or sparse, in memory, on disk or on Dask. With gaps, the observed cells
        must fit in memory.
    mode : int
        The mode whose indices are independent samples.
    n_resamples : int
        The number of refits. Levels above 0.95 need more than the default.
    mask : tensor, optional
        1 where a cell is observed, and 0 where it is missing. By default it is the estimator's.
    random_state : None, int, RandomState or Generator
        The same seed gives the same result.

    Returns
    -------
    Bootstrap

    Examples
    --------
    >>> import numpy as np
    >>> import tensorly as tl
    >>> from tensorly_hcs.decomposition import CP, bootstrap
    >>> data = tl.random.random_cp((30, 20, 10), 2, full=True, orthogonal=True, random_state=0)
    >>> data += 0.1 * data.std() * np.random.default_rng(0).standard_normal(data.shape)
    >>> low, high = bootstrap(CP(2), data, random_state=0).interval(1)
    >>> low.shape, bool((high - low).max() < 0.05)
    ((20, 2), True)
    """
    if not hasattr(type(estimator), "_model_and_task"):
        kind = type(estimator)
        raise TypeError(
            f"estimator is a {kind.__module__}.{kind.__name__}; expected one of this package's CP "
            "estimators, whose components are unique. Pass CP(rank), or CP.from_model(model)."
        )
    n_resamples, seed = check_count(n_resamples, "n_resamples", minimum=2), draw_seed(random_state)
    mask = estimator._own_mask() if mask is None else mask
    data = data_by_index(tensor, mask, "bootstrap")
    mode = check_sample_mode(mode, data.shape, "mode")
    if data.context.dtype.kind == "c":
        raise TypeError("The tensor is complex, but intervals need real data. Pass abs(tensor).")
    result, task = estimator._model_and_task(tensor, data.shape, mask, seed)
    what, remedy = "The factors of all resamples", "Lower n_resamples."
    check_fits((n_resamples, sum(data.shape), task.rank), data.context.dtype.itemsize, what, remedy)
    model = cp_model_of(result, data.shape)
    source = _source_of(data, model)
    scale, unit = source.scale, source.weight_unit if isinstance(source, ObservedCells) else 1.0
    task = task.scaled(scale, source.context.dtype, unit)
    shares = (model.weights * scale) ** (1 / len(task.carriers))
    pairs = enumerate(model.factors)
    factors = [f * shares if k in task.carriers else f for k, f in pairs]
    factors = list(map(source.context.on_host().tensor, factors))
    squares, weights = checked_slice_sums(tensor, data, model, scale)[mode]
    noise = np.sqrt(squares / np.maximum(weights - task.rank * unit, unit))
    nothing = replace(model, weights=0 * model.weights)
    norms = checked_slice_sums(tensor, data, nothing, scale)[mode].squared_residuals
    resampler = Resampler(source, task, factors, mode, norms, noise)
    # A generator for each refit, so that the threads' timing changes no result.
    generators = np.random.default_rng([seed, 1]).spawn(n_resamples)
    with blas_at_rest():
        refits = (run_each if resampler.copies else map)(resampler.refit, generators)
        stacks = [np.array(found, data.results.dtype) for found in zip(*refits, strict=True)]
    sizes, units = normalise(factors)
    unit_model = CPTensor(data.deliver(sizes / scale, dict(enumerate(units))))
    return Bootstrap(unit_model, stacks, _n_samples=data.shape[mode])


def check_sample_mode(mode: Any, shape: tuple[int, ...], name: str) -> int:
    """The mode of the samples, of which there must be several."""
    checked = check_mode(mode, len(shape), name)
    if shape[checked] < 2:
        raise ValueError(
            f"{name} is {mode}, along which the tensor has one index; expected several samples. "
            "Pass the mode of the samples."
        )
    return checked


def _source_of(data: Data, model: CPModel) -> Source:
    """What is resampled, scaled against overflow, and loaded if that costs little memory."""
    source: Source = data.source
    if isinstance(data.masked, SparseWithGaps):  # Too few to matter, its gaps are filled once.
        source = data.masked.fill(model)[0]
    elif data.masked:
        source = data.cells()
    is_small = math.prod(data.shape) <= tuning.PROJECTION_ENTRIES
    if is_small and not (source.is_sparse or source.is_resident):
        source = DenseSource(source.to_tensor())
    return source.first_scan([])[0]
