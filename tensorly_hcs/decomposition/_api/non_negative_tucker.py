"""``non_negative_tucker`` and ``non_negative_tucker_hals``, which share one solver."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from tensorly.tucker_tensor import TuckerTensor

from ..._checks import RandomState, check_choice
from ...multilinear.models import TuckerModel
from .._arguments import (
    Limits,
    Options,
    check_fixed_modes,
    check_options,
    check_weight,
    given_tucker,
    sparsity_weights,
    tucker_ranks,
)
from .._common.penalty import Penalty
from .._driver import Method, decompose
from .._handover import or_tensorlys
from .._inputs.problem import Problem, as_real_problem
from .._non_negative.cp import compression_plan
from .._non_negative.tucker import (
    NonNegativeTuckerTask,
    start_non_negative_tucker,
    with_unit_columns,
)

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
    problem = as_real_problem(tensor, mask, init, "non_negative_tucker")
    modes = range(len(problem.shape))
    task = NonNegativeTuckerTask(list(tucker_ranks(rank, problem.shape, modes).values()))
    model, errors = _fit(problem, task, init, modes, options)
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
        The same for the core. Give every free part a coefficient: a part without takes over the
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
    problem = as_real_problem(tensor, mask, init, "non_negative_tucker_hals")
    order = len(problem.shape)
    ranks = list(tucker_ranks(rank, problem.shape, range(order)).values())
    fixed = check_fixed_modes(fixed_modes, order, init)
    free = set(range(order)) - set(fixed)
    weights = sparsity_weights(sparsity_coefficients, order, free)
    if weight := check_weight(core_sparsity_coefficient, "core_sparsity_coefficient"):
        weights[order] = 2 * weight
    task = NonNegativeTuckerTask(ranks, Penalty(weights, 1), fixed=fixed)
    unit_modes = range(order) if normalize_factors else () if weights else free
    model, errors = _fit(problem, task, init, unit_modes, options)
    return (model, errors) if return_errors else model


def _fit(
    problem: Problem,
    task: NonNegativeTuckerTask,
    init: Any,
    unit_modes: Collection[int],
    options: Options,
) -> tuple[TuckerTensor, list[float]]:
    ranks = dict(enumerate(task.ranks))
    given = given_tucker(init, problem.shape, ranks, problem.context)

    def result(model: TuckerModel) -> TuckerTensor:
        model = with_unit_columns(model, unit_modes)
        return TuckerTensor(problem.deliver(model.core.copy(), dict(enumerate(model.factors))))

    start = partial(start_non_negative_tucker, task=replace(task, start=given))
    # A core as large as the tensor fits the observed cells from any start.
    may_restart = not given and tuple(task.ranks) != problem.shape
    method = Method(
        "non_negative_tucker",
        ranks,
        start,
        result,
        compression_plan,
        given,
        task.fixed,
        may_restart,
    )
    return decompose(problem, method, options)
