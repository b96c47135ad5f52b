r"""Least squares on several sketches of one tensor at once.

Sketch :math:`s` is :math:`Y_s = X \times_k A_{sk}`. Once every :math:`A_{sk}` has orthonormal rows,
what a model leaves of :math:`X` has about the same variance in all sketches. So they need no
further weights, and the loss is :math:`\sum_s \|Y_s - G \times_k A_{sk} U_k\|^2`.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ... import backend
from ...backend import Tensor
from ...multilinear.products import multiply_modes
from .. import _tuning as tuning
from .._linalg import (
    Bases,
    Generator,
    adjoint,
    eigenpairs,
    leading_vectors,
    orthonormalise,
    squared_norm,
)


def _inverse(gram: Tensor) -> Tensor:
    """The inverse of a Gram matrix, without the directions that a hash has lost."""
    values, vectors = eigenpairs(gram)
    kept = values > values[0] / tuning.MAX_CONDITION**2
    return vectors[:, kept] / values[kept] @ adjoint(vectors[:, kept])


class WeightedHash(NamedTuple):
    """A mode's hash, with the weight that makes its rows orthonormal."""

    #: S, as a sparse matrix.
    matrix: Any
    #: The inverse of S S^T, or a number that stands in for it.
    weight: Any


def weighted(mode_hash: Any, size: int, dtype: Any, is_exact: bool) -> WeightedHash:
    """The hash of `size` indices. Unless `is_exact`, the weight comes from a bucket's load."""
    from scipy.sparse import csc_array

    buckets, signs, count = mode_hash.lookup(np.arange(size))
    starts = np.arange(0, buckets.size + 1, len(buckets))
    matrix = csc_array((signs.T.ravel(), buckets.T.ravel(), starts), (count, size), dtype)
    if is_exact:
        return WeightedHash(matrix, _inverse((matrix @ matrix.T).toarray()))
    return WeightedHash(matrix, dtype.type(min(1, count / size) / len(buckets)))


class Sketch(NamedTuple):
    """A sketch on the host, and the hashes of its hashed modes."""

    buckets: Tensor
    hashes: dict[int, WeightedHash]

    def hashed(self, factor: Tensor, mode: int) -> Tensor:
        """A factor as this sketch sees it."""
        return self.hashes[mode].matrix @ factor if mode in self.hashes else factor

    def normal_equations(self, factors: Bases) -> tuple[Tensor, dict[int, Tensor]]:
        """Its weighted projection on `factors`, and the Gram matrices of the hashed ones."""
        maps, grams = {}, {}
        for mode, factor in factors.items():
            seen = self.hashed(factor, mode)
            maps[mode] = adjoint(seen)
            if mode in self.hashes:
                maps[mode] = np.dot(maps[mode], self.hashes[mode].weight)
                grams[mode] = maps[mode] @ seen
        return multiply_modes(self.buckets, maps), grams


def refit_core(sketches: Sequence[Sketch], core: Tensor, factors: Bases) -> Tensor:
    """A few steps of conjugate gradients from `core`, on the normal equations of all sketches."""
    projections, grams = zip(*(item.normal_equations(factors) for item in sketches), strict=True)

    def apply(tensor: Tensor) -> Tensor:
        return sum(multiply_modes(tensor, item) for item in grams)

    target = sum(projections)
    floor = backend.context(core).epsilon ** 2 * squared_norm(target)
    residual = target - apply(core)
    direction, previous = residual, math.inf
    for _ in range(tuning.JOINT_CORE_STEPS):
        size = squared_norm(residual)
        if not size > floor:
            break
        direction, previous = residual + size / previous * direction, size
        image = apply(direction)
        step = size / float(np.vdot(direction, image).real)
        core, residual = core + step * direction, residual - step * image
    return core


def _rows(tensor: Tensor, mode: int) -> Tensor:
    # Unlike `unfolding`, this orders the columns alike however the tensor is stored.
    return np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)


def refit_factor(
    own: Sketch, shared: Sketch, core: Tensor, factors: Bases, mode: int, generator: Generator
) -> tuple[Tensor, Tensor]:
    """The core and the factor of `mode`, fitted to that mode's own sketch and the core sketch."""
    # With the core's scale moved into the factor, the normal equations do not square it.
    columns = orthonormalise(adjoint(_rows(core, mode)))
    factor = factors[mode] @ (_rows(core, mode) @ columns)
    others = {k: item for k, item in factors.items() if k != mode}
    core = np.moveaxis(adjoint(columns).reshape(-1, *np.delete(core.shape, mode)), 0, mode)

    def equations(sketch: Sketch) -> tuple[Tensor, Tensor]:
        projection, grams = sketch.normal_equations(others)
        return _rows(projection, mode) @ columns, _rows(multiply_modes(core, grams), mode) @ columns

    target, gram = equations(own)
    factor = factor + (target - factor @ gram) @ _inverse(gram)
    # The core sketch corrects only the part of the factor that its hash sees.
    target, shared_gram = equations(shared)
    step = (target - shared.hashed(factor, mode) @ shared_gram) @ _inverse(gram + shared_gram)
    if mode in shared.hashes:
        matrix, weight = shared.hashes[mode]
        step = matrix.T @ np.dot(weight, step)
    factor = factor + step
    basis = leading_vectors(factor, factors[mode].shape[1], generator, factors[mode])
    return multiply_modes(core, {mode: adjoint(basis) @ factor}), basis
