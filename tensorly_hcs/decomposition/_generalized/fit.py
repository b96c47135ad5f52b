"""CP under any loss: list the cells, race the starts, and refine the winner."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from tensorly.cp_tensor import CPTensor

from ...backend import Tensor
from ...backend.cpu.false_alarms import without_false_alarms
from ...multilinear.models import CPModel
from .. import _tuning as tuning
from .._cp.cells import with_mean_rows
from .._cp.fit import as_cp_tensor
from .._cp.task import CPTask
from .._data import Data
from .._descent import Run, descent_sweeps
from .._iterate import History, Options, Sweeps, finished, reading, run
from .._plan import make_plan
from .cells import Listed
from .descent import LossDescent
from .losses import Loss


@without_false_alarms
def fit_generalized(
    data: Data, listed: Listed, task: CPTask, loss: Loss, options: Options, normalize: bool
) -> tuple[CPTensor, History]:
    """The model that `task` asks for, and the root of its relative deviance after each sweep."""
    plan = make_plan(listed.cells, dict.fromkeys(task.blocks, task.rank))
    options = replace(options, default_limit=tuning.RACE_SWEEPS)
    with reading("generalized_parafac", listed.cells, plan, options) as passes:
        sweeps = _sweeps(listed, listed.descent(task, loss), options)
        return run(sweeps, passes, options, partial(as_cp_tensor, data, task, normalize=normalize))


def _sweeps(listed: Listed, descent: LossDescent, options: Options) -> Sweeps:
    task, cells = descent.task, descent.cells
    if not descent.test.squared_norm:
        zeros = [np.zeros((size, task.rank)) for size in cells.shape]
        yield from finished(CPModel.of_factors(descent.allowed(zeros)), 0.0, 0.0)
        return
    if task.start is None:
        best = _searched(descent, options.seed)
    else:
        best = Run(descent.allowed([f * cells.scale ** (1 / len(task.start)) for f in task.start]))
    if descent.loss.is_adaptive and (task.start is None or options.n_iter_max != 0):
        descent, best = descent.settled(best)
    else:
        descent = descent.adapted(best)
        best = descent.measured(best.parts)
    # Strong momentum can carry a run over a rise, on top of which a few sweeps gain nothing.
    as_model, gain, patience = partial(model_of, listed), tuning.SWEEP_GAIN, tuning.PROBE_SWEEPS
    yield from descent_sweeps(descent, best, as_model, lambda _: descent, gain, patience=patience)


def _searched(descent: LossDescent, seed: int) -> Run:
    """The best of the task's starts. By default there are as many as the cells make cheap."""
    affordable = min(tuning.LOSS_STARTS, tuning.SMALL_ENTRIES // (descent.cells.n_stored or 1))
    count, tamed = descent.task.n_init or max(descent.loss.n_init, affordable), descent.tamed()
    starts = tamed.starts(count, seed)
    return tamed.winner(starts) if count > 1 else starts[0]


def model_of(listed: Listed, parts: Sequence[Tensor]) -> CPModel:
    """The model, with a guess at each slice that has no observed cell."""
    if not listed.has_zeros:
        parts = [with_mean_rows(part, listed.cells, mode) for mode, part in enumerate(parts)]
    return CPModel.of_factors(parts)
