"""The update of one factor of a Poisson CP model, from the nonzero counts alone."""

from typing import Any

import numpy as np

from .cell_kernels import BATCH, design_rows
from .jit import CellTable, Indices, Matrix, OutMatrix, Vector, kernel
from .portable import LEAST_STEP, POISSON_PASSES
from .registers import inlined


@inlined
def _gather(
    indices: Any, stack: Any, row: Any, start: int, size: int, design: Any, shares: Any
) -> None:
    """Each component's share of each cell's rate, for which single precision has the range."""
    for first in range(0, size, BATCH):
        count = min(BATCH, size - first)
        design_rows(design, stack, indices, start + first, count)
        for slot in range(np.uint64(count)):
            rate = 0.0
            for k in range(np.uint64(len(row))):
                rate += design[slot, k] * row[k]
            inverse = 1 / rate
            for k in range(np.uint64(len(row))):
                shares[k, np.uint64(first) + slot] = design[slot, k] * row[k] * inverse


@kernel()
def fit_rates(
    starts: Indices, indices: CellTable, counts: Vector, stack: Matrix, exposures: Matrix,
    floors: Vector, is_cautious: bool, factor: OutMatrix, first: int, last: int,
) -> None:  # fmt: skip
    """Raise the likelihood of a range of rows, by Newton steps on one entry at a time.

    The cells are laid out as for `fit_rows`. An entry's *exposure* is its design summed over all
    observed cells; there is one row of them for all, or one for each. If it `is_cautious`, all
    entries take a multiplicative step instead.
    """
    rank, one, most = factor.shape[1], np.float32(1), 0
    for row in range(first, last):
        most = max(most, starts[row + 1] - starts[row])
    design, shares = np.zeros((BATCH, stack.shape[1])), np.empty((rank, most), np.float32)
    rates, events, old = np.empty(most, np.float32), np.empty(most, np.float32), np.empty(rank)
    for row in range(first, last):
        start, size = starts[row], starts[row + 1] - starts[row]
        old[:] = factor[row]
        _gather(indices, stack, old, start, size, design, shares)
        for cell in range(np.uint64(size)):
            rates[cell], events[cell] = one, counts[np.uint64(start) + cell]
        for turn in range(rank if is_cautious else POISSON_PASSES * rank):
            k = turn % rank
            own, slope, curvature = shares[k], np.float32(0), np.float32(0)
            for cell in range(np.uint64(size)):
                share = own[cell] / rates[cell]
                slope += events[cell] * share
                curvature += events[cell] * share * share
            # In units of the entry's old value.
            now, cost = factor[row, k] / old[k], exposures[min(row, len(exposures) - 1), k] * old[k]
            if not cost > 0:
                continue
            if is_cautious or not curvature > 0:
                new = now * slope / cost
            else:
                new = max(
                    now + (slope - cost) / curvature * max(1.0, slope / cost), LEAST_STEP * now
                )
            factor[row, k] = max(new * old[k], floors[k])
            change = np.float32(factor[row, k] / old[k] - now)
            for cell in range(np.uint64(0 if is_cautious or change == 0 else size)):
                rates[cell] += change * own[cell]
