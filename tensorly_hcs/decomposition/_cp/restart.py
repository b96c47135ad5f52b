"""New components for a CP model, from what it leaves unexplained.

ALS improves the components that it has. It cannot revive one that is zero, and seldom moves
one from a part of the data that is fitted twice to a part that is not fitted at all. A few
sweeps of ALS on the residual find what is missing, each at the cost of a sweep on the data.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import mul

import numpy as np
from numpy.typing import NDArray

from ...backend import Tensor, to_host
from ...sources import Source
from .. import _tuning as tuning
from .._common.linalg import Generator
from .factors import column_norms, gram, in_double, inverse_of_cosines, unit_columns
from .updates import LEAST_SQUARES, FactorUpdate


def importances(factors: Sequence[Tensor]) -> NDArray[np.float64]:
    """For each component, the loss that dropping it adds if the best factor is then refitted."""
    grams = np.array([gram(in_double(factor)) for factor in factors])
    norms = np.sqrt(abs(grams.diagonal(axis1=1, axis2=2)))
    safe = norms + (norms == 0)
    cosines = grams / safe[:, None] / safe[:, :, None]
    overlaps = np.array([np.delete(cosines, mode, 0).prod(0) for mode in range(len(factors))])
    redundancy = abs(inverse_of_cosines(overlaps, 2.0**-52).diagonal(axis1=1, axis2=2)).max(0)
    return np.asarray(norms.prod(0) ** 2 / redundancy)


def dead_components(factors: Sequence[Tensor], negligible: float) -> list[int]:
    """Those that can go at a `negligible` loss each: zeros, and what the others can take over."""
    alive, dead = list(range(factors[0].shape[1])), []
    while alive:
        losses = importances([factor[:, alive] for factor in factors])
        if not losses.min() <= negligible:
            break
        dead.append(alive.pop(int(losses.argmin())))
    return dead


def _fit_residual(
    source: Source,
    factors: Sequence[Tensor],
    columns: list[Tensor],
    updates: Mapping[int, FactorUpdate],
    n_sweeps: int,
) -> list[Tensor]:
    """ALS on the residual of `factors`, which is never formed, in the modes of `updates`."""
    order = len(factors)
    for _ in range(n_sweeps):
        for mode, product in source.mttkrps(columns, list(updates)):
            others = [k for k in range(order) if k != mode]
            shares = reduce(mul, (factors[k].T @ columns[k].conj() for k in others))
            overlap = reduce(mul, (gram(columns[k]) for k in others))
            found = updates[mode].solve(to_host(product) - factors[mode] @ shares, overlap)
            columns[mode] = unit_columns(found)
    columns[mode] = found
    return columns


def restart(
    source: Source,
    factors: Sequence[Tensor],
    components: Sequence[int],
    updates: Mapping[int, FactorUpdate],
    generator: Generator,
) -> list[Tensor]:
    """Replace some components by the residual's strongest. Only the modes of `updates` change."""
    context, modes = source.context.on_host(), list(updates)
    chosen = context.tensor(np.eye(factors[0].shape[1])[list(components)])
    columns, sizes = [factor @ chosen.T for factor in factors], 1.0
    for mode, column in enumerate(columns):
        if mode in modes:
            column = updates[mode].allowed(context.normal(generator, column.shape))
        else:
            sizes = sizes * column_norms(column)
        columns[mode] = unit_columns(column)
    columns = _fit_residual(source, factors, columns, updates, tuning.RESTART_SWEEPS)
    weights = reduce(mul, (column_norms(columns[mode]) for mode in modes)) / (sizes + (sizes == 0))
    return [
        factor * (1 - chosen.sum(0))
        + (unit_columns(columns[mode]) * weights ** (1 / len(modes))) @ chosen
        if mode in modes
        else factor
        for mode, factor in enumerate(factors)
    ]


def exchange(
    source: Source, factors: Sequence[Tensor], generator: Generator
) -> tuple[list[Tensor], float] | None:
    """Fit as many components again to the residual, and keep the better half of all.

    Returns the new factors and the squared norm that they explain, or None if every new
    component is dropped. The choice is backward elimination, with least-squares weights.
    """
    context, rank = source.context.on_host(), factors[0].shape[1]
    modes = sorted(range(len(factors)), key=lambda mode: -source.shape[mode])
    columns = [unit_columns(context.normal(generator, factor.shape)) for factor in factors]
    updates = dict.fromkeys(modes, LEAST_SQUARES)
    columns = _fit_residual(source, factors, columns, updates, tuning.EXCHANGE_SWEEPS)
    units = [unit_columns(np.hstack(pair)) for pair in zip(factors, columns, strict=True)]
    last, product = next(source.mttkrps(units, modes[-1:]))
    overlap = in_double(reduce(mul, map(gram, units))).conj()
    targets = in_double((units[last].conj() * to_host(product)).sum(0))
    kept, inverse = np.arange(2 * rank), inverse_of_cosines(overlap, context.epsilon)
    while len(kept) > rank:
        weakest = (abs(inverse @ targets[kept]) ** 2 / abs(inverse.diagonal())).argmin()
        kept = np.delete(kept, weakest)
        inverse = inverse_of_cosines(overlap[np.ix_(kept, kept)], context.epsilon)
    if kept.max() < rank:
        return None
    weights = inverse @ targets[kept]
    chosen = [unit[:, kept] for unit in units]
    chosen[last] = chosen[last] * context.tensor(weights)
    fitted = weights.conj() @ overlap[np.ix_(kept, kept)] @ weights
    return chosen, float((2 * weights.conj() @ targets[kept] - fitted).real)
