"""Small operations on the factors of a CP model."""

from collections.abc import Sequence
from functools import reduce
from operator import mul

import numpy as np

from ...backend import Context, Tensor
from .._common.linalg import peak_phases


def random_factors(context: Context, shape: Sequence[int], rank: int, seed: int) -> list[Tensor]:
    """The Gaussian start that belongs to a seed."""
    generator = np.random.default_rng([seed, 1])
    return [context.normal(generator, (size, rank)) for size in shape]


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


def normalise(factors: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
    """Real weights and unit columns. A zero column stays zero."""
    norms = [column_norms(factor) for factor in factors]
    units = [factor / (norm + (norm == 0)) for factor, norm in zip(factors, norms, strict=True)]
    return reduce(mul, norms), units


def balance(factors: Sequence[Tensor]) -> list[Tensor]:
    """The same model, with each component's size spread evenly over the modes."""
    weights, units = normalise(factors)
    return [unit * weights ** (1 / len(units)) for unit in units]


def in_standard_form(factors: Sequence[Tensor], signed_mode: int = 0) -> list[Tensor]:
    """The model with its largest component first, and all signs in `signed_mode`.

    In the other modes, each column's largest entry is positive.
    """
    norms = [column_norms(factor / (abs(factor).max() or 1)) for factor in factors]
    sizes = reduce(mul, (norm ** (1 / len(norms)) for norm in norms))
    # Components of one size keep their order, whatever the rounding.
    order = np.argsort(-sizes.round(4), kind="stable")
    return [factor[:, order] for factor in with_signs_in(factors, signed_mode)]


def with_signs_in(factors: Sequence[Tensor], mode: int) -> list[Tensor]:
    """The same model, in which the largest entry of each column is positive outside `mode`."""
    phases = {k: peak_phases(factor) for k, factor in enumerate(factors) if k != mode}
    all_phases = reduce(mul, phases.values())
    return [f * all_phases if k == mode else f / phases[k] for k, f in enumerate(factors)]


def in_double(matrix: Tensor) -> Tensor:
    """In double precision, real or complex."""
    return np.asarray(matrix, np.result_type(matrix.dtype, np.float64))


def inverse_of_cosines(cosines: Tensor, epsilon: float) -> Tensor:
    """That of Gram matrices of unit columns, kept finite where some are equal or zero."""
    return np.linalg.inv(cosines + 100 * epsilon * np.eye(cosines.shape[-1]))


def match_score(first: Sequence[Tensor], second: Sequence[Tensor]) -> float:
    """The factor match score of two models: the mean product of matched components' cosines."""
    from scipy.optimize import linear_sum_assignment

    pairs = zip(map(unit_columns, first), map(unit_columns, second), strict=True)
    cosines = reduce(mul, (abs(left.conj().T @ right) for left, right in pairs))
    return min(1.0, float(cosines[linear_sum_assignment(cosines, maximize=True)].mean()))
