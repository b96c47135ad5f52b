"""The first CP model: compress to a small core, and search there."""

import math
from collections.abc import Mapping

from ..backend import Tensor
from ..sources.dense import DenseSource
from ._als import Als, balance
from ._hooi import truncate
from ._linalg import squared_norm
from ._reader import Bases, Reader

# What the interpreter costs per mode and sweep, in multiply-adds.
_OVERHEAD = 400_000
# The search may cost as much as this many sweeps on the data.
_BUDGET_SWEEPS = 120
_MAX_SWEEPS = 300
_MAX_STARTS = 10
# A random start runs only until it slows down, unless it turns out to be the best.
_TRIAL_GAIN, _FINAL_GAIN = 1e-4, 1e-5
# Errors this close count as the same minimum.
_SAME = 2e-3


def search_core(
    reader: Reader, tensor: Tensor, rank: int, widths: Mapping[int, int], extrapolate: bool
) -> tuple[list[Tensor], Bases, float]:
    """Fit CP to a compression of `tensor`. Returns its factors, the bases and the squared error."""
    core, bases = truncate(tensor, widths, reader.generator)
    place, total = reader.source.placement, reader.squared_norm
    source = DenseSource(place.backend.pack(core, place.dtype))
    # No model within these bases does better than their leading corner, or not by much.
    bound = total - squared_norm(core[(slice(rank),) * len(core.shape)])

    def cost(shape: tuple[int, ...]) -> int:
        return len(shape) * (math.prod(shape) * rank + _OVERHEAD)

    budget = _BUDGET_SWEEPS * cost(reader.plan.shape) // cost(source.shape)
    runs: list[Als] = []
    while len(runs) < _MAX_STARTS:
        factors = [place.normal(reader.generator, (size, rank)) for size in source.shape]
        if not runs:
            # The core's axes are singular vectors, so this is TensorLy's SVD start.
            factors = [
                place.backend.tl.concatenate(
                    [place.eye(size, min(size, rank)), factor[:, size:]], axis=1
                )
                for size, factor in zip(source.shape, factors, strict=True)
            ]
        run = Als(source, reader.yardstick, factors, extrapolate=extrapolate)
        run.run(min(budget, _MAX_SWEEPS), _TRIAL_GAIN if runs else _FINAL_GAIN, patience=3)
        runs.append(run)
        budget -= run.n_sweeps
        losses = sorted(run.loss for run in runs)
        margin = 2 * _SAME * losses[0] + reader.yardstick.resolution
        # Slow convergence marks a landscape with many minima, and asks for more evidence.
        needed = 2 if runs[0].n_sweeps < 16 else 3
        confirmed = len(runs) >= needed and losses[needed - 1] - losses[0] <= margin
        if losses[0] - bound <= margin or confirmed or budget < run.n_sweeps // 2:
            break
    best = min(runs, key=lambda run: run.loss)
    if best is not runs[0]:
        best.run(best.n_sweeps + min(_MAX_SWEEPS, max(budget, best.n_sweeps // 2)), _FINAL_GAIN, 3)
    return (
        balance([bases[mode] @ factor for mode, factor in enumerate(best.factors)]),
        bases,
        best.loss,
    )
