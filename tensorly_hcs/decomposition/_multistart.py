"""The search among the local minima of CP."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..backend import Tensor
from ._als import Als
from ._linalg import Generator

# A challenger runs only until it slows down, unless it turns out to be the best.
_TRIAL_GAIN, _FINAL_GAIN = 1e-4, 1e-5
# Errors this close count as the same minimum.
_SAME = 2e-3
_PATIENCE = 3
# A leader that converged within so many sweeps met an easy landscape.
_QUICK_SWEEPS = 16


@dataclass(frozen=True)
class Effort:
    """How hard a search tries, in sweeps of ALS."""

    #: For each start, before the leader is chosen.
    race: int
    #: The most for a challenger.
    trial: int
    #: The most for the leader.
    final: int
    #: The search ends when so many challengers have lost.
    failures: int
    #: For all runs together.
    budget: float = math.inf


def search(
    solver: Callable[[Sequence[Tensor]], Als],
    starts: Sequence[Sequence[Tensor]],
    effort: Effort,
    generator: Generator,
    *,
    random_start: Callable[[], list[Tensor]] | None = None,
    floor: float = 0.0,
) -> Als:
    """Race the starts, and then challenge the leader until it has proved itself.

    A challenger is the leader with its weakest component restarted or, by turns with that, a
    `random_start`. The search ends early if random starts find the leader's minimum again, or if
    its loss reaches `floor`.
    """
    budget = effort.budget

    def advance(run: Als, n_sweeps: float, gain: float) -> Als:
        nonlocal budget
        done = run.n_sweeps
        run.run(done + int(max(n_sweeps, 1)), gain, _PATIENCE)
        budget -= run.n_sweeps - done
        return run

    def beats(loss: float, other: float) -> bool:
        return other - loss > best.yardstick.margin(loss, _SAME) + best.yardstick.resolution

    runs = [advance(solver(start), effort.race, _TRIAL_GAIN) for start in starts]
    first = best = min(runs, key=lambda run: run.loss)
    advance(first, min(budget, effort.final), _FINAL_GAIN)
    confirmations = 1 if first.n_sweeps < _QUICK_SWEEPS else 2
    agreements = failures = 0
    is_random = False
    while (
        beats(floor, best.loss)
        and budget > first.n_sweeps // 2
        and failures < effort.failures
        and agreements < confirmations
    ):
        start = random_start() if random_start and is_random else best.without_weakest(generator)
        challenger = advance(solver(start), min(budget, effort.trial), _TRIAL_GAIN)
        if beats(challenger.loss, best.loss):
            agreements, is_random = 0, False
        else:
            agreements += is_random and not beats(best.loss, challenger.loss)
            failures, is_random = failures + 1, random_start is not None and not is_random
        best = min(best, challenger, key=lambda run: run.loss)
    if best is not first:
        advance(best, min(effort.final, max(budget, best.n_sweeps // 2)), _FINAL_GAIN)
    return best
