"""``rank_sweep``."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._checks import RandomState, check_count, is_integer, is_real
from ...backend.compiler import uncompiled
from ...backend.cpu.false_alarms import without_false_alarms
from ...multilinear.models import CPModel, TuckerModel, as_model
from ...sketching.streaming import StreamingSketch
from ...sources import Source
from ...sources.compressed import CompressedSource
from ...sources.observed import ObservedCells, stacked
from .. import _tuning as tuning
from .._arguments import Limits, Options, check_cp_fits, check_options
from .._common.convergence import relative_error
from .._cp import rank_sweep as unconstrained
from .._cp.als import CPTask
from .._cp.factors import match_score
from .._driver import reading
from .._inputs.problem import ObservedProblem, Problem, as_problem, as_real_problem
from .._non_negative import cp as constrained
from .._observed import rank_sweep as observed
from .._observed.cp import cell_needs
from .._plan import make_plan, needs_restraint, observed_plan
from .._rank_sweep import RankSweep
from .._tucker.hosvd import st_hosvd
from .._tucker.solvers import compress, padded
from .cp import as_cp_tensor
from .tucker import tucker


class _Fit(NamedTuple):
    model: CPModel
    error: float
    holdout_error: float = math.nan


@uncompiled
@without_false_alarms
def rank_sweep(
    tensor: Any,
    ranks: Iterable[int],
    *,
    n_restarts: int = 5,
    mask: Any = None,
    non_negative: bool = False,
    holdout: float | None = None,
    random_state: RandomState = None,
    verbose: bool = False,
) -> RankSweep:
    """Fit CP at several ranks, each from several starts, to help choose a rank.

    The data is compressed once, and all fits run on that core. If much is missing, they run side
    by side on one list of the observed cells. A good rank is one at which the held-out error is
    lowest, or after which the error stops falling quickly, and at which the restarts still agree.

    Parameters
    ----------
    tensor : tensor or StreamingSketch
        The data: dense or sparse, in memory, on disk or on Dask.
    ranks : iterable of int
        The numbers of components to try.
    n_restarts : int
        The number of fits at each rank.
    mask : tensor, optional
        1 where a cell is observed, and 0 where it is missing. See :doc:`models`.
    non_negative : bool
        Keep all factors non-negative.
    holdout : float, optional
        The share of the observed cells, such as 0.1, to hide from all fits and score them on.
        If the gaps are whole fibres, so are these. The observed cells must fit in memory.
    random_state : None, int, RandomState or Generator
        The same seed gives the same result.
    verbose : bool
        Show a progress bar.

    Returns
    -------
    RankSweep

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_hcs.decomposition import rank_sweep
    >>> data = tl.random.random_cp((30, 40, 50), 3, full=True, orthogonal=True, random_state=0)
    >>> sweep = rank_sweep(data, range(1, 5), random_state=0)
    >>> (sweep.errors[:, 0] < 1e-6).tolist()
    [False, False, True, True]
    """
    tried, n_restarts = _check_ranks(ranks), check_count(n_restarts, "n_restarts")
    _check_holdout(holdout)
    problem = (
        as_real_problem(tensor, mask, None, "non_negative")
        if non_negative
        else as_problem(tensor, mask)
    )
    options = check_options(0, None, None, False, random_state, Limits(0, 0))
    modes = range(len(problem.shape))
    tasks = [CPTask(rank, modes, modes if non_negative else ()) for rank in tried]
    check_cp_fits(problem, max(tried), forms_core=not isinstance(problem, ObservedProblem))
    if holdout is not None and not problem.may_have_gaps:
        problem = _with_every_cell_observed(problem, tensor)
    cells = problem.gathered(even_if_complete=holdout is not None)
    with _progress(len(tasks) * n_restarts, verbose) as advance:
        if cells is None:
            source = problem.prepare(dict.fromkeys(modes, max(tried)), (), None)
            fits = _on_a_core(problem, source, tasks, n_restarts, options, advance)
        else:
            fits = _with_gaps(cells, holdout, tasks, n_restarts, options, advance)
    fits = [sorted(restarts, key=lambda fit: fit.error) for restarts in fits]
    held_out = np.array([[fit.holdout_error for fit in restarts] for restarts in fits])
    return RankSweep(
        tried,
        np.array([[fit.error for fit in restarts] for restarts in fits]),
        np.array(list(map(_agreement, fits))),
        {r: as_cp_tensor(problem, found[0].model) for r, found in zip(tried, fits, strict=True)},
        None if holdout is None else held_out,
    )


def _on_a_core(
    problem: Problem,
    source: Source,
    tasks: Sequence[CPTask],
    count: int,
    options: Options,
    advance: Callable[[int], object],
) -> list[list[_Fit]]:
    highest = dict.fromkeys(tasks[0].free_modes, max(task.rank for task in tasks))
    plan, fits = make_plan(source, padded(source.shape, highest)), []
    family = constrained if tasks[0].non_negative else unconstrained
    with reading("rank_sweep", source, plan, options) as passes:
        compressed = compress(passes, plan.ranks)

        def scored(model: CPModel, loss: float) -> _Fit:
            error = relative_error(loss, passes.squared_norm)
            return _Fit(model, problem.error(error, partial(as_cp_tensor, problem, model)))

        for task in tasks:
            fits.append(
                [scored(*fit) for fit in family.independent_fits(passes, compressed, task, count)]
            )
            advance(count)
    return fits


def _with_gaps(
    cells: ObservedCells,
    holdout: float | None,
    tasks: Sequence[CPTask],
    count: int,
    options: Options,
    advance: Callable[[int], object],
) -> list[list[_Fit]]:
    cells.check_finite()
    parts: Sequence[ObservedCells] = [cells]
    if holdout is not None:
        (parts,) = cells.splits(float(holdout), 1, np.random.default_rng([options.seed, 1]))
    if not parts[0].n_stored:
        raise ValueError(
            "holdout leaves nothing to fit: the tensor has one observed cell or fibre; expected "
            "several. Drop holdout."
        )
    fitted, highest = parts[0], max(task.rank for task in tasks)
    ranks = dict.fromkeys(tasks[0].free_modes, highest)
    if needs_restraint(cell_needs(cells.shape, highest), fitted.survey):
        with reading("rank_sweep", fitted, observed_plan(fitted, ranks), options) as passes:
            models = observed.independent_fits(passes, tasks, count, partial(advance, 1))
    else:
        source = _compression(fitted, padded(cells.shape, ranks), options.seed)
        fits = _on_a_core(
            Problem(source, source.context.dtype), source, tasks, count, options, advance
        )
        models = [[fit.model for fit in restarts] for restarts in fits]
    scaled = [part.first_scan([])[0] for part in parts]
    return [
        [_Fit(model, *(_error(model, part) for part in scaled)) for model in restarts]
        for restarts in models
    ]


def _compression(cells: ObservedCells, ranks: dict[int, int], seed: int) -> CompressedSource:
    """A Tucker model of a tensor with few gaps, with its leading vectors first."""
    values, mask = cells.to_dense()
    model = as_model(tucker(values, list(ranks.values()), mask=mask, random_state=seed))
    model = model.moved(cells.context)
    assert isinstance(model, TuckerModel)
    unit = abs(model.core).max() or 1.0  # Squares of the core must neither overflow nor vanish.
    core, turns = st_hosvd(model.core / unit, ranks, np.random.default_rng(seed))
    bases = [factor @ turns[mode] for mode, factor in enumerate(model.factors)]
    return CompressedSource(np.ascontiguousarray(core * unit), bases, cells.context)


def _error(model: CPModel, cells: ObservedCells) -> float:
    unit = cells.scale ** (1 / len(cells.shape))
    loss = cells.cp_error(stacked([factor * unit for factor in model.factors]))
    return relative_error(loss, cells.squared_norm)


def _agreement(fits: Sequence[_Fit]) -> float:
    best, *others = (fit.model.factors for fit in fits)
    if not others or len(best) == 2:  # A matrix has no unique components.
        return math.nan
    return float(np.mean([match_score(best, other) for other in others]))


def _with_every_cell_observed(problem: Problem, tensor: Any) -> Problem:
    if problem.is_sparse or isinstance(tensor, StreamingSketch):
        raise ValueError(
            "holdout needs a list of the observed cells, and found a stream, or a sparse tensor "
            "whose zeros count too. Drop it; or if unstored cells are missing, set fill_value=nan."
        )
    return as_problem(tensor, np.ones((1,) * len(problem.shape), bool))


@contextmanager
def _progress(n_fits: int, verbose: bool) -> Iterator[Callable[[int], object]]:
    if not verbose:
        yield lambda count: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc="rank_sweep", total=n_fits, unit="fit") as bar:
        yield bar.update


def _check_holdout(holdout: Any) -> None:
    if holdout is not None and not (is_real(holdout) and 0 < holdout < 1):
        raise ValueError(
            f"holdout is {holdout!r}; expected a share above 0 and below 1. Pass 0.1, or None."
        )


def _check_ranks(ranks: Any) -> tuple[int, ...]:
    ranks = ranks.tolist() if hasattr(ranks, "tolist") else ranks
    if is_integer(ranks) or isinstance(ranks, str) or not isinstance(ranks, Iterable):
        raise TypeError(f"ranks is {ranks!r}; expected several integers. Pass range(1, 11), say.")
    listed = itertools.islice(ranks, tuning.MOST_SWEPT_RANKS + 1)
    checked = tuple(check_count(rank, "An entry of ranks") for rank in listed)
    if len(checked) > tuning.MOST_SWEPT_RANKS:
        raise ValueError(
            f"ranks has more than {tuning.MOST_SWEPT_RANKS} entries; expected a few, since each "
            "is fitted several times. Pass range(1, 11), say, or a range with a step."
        )
    if not checked or len(set(checked)) < len(checked):
        raise ValueError(f"ranks is {list(checked)}; expected distinct ranks. Name each once.")
    return checked
