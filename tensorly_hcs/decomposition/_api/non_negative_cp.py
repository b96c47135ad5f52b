"""``non_negative_parafac`` and ``non_negative_parafac_hals``, which share one solver."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

from tensorly.cp_tensor import CPTensor

from ..._checks import RandomState, check_choice, warn
from .._arguments import (
    Limits,
    check_options,
    check_weight,
    cp_rank,
    cp_task,
    free_cp_modes,
    mode_set,
    sparsity_weights,
)
from .._cp.blocks import Block, NonNegative
from .._cp.fit import fit_cp
from .._cp.task import CPTask
from .._data import Data, as_real_data
from .._handover import or_tensorlys
from .._iterate import Options

_LIMITS, _HALS_LIMITS = Limits(n_iter_max=100, tol=1e-6), Limits(n_iter_max=100, tol=1e-7)


@or_tensorlys
def non_negative_parafac(
    tensor: Any,
    rank: Any,
    n_iter_max: int | None = None,
    init: Any = "svd",
    svd: str = "truncated_svd",
    tol: float | str | None = "auto",
    random_state: RandomState = None,
    verbose: bool | int = False,
    normalize_factors: bool = False,
    return_errors: bool = False,
    mask: Any = None,
    cvg_criterion: str = "abs_rec_error",
    fixed_modes: Sequence[int] | None = None,
    *,
    l2_reg: float | None = None,
    callback: Callable[[CPTensor, float], Any] | None = None,
    n_init: int | None = None,
) -> Any:
    """CP with non-negative factors, in place of TensorLy's function of this name.

    Hierarchical alternating least squares (HALS) runs through a Tucker compression of the
    data, with full-size factors, and then on the data itself. The data may hold negative values.

    Parameters
    ----------
    tensor : tensor or StreamingSketch
        The data, with at least two modes: dense or sparse, in memory, on disk or on Dask.
        For a stream, errors are those of :func:`~tensorly_hcs.estimate_error`.
    rank : int, float or "same"
        The number of components. A float is the ratio of parameters to entries; "same" is 1.0.
    n_iter_max : int, optional
        The most sweeps on the data, after four passes for the start. A sweep takes one pass
        per mode of data on disk or on Dask, where the default is 2; in memory it is 100.
    init : "svd", "random", CPTensor or (weights, factors)
        "svd" tries an unconstrained fit and several random starts, and "random" one of the latter.
        Of a given model, the absolute values are taken in every mode that is not fixed.
        Its zeros do not stay zero, as they would under multiplicative updates.
    svd : str or callable
        Without effect: sketches replace the SVD of the unfoldings.
    tol : float, "auto" or None
        Stop when a sweep changes the relative error by less than this. "auto" stops when little
        is left to gain; if `n_iter_max` is above TensorLy's default, its default `tol` must be met
        too. None, and numbers up to 0, run all `n_iter_max` sweeps.
    random_state : None, int, RandomState or Generator
        The same seed gives the same result.
    verbose : bool
        Show a progress bar.
    normalize_factors : bool
        Return unit columns and their sizes as weights. Otherwise the weights are ones.
    return_errors : bool
        Also return the relative error after each sweep, or without any, that of the start.
        Errors come from differences of norms: below 1e-7, or 1e-3 in float32, they are noise.
    mask : tensor, optional
        1 where a cell is observed, and 0 where it is missing; it is broadcast to the tensor.
        What missing cells hold never matters, and errors are those on the observed ones. The
        hidden cells of a NumPy masked array are missing too.
    cvg_criterion : "abs_rec_error" or "rec_error"
        TensorLy's two tests against `tol`. They agree here, since the error never rises.
    fixed_modes : sequence of int, optional
        Modes whose factors stay as `init` gives them, unless `normalize_factors` scales
        their columns. If all are fixed, the last one takes in the weights.
    l2_reg : float, optional
        A ridge term, as in :func:`parafac`. By default there is none, unless cells are missing:
        then one is chosen from the data.
    callback : callable, optional
        Called with the model and its relative error, for the start and after each sweep.
        Returning True, or 1, ends the run.
    n_init : int, optional
        The number of starts, as in :func:`parafac`.

    Returns
    -------
    CPTensor
        Unless `init` is a model, the largest component comes first. With `return_errors`, a pair
        of it and a list of floats.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_hcs.decomposition import non_negative_parafac
    >>> data = tl.random.random_cp((30, 40, 50), 3, full=True, random_state=0)
    >>> model = non_negative_parafac(data, 3, random_state=0)
    >>> all(tl.min(factor) >= 0 for factor in model.factors)
    True
    """
    check_choice(cvg_criterion, "cvg_criterion", ("abs_rec_error", "rec_error"))
    options = check_options(n_iter_max, tol, callback, verbose, random_state, _LIMITS)
    data = as_real_data(tensor, mask, init, "non_negative_parafac")
    task, options = _task(data, options, rank, init, n_init, fixed_modes, l2_reg)
    model, errors = fit_cp("non_negative_parafac", data, task, options, normalize_factors)
    return (model, errors) if return_errors else model


@or_tensorlys
def non_negative_parafac_hals(
    tensor: Any,
    rank: Any,
    n_iter_max: int | None = None,
    init: Any = "svd",
    svd: str = "truncated_svd",
    tol: float | str | None = "auto",
    random_state: RandomState = None,
    sparsity_coefficients: float | Sequence[float | None] | None = None,
    fixed_modes: Sequence[int] | None = None,
    nn_modes: str | Collection[int] | None = "all",
    exact: bool = False,
    normalize_factors: bool = False,
    verbose: bool | int = False,
    return_errors: bool = False,
    cvg_criterion: str = "abs_rec_error",
    *,
    l2_reg: float | None = None,
    mask: Any = None,
    callback: Callable[[CPTensor, float], Any] | None = None,
    n_init: int | None = None,
) -> Any:
    """CP with non-negative or sparse factors, in place of TensorLy's function of this name.

    It is the solver of :func:`non_negative_parafac`, with a choice of modes and a penalty.

    Parameters
    ----------
    tensor : tensor or StreamingSketch
        The data, with at least two modes: dense or sparse, in memory, on disk or on Dask.
    rank : int, float or "same"
        The number of components. A float is the ratio of parameters to entries; "same" is 1.0.
    n_iter_max : int, optional
        The most sweeps on the data, after four passes for the start. A sweep takes one pass
        per mode of data on disk or on Dask, where the default is 2; in memory it is 100.
    init : "svd", "random", CPTensor or (weights, factors)
        "svd" tries an unconstrained fit and several random starts, and "random" one of the latter.
        Of a given model, the absolute values are taken in the free modes among `nn_modes`.
    svd, exact
        Without effect: they say how TensorLy computes its start and its steps.
    tol : float, "auto" or None
        Stop when a sweep changes the relative error by less than this. "auto" stops when little
        is left to gain; if `n_iter_max` is above TensorLy's default, its default `tol` must be met
        too. None, and numbers up to 0, run all `n_iter_max` sweeps.
    random_state : None, int, RandomState or Generator
        The same seed gives the same result.
    sparsity_coefficients : float, or a float or None per mode, optional
        Each times the sum of its factor's entries is added to half the squared error, which
        sets small entries to zero. Reported errors leave that out. Give every free mode one:
        a factor without takes over the components' sizes, and so weakens the penalty.
    fixed_modes : sequence of int, optional
        Modes whose factors stay as `init` gives them, unless `normalize_factors` scales
        their columns. If all are fixed, the last one takes in the weights.
    nn_modes : "all", None or a collection of int
        The modes whose factors are non-negative. The others are unconstrained.
    normalize_factors : bool
        Return unit columns and their sizes as weights. Otherwise the weights are ones.
    verbose : bool
        Show a progress bar.
    return_errors : bool
        Also return the relative error after each sweep, or without any, that of the start.
    cvg_criterion : "abs_rec_error" or "rec_error"
        TensorLy's two tests against `tol`. They agree here, since the loss never rises.
    mask : tensor, optional
        1 where a cell is observed, and 0 where it is missing. See :doc:`models`.
    l2_reg : float, optional
        A ridge term, as in :func:`parafac`. By default there is none, unless cells are missing:
        then one is chosen from the data.
    callback : callable, optional
        Called with the model and its relative error, for the start and after each sweep.
        Returning True, or 1, ends the run.
    n_init : int, optional
        The number of starts, as in :func:`parafac`.

    Returns
    -------
    CPTensor
        Unless `init` is a model, the largest component comes first. With `return_errors`, a pair
        of it and a list of floats.
    """
    check_choice(cvg_criterion, "cvg_criterion", ("abs_rec_error", "rec_error"))
    options = check_options(n_iter_max, tol, callback, verbose, random_state, _HALS_LIMITS)
    data = as_real_data(tensor, mask, init, "non_negative_parafac_hals")
    task, options = _task(
        data, options, rank, init, n_init, fixed_modes, l2_reg, nn_modes, sparsity_coefficients
    )
    model, errors = fit_cp("non_negative_parafac", data, task, options, normalize_factors)
    return (model, errors) if return_errors else model


def constrained_modes(nn_modes: Any, order: int) -> list[int]:
    """The modes that ``nn_modes`` names."""
    is_all = isinstance(nn_modes, str) and nn_modes == "all"
    return list(range(order)) if is_all else mode_set(nn_modes, order, "nn_modes")


def _task(
    data: Data,
    options: Options,
    rank: Any,
    init: Any,
    n_init: Any,
    fixed_modes: Any,
    l2_reg: Any,
    nn_modes: Any = "all",
    sparsity_coefficients: Any = None,
) -> tuple[CPTask, Options]:
    """The task, and `options` that allow no sweep if all modes are fixed."""
    rank, order = cp_rank(rank, data, init, non_negative=True), len(data.shape)
    fixed, free = free_cp_modes(fixed_modes, order, init)
    constrained = set(constrained_modes(nn_modes, order)) - set(fixed)
    weights = sparsity_weights(sparsity_coefficients, order, set(free) - set(fixed))
    if ignored := [mode for mode, weight in weights.items() if weight and mode not in constrained]:
        warn(f"sparsity_coefficients has no effect on modes {ignored}, which are not in nn_modes.")
    ridge, is_sparse = check_weight(l2_reg, "l2_reg"), any(weights[mode] for mode in constrained)
    if ridge and is_sparse:
        raise ValueError(
            f"l2_reg is {l2_reg} beside sparsity_coefficients; expected one penalty. Drop one."
        )
    blocks = dict.fromkeys(free, Block(ridge))
    for mode in constrained:
        blocks[mode] = NonNegative(weights[mode], power=1) if is_sparse else NonNegative(ridge)
    is_regularised = l2_reg is None and not is_sparse
    task = cp_task(data, rank, blocks, init, n_init, is_regularised=is_regularised)
    return task, options if len(fixed) < order else replace(options, n_iter_max=0)
