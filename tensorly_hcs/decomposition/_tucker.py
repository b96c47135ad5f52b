"""``tucker`` and ``partial_tucker``."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from tensorly.tucker_tensor import TuckerTensor

from .. import backend
from .._checks import RandomState, check_modes, draw_seed
from ..backend import Tensor
from ..backend.base import along
from ..backend.cpu.false_alarms import without_false_alarms
from ..multilinear.models import Model
from ..multilinear.products import multiply_modes
from ._arguments import given_tucker, ranks_of, refuse_unsupported, tucker_ranks
from ._compress import begin_tucker
from ._linalg import adjoint, peak_phases
from ._max_error import BoundedFit, check_max_error, first_ranks
from ._plan import make_plan
from ._problem import Problem, StreamProblem, as_problem
from ._reader import Bases
from ._sweeps import Sweeps
from ._truncation import shrink_recovered


@without_false_alarms
def tucker(
    tensor: Any,
    rank: Any = None,
    *,
    max_error: float | None = None,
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
    max_error : float, optional
        In place of `rank`: choose small ranks whose relative Frobenius error is at most this.
        For a stream it is the estimated error, and a bound beyond its reach is refused.
    fixed_factors : sequence of int, optional
        Modes whose factors stay as `init` gives them.
    n_iter_max : int, optional
        The most refinement sweeps over the data; by default 100. With 0, complete data is read
        twice, for the sketch and for one projection. That is quick and rough: on noisy data the
        model can lie several times further from the signal than a converged one.
    init : "svd", "random", TuckerTensor, (core, factors) or list of factors
        The start. "svd" takes the leading singular vectors from sketches.
    return_errors : bool
        Also return the relative error after each sweep, or without any, that of the start.
        Errors come from differences of norms: below 1e-7, or 1e-3 in float32, they are noise.
    svd : str
        Only TensorLy's default is accepted.
    tol : float, "auto" or None
        Stop when a sweep changes the relative error by less than this. "auto" stops when little
        is left to gain, both in that error and in the distance to the signal below the noise.
        None and 0 run all `n_iter_max` sweeps.
    random_state : None, int, RandomState or Generator
        The same seed gives the same result.
    mask : tensor, optional
        Of the tensor's shape: 1 or True where a cell is observed, 0 where it is missing. What
        missing cells hold never matters, and errors are those on the observed ones. The hidden
        cells of a NumPy masked array are missing too.
    verbose : bool
        Show a progress bar.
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
    refuse_unsupported(svd=svd)
    sweeps = Sweeps(n_iter_max, tol, callback, verbose)
    if max_error is not None:
        _refuse_beside_max_error(rank, init, fixed_factors)
        problem = as_problem(tensor, mask, refuse_mask_for="max_error")
        bound = check_max_error(max_error, problem)
        model, errors = _decompose_within(problem, bound, sweeps, draw_seed(random_state))
        return (model, errors) if return_errors else model
    problem = as_problem(tensor, mask, init)
    modes = range(len(problem.shape))
    fixed = [] if fixed_factors is None else check_modes(fixed_factors, len(modes), "fixed_factors")
    if (
        fixed
        and isinstance(rank, list | tuple)
        and len(rank) == len(modes) - len(fixed)
        and not isinstance(init, str)
    ):
        # TensorLy also takes the ranks of the free modes alone.
        given, others = ranks_of(init, len(modes)), iter(rank)
        rank = [given[mode] if mode in fixed else next(others) for mode in modes]
    ranks = tucker_ranks(rank, problem.shape, modes)
    model, errors = _decompose(problem, ranks, init, fixed, sweeps, random_state, TuckerTensor)
    return (model, errors) if return_errors else model


@without_false_alarms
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
    refuse_unsupported(svd=svd, svd_mask_repeats=svd_mask_repeats)
    problem = as_problem(tensor, mask, init)
    order = len(problem.shape)
    modes = range(order) if modes is None else check_modes(modes, order)
    if not modes:
        raise ValueError("modes is empty; expected at least one mode. Pass None for all.")
    ranks = tucker_ranks(rank, problem.shape, modes)
    sweeps = Sweeps(n_iter_max, tol, callback, verbose)
    return _decompose(problem, ranks, init, [], sweeps, random_state, tuple)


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
    seed, context, shape = draw_seed(random_state), problem.context, problem.shape
    given = given_tucker(init, shape, ranks, context)
    if given is None and init == "random":
        generator = np.random.default_rng([seed, 1])
        factors = [context.normal(generator, (shape[mode], rank)) for mode, rank in ranks.items()]
        given = given_tucker(factors, shape, ranks, context)
    source = problem.source(ranks, fixed, given)
    kept = {mode: given.factors[mode] for mode in ranks} if given else {}
    start = {mode: np.linalg.qr(problem.lower(kept[mode], mode))[0] for mode in kept}
    # A fixed factor need not be orthonormal: the core makes up for the difference.
    corrections = {mode: _coordinates(kept[mode], start[mode], mode) for mode in fixed}

    def finish(model: Model) -> Any:
        core, factors = _with_tensorlys_signs(model)
        core = multiply_modes(core, {mode: corrections[mode] @ factors[mode] for mode in fixed})
        factors |= {mode: kept[mode] * 1 for mode in fixed}
        return result_type(problem.deliver(source, core, {k: factors[k] for k in ranks}))

    with sweeps.reading("tucker", source, make_plan(source, ranks), seed) as reader:
        fit = problem.begin(
            reader, lambda on: begin_tucker(on, ranks, start or None, fixed), not given
        )
        return sweeps.run(fit, problem, finish, slow_sweeps=None)


def _refuse_beside_max_error(rank: Any, init: Any, fixed_factors: Any) -> None:
    given = {"rank": rank, "fixed_factors": fixed_factors}
    given["init"] = None if isinstance(init, str) and init == "svd" else init
    for name, value in given.items():
        if value is not None:
            raise ValueError(
                f"{name} is not supported with max_error, which chooses the ranks and the start "
                "itself. Drop one of them."
            )


def _decompose_within(
    problem: Problem, bound: float, sweeps: Sweeps, seed: int
) -> tuple[TuckerTensor, list[float]]:
    def finish(model: Model) -> TuckerTensor:
        return TuckerTensor(problem.deliver(source, *_with_tensorlys_signs(model)))

    source = problem.source(dict.fromkeys(range(len(problem.shape)), 1), (), None)
    if isinstance(problem, StreamProblem):
        model, error = shrink_recovered(
            source.to_tensor(), problem.shape, bound, lambda m: problem.error(0, partial(finish, m))
        )
        if sweeps.callback is not None:
            sweeps.tell(finish(model), error)
        return finish(model), [error]
    ranks = first_ranks(source, bound)
    while True:
        # The generous model's last vectors fit noise, which is not worth converging on.
        plan = replace(make_plan(source, ranks), view_sweeps=1)
        with sweeps.reading("tucker", source, plan, seed) as reader:
            fit = BoundedFit(reader, ranks, bound, problem)
            if (wider := fit.wider_ranks()) is None:
                return sweeps.run(fit, problem, finish, slow_sweeps=1)
        ranks = wider
        del fit  # Its core may be large.


def _with_tensorlys_signs(model: Model) -> tuple[Tensor, Bases]:
    """The core and the factors, with the largest entry of each column positive."""
    core, signed = model.centre * 1, {}
    for mode, factor in enumerate(model.factors):
        if factor is None:
            continue
        phases = peak_phases(factor)
        signed[mode] = factor / phases
        core *= along(phases, mode, len(core.shape))
    return core, signed


def _coordinates(factor: Tensor, basis: Tensor, mode: int) -> Tensor:
    """The matrix that takes a vector in the span of `basis` to its coefficients in `factor`."""
    values = np.linalg.svd(factor, compute_uv=False)
    if not float(values[-1]) > 100 * backend.context(factor).epsilon * float(values[0]):
        raise ValueError(
            f"The fixed factor of mode {mode} has dependent columns; expected independent ones. "
            "Drop the redundant columns and lower its rank."
        )
    return np.linalg.solve(adjoint(basis) @ factor, adjoint(basis))
