"""``tucker`` and ``partial_tucker``."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from tensorly.tucker_tensor import TuckerTensor

from .. import backend
from .._checks import RandomState, check_choice, check_modes, draw_seed
from ..backend import Tensor
from ..backend.base import along
from ..sources.dense import multiply_modes
from ._arguments import given_factors, refuse_unsupported, tucker_ranks
from ._hooi import TuckerFit
from ._linalg import adjoint
from ._plan import make_plan
from ._problem import Problem, as_problem
from ._reader import Bases
from ._streamed import StreamedTuckerFit
from ._sweeps import Sweeps


def tucker(
    tensor: Any,
    rank: Any = None,
    *,
    fixed_factors: Sequence[int] | None = None,
    n_iter_max: int | None = None,
    init: Any = "svd",
    return_errors: bool = False,
    svd: str = "truncated_svd",
    tol: float | str | None = "auto",
    random_state: RandomState = None,
    mask: Any = None,
    verbose: bool = False,
    callback: Callable[[TuckerTensor, float], Any] | None = None,
) -> Any:
    """Tucker decomposition, in place of :func:`tensorly.decomposition.tucker`.

    One pass of hashing finds approximate factors. Each further pass compresses the data
    with some of them, and exact orthogonal iteration on that small tensor improves all.

    Parameters
    ----------
    tensor : tensor or StreamingSketch
        The data, with at least two modes: dense or sparse, in memory, on disk or on Dask.
        For a stream, errors are those of :func:`~tensorly_hcs.estimate_error`.
    rank : int, sequence of int, float, "same" or None
        The shape of the core. A float is the ratio of parameters to entries, "same" is
        1.0, and None keeps the tensor's shape. A rank above its mode's size is clipped,
        with a warning.
    fixed_factors : sequence of int, optional
        Modes whose factors stay as `init` gives them.
    n_iter_max : int, optional
        The most refinement sweeps over the data. With 0, the data is read twice: for the
        sketch and for one projection. The default is 100; for data on disk or on Dask, unless
        `tol` or `init` is given, it is 1 here and 2 in :func:`parafac`.
    init : "svd", "random", TuckerTensor, (core, factors) or list of factors
        The start. "svd" takes the leading singular vectors from sketches.
    return_errors : bool
        Also return the relative error after each sweep, or without any, that of the start.
        Errors come from differences of norms: below 1e-7, or 1e-3 in float32, they are noise.
    svd, mask
        Only TensorLy's defaults are accepted.
    tol : float, "auto" or None
        Stop when a sweep changes the relative error by less than this. "auto" stops when a
        sweep removes a negligible share of it. None and 0 run all `n_iter_max` sweeps.
    random_state : None, int, RandomState or Generator
        The same seed gives the same result.
    verbose : bool
        Show a progress bar.
    callback : callable, optional
        Called with the model and its relative error, for the start and after each sweep.
        Returning True ends the run.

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
    refuse_unsupported(svd=svd, mask=mask)
    problem = as_problem(tensor)
    modes = range(len(problem.shape))
    fixed = [] if fixed_factors is None else check_modes(fixed_factors, len(modes), "fixed_factors")
    if (
        fixed
        and isinstance(rank, list | tuple)
        and len(rank) == len(modes) - len(fixed)
        and not isinstance(init, str)
    ):
        # TensorLy also takes the ranks of the free modes alone.
        factors, others = init if isinstance(init, list) else init[1], iter(rank)
        rank = [factors[mode].shape[1] if mode in fixed else next(others) for mode in modes]
    ranks = tucker_ranks(rank, problem.shape, modes)
    sweeps = Sweeps(n_iter_max, tol, callback, verbose)
    model, errors = _decompose(problem, ranks, init, fixed, sweeps, random_state, TuckerTensor)
    return (model, errors) if return_errors else model


def partial_tucker(
    tensor: Any,
    rank: Any,
    modes: Sequence[int] | None = None,
    *,
    n_iter_max: int | None = None,
    init: Any = "svd",
    tol: float | str | None = "auto",
    svd: str = "truncated_svd",
    random_state: RandomState = None,
    verbose: bool = False,
    mask: Any = None,
    svd_mask_repeats: int = 5,
    callback: Callable[[tuple[Tensor, list[Tensor]], float], Any] | None = None,
) -> tuple[tuple[Tensor, list[Tensor]], list[float]]:
    """Tucker decomposition of some modes, in place of TensorLy's ``partial_tucker``.

    Parameters
    ----------
    tensor : tensor
        The data.
    rank : int, sequence of int, float, "same" or None
        As in :func:`tucker`, with one entry for each of `modes`.
    modes : sequence of int, optional
        The modes to decompose; by default, all.
    n_iter_max, init, tol, svd, random_state, verbose, mask, callback
        As in :func:`tucker`. The callback's model is a pair of core and factors.
    svd_mask_repeats : int
        Only TensorLy's default is accepted.

    Returns
    -------
    (core, factors) : tuple
        The factors are in the order of `modes`.
    errors : list of float
        The relative error after each sweep.
    """
    refuse_unsupported(svd=svd, mask=mask, svd_mask_repeats=svd_mask_repeats)
    problem = as_problem(tensor)
    order = len(problem.shape)
    modes = range(order) if modes is None else check_modes(modes, order)
    if not modes:
        raise ValueError("modes is empty; expected at least one mode. Pass None for all.")
    ranks = tucker_ranks(rank, problem.shape, modes)
    sweeps = Sweeps(n_iter_max, tol, callback, verbose)
    return _decompose(problem, ranks, init, [], sweeps, random_state, tuple)


