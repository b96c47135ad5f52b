"""``non_negative_parafac`` and ``non_negative_tucker``."""

from collections.abc import Callable, Sequence
from typing import Any

from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor

from .._checks import RandomState, check_choice, draw_seed
from ..backend.cpu.false_alarms import without_false_alarms
from ..multilinear.models import Model
from ._arguments import (
    cp_rank,
    free_cp_modes,
    given_cp,
    given_tucker,
    refuse_unsupported,
    tucker_ranks,
)
from ._compress import padded
from ._cp import as_cp_tensor
from ._non_negative_cp import NonNegativeCPFit
from ._non_negative_tucker import NonNegativeTuckerFit
from ._plan import make_plan
from ._problem import Problem, as_problem
from ._sweeps import Sweeps


def _real_problem(tensor: Any, mask: Any, init: Any, name: str) -> Problem:
    problem = as_problem(tensor, mask, init, needs_entries=True)
    if problem.context.dtype.kind == "c":
        raise TypeError(f"The tensor is complex, but {name} needs real data. Pass abs(tensor).")
    return problem


@without_false_alarms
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
    tensor, rank, svd, tol, random_state, verbose, normalize_factors, return_errors, mask
        As in :func:`parafac`.
    cvg_criterion, fixed_modes, callback
        As in :func:`parafac`.
    n_iter_max : int, optional
        The most sweeps on the data, after four passes for the start. A sweep takes one pass
        per mode of data on disk or on Dask, where the default is 2; in memory it is 100.
    init : "svd", "random", CPTensor or (weights, factors)
        "svd" tries an unconstrained fit and two random starts, and "random" one of the latter.
        Of a given model, the absolute values are taken in every mode that is not fixed.

    Returns
    -------
    CPTensor
        With `return_errors`, a pair of it and a list of floats.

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
    sweeps = Sweeps(n_iter_max if len(fixed) < order else 0, tol, callback, verbose)
    start = given_cp(init, problem.shape, rank, free[-1], problem.context)
    for mode in fixed:
        if start is not None and float(start.factors[mode].min()) < 0:
            raise ValueError(
                f"The fixed factor of mode {mode} has negative entries; expected none. "
                "Leave that mode free, or use parafac."
            )
    source = problem.source(dict.fromkeys(range(order), rank), fixed, start)
    widths, is_thorough = padded(source.shape, [rank] * order), start is None and init == "svd"
    with sweeps.reading(
        "non_negative_parafac", source, make_plan(source, widths), draw_seed(random_state)
    ) as reader:
        fit = problem.begin(
            reader,
            lambda on: NonNegativeCPFit(on, rank, widths, start, free, is_thorough),
            not start,
        )
        model, errors = sweeps.run(
            fit,
            problem,
            lambda found: as_cp_tensor(found, problem, source, normalize_factors, not start),
            slow_sweeps=None if start else 2,
        )
    return (model, errors) if return_errors else model


@without_false_alarms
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

    It works as :func:`non_negative_parafac` does, and solves for the core by ADMM.

    Parameters
    ----------
    tensor, rank, tol, random_state, verbose, return_errors, mask, callback
        As in :func:`tucker`.
    n_iter_max : int, optional
        As in :func:`non_negative_parafac`.
    init : "svd", "random", TuckerTensor or (core, factors)
        Both names start from a non-negative CP model of the compression. Of a given model,
        the absolute values are taken.
    normalize_factors : bool
        Without effect: the columns of the factors always have unit length, or are zero.

    Returns
    -------
    TuckerTensor
        With `return_errors`, a pair of it and a list of floats.
    """
    problem = _real_problem(tensor, mask, init, "non_negative_tucker")
    ranks = tucker_ranks(rank, problem.shape, range(len(problem.shape)))
    sweeps = Sweeps(n_iter_max, tol, callback, verbose)
    start = given_tucker(init, problem.shape, ranks, problem.context)
    if start is not None and start.centre is None:
        raise TypeError(
            f"init has no finite core of shape {tuple(ranks.values())}. Pass (core, factors)."
        )
    source = problem.source(ranks, (), start)
    sizes = list(ranks.values())
    widths = padded(source.shape, sizes)

    def finish(found: Model) -> TuckerTensor:
        return TuckerTensor(
            problem.deliver(source, found.centre * 1, dict(enumerate(found.factors)))
        )

    with sweeps.reading(
        "non_negative_tucker", source, make_plan(source, widths), draw_seed(random_state)
    ) as reader:
        fit = problem.begin(
            reader, lambda on: NonNegativeTuckerFit(on, sizes, widths, start), not start
        )
        model, errors = sweeps.run(fit, problem, finish, slow_sweeps=None if start else 2)
    return (model, errors) if return_errors else model
