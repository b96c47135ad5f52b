"""``parafac``."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor

from .._checks import RandomState, check_choice, check_modes, draw_seed
from ..backend import Tensor
from ._als import normalise
from ._arguments import cp_rank, given_factors, given_tensor, refuse_unsupported
from ._cp_fit import CPFit
from ._plan import make_plan
from ._problem import Problem, as_problem
from ._sweeps import Sweeps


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
    n_iter_max, tol, random_state, verbose, return_errors, callback
        As in :func:`tucker`.
    init : "svd", "random", CPTensor or (weights, factors)
        The start. "svd" searches the compressed tensor, first from its singular vectors.
    normalize_factors : bool
        Return unit columns and their sizes as weights. Otherwise the weights are ones.
    cvg_criterion : "abs_rec_error" or "rec_error"
        TensorLy's two tests against `tol`. They agree here, since the error never rises.
    fixed_modes : sequence of int, optional
        Modes whose factors stay as `init` gives them.
    linesearch : bool
        Extrapolate along the last step, where that lowers the error.
    svd, orthogonalise, sparsity, l2_reg, mask, svd_mask_repeats
        Only TensorLy's defaults are accepted.

    Returns
    -------
    CPTensor
        With `return_errors`, a pair of it and a list of floats.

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
        mask=mask,
        svd_mask_repeats=svd_mask_repeats,
    )
    check_choice(cvg_criterion, "cvg_criterion", ("abs_rec_error", "rec_error"))
    problem = as_problem(tensor)
    rank, order = cp_rank(rank, problem.shape), len(problem.shape)
    fixed = [] if fixed_modes is None else check_modes(fixed_modes, order, "fixed_modes")
    if fixed and isinstance(init, str):
        raise ValueError(
            f"fixed_modes is {fixed}, but init={init!r} has no factors to keep. "
            "Pass a CPTensor as init."
        )
    free = [mode for mode in range(order) if mode not in fixed]
    sweeps = Sweeps(n_iter_max if free else 0, tol, callback, verbose)
    seed = draw_seed(random_state)
    # With every mode fixed, one still has to carry the weights.
    free = free or [order - 1]
    start = _starting_factors(init, problem, rank, free[-1], seed)
    ranks = dict.fromkeys(range(order), rank)
    source = problem.source(ranks, fixed, start is not None)
    start = start and [problem.lower(factor, mode) for mode, factor in enumerate(start)]
    plan = make_plan(source, ranks, use_views=not fixed)

    def result() -> CPTensor:
        place = source.placement
        factors = fit.model()
        weights = place.tensor(np.ones(rank))
        if normalize_factors:
            weights, factors = normalise(factors)
        return CPTensor(
            (
                source.deliver(place.tensor(weights)),
                [source.deliver(problem.lift(factor, mode)) for mode, factor in enumerate(factors)],
            )
        )

    with sweeps.reading("parafac", source, plan, seed) as reader:
        fit = CPFit(reader, rank, start, free, bool(linesearch), isinstance(init, str))
        errors = sweeps.run(fit, problem, result, slow_sweeps=None if start else 2)
    return (result(), errors) if return_errors else result()


def _starting_factors(
    init: Any, problem: Problem, rank: int, weighted_mode: int, seed: int
) -> list[Tensor] | None:
    place, shapes = problem.placement, [(size, rank) for size in problem.shape]
    if isinstance(init, str):
        check_choice(init, "init", ("svd", "random"))
        if init == "svd":
            return None
        generator = np.random.default_rng([seed, 1])
        return [place.normal(generator, shape) for shape in shapes]
    if not isinstance(init, CPTensor | tuple | list) or len(init) != 2:
        raise TypeError(
            f"init is a {type(init).__name__} that is no CP model. "
            "Pass 'svd', 'random', a CPTensor or a (weights, factors) pair."
        )
    weights, factors = init[0], given_factors(init[1], shapes, place)
    if weights is not None:
        weights = given_tensor(weights, "The weight vector of init", (rank,), place)
        factors[weighted_mode] = factors[weighted_mode] * weights
    return factors
