"""Small operations on the factors of a CP model."""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from operator import mul

import numpy as np

from ...backend import Tensor
from .. import _tuning as tuning
from .._linalg import Generator, peak_phases


def gram(factor: Tensor) -> Tensor:
    """The inner products of the columns, conjugated as the normal equations need them."""
    return factor.T @ factor.conj()


def column_norms(factor: Tensor) -> Tensor:
    """The Euclidean norm of each column."""
    return (abs(factor) ** 2).sum(0) ** 0.5


def unit_columns(factor: Tensor) -> Tensor:
    """Each column at length one. A zero column stays zero."""
    norms = column_norms(factor)
    return factor / (norms + (norms == 0))


def unit_peak(factor: Tensor) -> Tensor:
    """`factor` over its largest magnitude, so that its squares neither overflow nor vanish."""
    return factor / (abs(factor).max() or 1)


def random_directions(factors: Sequence[Tensor], count: int, generator: Generator) -> list[Tensor]:
    """So many random unit columns for each factor."""
    draws = (generator.standard_normal((len(f), count)).astype(f.dtype) for f in factors)
    return list(map(unit_columns, draws))


def normalise(factors: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
    """Real weights and unit columns. A zero column stays zero."""
    norms = [column_norms(factor) for factor in factors]
    units = [factor / (norm + (norm == 0)) for factor, norm in zip(factors, norms, strict=True)]
    return reduce(mul, norms), units


def largest_first_order(factors: Sequence[Tensor]) -> Tensor:
    """The components in the order of their sizes."""
    norms = [column_norms(unit_peak(factor)) for factor in factors]
    sizes = reduce(mul, (norm ** (1 / len(norms)) for norm in norms))
    # Components of one size keep their order, whatever the rounding.
    return np.argsort(-sizes.round(4), kind="stable")


def with_signs_in(factors: Sequence[Tensor], mode: int, others: Iterable[int]) -> list[Tensor]:
    """`factors` with each column's largest entry positive in `others`; `mode` takes the signs."""
    phases = {k: peak_phases(factors[k]) for k in others if k != mode}
    signs = {k: 1 / phase for k, phase in phases.items()} | {mode: math.prod(phases.values())}
    return [factor * signs.get(k, 1) for k, factor in enumerate(factors)]


def congruences(first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
    """For each pair of components of two models, the product of their cosines in all modes."""
    pairs = zip(map(_directions, first), map(_directions, second), strict=True)
    return reduce(mul, (left.conj().T @ right for left, right in pairs))


def _directions(factor: Tensor) -> Tensor:
    return unit_columns(unit_peak(factor))


def matching(first: Sequence[Tensor], second: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The order of the second model's components that suits the first, and their congruences."""
    from scipy.optimize import linear_sum_assignment

    cosines = abs(congruences(first, second))
    pairs = linear_sum_assignment(cosines, maximize=True)
    return pairs[1], np.minimum(cosines[pairs], 1.0)


def match_score(first: Sequence[Tensor], second: Sequence[Tensor]) -> float:
    """The factor match score of two models: the mean product of matched components' cosines."""
    return float(matching(first, second)[1].mean())


def cancellation(factors: Sequence[Tensor]) -> float:
    """How far components cancel: from 0 if they do not, to 1 if nothing is left of them.

    It is the share of their squared norms that is lost in their sum, for all together or for the
    worst pair at equal sizes. Dead components are left out.
    """
    grams = _grams_in_double([unit_peak(factor) for factor in factors]).prod(0).real
    squares = grams.diagonal()
    if not (is_alive := squares > tuning.PASS_GAIN**2 * abs(grams.sum())).any():
        return 0.0
    sizes = np.sqrt(np.where(is_alive, squares, np.inf))
    return float(max(0, 1 - grams.sum() / squares.sum(), -(grams / sizes / sizes[:, None]).min()))


def importances(factors: Sequence[Tensor]) -> Tensor:
    """For each component, the loss that dropping it adds if the best factor is then refitted."""
    return _importances(_grams_in_double(factors))


def _grams_in_double(factors: Sequence[Tensor]) -> Tensor:
    return np.array([gram(np.asarray(f, np.result_type(f.dtype, float))) for f in factors])


def _importances(grams: Tensor) -> Tensor:
    norms = np.sqrt(abs(grams.diagonal(axis1=1, axis2=2)))
    safe = norms + (norms == 0)
    cosines, is_own = grams / (safe[:, None] * safe[:, :, None]), np.eye(len(grams), dtype=bool)
    overlaps = np.where(is_own[:, :, None, None], 1, cosines).prod(1)
    damping = tuning.ROUNDING * np.finfo(float).eps * np.eye(norms.shape[1])  # For equal columns.
    redundancy = abs(np.linalg.inv(overlaps + damping).diagonal(axis1=1, axis2=2)).max(0)
    return norms.prod(0) ** 2 / redundancy


def weakest_components(factors: Sequence[Tensor], negligible: float, count: int = 0) -> list[int]:
    """The `count` components that are missed least, and all that can go at a `negligible` loss.

    They are dropped one by one, since each of two copies is needed once the other is gone.
    """
    grams = _grams_in_double(factors)
    is_kept = abs(grams.diagonal(axis1=1, axis2=2)).prod(0) > negligible
    while (kept := np.flatnonzero(is_kept)).size:
        losses = _importances(grams[:, kept][:, :, kept])
        if not losses.min() <= negligible and len(is_kept) - len(kept) >= count:
            break
        is_kept[kept[losses.argmin()]] = False
    return list(np.flatnonzero(~is_kept).tolist())
