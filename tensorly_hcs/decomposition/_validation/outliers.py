"""The indices of one mode that sway a model, or that it fits badly."""

import numpy as np

from ...backend import Tensor
from .. import _tuning as tuning
from .residuals import SliceSums


def leverages(factor: Tensor) -> Tensor:
    """The diagonal of the projection onto the columns. It adds up to their rank."""
    peaks = abs(factor).max(0)
    basis, values, _ = np.linalg.svd(factor / (peaks + (peaks == 0)), full_matrices=False)
    is_spanned = values > tuning.ROUNDING * np.finfo(values.dtype).eps * values[0]
    return (abs(basis[:, is_spanned]) ** 2).sum(1)


def has_high_leverage(leverage: Tensor) -> Tensor:
    """Whether each is more than Gaussian rows would reach, and enough to matter."""
    from scipy.special import betainccinv

    size, rank = len(leverage), round(leverage.sum())
    if not 0 < rank < size:
        return np.zeros(size, bool)
    by_chance = betainccinv(rank / 2, (size - rank) / 2, tuning.FALSE_ALARMS / size)
    return leverage > max(by_chance, tuning.HIGH_LEVERAGE)


def has_high_residual(sums: SliceSums, rounding: float) -> Tensor:
    """Whether each mean square stands out on a logarithmic scale, and is over twice the median.

    Mean squares below `rounding` count as alike.
    """
    from scipy.special import chdtri, ndtri

    is_high, is_fitted = np.zeros(len(sums.weights), bool), sums.squared_residuals > 0
    if is_fitted.any():
        logs = np.log(sums.squared_residuals[is_fitted] / sums.weights[is_fitted] + rounding)
        excess = logs - np.median(logs)
        spread = np.median(abs(excess)) / ndtri(3 / 4)  # The standard deviation, robustly.
        chance, n_cells = tuning.FALSE_ALARMS / len(logs), np.maximum(sums.weights[is_fitted], 1)
        # The mean square of a slice with few cells varies more than the others show.
        of_few_cells = np.log(chdtri(n_cells, chance) / n_cells)
        is_high[is_fitted] = excess > of_few_cells.clip(max(-ndtri(chance) * spread, np.log(2)))
    return is_high
