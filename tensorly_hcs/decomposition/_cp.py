"""``parafac``."""

from collections.abc import Callable, Sequence
from typing import Any

from tensorly.cp_tensor import CPTensor

from .._checks import RandomState, check_choice, draw_seed
from ..backend.cpu.false_alarms import without_false_alarms
from ..multilinear.models import Model
from ..sources import Source
from ._arguments import cp_rank, free_cp_modes, given_cp, refuse_unsupported
from ._cp_factors import in_standard_form, normalise, random_factors
from ._cp_fit import CPFit, MatrixCPFit
from ._fit import Fit
from ._plan import make_plan
from ._problem import Problem, as_problem
from ._reader import Reader
from ._sweeps import Sweeps


@without_false_alarms
def parafac(
    tensor: Any,
    rank: Any,
    *,
    n_iter_max: int | None = None,
    init: Any = "svd",
    svd: str = "truncated_svd",
    normalize_factors: bool = False,
    orthogonalise: bool = False,
    tol: float | str | None = "auto",
    random_state: RandomState = None,
    verbose: bool | int = False,
    return_errors: bool = False,
    sparsity: float | None = None,
    l2_reg: float = 0,
    mask: Any = None,
    cvg_criterion: str = "abs_rec_error",
    fixed_modes: Sequence[int] | None = None,
    svd_mask_repeats: int = 5,
    linesearch: bool = True,
    callback: Callable[[CPTensor, float], Any] | None = None,
) -> Any:
    """CP decomposition, in place of :func:`tensorly.decomposition.parafac`.

    The data is compressed to a small Tucker core, where many sweeps and several starts
    cost little. The best model found there is then refined on the data.

    Parameters
    ----------
    tensor : tensor or StreamingSketch
        As in :func:`tucker`.
    rank : int, float or "same"
        The number of components. A float is the ratio of parameters to entries, and "same"
        is 1.0.
    n_iter_max, tol, random_state, verbose, return_errors, mask, callback
        As in :func:`tucker`.
    init : "svd", "random", CPTensor or (weights, factors)
        The start. "svd" searches the compressed tensor, first from its singular vectors and
        from an algebraic solution. A component that contributes nothing is restarted.
    normalize_factors : bool
        Return unit columns and their sizes as weights. Otherwise the weights are ones.
    cvg_criterion : "abs_rec_error" or "rec_error"
        TensorLy's two tests against `tol`. They agree here, since the error never rises.
    fixed_modes : sequence of int, optional
        Modes whose factors stay as `init` gives them, unless `normalize_factors` scales
        their columns. If all are fixed, the last one takes in the weights.
    linesearch : bool
        Extrapolate along the last step, where that lowers the error.
    svd, orthogonalise, sparsity, l2_reg, svd_mask_repeats
        Only TensorLy's defaults are accepted.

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
    refuse_unsupported(
        svd=svd,
        orthogonalise=orthogonalise,
        sparsity=sparsity,
        l2_reg=l2_reg,
        svd_mask_repeats=svd_mask_repeats,
    )
    check_choice(cvg_criterion, "cvg_criterion", ("abs_rec_error", "rec_error"))
    problem = as_problem(tensor, mask, init)
    rank, order = cp_rank(rank, problem, init), len(problem.shape)
    fixed, free = free_cp_modes(fixed_modes, order, init)
    sweeps = Sweeps(n_iter_max if len(fixed) < order else 0, tol, callback, verbose)
    seed, context = draw_seed(random_state), problem.context
    given = given_cp(init, problem.shape, rank, free[-1], context)
    ranks = dict.fromkeys(range(order), rank)
    source = problem.source(ranks, fixed, given)
    start = [problem.lower(f, mode) for mode, f in enumerate(given.factors)] if given else None
    if given is None and init == "random":
        start = random_factors(context, source.shape, rank, seed)
    is_matrix = order == 2 and start is None
    if is_matrix:
        ranks = dict.fromkeys(ranks, min(rank, *source.shape))

    def make_fit(reader: Reader) -> Fit:
        if is_matrix:
            return MatrixCPFit(reader, rank)
        return CPFit(reader, rank, start, free, bool(linesearch), isinstance(init, str))

    plan = make_plan(source, ranks, use_views=not fixed)
    with sweeps.reading("parafac", source, plan, seed) as reader:
        model, errors = sweeps.run(
            problem.begin(reader, make_fit, start is None),
            problem,
            lambda found: as_cp_tensor(found, problem, source, normalize_factors, not given),
            slow_sweeps=None,
        )
    return (model, errors) if return_errors else model


def as_cp_tensor(
    model: Model,
    problem: Problem,
    source: Source,
    normalize_factors: bool = False,
    may_reorder: bool = True,
) -> CPTensor:
    """A model of the source, as the user's result. A given start keeps its order and signs."""
    factors = in_standard_form(model.factors) if may_reorder else model.factors
    weights, factors = normalise(factors) if normalize_factors else (model.centre * 1, factors)
    return CPTensor(problem.deliver(source, weights, dict(enumerate(factors))))
