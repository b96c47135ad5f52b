"""First guesses at the leading singular vectors of a tensor, from its observed cells.

With zeros in the gaps, the Gram matrix of an unfolding is a multiple of the true one plus noise,
except on its diagonal, which is far too large. So the diagonal is left out.
"""

import math

import numpy as np

from ...backend import HOST, Tensor
from ...sources.gaps import fibre_keys
from ...sources.observed import ObservedCells
from .. import _tuning as tuning
from .._linalg import Generator, adjoint, eigenpairs
from .._plan import oversampled_rank
from .factors import unit_columns


def cell_bases(cells: ObservedCells, rank: int, generator: Generator) -> list[Tensor]:
    """For each mode, the subspace in which components up to this rank are first sought."""
    values = cells.values if cells.weights is None else cells.values * cells.weights
    filled = None
    if math.prod(cells.shape) <= tuning.SMALL_ENTRIES:
        filled = cells.context.zeros(cells.shape)
        filled[tuple(cells.coords)] = values
    return [
        _exact_basis(filled, mode)[:, :rank]
        if filled is not None and size <= tuning.EXACT_SIZE
        else _iterated_basis(cells, values, mode, rank, generator)
        for mode, size in enumerate(cells.shape)
    ]


def _exact_basis(filled: Tensor, mode: int) -> Tensor:
    gram = HOST.gram(filled, mode)
    np.fill_diagonal(gram, 0)
    return eigenpairs(gram)[1]


def _iterated_basis(
    cells: ObservedCells, values: Tensor, mode: int, count: int, generator: Generator
) -> Tensor:
    """Up to `count` orthonormal columns, by subspace iteration. The leading ones come first."""
    from scipy.sparse import csr_array

    size, others = cells.shape[mode], [k for k in range(len(cells.shape)) if k != mode]
    keys = fibre_keys([cells.shape[k] for k in others], cells.coords[others])
    order = np.argsort(keys)
    # A cell that is alone in its fibre adds to the diagonal only.
    is_first = np.append(True, np.diff(keys[order]) != 0)
    is_paired = ~(is_first & np.append(is_first[1:], True))
    order, starts = order[is_paired], np.flatnonzero(np.append(is_first[is_paired], True))
    rows, values = cells.coords[mode, order], values[order]
    fibres = csr_array((values.conj(), rows, starts), (len(starts) - 1, size))
    unfolding, diagonal = fibres.conj().T, np.bincount(rows, abs(values) ** 2, size)[:, None]
    product = cells.context.normal(generator, (size, oversampled_rank(count, size)))
    for _ in range(tuning.PROBE_SWEEPS):
        basis = np.linalg.qr(product)[0]
        product = unfolding @ (fibres @ basis) - diagonal * basis
    return basis @ eigenpairs(adjoint(basis) @ product)[1][:, :count]


def random_columns(basis: Tensor, count: int, generator: Generator) -> Tensor:
    """Unit columns: each half positive, since most data has a mean, and half from `basis`."""
    spanned = unit_columns(basis @ generator.standard_normal((basis.shape[1], count)))
    positive = unit_columns(generator.random((len(basis), count)))
    # The factor below one keeps the two from cancelling in a mode of one index.
    return unit_columns(positive + (1 - tuning.MARGIN) * spanned)
