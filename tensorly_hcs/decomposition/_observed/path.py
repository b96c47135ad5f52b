"""The path from a strong restraint to a mild one, and the choice of a strength on it.

Easing the restraint admits components in the order of their evidence. That makes a good start,
and gives the models of all strengths for the price of about one.
"""

import math
from collections.abc import Callable, Sequence

from ...backend import Tensor
from ...sources.observed import ObservedCells
from .. import _tuning as tuning
from .._common.linalg import Generator
from .._cp.als import CPTask
from .als import ObservedAls
from .bases import random_columns

#: Makes a descent on some cells, from given parts or else from random ones.
MakeDescent = Callable[[ObservedCells, Sequence[Tensor] | None], ObservedAls]


def maker(task: CPTask, bases: Sequence[Tensor], generator: Generator) -> MakeDescent:
    """Makes an `ObservedAls`. Only a random start needs `bases`."""
    bases = [basis[:, : task.rank] for basis in bases]

    def make(cells: ObservedCells, factors: Sequence[Tensor] | None) -> ObservedAls:
        if factors is None:
            unit = (cells.squared_norm / cells.share / task.rank**2) ** (0.5 / len(bases))
            factors = [random_columns(basis, task.rank, generator) * unit for basis in bases]
            factors = [task.updates()[mode].allowed(f) for mode, f in enumerate(factors)]
        return ObservedAls(cells, task, factors, bases)

    return make


def annealed(make: MakeDescent, cells: ObservedCells, generator: Generator) -> ObservedAls:
    """A descent that has come down to `MILD_STRENGTH` from a random start."""
    descent = make(cells, None)
    for strength in tuning.ANNEALING:
        descent.move_to(strength, generator)
    descent.challenge(generator)
    descent.settle_at(tuning.MILD_STRENGTH)
    return descent


def validated(make: MakeDescent, cells: ObservedCells, generator: Generator) -> ObservedAls:
    """A descent on all `cells`, from the model and at the strength that held-out ones favour."""
    budget = tuning.VALIDATED_FIBRE_CELLS if cells.survey.fibre_modes() else tuning.VALIDATED_CELLS
    count = min(tuning.MOST_FOLDS, max(1, budget // cells.n_stored))
    folds = cells.splits(
        max(tuning.VALIDATION_SHARE, count / tuning.MOST_FOLDS**2), count, generator
    )
    folds = [(fitted, held) for fitted, held in folds if fitted.squared_norm and held.n_stored]
    if not folds:
        return annealed(make, cells, generator)
    strength, starts = _best_strength(make, folds, generator)
    del folds  # They take as much memory as the cells that are sorted next.
    rivals = [make(cells, start) for start in starts]
    for rival in rivals:
        rival.settle_at(strength)
    return min(rivals, key=lambda rival: rival.loss)


def _best_strength(
    make: MakeDescent, folds: Sequence[tuple[ObservedCells, ObservedCells]], generator: Generator
) -> tuple[float, list[list[Tensor]]]:
    """Ease the restraint until the held-out error stops falling. Also returns each fold's model."""
    runs = [(make(fitted, None), held) for fitted, held in folds]

    def error_at(strength: float) -> float:
        for descent, _ in runs:
            descent.move_to(strength, generator)
            if strength == tuning.CHALLENGE_STRENGTH:
                descent.challenge(generator)
        return sum(descent.error_on(held) for descent, held in runs)

    least, since_gain = math.inf, 0
    for strength in tuning.STRENGTHS:
        error = error_at(strength)
        if error <= least * (1 + tuning.VALIDATION_GAIN):  # Of two as good, the milder.
            chosen, models = strength, [descent.parts for descent, _ in runs]
        since_gain = 0 if error < least * (1 - tuning.VALIDATION_GAIN) else since_gain + 1
        least = min(least, error)
        # At high strengths the error can stand still until the next component is admitted.
        if since_gain >= 2 and strength <= tuning.MILD_STRENGTH:
            break
    # The path cannot begin higher: there a random start collapses to one component for good.
    if chosen == tuning.STRENGTHS[0]:
        for (descent, _), model in zip(runs, models, strict=True):
            descent.restart_from(model)
        while (error := error_at(2 * chosen)) < least * (1 - tuning.VALIDATION_GAIN):
            least, chosen, models = error, 2 * chosen, [descent.parts for descent, _ in runs]
    return chosen, models
