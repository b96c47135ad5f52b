"""``parafac``."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from tensorly.cp_tensor import CPTensor

from ..._checks import RandomState, check_choice
from ...multilinear.models import CPModel
from ...sources import Source
from .._arguments import (
    Limits,
    check_options,
    check_weight,
    cp_rank,
    free_cp_modes,
    given_cp,
    refuse_sparsity,
)
from .._common.passes import Passes
from .._common.penalty import Penalty
from .._common.solver import Solver
from .._cp.als import CPTask
from .._cp.factors import in_standard_form, normalise, random_factors
from .._cp.matrix import start_matrix_cp
from .._cp.solvers import start_cp
from .._driver import Method, decompose
from .._handover import or_tensorlys
from .._inputs.problem import Problem, as_problem
from .._observed.cp import on_cells
from .._plan import Plan, make_plan

_LIMITS = Limits(n_iter_max=100, tol=1e-8)


@or_tensorlys
def parafac(
    tensor: Any,
    rank: Any,
    n_iter_max: int | None = None,
    init: Any = "svd",
    svd: str = "truncated_svd",
    normalize_factors: bool = False,
    orthogonalise: bool | int = False,
    tol: float | str | None = "auto",
    random_state: RandomState = None,
    verbose: bool | int = False,
    return_errors: bool = False,
    sparsity: float | None = None,
    l2_reg: float | None = None,
    mask: Any = None,
    cvg_criterion: str = "abs_rec_error",
    fixed_modes: Sequence[int] | None = None,
    svd_mask_repeats: int = 5,
    linesearch: bool = True,
    callback: Callable[[CPTensor, float], Any] | None = None,
) -> Any:
    r"""CP decomposition, in place of :func:`tensorly.decomposition.parafac`.

    It minimises :math:`\|X - \sum_r a_r^{(1)} \circ \cdots \circ a_r^{(N)}\|` by alternating least
    squares (ALS). The data is compressed to a small Tucker core, where many sweeps and several
    starts cost little. The best model found there is then refined on the data.

    Parameters
    ----------
    tensor : tensor or StreamingSketch
        The data, with at least two modes: dense or sparse, in memory, on disk or on Dask.
        For a stream, errors are those of :func:`~tensorly_hcs.estimate_error`.
    rank : int, float or "same"
        The number of components. A float is the ratio of parameters to entries; "same" is 1.0.
    n_iter_max : int, optional
        The most sweeps over the data after the start; by default 100. With 0, large dense data is
        read twice. That is quick and rough: on noisy data the model can lie several times further
        from the signal than a converged one.
    init : "svd", "random", CPTensor or (weights, factors)
        The start. "svd" searches the compressed tensor, first from its singular vectors and
        from an algebraic solution. A component that contributes nothing is restarted.
    svd, svd_mask_repeats
        Without effect: sketches replace the SVD of the unfoldings.
    normalize_factors : bool
        Return unit columns and their sizes as weights. Otherwise the weights are ones.
    orthogonalise : bool or int
        Make the factors orthonormal before each of the first ``orthogonalise + 1`` sweeps from a
        start, which parts its components. The result need not be orthogonal.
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
    sparsity : float or int, optional
        The share or number of cells in a sparse part that is returned beside the model.
        TensorLy's solver does that work, so the tensor must be dense and in memory.
    l2_reg : float, optional
        A ridge term: this times the squared norms of the free factors is added to the squared
        error. It keeps components from growing and cancelling. Reported errors leave it out.
        By default there is none, unless cells are missing: then one is chosen from the data.
    mask : tensor, optional
        1 where a cell is observed, and 0 where it is missing; it is broadcast to the tensor.
        What missing cells hold never matters, and errors are those on the observed ones. The
        hidden cells of a NumPy masked array are missing too.
    cvg_criterion : "abs_rec_error" or "rec_error"
        TensorLy's two tests against `tol`. They agree here, since the error never rises.
    fixed_modes : sequence of int, optional
        Modes whose factors stay as `init` gives them, unless `normalize_factors` scales
        their columns. If all are fixed, the last one takes in the weights. One free factor of
        `init` may have another length than its mode, so that a model can meet new samples.
    linesearch : bool
        Extrapolate along the last step, where that lowers the error.
    callback : callable, optional
        Called with the model and its relative error, for the start and after each sweep.
        Returning True, or 1, ends the run.

    Returns
    -------
    CPTensor
        Unless `init` is a model, the largest component comes first, and in all modes but the
        first, the largest entry of each column is positive. With `return_errors`, a pair of it
        and a list of floats.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_hcs.decomposition import parafac
    >>> data = tl.random.random_cp((30, 40, 50), 3, full=True, random_state=0)
    >>> model = parafac(data, 3, random_state=0)
    >>> bool(tl.norm(data - model.to_tensor()) < 1e-6 * tl.norm(data))
    True
    """
    refuse_sparsity(sparsity)
    check_choice(cvg_criterion, "cvg_criterion", ("abs_rec_error", "rec_error"))
    problem = as_problem(tensor, mask, init)
    rank, order = cp_rank(rank, problem, init), len(problem.shape)
    fixed, free = free_cp_modes(fixed_modes, order, init)
    n_iter_max = n_iter_max if len(fixed) < order else 0
    options = check_options(n_iter_max, tol, callback, verbose, random_state, _LIMITS)
    given = given_cp(init, problem.shape, rank, free, problem.context)
    is_random = given is None and init == "random"
    is_default, ridge = given is None and not is_random, check_weight(l2_reg, "l2_reg")
    is_svd = is_default and order == 2 and not ridge
    task = CPTask(
        rank,
        free,
        penalty=Penalty(dict.fromkeys(free if ridge else (), ridge), 2),
        is_restrained=l2_reg is None,
        extrapolate=bool(linesearch),
        orthogonal_sweeps=_orthogonal_sweeps(orthogonalise, options.n_iter_max),
        is_start_random=is_random,
    )

    def start(passes: Passes) -> Solver:
        if is_svd:
            return start_matrix_cp(passes, rank)
        factors = (
            [problem.lower(f, mode) for mode, f in enumerate(given.factors)] if given else None
        )
        if is_random:
            factors = random_factors(passes.context, passes.plan.shape, rank, passes.seed)
        return start_cp(passes, replace(task, start=factors))

    def plan(source: Source, ranks: Mapping[int, int]) -> Plan:
        if is_svd:
            ranks = dict.fromkeys(ranks, min(rank, *source.shape))
        return make_plan(source, ranks, may_project=not fixed, may_enlarge=is_svd)

    result = partial(as_cp_tensor, problem, normalize=normalize_factors, may_reorder=not given)
    ranks = dict.fromkeys(range(order), rank)
    cells = on_cells(replace(task, start=given.factors if given else None), problem.shape)
    method = Method("parafac", ranks, start, result, plan, given, fixed, is_default, cells)
    model, errors = decompose(problem, method, options)
    return (model, errors) if return_errors else model


def _orthogonal_sweeps(orthogonalise: Any, n_iter_max: int | None) -> int:
    """As in TensorLy, True is 1, and a true value that is no integer means all sweeps."""
    limit = _LIMITS.n_iter_max if n_iter_max is None else n_iter_max
    if not orthogonalise:
        return 0
    return min(orthogonalise + 1, limit) if isinstance(orthogonalise, int) else limit


def as_cp_tensor(
    problem: Problem,
    model: CPModel,
    normalize: bool = False,
    may_reorder: bool = True,
    signed_mode: int = 0,
) -> CPTensor:
    """A model of the source, as the user's result. A given start keeps its order and signs."""
    factors = in_standard_form(model.factors, signed_mode) if may_reorder else model.factors
    weights, factors = normalise(factors) if normalize else (model.weights.copy(), factors)
    return CPTensor(problem.deliver(weights, dict(enumerate(factors))))
