"""The first CP model: compress to a small core, and search there."""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from operator import mul

from ..backend import Tensor
from ..sources import Source
from ..sources.dense import DenseSource
from ._als import Als, balance, gram, normalise
from ._hooi import leading_corner, truncate
from ._linalg import squared_norm
from ._reader import Bases, Reader

# What the interpreter costs per mode and sweep, in multiply-adds.
_OVERHEAD = 400_000
# The search may cost as much as this many sweeps on the data.
_BUDGET_SWEEPS = 120
_MAX_SWEEPS = 300
_MAX_FAILURES = 17
# A further start runs only until it slows down, unless it turns out to be the best.
_TRIAL_GAIN, _FINAL_GAIN = 1e-4, 1e-5
# Errors this close count as the same minimum.
_SAME = 2e-3


def search_core(
    reader: Reader,
    tensor: Tensor,
    rank: int,
    widths: Mapping[int, int],
    extrapolate: bool,
    effort: float = 1.0,
) -> tuple[list[Tensor], Bases, float]:
    """Fit CP to a compression of `tensor`. Returns its factors, the bases and the squared error."""
    core, bases = truncate(tensor, widths, reader.generator, is_rough=reader.is_sketch_enough)
    place, total = reader.source.placement, reader.squared_norm
    source = DenseSource(place.backend.pack(core, place.dtype))
    kept = squared_norm(core)
    # No model within these bases does better than their leading corner, or not by much.
    corner = leading_corner(core, dict.fromkeys(widths, rank))
    bound = (total - squared_norm(corner)) * (
        1 + _noise_share(reader.plan.shape, corner.shape, rank)
    )

    def cost(shape: tuple[int, ...]) -> int:
        return len(shape) * (math.prod(shape) * rank + _OVERHEAD)

    budget = int(effort * _BUDGET_SWEEPS * cost(reader.plan.shape)) // cost(source.shape)

    def run_from(factors: list[Tensor], gain: float) -> Als:
        nonlocal budget
        run = Als(source, reader.yardstick, factors, extrapolate=extrapolate)
        run.run(min(max(budget, 1), _MAX_SWEEPS), gain, patience=3)
        run.remeasure(kept)
        budget -= run.n_sweeps
        return run

    def beats(loss: float, other: float) -> bool:
        return other - loss > 2 * _SAME * loss + reader.yardstick.resolution

    def random_factors() -> list[Tensor]:
        return [place.normal(reader.generator, (size, rank)) for size in source.shape]

    # The core's axes are singular vectors, so this is TensorLy's SVD start.
    join = place.backend.tl.concatenate
    first = best = run_from(
        [
            join([place.eye(len(f), min(len(f), rank)), f[:, len(f) :]], axis=1)
            for f in random_factors()
        ],
        _FINAL_GAIN,
    )
    # Slow convergence marks a landscape with many minima, and asks for more evidence.
    agreements_needed, failures, mending = 1 if first.n_sweeps < 16 else 2, 0, rank > 1
    agreements = 0
    while (
        beats(bound, best.loss)
        and budget > first.n_sweeps // 2
        and failures < _MAX_FAILURES
        and agreements < agreements_needed
    ):
        run = run_from(
            mend(reader, source, best.factors) if mending else random_factors(), _TRIAL_GAIN
        )
        if beats(run.loss, best.loss):
            agreements, mending = 0, rank > 1
        else:
            agreements += not mending and not beats(best.loss, run.loss)
            failures, mending = failures + 1, rank > 1 and not mending
        best = min(best, run, key=lambda item: item.loss)
    if best is not first:
        best.run(best.n_sweeps + min(_MAX_SWEEPS, max(budget, best.n_sweeps // 2)), _FINAL_GAIN, 3)
    return (
        balance([bases[mode] @ factor for mode, factor in enumerate(best.factors)]),
        bases,
        best.loss,
    )


def _noise_share(shape: Sequence[int], core: Sequence[int], rank: int) -> float:
    """By what share the further parameters of a Tucker core lower the loss on noise alone."""
    tucker = math.prod(core) + sum((n - r) * r for n, r in zip(shape, core, strict=True))
    further = tucker - rank * (sum(shape) - len(shape) + 1)
    return min(0.02, 2 * max(0, further) / max(1, math.prod(shape) - tucker))


def mend(
    reader: Reader, source: Source, factors: Sequence[Tensor], non_negative: bool = False
) -> list[Tensor]:
    """Swap the component that the others could best stand in for with one from the residual.

    The commonest false minimum fits one true component twice, and misses another.
    """
    place, (weights, units) = source.placement, normalise(factors)
    identity = place.eye(len(weights))
    overlap = reduce(mul, map(gram, units)) + place.epsilon**0.5 * identity
    importance = weights**2 / abs(place.backend.tl.solve(overlap, identity) * identity).sum(0)
    chosen = place.eye(len(weights))[int(float(place.backend.tl.argmax(-importance, axis=0)))]
    columns = [place.normal(reader.generator, (size, 1)) for size in source.shape]
    columns = [abs(column) for column in columns] if non_negative else columns
    # Power iteration on the residual, which is never formed.
    for _ in range(6):
        for mode, product in source.mttkrps(columns, range(len(columns))):
            shares = (factors[k].T @ columns[k].conj() for k in range(len(columns)) if k != mode)
            found = product - factors[mode] @ reduce(mul, shares)
            size, (columns[mode],) = normalise(
                [place.backend.clip(found) if non_negative else found]
            )
    pairs = zip(factors, columns, strict=True)
    return [f * (1 - chosen) + column * size ** (1 / len(factors)) * chosen for f, column in pairs]
