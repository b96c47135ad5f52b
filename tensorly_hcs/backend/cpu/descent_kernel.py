"""The loop that the kernels for whole runs of CP share: `Descent.advance`, around their sweep.

Every matrix has one column per component. All lie below one another in `work`, and are named by
their first row. The present, the previous and the trial factors come first.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .portable import ROW_UNIT
from .registers import get, inlined, put, routine
from .simd_vectors import multiply_add


@routine
def fill(work: Any, first: int, count: int, value: Any) -> None:
    """Set `count` rows to one value."""
    for row in range(np.uint64(first), np.uint64(first + count)):
        for column in range(np.uint64(work.shape[1])):
            work[row, column] = value


@routine
def mix(work: Any, out: int, count: int, first: int, weight: Any, second: int) -> None:
    """``out = first + weight * (first - second)``. A weight of zero makes it a copy."""
    for row in range(count):
        for column in range(0, work.shape[1], ROW_UNIT):
            line = get(work, first + row, column)
            change = multiply_add(-1.0, get(work, second + row, column), line)
            put(work, out + row, column, multiply_add(weight, change, line))


def descent_loop(sweep: Callable[..., Any]) -> Callable[..., None]:
    """The loop around ``sweep(problem, work, last_error, squared_norm)``.

    A sweep updates the trial factors. It returns their squared error, their loss, and how much
    squared error a unit of the loss is worth.
    """

    def loop(problem: Any, count: int, settings: Any, work: Any, progress: Any) -> None:
        last_sweep, patience, first_extrapolated = settings[0], settings[1], settings[2]
        squared_norm, resolution = settings[3], settings[4]
        of_error, of_explained = settings[5], settings[6]
        growth, shrinkage = settings[7], settings[8]
        error, loss, momentum = progress[0], progress[1], progress[2]
        n_sweeps, stalls = progress[3], progress[4]
        present, previous, trial, nought = np.int64(0), count, 2 * count, np.float64(0)
        while n_sweeps < last_sweep and stalls < patience:
            weight = momentum if n_sweeps >= first_extrapolated and error > resolution else nought
            while True:
                mix(work, trial, count, present, weight, previous)
                new_error, new_loss, worth = sweep(problem, work, error, squared_norm)
                n_sweeps += 1
                if weight == 0 or new_loss < loss:
                    break
                weight, momentum = nought, momentum / shrinkage
            momentum = min(1.0, momentum * growth) if weight else momentum
            mix(work, previous, count, present, nought, present)
            mix(work, present, count, trial, nought, trial)
            error, fall, loss = new_error, (loss - new_loss) * worth, new_loss
            negligible = min(of_error * abs(error), of_explained * abs(squared_norm - error))
            stalls = stalls + 1 if fall <= negligible + resolution or error <= resolution else 0
        progress[0], progress[1], progress[2] = error, loss, momentum
        progress[3], progress[4] = n_sweeps, stalls

    return inlined(loop)
