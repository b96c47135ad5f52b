r"""The TT-SVD, of a dense tensor in memory and of a sparse one.

From left to right, each core is the leading left singular vectors of an unfolding, and the rest of
the work is done on the unfolding's projection onto them. The squared error is the sum of what the
steps drop. See Oseledets (2011), "Tensor-train decomposition".
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from ...backend import Tensor, to_host
from ...multilinear.products import multiply_modes
from ...multilinear.trains import Groups, merged_sizes
from ...sources.sparse.coo import CooTensor, starts_of_runs
from .. import _tuning as tuning
from .._linalg import (
    adjoint,
    is_gram_cheaper,
    leading_vectors,
    left_vectors,
    orthonormalise,
    squared_norm,
)
from .._passes import Passes
from .._plan import oversampled_rank


def truncated(matrix: Any, rank: int, passes: Passes) -> tuple[Tensor, Tensor]:
    """The leading left singular vectors of a dense or SciPy matrix, and its projection on them."""
    generator, count = passes.generator, oversampled_rank(rank, matrix.shape[0])
    if issparse(matrix) and min(matrix.shape) <= 3 * count:
        matrix = matrix.toarray()

    def projected(basis: Tensor) -> Tensor:
        rows = adjoint(basis[:, :rank])
        return rows @ matrix if issparse(matrix) else multiply_modes(matrix, {0: rows})

    if not issparse(matrix) and is_gram_cheaper(
        matrix.shape, count, tuning.TRAIN_STEPS, min(matrix.shape)
    ):
        basis = leading_vectors(matrix, rank, generator, gram_size=min(matrix.shape))
        return basis, projected(basis)
    basis = orthonormalise(passes.context.normal(generator, (matrix.shape[0], count)))
    loss = math.inf
    for _ in range(tuning.MAX_SWEEPS):
        if issparse(matrix):
            right = orthonormalise((matrix.T @ basis.conj()).conj())
            basis = left_vectors(matrix @ right, count, generator)
        else:
            basis = leading_vectors(matrix, count, generator, basis, steps=2)
        rest = projected(basis)
        before, loss = loss, passes.squared_norm - squared_norm(rest)
        if passes.test().has_stalled(before, loss, 2 * tuning.SWEEP_GAIN):
            break
    return basis[:, :rank], rest


def tt_svd(
    tensor: Tensor, sizes: Sequence[int], ranks: Sequence[int], passes: Passes
) -> tuple[list[Tensor], Tensor]:
    """Orthonormal cores for the leading `sizes` of a tensor, and what is left of it, as a matrix.

    The tensor's first mode has size ``ranks[0]``, and each core ends in the next of `ranks`.
    """
    cores = []
    for before, size, rank in zip(ranks, sizes, ranks[1:], strict=False):
        basis, tensor = truncated(tensor.reshape(before * size, -1), rank, passes)
        cores.append(basis.reshape(before, size, rank))
    return cores, tensor.reshape(ranks[len(cores)], -1)


def whole_tt_svd(
    tensor: Tensor, sizes: Sequence[int], ranks: Sequence[int], passes: Passes
) -> list[Tensor]:
    """All cores. The last is not orthonormal, and holds the norm."""
    cores, rest = tt_svd(tensor, sizes[:-1], ranks, passes)
    return [*cores, to_host(rest)[..., None]]


def sparse_tt_svd(
    entries: CooTensor, groups: Groups, ranks: Sequence[int], passes: Passes
) -> list[Tensor]:
    """All cores, from the unfoldings' occupied columns. It holds a rank's worth per nonzero."""
    sizes = merged_sizes(entries.shape, groups)
    indices = [
        np.ravel_multi_index(tuple(entries.coords[list(group)]), [entries.shape[k] for k in group])
        for group in groups
    ]
    # Sorted from the last index to the first, the entries of a column are neighbours.
    coo = CooTensor(tuple(sizes[::-1]), np.array(indices[::-1]), entries.values).merged()
    coords, fibres, cores = coo.coords, coo.values[:, None], []
    for before, size, rank in zip(ranks, sizes[:-1], ranks[1:], strict=False):
        starts = starts_of_runs(list(coords[:-1]), len(fibres))
        rows = coords[-1][:, None] + size * np.arange(before)
        shape = len(starts) - 1, before * size
        columns = csr_array((fibres.ravel(), rows.ravel(), before * starts), shape)
        basis, rest = truncated(columns.T, rank, passes)
        cores.append(basis.reshape(before, size, rank))
        coords, fibres = coords[:-1, starts[:-1]], rest.T
    last = passes.context.zeros((ranks[-2], sizes[-1], 1))
    last[:, coords[0], 0] = fibres.T
    return [*cores, last]
