"""``non_negative_parafac`` and ``non_negative_tucker``."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor

from ..._checks import RandomState, check_choice
from ...multilinear.models import TuckerModel
from ...sources import Source
from .._arguments import (
    check_options,
    cp_rank,
    free_cp_modes,
    given_cp,
    given_tucker,
    refuse_unsupported,
    tucker_ranks,
)
from .._cp.als import CPTask
from .._driver import Method, decompose
from .._inputs.problem import Problem, as_problem
from .._non_negative.cp import start_non_negative_cp
from .._non_negative.tucker import start_non_negative_tucker
from .._plan import Plan, make_plan
from .._tucker.solvers import padded
from .cp import as_cp_tensor


def _real_problem(tensor: Any, mask: Any, init: Any, name: str) -> Problem:
    problem = as_problem(tensor, mask, init, needs_entries=True)
    if problem.context.dtype.kind == "c":
        raise TypeError(f"The tensor is complex, but {name} needs real data. Pass abs(tensor).")
    return problem


def _compression_plan(source: Source, ranks: Mapping[int, int]) -> Plan:
    return make_plan(source, padded(source.shape, ranks))


def non_negative_parafac(
    tensor: Any,
    rank: Any,
    *,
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
    callback: Callable[[CPTensor, float], Any] | None = None,
) -> Any:
    """CP with non-negative factors, in place of TensorLy's function of this name and its HALS twin.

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
        "svd" tries an unconstrained fit and two random starts, and "random" one of the latter.
        Of a given model, the absolute values are taken in every mode that is not fixed.
    svd : str
        Only TensorLy's default is accepted.
    tol : float, "auto" or None
        Stop when a sweep changes the relative error by less than this. "auto" stops when little
        is left to gain. None and 0 run all `n_iter_max` sweeps.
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
        Of the tensor's shape: 1 where a cell is observed, 0 where it is missing. What missing
        cells hold never matters, and errors are those on the observed ones. The hidden cells of
        a NumPy masked array are missing too.
    cvg_criterion : "abs_rec_error" or "rec_error"
        TensorLy's two tests against `tol`. They agree here, since the error never rises.
    fixed_modes : sequence of int, optional
        Modes whose factors stay as `init` gives them, unless `normalize_factors` scales
        their columns. If all are fixed, the last one takes in the weights.
    callback : callable, optional
        Called with the model and its relative error, for the start and after each sweep.
        Returning True, or 1, ends the run.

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
    refuse_unsupported(svd=svd)
    check_choice(cvg_criterion, "cvg_criterion", ("abs_rec_error", "rec_error"))
    problem = _real_problem(tensor, mask, init, "non_negative_parafac")
    rank, order = cp_rank(rank, problem, init, non_negative=True), len(problem.shape)
    fixed, free = free_cp_modes(fixed_modes, order, init)
    n_iter_max = n_iter_max if len(fixed) < order else 0
    options = check_options(n_iter_max, tol, callback, verbose, random_state)
    given = given_cp(init, problem.shape, rank, free[-1], problem.context)
    for mode in fixed:
        if given is not None and given.factors[mode].min() < 0:
            raise ValueError(
                f"The fixed factor of mode {mode} has negative entries; expected none. "
                "Leave that mode free, or use parafac."
            )
    is_random = given is None and init == "random"
    task = CPTask(rank, free, start=given.factors if given else None, is_start_random=is_random)
    method = Method(
        "non_negative_parafac",
        dict.fromkeys(range(order), rank),
        partial(start_non_negative_cp, task=task),
        partial(as_cp_tensor, problem, normalize=normalize_factors, may_reorder=not given),
        _compression_plan,
        given,
        fixed,
        may_restart=not given,
    )
    model, errors = decompose(problem, method, options)
    return (model, errors) if return_errors else model


def non_negative_tucker(
    tensor: Any,
    rank: Any,
    *,
    n_iter_max: int | None = None,
    init: Any = "svd",
    tol: float | str | None = "auto",
    random_state: RandomState = None,
    verbose: bool = False,
    return_errors: bool = False,
    normalize_factors: bool = False,
    mask: Any = None,
    callback: Callable[[TuckerTensor, float], Any] | None = None,
) -> Any:
    """Tucker with a non-negative core and factors, in place of TensorLy's two such solvers.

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
    init : "svd", "random", TuckerTensor or (core, factors)
        Both names start from a non-negative CP model of the compression. Of a given model,
        the absolute values are taken.
    tol : float, "auto" or None
        Stop when a sweep changes the relative error by less than this. "auto" stops when little
        is left to gain. None and 0 run all `n_iter_max` sweeps.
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
        Of the tensor's shape: 1 where a cell is observed, 0 where it is missing. What missing
        cells hold never matters, and errors are those on the observed ones. The hidden cells of
        a NumPy masked array are missing too.
    callback : callable, optional
        Called with the model and its relative error, for the start and after each sweep.
        Returning True, or 1, ends the run.

    Returns
    -------
    TuckerTensor
        With `return_errors`, a pair of it and a list of floats.
    """
    problem = _real_problem(tensor, mask, init, "non_negative_tucker")
    ranks = tucker_ranks(rank, problem.shape, range(len(problem.shape)))
    options = check_options(n_iter_max, tol, callback, verbose, random_state)
    given = given_tucker(init, problem.shape, ranks, problem.context)
    if given is not None and given.core is None:
        raise TypeError(
            f"init has no finite core of shape {tuple(ranks.values())}. Pass (core, factors)."
        )

    def result(model: TuckerModel) -> TuckerTensor:
        return TuckerTensor(problem.deliver(model.core.copy(), dict(enumerate(model.factors))))

    start = partial(start_non_negative_tucker, ranks=list(ranks.values()), given=given)
    method = Method(
        "non_negative_tucker", ranks, start, result, _compression_plan, given, may_restart=not given
    )
    model, errors = decompose(problem, method, options)
    return (model, errors) if return_errors else model
