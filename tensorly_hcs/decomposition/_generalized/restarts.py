"""The independent fits of a rank sweep, under another loss than the squared error."""

from collections.abc import Sequence

from ...backend.cpu.threads import blas_at_rest, run_each
from .. import _tuning as tuning
from .._convergence import relative_error
from .._cp.task import CPTask
from .._descent import Run
from .._iterate import unscaled
from .._restarts import Fit, Progress
from .cells import Listed
from .descent import LossDescent, strictest
from .fit import model_of
from .losses import Loss


def fits_by_loss(
    fitted: Listed,
    scored: Listed,
    tasks: Sequence[CPTask],
    loss: Loss,
    seed: int,
    progress: Progress,
) -> list[list[Fit]]:
    """For each task, one fit from each of its starts, with its error on the `scored` cells too.

    The highest rank fixes any parameter of the loss, so that the errors can be compared.
    """
    shared, scale = None, fitted.cells.scale

    def fits(task: CPTask) -> list[Fit]:
        nonlocal shared
        descent = fitted.descent(task, loss)
        starts = descent.tamed().starts(task.n_init or 1, seed)
        descents, runs = zip(*run_each(descent.settled, starts), strict=True)
        shared = shared or strictest(descents).loss.scaled(1 / scale)
        judge = fitted.descent(task, shared) if loss.is_adaptive else descent
        scorer = scored.descent(task, shared)

        def finish(run: Run) -> Fit:
            run = judge.measured(run.parts)
            run = judge.advance(run, tuning.RACE_SWEEPS, patience=tuning.PROBE_SWEEPS)
            model = model_of(fitted, run.parts)
            errors = _error(judge, run), _error(scorer, scorer.measured(model.factors))
            progress(1)
            return Fit(unscaled(model, scale), *errors)

        return run_each(finish, runs)

    with blas_at_rest():
        by_rank = {task.rank: fits(task) for task in sorted(tasks, key=lambda task: -task.rank)}
    return [by_rank[task.rank] for task in tasks]


def _error(descent: LossDescent, run: Run) -> float:
    return relative_error(run.error, descent.test.squared_norm)
