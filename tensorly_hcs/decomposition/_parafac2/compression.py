"""PARAFAC2's passes over the data."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import issparse

from ...backend import Tensor
from ...backend.hashing import EvenHash, derive_key
from ...multilinear.parafac2 import Parafac2Model
from ...sources.slices import Slices
from .. import _tuning as tuning
from .._cp.blocks import Block
from .._cp.fit import fit_cp
from .._cp.task import CPTask
from .._data import as_data
from .._iterate import Options


def _squared_norm(matrix: Any) -> float:
    values = matrix.data if issparse(matrix) else matrix.ravel("K")
    return float(values @ values)


def filled(slices: Slices, model: Parafac2Model | None) -> Iterator[Any]:
    """One pass. Gaps hold the model, or zeros without one."""
    for index, (matrix, weights) in enumerate(slices):
        if weights is not None and model:
            guess = model.slice_at(index)
            matrix = guess + weights * (matrix - guess)
        yield matrix


def completion(slices: Slices, rank: int, seed: int) -> Parafac2Model:
    """A model that predicts the gaps: below one another, the slices are a matrix of this rank.

    Starts that raced on a cruder guess would be judged by how well they fit its errors.
    """
    pairs = [
        (matrix.toarray() if issparse(matrix) else matrix, weights) for matrix, weights in slices
    ]
    tall = np.concatenate([matrix for matrix, _ in pairs])
    mask = np.concatenate(
        [np.ones(m.shape, bool) if weights is None else weights for m, weights in pairs]
    )
    rows, columns = np.zeros((len(tall), rank)), np.zeros((slices.width, rank))
    is_seen = mask.any(1)
    seen = np.ix_(is_seen, mask.any(0))
    task = CPTask(rank, dict.fromkeys(range(2), Block()), is_regularised=True)
    data = as_data(tall[seen], mask[seen])
    options = Options(tuning.MAX_SWEEPS, math.inf, True, None, False, seed)
    data = replace(data, results=data.context)
    rows[is_seen], columns[mask.any(0)] = fit_cp("parafac2's gaps", data, task, options)[0][1]
    factors = [np.ones((len(pairs), rank)), np.eye(rank), columns]
    return Parafac2Model(factors, np.split(rows, np.cumsum(slices.lengths)[:-1]))


def observed_error(slices: Slices, model: Parafac2Model | None) -> float:
    """One pass, for the squared error on the observed cells. Without a model, their norm."""
    total = 0.0
    for index, (matrix, weights) in enumerate(slices):
        residual = matrix - model.slice_at(index) if model else matrix
        total += _squared_norm(residual if weights is None else np.asarray(residual) * weights**0.5)
    return total


def first_basis(slices: Slices, size: int, seed: int) -> Tensor:
    """Two passes, for the leading `size` vectors of the shared mode.

    They come from a count sketch of that mode, and two steps of subspace iteration.
    """
    basis = EvenHash(derive_key(seed, 0), size).lookup(np.arange(slices.width)).matrix(float).T
    for _ in range(2):
        product = sum(matrix.T @ (matrix @ basis) for matrix, _ in slices)
        basis = np.linalg.qr(product)[0]
    return basis


class Compressed(NamedTuple):
    """The slices in a basis of the shared mode, their cross-products, and their squared norms."""

    basis: Tensor
    slices: list[Tensor]
    grams: Tensor
    squared_norms: Tensor

    @property
    def squared_norm(self) -> float:
        """The squared norm of all slices."""
        return float(self.squared_norms.sum())

    def model(self, factors: Sequence[Tensor]) -> Parafac2Model:
        """These factors with their best projections, which are orthonormal whatever their rank."""
        scores, mixing, shared = factors
        targets, projections = (self.basis.T @ shared * scores[:, None]) @ mixing.T, []
        for matrix, target in zip(self.slices, targets, strict=True):
            left, _, right = np.linalg.svd(matrix @ target, full_matrices=False)
            projections.append(left @ right)
        return Parafac2Model(factors, projections)


def compress(slices: Slices, basis: Tensor, model: Parafac2Model | None) -> Compressed:
    """One pass, with any gaps `filled` from the model."""
    pairs = [(matrix @ basis, _squared_norm(matrix)) for matrix in filled(slices, model)]
    small, squares = [pair[0] for pair in pairs], np.array([pair[1] for pair in pairs])
    return Compressed(basis, small, np.array([matrix.T @ matrix for matrix in small]), squares)


def shared_product(slices: Slices, model: Parafac2Model, filler: Parafac2Model | None) -> Tensor:
    """One pass, for the right side of the normal equations of C."""
    return sum(matrix.T @ model.left(index) for index, matrix in enumerate(filled(slices, filler)))


def scaled_compression(slices: Slices, make: Callable[[], Compressed]) -> Compressed:
    """What `make` gives, once NaN and inf are refused, and the slices scaled against overflow."""
    with np.errstate(all="ignore"):
        compressed = make()
    if 2.0**-200 < compressed.squared_norm < 2.0**200:
        return compressed
    peaks = np.array([abs(matrix).max() for matrix, _ in slices])
    if not np.isfinite(peaks).all():
        raise ValueError(
            f"Slice {np.isfinite(peaks).argmin()} holds NaN or inf; expected finite values. "
            "Pass a mask that is 0 at those cells."
        )
    slices.scale = 2.0 ** -max(-1020, math.frexp(peaks.max())[1])
    return make()
