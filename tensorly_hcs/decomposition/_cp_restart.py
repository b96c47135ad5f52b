"""New components for a CP model, from what it leaves unexplained.

ALS improves the components that it has. It cannot revive one that is zero, and seldom moves
one from a part of the data that is fitted twice to a part that is not fitted at all.
"""

from collections.abc import Sequence
from functools import reduce
from operator import mul
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..backend import Tensor, to_host
from ..backend.cpu.hals import hals_update
from ..sources import Source
from ._cp_factors import column_norms, gram, unit_columns
from ._linalg import Generator

_POWER_SWEEPS, _EXCHANGE_SWEEPS = 6, 3


def _in_double(tensor: Tensor) -> NDArray[Any]:
    return np.asarray(tensor, np.result_type(tensor.dtype, np.float64))


def _inverse(overlap: NDArray[Any], epsilon: float) -> NDArray[Any]:
    """That of Gram matrices of unit columns, kept finite where some are equal or zero."""
    return np.linalg.inv(overlap + 100 * epsilon * np.eye(overlap.shape[-1]))


def importances(factors: Sequence[Tensor]) -> NDArray[np.float64]:
    """For each component, the loss that dropping it adds if the best factor is then refitted."""
    grams = np.array([gram(_in_double(factor)) for factor in factors])
    norms = np.sqrt(abs(grams.diagonal(axis1=1, axis2=2)))
    safe = norms + (norms == 0)
    cosines = grams / safe[:, None] / safe[:, :, None]
    overlaps = np.array([np.delete(cosines, mode, 0).prod(0) for mode in range(len(factors))])
    redundancy = abs(_inverse(overlaps, 2.0**-52).diagonal(axis1=1, axis2=2)).max(0)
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
    modes: Sequence[int],
    n_sweeps: int,
    non_negative: bool = False,
) -> list[Tensor]:
    """ALS on the residual of `factors`, which is never formed. Only `modes` of `columns` change."""
    context, order = source.context.on_host(), len(factors)
    for _ in range(n_sweeps):
        for mode, product in source.mttkrps(columns, modes):
            others = [k for k in range(order) if k != mode]
            shares = reduce(mul, (factors[k].T @ columns[k].conj() for k in others))
            overlap = reduce(mul, (gram(columns[k]) for k in others))
            found = to_host(product) - factors[mode] @ shares
            if non_negative:
                found = hals_update(0 * found, found, overlap)
            else:
                found = found @ context.tensor(_inverse(_in_double(overlap), context.epsilon))
            columns[mode] = unit_columns(found)
    columns[mode] = found
    return columns


def restart(
    source: Source,
    factors: Sequence[Tensor],
    components: Sequence[int],
    generator: Generator,
    modes: Sequence[int] | None = None,
    non_negative: bool = False,
) -> list[Tensor]:
    """Replace some components by the residual's strongest. Only `modes` are free to change."""
    context, modes = source.context.on_host(), range(len(factors)) if modes is None else modes
    chosen = context.tensor(np.eye(factors[0].shape[1])[list(components)])
    columns, sizes = [factor @ chosen.T for factor in factors], 1.0
    for mode, column in enumerate(columns):
        if mode in modes:
            column = context.normal(generator, column.shape)
            column = abs(column) if non_negative else column
        else:
            sizes = sizes * column_norms(column)
        columns[mode] = unit_columns(column)
    columns = _fit_residual(source, factors, columns, modes, _POWER_SWEEPS, non_negative)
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
    columns = _fit_residual(source, factors, columns, modes, _EXCHANGE_SWEEPS)
    units = [unit_columns(np.hstack(pair)) for pair in zip(factors, columns, strict=True)]
    last, product = next(source.mttkrps(units, modes[-1:]))
    overlap = _in_double(reduce(mul, map(gram, units))).conj()
    targets = _in_double((units[last].conj() * to_host(product)).sum(0))
    kept, inverse = np.arange(2 * rank), _inverse(overlap, context.epsilon)
    while len(kept) > rank:
        weakest = (abs(inverse @ targets[kept]) ** 2 / abs(inverse.diagonal())).argmin()
        kept = np.delete(kept, weakest)
        inverse = _inverse(overlap[np.ix_(kept, kept)], context.epsilon)
    if kept.max() < rank:
        return None
    weights = inverse @ targets[kept]
    chosen = [unit[:, kept] for unit in units]
    chosen[last] = chosen[last] * context.tensor(weights)
    fitted = weights.conj() @ overlap[np.ix_(kept, kept)] @ weights
    return chosen, float((2 * weights.conj() @ targets[kept] - fitted).real)
