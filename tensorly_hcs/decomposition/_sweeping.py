"""A rank sweep: the fits of each rank and of the halves, and what they suggest."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..backend import Tensor
from ..sources import Source
from ..sources.observed import ObservedCells
from . import _tuning as tuning
from ._cp.factors import match_score
from ._cp.fit import as_cp_tensor
from ._cp.task import CPTask
from ._data import Data
from ._generalized.cells import listed_cells
from ._generalized.losses import LOSSES
from ._generalized.restarts import fits_by_loss
from ._iterate import Options
from ._rank_sweep import RankSweep
from ._restarts import Fit, Progress, fits_of_cells, fits_on_a_core
from ._validation.ranks import is_interpretable, predicts_best, split_half_scores
from ._validation.residuals import core_fits


class SweepRequest(NamedTuple):
    """The checked arguments of a sweep, with one task for each rank."""

    tasks: Sequence[CPTask]
    holdout: float | None
    split_half: int | None
    options: Options
    progress: Progress

    def split_half_scores(self, source: Source, fit: Callable[[Any], list[list[Fit]]]) -> Tensor:
        """NaN, unless the halves are asked for."""
        ranks = [task.rank for task in self.tasks]
        if self.split_half is None:
            return np.full(len(ranks), math.nan)
        return split_half_scores(source, self.split_half, ranks, fit, self.options.seed)


def sweep_by_least_squares(data: Data, request: SweepRequest) -> RankSweep:
    """Fit on one compression, or on the observed cells, and suggest a rank to interpret."""
    tasks, holdout, split_half, options, progress = request

    def fits_of_half(half: Source) -> list[list[Fit]]:
        if isinstance(half, ObservedCells):
            return fits_of_cells(half, None, tasks, options, progress)
        return fits_on_a_core(Data.of(half, half.context.dtype), tasks, options, progress)[0]

    data = data.surveyed() if holdout is None else data
    if data.masked or data.is_cell_list:
        data = spanned = Data.of(data.cells(), data.results.dtype)
        fits, halved = fits_of_cells(data.source, holdout, tasks, options, progress), data.source
    else:
        ranks = dict.fromkeys(tasks[0].blocks, max(task.rank for task in tasks))
        is_free = tasks[0].is_unconstrained
        data = data.prepared(ranks, needs_entries=not is_free or split_half is not None)
        fits, compressed = fits_on_a_core(data, tasks, options, progress)
        # Unconstrained factors lie within the compression, which so gives their exact cores.
        spanned = replace(data, source=compressed) if is_free else data
        is_copied = data.is_sparse or data.source.n_stored <= tuning.PROJECTION_ENTRIES
        halved = data.source if is_copied else compressed
    fits, halves = _best_first(fits), request.split_half_scores(halved, fits_of_half)
    # The core consistency depends on how a component's size is shared between its factors.
    best = zip(tasks, (restarts[0].model for restarts in fits), strict=True)
    cores = core_fits(spanned, [replace(m, factors=task.balanced(m.factors)) for task, m in best])
    sweep, check = _as_sweep(data, request, fits, halves), partial(is_interpretable, data)
    passed = itertools.compress(sweep.ranks, map(check, fits, cores, halves))
    consistency = np.array([core.consistency for core in cores])
    return replace(sweep, core_consistency=consistency, suggested_rank=max(passed, default=None))


def sweep_by_loss(data: Data, request: SweepRequest, name: str) -> RankSweep:
    """Fit under the loss of this name, and suggest the rank that predicts best."""
    loss, seed = LOSSES[name], request.options.seed
    share = float(request.holdout or tuning.HELD_OUT)
    listed = listed_cells(data, loss, name)
    fit = partial(
        fits_by_loss, tasks=request.tasks, loss=loss, seed=seed, progress=request.progress
    )

    def fits_of_half(half: ObservedCells) -> list[list[Fit]]:
        return fit(*[listed._replace(cells=half)] * 2)

    fits = _best_first(fit(*listed.split(loss, share, np.random.default_rng([seed, 1]))))
    halves = request.split_half_scores(listed.cells, fits_of_half)
    sweep = _as_sweep(data, request._replace(holdout=share), fits, halves)
    is_best = predicts_best(np.array([restarts[0].holdout_error for restarts in fits]), halves)
    return replace(
        sweep, suggested_rank=min(itertools.compress(sweep.ranks, is_best), default=None)
    )


def _best_first(fits: Sequence[Sequence[Fit]]) -> list[list[Fit]]:
    return [sorted(restarts, key=lambda fit: fit.error) for restarts in fits]


def _as_sweep(
    data: Data, request: SweepRequest, fits: list[list[Fit]], halves: Tensor
) -> RankSweep:
    held_out = np.array([[fit.holdout_error for fit in restarts] for restarts in fits])
    pairs = zip(request.tasks, fits, strict=True)
    return RankSweep(
        tuple(task.rank for task in request.tasks),
        np.array([[fit.error for fit in restarts] for restarts in fits]),
        np.array(list(map(_agreement, fits))),
        {task.rank: as_cp_tensor(data, task, restarts[0].model) for task, restarts in pairs},
        None if request.holdout is None else held_out,
        split_half=None if request.split_half is None else halves,
    )


def _agreement(fits: Sequence[Fit]) -> float:
    best, *others = (fit.model.factors for fit in fits)
    if not others or len(best) == 2:  # A matrix has no unique components.
        return math.nan
    return float(np.mean([match_score(best, other) for other in others]))
