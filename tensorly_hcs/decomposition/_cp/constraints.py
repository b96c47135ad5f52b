"""The constraints of ``constrained_parafac``, each with its exact projection."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...backend import Tensor
from ...backend.cpu import kernels, portable
from .blocks import Block, Proximal


def _as_rows(target: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The columns and their weights, each as a contiguous row in double precision."""
    spread = np.empty(target.shape[::-1])
    spread[:] = weights.T
    return np.ascontiguousarray(target.T, float), spread


def _ratio(wanted: float, found: Any) -> Any:
    """The factor from a size that was `found` to the one that is `wanted`; one for a zero."""
    return np.where(found > 0, wanted / np.where(found > 0, found, 1), 1).astype(found.dtype)


class Unimodal(Proximal):
    """Each column rises to one peak, and then falls."""

    @property
    def has_free_sign(self) -> bool:
        return False

    def nearest(self, target: Tensor, weights: Tensor) -> Tensor:
        regress = kernels.load("fit_kernels", "unimodal_regression", np.dtype(float))
        fits, sides = np.empty(target.shape[::-1]), np.empty((8, len(target) + 1))
        regress = regress or portable.unimodal_regression
        regress(*_as_rows(target, weights), self.is_non_negative, fits, sides)
        return fits.T


class Increasing(Unimodal):
    """No column ever falls."""

    def nearest(self, target: Tensor, weights: Tensor) -> Tensor:
        from scipy.optimize import isotonic_regression

        pairs = zip(*_as_rows(target, weights), strict=True)
        return self.clipped(np.array([isotonic_regression(y, weights=w).x for y, w in pairs]).T)


@dataclass(frozen=True)
class Bounded(Proximal):
    """A constraint that fixes or limits the size of a factor."""

    bound: float = 1.0
    is_rescalable = False


class UnitMaximum(Bounded):
    """The largest magnitude in the factor is one."""

    def column_scales(self, factor: Tensor) -> Any:
        return _ratio(self.unit, abs(factor).max())

    def nearest(self, target: Tensor, weights: Tensor) -> Tensor:
        factor = self.clipped(target).clip(-1, 1)
        if abs(factor).max() < 1:
            ends = np.where((target >= 0) | self.is_non_negative, 1, -1)
            cheapest = (weights * ((ends - target) ** 2 - (factor - target) ** 2)).argmin()
            factor.flat[cheapest] = ends.flat[cheapest]
        return factor


def _onto_simplex(columns: Tensor, total: float) -> Tensor:
    """Lower each column until its positive entries add up to `total`."""
    # Measured from the peak, a small total does not vanish beside large entries.
    below_peak = np.asarray(columns, float) - columns.max(0)
    sums = np.sort(below_peak, 0)[::-1].cumsum(0)
    levels = (sums - total) / np.arange(1, len(columns) + 1)[:, None]
    return np.maximum(below_peak - levels.max(0), 0)


class Simplex(Bounded):
    """Each column is non-negative, and adds up to `bound`."""

    tied_axes = (0,)

    def column_scales(self, factor: Tensor) -> Any:
        return _ratio(self.bound * self.unit, abs(factor).sum(0))

    def nearest(self, target: Tensor, weights: Tensor) -> Tensor:
        return _onto_simplex(target, self.bound)


class L1Ball(Simplex):
    """The magnitudes in each column add up to at most `bound`."""

    def column_scales(self, factor: Tensor) -> Any:
        return np.minimum(super().column_scales(factor), 1)

    def nearest(self, target: Tensor, weights: Tensor) -> Tensor:
        sizes = abs(target := self.clipped(target))
        return np.copysign(np.minimum(sizes, _onto_simplex(sizes, self.bound)), target)


@dataclass(frozen=True)
class Sparse(Proximal):
    """The factor has at most `count` entries that are not zero."""

    count: int = 1

    def nearest(self, target: Tensor, weights: Tensor) -> Tensor:
        factor = np.array(self.clipped(target), order="C")
        if (n_dropped := factor.size - self.count) > 0:
            worth = (np.sqrt(weights) * abs(factor)).ravel()
            factor.ravel()[np.argpartition(worth, n_dropped)[:n_dropped]] = 0
        return factor


class UnitSparse(Sparse):
    """A `Sparse` factor whose Frobenius norm is one."""

    is_rescalable, tied_axes = False, (0, 1)

    def relaxed(self) -> Block:
        """Free to rescale its columns, a factor finds better places for its nonzeros."""
        return Sparse(is_non_negative=self.is_non_negative, count=self.count)

    def column_scales(self, factor: Tensor) -> Any:
        return _ratio(self.unit, np.linalg.norm(factor))

    def nearest(self, target: Tensor, weights: Tensor) -> Tensor:
        factor = super().nearest(target, weights)
        if not factor.any():
            factor.flat[target.argmax()] = 1
        factor /= abs(factor).max()  # The squares must neither overflow nor vanish.
        return factor / np.linalg.norm(factor)
