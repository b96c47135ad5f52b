"""``non_negative_tucker`` and ``non_negative_tucker_hals``, which share one solver."""

from collections.abc import Callable, Sequence
from typing import Any

from tensorly.tucker_tensor import TuckerTensor

from ..._checks import RandomState, check_choice
from .._arguments import (
    Limits,
    check_fixed_modes,
    check_options,
    check_weight,
    given_tucker,
    sparsity_weights,
    tucker_ranks,
)
from .._cp.blocks import NonNegative
from .._data import Data, as_real_data
from .._handover import or_tensorlys
from .._tucker.fit import fit_non_negative_tucker
from .._tucker.non_negative import NonNegativeTuckerTask

_LIMITS, _HALS_LIMITS = Limits(n_iter_max=10, tol=1e-4), Limits(n_iter_max=100, tol=1e-8)


@or_tensorlys
def non_negative_tucker(
    tensor: Any,
    rank: Any,
    n_iter_max: int | None = None,
    init: Any = "svd",
    tol: float | str | None = "auto",
    random_state: RandomState = None,
    verbose: bool = False,
    return_errors: bool = False,
    normalize_factors: bool = False,
    *,
    mask: Any = None,
    callback: Callable[[TuckerTensor, float], Any] | None = None,
) -> Any:
    """Tucker with a non-negative core and factors, in place of TensorLy's function of this name.

    The factors come from hierarchical alternating least squares (HALS), and the core from ADMM:
    first through a Tucker compression of the data, and then on the data itself.

    Parameters
    ----------
    tensor : tensor or StreamingSketch
        The data, with at least two modes: dense or sparse, in memory, on disk or on Dask.
        For a stream, errors are those of :func:`~tensorly_hcs.estimate_error`.
    rank : int, sequence of int, float, "same" or None
        The shape of the core. A float is the ratio of parameters to entries, "same" is 1.0,
        and None keeps the tensor's shape. A rank above its mode's size is clipped, with a warning.
    n_iter_max : int, optional
        The most sweeps on the data, after four passes for the start. A sweep takes one pass
        per mode of data on disk or on Dask, where the default is 2; in memory it is 100.
    init : "svd", "random", TuckerTensor, (core, factors) or list of factors
        Both names start from a non-negative CP model of the compression. Of a given model,
        the absolute values are taken.
    tol : float, "auto" or None
        Stop when a sweep changes the relative error by less than this. "auto" stops when little
        is left to gain; if `n_iter_max` is above TensorLy's default, its default `tol` must be met
        too. None, and numbers up to 0, run all `n_iter_max` sweeps.
    random_state : None, int, RandomState or Generator
        The same seed gives the same result.
    verbose : bool
        Show a progress bar.
    return_errors : bool
        Also return the relative error after each sweep, or without any, that of the start.
        Errors come from differences of norms: below 1e-7, or 1e-3 in float32, they are noise.
    normalize_factors : bool
        Without effect: the columns of the factors always have unit length, or are zero.
    mask : tensor, optional
        1 where a cell is observed, and 0 where it is missing; it is broadcast to the tensor.
        What missing cells hold never matters, and errors are those on the observed ones. The
        hidden cells of a NumPy masked array are missing too.
    callback : callable, optional
        Called with the model and its relative error, for the start and after each sweep.
        Returning True, or 1, ends the run.

    Returns
    -------
    TuckerTensor
        With `return_errors`, a pair of it and a list of floats.
    """
    options = check_options(n_iter_max, tol, callback, verbose, random_state, _LIMITS)
    data = as_real_data(tensor, mask, init, "non_negative_tucker")
    order = len(data.shape)
    task = _task(data, rank, init, dict.fromkeys(range(order + 1), 0.0))
    model, errors = fit_non_negative_tucker(data, task, range(order), options)
    return (model, errors) if return_errors else model


