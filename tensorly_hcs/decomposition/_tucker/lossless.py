"""Modes whose rank loses nothing. They stay out of the sweeps, and get their factors at the end.

A mode loses nothing if its rank is its size, or exceeds the product of the other ranks.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ...backend import Tensor
from ...multilinear.models import TuckerModel
from ...multilinear.products import multiply_modes, unfolding
from .._linalg import adjoint, leading_vectors


def lossy_ranks(shape: Sequence[int], ranks: Mapping[int, int]) -> dict[int, int]:
    """The ranks of the other modes; or if there is none, that of the shortest."""
    entries = math.prod(ranks.get(mode, size) for mode, size in enumerate(shape))
    lossy = {k: rank for k, rank in ranks.items() if rank < shape[k] and rank <= entries // rank}
    shortest = min(ranks, key=lambda mode: shape[mode])
    return lossy or {shortest: ranks[shortest]}


def with_lossless_modes(model: TuckerModel, ranks: Mapping[int, int], seed: int) -> TuckerModel:
    """`model`, with singular vectors for each mode of `ranks` that has no factor yet."""
    core, factors = model.core, list(model.factors)
    waiting = [mode for mode in ranks if factors[mode] is None]
    for mode in waiting:
        matrix = unfolding(core, mode)
        count = min(ranks[mode], matrix.shape[1])
        factors[mode] = leading_vectors(matrix, count, np.random.default_rng(seed))
        core = multiply_modes(core, {mode: adjoint(factors[mode])})
    surplus = [ranks[k] - size if k in waiting else 0 for k, size in enumerate(core.shape)]
    for mode in np.flatnonzero(surplus).tolist():
        factors[mode] = _completed(factors[mode], ranks[mode])
    core = np.pad(core, [(0, count) for count in surplus]) if any(surplus) else core
    return TuckerModel(core, factors, model.context)


def _completed(basis: Tensor, count: int) -> Tensor:
    """`count` orthonormal columns that begin with `basis`, at the cost of one thin product.

    The further ones are those of a block reflector that takes `basis` to the first coordinates.
    """
    rank = basis.shape[1]
    left, values, right = np.linalg.svd(basis[:rank])
    mirror = basis.copy()
    mirror[:rank] += left @ right
    inverse = adjoint(right) / (1 + values) @ right
    columns = np.empty((len(basis), count), basis.dtype)
    columns[:, :rank] = basis
    np.matmul(-mirror @ inverse, adjoint(mirror[rank:count]), out=columns[:, rank:])
    columns[range(rank, count), range(rank, count)] += 1
    return columns
