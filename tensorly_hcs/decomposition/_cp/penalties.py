"""The penalties of ``constrained_parafac`` that need ADMM, each with its exact proximal step.

Each adds the block's `weight` times a cost to the squared error.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...backend import Tensor
from .blocks import Proximal


@dataclass(frozen=True)
class Lasso(Proximal):
    """The cost is the sum of the magnitudes."""

    power: int = 1

    def nearest(self, target: Tensor, weights: Tensor) -> Tensor:
        threshold = self.weight / 2 / weights
        return self.clipped(target - target.clip(-threshold, threshold))


class GroupLasso(Lasso):
    """The cost is the sum of the rows' Euclidean norms."""

    couples_columns = True
    tied_axes: ClassVar[tuple[int, ...]] = (1,)

    def _group_norms(self, factor: Tensor) -> Tensor:
        """The norm of each group, or one for a group of zeros."""
        norms = np.sqrt((factor**2).sum(self.tied_axes, keepdims=True))
        return norms + (norms == 0)

    def column_costs(self, factor: Tensor) -> Tensor:
        return (factor**2 / self._group_norms(factor)).sum(0, dtype=float)

    def nearest(self, target: Tensor, weights: Tensor) -> Tensor:
        norms = self._group_norms(target := self.clipped(target))
        return target * (np.maximum(norms - self.weight / 2 / weights, 0) / norms)


class FrobeniusNorm(GroupLasso):
    """The cost is the norm of the whole factor, as one group."""

    tied_axes = (0, 1)


class Smooth(Proximal):
    """The cost is the sum of the squared steps along each column, from zero and back to zero."""

    def column_costs(self, factor: Tensor) -> Tensor:
        steps = factor[1:] - factor[:-1]
        return (steps**2).sum(0, dtype=float) + factor[0] ** 2 + factor[-1] ** 2

    def nearest(self, target: Tensor, weights: Tensor) -> Tensor:
        """The columns, one after another, make one tridiagonal system."""
        from scipy.linalg.lapack import dptsv

        if not self.weight or target.size == 1:
            return self.clipped(target / (1 + 2 * self.weight / weights))
        diagonal = (np.zeros(target.shape) + weights + 2 * self.weight).ravel("F")
        beside, pulls = np.full(target.size - 1, -self.weight), (weights * target).ravel("F")
        beside[len(target) - 1 :: len(target)] = 0
        fit = dptsv(diagonal, beside, pulls)[2]
        # With no positive entry beside the diagonal, freeing an entry raises all others. So the
        # entries that are positive without the bound are positive with it, and more can only join.
        is_free = fit > 0 if self.is_non_negative and fit.min() < 0 else None
        while is_free is not None:
            fit = dptsv(diagonal, beside * is_free[1:] * is_free[:-1], pulls * is_free)[2]
            forces = pulls - np.append(beside * fit[1:], 0) - np.append(0, beside * fit[:-1])
            rising = ~is_free & (forces > 0)
            is_free = is_free | rising if rising.any() else None
        return self.clipped(fit.reshape(target.shape, order="F"))