def _starting_factors(
    init: Any, problem: Problem, ranks: Mapping[int, int], seed: int
) -> Bases | None:
    shapes = [(problem.shape[mode], rank) for mode, rank in ranks.items()]
    if isinstance(init, str):
        check_choice(init, "init", ("svd", "random"))
        if init == "svd":
            return None
        generator = np.random.default_rng([seed, 1])
        factors = [problem.placement.normal(generator, shape) for shape in shapes]
    elif isinstance(init, TuckerTensor) or (
        isinstance(init, tuple | list) and len(init) == 2 and isinstance(init[1], list | tuple)
    ):
        factors = given_factors(init[1], shapes, problem.placement)
    elif isinstance(init, list):
        factors = given_factors(init, shapes, problem.placement)
    else:
        raise TypeError(
            f"init is a {type(init).__name__}. "
            "Pass 'svd', 'random', a TuckerTensor, a (core, factors) tuple or a list of factors."
        )
    return dict(zip(ranks, factors, strict=True))


def _decompose(
    problem: Problem,
    ranks: Mapping[int, int],
    init: Any,
    fixed: Sequence[int],
    sweeps: Sweeps,
    random_state: RandomState,
    result_type: Callable[[tuple[Tensor, list[Tensor]]], Any],
) -> tuple[Any, list[float]]:
    if fixed and isinstance(init, str):
        raise ValueError(
            f"fixed_factors is {fixed}, but init={init!r} has no factors to keep. "
            "Pass a TuckerTensor as init."
        )
    seed = draw_seed(random_state)
    given = _starting_factors(init, problem, ranks, seed) or {}
    source = problem.source(ranks, fixed, bool(given))
    start = {
        mode: backend.api(factor).qr(problem.lower(factor, mode))[0]
        for mode, factor in given.items()
    }
    # A fixed factor need not be orthonormal: the core makes up for the difference.
    corrections = {mode: _coordinates(given[mode], start[mode], mode) for mode in fixed}

    def result() -> Any:
        core, factors = _with_tensorlys_signs(fit.core, fit.factors, fit.reader.source.scale)
        core = multiply_modes(core, {mode: corrections[mode] @ factors[mode] for mode in fixed})
        factors |= {mode: given[mode] * 1 for mode in fixed}
        return result_type(
            (
                backend.move(core, source.results),
                [source.deliver(problem.lift(factors[mode], mode)) for mode in ranks],
            )
        )

    with sweeps.reading("tucker", source, make_plan(source, ranks), seed) as reader:
        solver = StreamedTuckerFit if reader.plan.is_streamed else TuckerFit
        fit: TuckerFit | StreamedTuckerFit = solver(reader, ranks, start or None, fixed)
        errors = sweeps.run(fit, problem, result, slow_sweeps=None if given else 1)
    return result(), errors


def _with_tensorlys_signs(core: Tensor, factors: Bases, scale: float) -> tuple[Tensor, Bases]:
    """The model of the unscaled data, with the largest entry of each column positive."""
    place, signed, correction = backend.place(core), {}, 1 / scale
    for mode, factor in factors.items():
        rows = place.backend.tl.argmax(abs(factor), axis=0)
        peaks = factor[rows, place.indices(np.arange(factor.shape[1]))]
        phases = peaks / abs(peaks)
        signed[mode] = factor / phases
        correction = correction * along(phases, mode, len(core.shape))
    return core * correction, signed


def _coordinates(factor: Tensor, basis: Tensor, mode: int) -> Tensor:
    """The matrix that takes a vector in the span of `basis` to its coefficients in `factor`."""
    tl = backend.api(factor)
    values = tl.svd(factor, full_matrices=False)[1]
    if not float(values[-1]) > 100 * backend.place(factor).epsilon * float(values[0]):
        raise ValueError(
            f"The fixed factor of mode {mode} has dependent columns; expected independent ones. "
            "Drop the redundant columns and lower its rank."
        )
    return tl.solve(adjoint(basis) @ factor, adjoint(basis))
