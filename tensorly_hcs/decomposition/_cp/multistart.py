"""The search among the local minima of CP."""

import math
from collections.abc import Callable, Sequence

from ...backend import Tensor
from .. import _tuning as tuning
from .._common.linalg import Generator
from .als import Als


def search(
    solver: Callable[[Sequence[Tensor]], Als],
    starts: Sequence[Sequence[Tensor]],
    effort: tuning.Effort,
    generator: Generator,
    *,
    random_start: Callable[[], list[Tensor]] | None = None,
    floor: float = 0.0,
    budget: float = math.inf,
) -> Als:
    """Race the starts, and then challenge the leader until it has proved itself.

    A challenger is the leader with its weakest component restarted or, by turns with that, a
    `random_start`. The search ends early if random starts find the leader's minimum again, if
    its loss reaches `floor`, or if all runs together have used up the `budget` of sweeps.
    """

    def advance(run: Als, n_sweeps: float, gain: float) -> Als:
        nonlocal budget
        done = run.n_sweeps
        run.run(done + int(max(n_sweeps, 1)), gain, tuning.PATIENCE)
        budget -= run.n_sweeps - done
        return run

    def beats(loss: float, other: float) -> bool:
        return other - loss > best.convergence.negligible(loss, tuning.SAME_MINIMUM)

    runs = [advance(solver(start), effort.race, tuning.TRIAL_GAIN) for start in starts]
    first = best = min(runs, key=lambda run: run.loss)
    advance(first, min(budget, effort.final), tuning.FINAL_GAIN)
    confirmations = 1 if first.n_sweeps < tuning.QUICK_SWEEPS else 2
    agreements = failures = 0
    is_random = False
    while (
        beats(floor, best.loss)
        and budget > first.n_sweeps // 2
        and failures < effort.failures
        and agreements < confirmations
    ):
        start = random_start() if random_start and is_random else best.without_weakest(generator)
        challenger = advance(solver(start), min(budget, effort.trial), tuning.TRIAL_GAIN)
        if beats(challenger.loss, best.loss):
            agreements, is_random = 0, False
        else:
            agreements += is_random and not beats(best.loss, challenger.loss)
            failures, is_random = failures + 1, random_start is not None and not is_random
        best = min(best, challenger, key=lambda run: run.loss)
    if best is not first:
        advance(best, min(effort.final, max(budget, best.n_sweeps // 2)), tuning.FINAL_GAIN)
    return best