@or_tensorlys
def non_negative_tucker_hals(
    tensor: Any,
    rank: Any,
    n_iter_max: int | None = None,
    init: Any = "svd",
    svd: str = "truncated_svd",
    tol: float | str | None = "auto",
    sparsity_coefficients: float | Sequence[float | None] | None = None,
    core_sparsity_coefficient: float | None = None,
    fixed_modes: Sequence[int] | None = None,
    random_state: RandomState = None,
    verbose: bool = False,
    normalize_factors: bool = False,
    return_errors: bool = False,
    exact: bool = False,
    algorithm: str = "fista",
    *,
    mask: Any = None,
    callback: Callable[[TuckerTensor, float], Any] | None = None,
) -> Any:
    """Tucker with non-negative or sparse parts, in place of TensorLy's function of this name.

    It is the solver of :func:`non_negative_tucker`, with fixed modes and a penalty.

    Parameters
    ----------
    tensor : tensor or StreamingSketch
        The data, with at least two modes: dense or sparse, in memory, on disk or on Dask.
    rank : int, sequence of int, float, "same" or None
        The shape of the core. A float is the ratio of parameters to entries, "same" is 1.0,
        and None keeps the tensor's shape. A rank above its mode's size is clipped, with a warning.
    n_iter_max : int, optional
        The most sweeps on the data, after four passes for the start. A sweep takes one pass
        per mode of data on disk or on Dask, where the default is 2; in memory it is 100.
    init : "svd", "random", TuckerTensor, (core, factors) or list of factors
        Both names start from a non-negative CP model of the compression. Of a given model,
        the absolute values are taken.
    svd, exact, algorithm
        Without effect: they say how TensorLy computes its start and its steps.
    tol : float, "auto" or None
        Stop when a sweep changes the relative error by less than this. "auto" stops when little
        is left to gain; if `n_iter_max` is above TensorLy's default, its default `tol` must be met
        too. None, and numbers up to 0, run all `n_iter_max` sweeps.
    sparsity_coefficients : float, or a float or None per mode, optional
        Each times the sum of its factor's entries is added to half the squared error, which
        sets small entries to zero. Reported errors leave that out.
    core_sparsity_coefficient : float, optional
        Such a coefficient for the core. Give every free part one: a part without takes over the
        model's size, and so weakens the penalty.
    fixed_modes : sequence of int, optional
        Modes whose factors stay as `init` gives them, unless `normalize_factors` scales them.
    random_state : None, int, RandomState or Generator
        The same seed gives the same result.
    verbose : bool
        Show a progress bar.
    normalize_factors : bool
        Return columns of unit length. Without a penalty, the free factors have them anyway.
    return_errors : bool
        Also return the relative error after each sweep, or without any, that of the start.
    mask : tensor, optional
        1 where a cell is observed, and 0 where it is missing. See :doc:`models`.
    callback : callable, optional
        Called with the model and its relative error, for the start and after each sweep.
        Returning True, or 1, ends the run.

    Returns
    -------
    TuckerTensor
        With `return_errors`, a pair of it and a list of floats.
    """
    check_choice(algorithm, "algorithm", ("fista", "active_set"))
    options = check_options(n_iter_max, tol, callback, verbose, random_state, _HALS_LIMITS)
    data = as_real_data(tensor, mask, init, "non_negative_tucker_hals")
    order = len(data.shape)
    free = sorted(set(range(order)) - set(check_fixed_modes(fixed_modes, order, init)))
    weights = sparsity_weights(sparsity_coefficients, order, free)
    weights[order] = 2 * check_weight(core_sparsity_coefficient, "core_sparsity_coefficient")
    unit_modes = range(order) if normalize_factors else () if any(weights.values()) else free
    task = _task(data, rank, init, weights)
    model, errors = fit_non_negative_tucker(data, task, unit_modes, options)
    return (model, errors) if return_errors else model


def _task(data: Data, rank: Any, init: Any, weights: dict[int, float]) -> NonNegativeTuckerTask:
    """`weights` has the sparsity weight of each part that is fitted."""
    ranks = tucker_ranks(rank, data.shape, range(len(data.shape)))
    blocks = {k: NonNegative(weight, power=1) for k, weight in weights.items()}
    start = given_tucker(init, data.shape, ranks, data.context)
    return NonNegativeTuckerTask(list(ranks.values()), blocks, start)
