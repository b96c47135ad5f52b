"""``tucker`` and ``partial_tucker``."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from tensorly.tucker_tensor import TuckerTensor

from ... import backend
from ..._checks import RandomState, check_modes
from ...backend import Tensor
from .. import _tuning as tuning
from .._arguments import (
    Limits,
    check_max_error,
    check_options,
    given_tucker,
    mode_set,
    ranks_of,
    tucker_ranks,
)
from .._data import Data, as_data
from .._handover import or_tensorlys
from .._iterate import Options
from .._tucker.fit import fit_bounded_tucker, fit_tucker

_LIMITS = Limits(n_iter_max=100, tol=1e-4)


@or_tensorlys
def tucker(
    tensor: Any,
    rank: Any = None,
    fixed_factors: Sequence[int] | None = None,
    n_iter_max: int | None = None,
    init: Any = "svd",
    return_errors: bool = False,
    svd: str = "truncated_svd",
    tol: float | str | None = "auto",
    random_state: RandomState = None,
    mask: Any = None,
    verbose: bool = False,
    *,
    max_error: float | None = None,
    callback: Callable[[TuckerTensor, float], Any] | None = None,
) -> Any:
    r"""Tucker decomposition, in place of :func:`tensorly.decomposition.tucker`.

    It minimises :math:`\|X - G \times_1 U_1 \cdots \times_N U_N\|` by higher-order orthogonal
    iteration (HOOI). One pass of hashing finds approximate factors. Each further pass compresses
    the data with some of them, and HOOI on that small tensor improves all.

    Parameters
    ----------
    tensor : tensor or StreamingSketch
        The data, with at least two modes: dense or sparse, in memory, on disk or on Dask.
        For a stream, errors are those of :func:`~tensorly_hcs.estimate_error`.
    rank : int, sequence of int, float, "same" or None
        The shape of the core. A float is the ratio of parameters to entries, "same" is 1.0,
        and None keeps the tensor's shape. A rank above its mode's size is clipped, with a warning.
    fixed_factors : sequence of int, optional
        Modes whose factors stay as `init` gives them.
    n_iter_max : int, optional
        The most sweeps over the data after the start; by default 100. With 0, large dense data is
        read twice. That is quick and rough: on noisy data the model can lie several times further
        from the signal than a converged one.
    init : "svd", "random", TuckerTensor, (core, factors) or list of factors
        The start. "svd" takes the leading singular vectors from sketches. With missing cells,
        "random" does too.
    return_errors : bool
        Also return the relative error after each sweep, or without any, that of the start.
        Errors come from differences of norms: below 1e-7, or 1e-3 in float32, they are noise.
    svd : str or callable
        Without effect: sketches replace the SVD of the unfoldings.
    tol : float, "auto" or None
        Stop when a sweep changes the relative error by less than this. "auto" stops when little
        is left to gain; if `n_iter_max` is above TensorLy's default, its default `tol` must be met
        too. None, and numbers up to 0, run all `n_iter_max` sweeps.
    random_state : None, int, RandomState or Generator
        The same seed gives the same result.
    mask : tensor, optional
        1 where a cell is observed, and 0 where it is missing; it is broadcast to the tensor.
        What missing cells hold never matters, and errors are those on the observed ones. The
        hidden cells of a NumPy masked array are missing too.
    verbose : bool
        Show a progress bar.
    max_error : float, optional
        In place of `rank`: choose small ranks whose relative Frobenius error is at most this.
        For a stream it is the estimated error, and a bound beyond its reach is refused. With
        missing cells it is the error on the observed ones; to predict the others, keep it above
        the noise.
    callback : callable, optional
        Called with the model and its relative error, for the start and after each sweep.
        Returning True, or 1, ends the run.

    Returns
    -------
    TuckerTensor
        With orthonormal factors. With `return_errors`, a pair of it and a list of floats.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_hcs.decomposition import tucker
    >>> data = tl.random.random_tucker((30, 40, 50), (3, 4, 5), full=True, random_state=0)
    >>> model = tucker(data, (3, 4, 5), random_state=0)
    >>> bool(tl.norm(data - model.to_tensor()) < 1e-10 * tl.norm(data))
    True
    """
    options = check_options(n_iter_max, tol, callback, verbose, random_state, _LIMITS)
    if max_error is not None:
        _refuse_beside_max_error(rank, init, fixed_factors)
        data = as_data(tensor, mask)
        model, errors = fit_bounded_tucker(data, check_max_error(max_error, data), options)
    else:
        data = as_data(tensor, mask, init)
        modes = range(len(data.shape))
        fixed = mode_set(fixed_factors, len(modes), "fixed_factors")
        ranks = tucker_ranks(_with_fixed_ranks(rank, init, fixed, modes), data.shape, modes)
        model, errors = _at_ranks(data, ranks, init, fixed, options, TuckerTensor)
    return (model, errors) if return_errors else model


@or_tensorlys
def partial_tucker(
    tensor: Any,
    rank: Any,
    modes: Sequence[int] | None = None,
    n_iter_max: int | None = None,
    init: Any = "svd",
    tol: float | str | None = "auto",
    svd: str = "truncated_svd",
    random_state: RandomState = None,
    verbose: bool = False,
    mask: Any = None,
    svd_mask_repeats: int = 5,
    *,
    callback: Callable[[tuple[Tensor, list[Tensor]], float], Any] | None = None,
) -> tuple[tuple[Tensor, list[Tensor]], list[float]]:
    """Tucker decomposition of some modes, in place of TensorLy's ``partial_tucker``.

    It works as :func:`tucker` does. The core keeps the other modes at their full size.

    Parameters
    ----------
    tensor : tensor
        The data, with at least two modes: dense or sparse, in memory, on disk or on Dask.
    rank : int, sequence of int, float, "same" or None
        The core's size in each of `modes`. A float is the ratio of parameters to entries, "same"
        is 1.0, and None keeps the sizes. As in TensorLy, surplus entries are ignored.
    modes : sequence of int, optional
        The modes to decompose; by default, all.
    n_iter_max : int, optional
        The most sweeps over the data after the start; by default 100. With 0, large dense data is
        read twice. That is quick and rough: on noisy data the model can lie several times further
        from the signal than a converged one.
    init : "svd", "random", TuckerTensor, (core, factors) or list of factors
        The start. "svd" takes the leading singular vectors from sketches. With missing cells,
        "random" does too.
    tol : float, "auto" or None
        Stop when a sweep changes the relative error by less than this. "auto" stops when little
        is left to gain; if `n_iter_max` is above TensorLy's default, its default `tol` must be met
        too. None, and numbers up to 0, run all `n_iter_max` sweeps.
    svd, svd_mask_repeats
        Without effect: sketches replace the SVD of the unfoldings.
    random_state : None, int, RandomState or Generator
        The same seed gives the same result.
    verbose : bool
        Show a progress bar.
    mask : tensor, optional
        1 where a cell is observed, and 0 where it is missing; it is broadcast to the tensor.
        What missing cells hold never matters, and errors are those on the observed ones. The
        hidden cells of a NumPy masked array are missing too.
    callback : callable, optional
        Called with a pair of core and factors, and its relative error, for the start and after
        each sweep. Returning True, or 1, ends the run.

    Returns
    -------
    (core, factors) : tuple
        The factors are in the order of `modes`.
    errors : list of float
        The relative error after each sweep.
    """
    options = check_options(n_iter_max, tol, callback, verbose, random_state, _LIMITS)
    data = as_data(tensor, mask, init)
    order = len(data.shape)
    modes = range(order) if modes is None else check_modes(modes, order)
    if not modes:
        raise ValueError("modes is empty; expected at least one mode. Pass None for all.")
    if np.ndim(rank) == 1:
        rank = rank[: len(modes)]
    return _at_ranks(data, tucker_ranks(rank, data.shape, modes), init, [], options, tuple)


def _at_ranks(
    data: Data,
    ranks: Mapping[int, int],
    init: Any,
    fixed: Sequence[int],
    options: Options,
    result_type: Callable[[tuple[Tensor, list[Tensor]]], Any],
) -> tuple[Any, list[float]]:
    if fixed and isinstance(init, str):
        raise ValueError(
            f"fixed_factors is {fixed}, but init={init!r} has no factors to keep. "
            "Pass a TuckerTensor as init."
        )
    # In the gaps, nothing would contradict the errors of a random start.
    if isinstance(init, str) and init == "random" and not (data.masked or data.is_cell_list):
        generator = np.random.default_rng([options.seed, 1])
        init = [data.context.normal(generator, (data.shape[k], r)) for k, r in ranks.items()]
    given = given_tucker(init, data.shape, ranks, data.context)
    for mode in fixed:
        assert given is not None
        _check_independent(given.factors[mode], mode)
    return fit_tucker(data, ranks, given, fixed, options, result_type)


def _with_fixed_ranks(rank: Any, init: Any, fixed: Sequence[int], modes: range) -> Any:
    """TensorLy also takes the ranks of the free modes alone. The others are those of `init`."""
    lists_free_modes = isinstance(rank, list | tuple) and len(rank) == len(modes) - len(fixed)
    if not (fixed and lists_free_modes) or isinstance(init, str):
        return rank
    given, others = ranks_of(init, len(modes)), iter(rank)
    return [given[mode] if mode in fixed else next(others) for mode in modes]


def _refuse_beside_max_error(rank: Any, init: Any, fixed_factors: Any) -> None:
    given = {"rank": rank, "fixed_factors": fixed_factors}
    given["init"] = None if isinstance(init, str) and init == "svd" else init
    for name, value in given.items():
        if value is not None:
            raise ValueError(
                f"{name} is not supported with max_error, which chooses the ranks and the start "
                "itself. Drop one of them."
            )


def _check_independent(factor: Tensor, mode: int) -> None:
    values = np.linalg.svd(factor, compute_uv=False)
    if not values[-1] > tuning.ROUNDING * backend.context(factor).epsilon * values[0]:
        raise ValueError(
            f"The fixed factor of mode {mode} has dependent columns; expected independent ones. "
            "Drop the redundant columns and lower its rank."
        )
