"""Judging progress from losses: squared errors, with any penalty added.

On noisy data the loss is nearly all noise, and hides how far the model is from the signal.
A converged model with p free parameters misses the signal by the noise that it has fitted,
p times the variance of a cell. Any loss above the converged one adds to that in full. So
gains are weighed against this much smaller *signal error* as well as against the loss.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ... import backend
from ...backend import Tensor
from .. import _tuning as tuning
from .linalg import squared_norm


def relative_error(loss: float, squared_norm: float) -> float:
    """The error that users see."""
    return math.sqrt(max(loss, 0) / (squared_norm or 1))


def tucker_parameters(shape: Sequence[int], core_shape: Sequence[int]) -> int:
    """The degrees of freedom of a Tucker model."""
    factors = sum((size - rank) * rank for size, rank in zip(shape, core_shape, strict=True))
    return math.prod(core_shape) + factors


def cp_parameters(shape: Sequence[int], rank: int) -> int:
    """The degrees of freedom of a CP model."""
    return rank * (sum(shape) - len(shape) + 1)


@dataclass(frozen=True)
class NoiseModel:
    """Estimates the signal error of a model of data that has white noise in all its cells."""

    shape: tuple[int, ...]
    n_parameters: int
    #: The share of the loss that is known to be signal, which the model's rank leaves out.
    misfit: float = 0.0

    def variance(self, loss: float) -> float:
        """That of the noise in one cell."""
        return loss / max(math.prod(self.shape) - self.n_parameters, self.n_parameters)

    def squared_signal_error(self, loss: float) -> float:
        """The squared distance from the signal to a converged model with this loss."""
        return self.n_parameters * self.variance(loss) + self.misfit * loss

    def with_misfit(self, loss: float, gain: float, n_cells: int) -> "NoiseModel":
        """With the misfit shown by a larger model that gains more than the noise of `n_cells`."""
        excess = gain - n_cells * self.variance(loss)
        return replace(self, misfit=min(1.0, excess / loss) if min(excess, loss) > 0 else 0.0)


@dataclass(frozen=True)
class ConvergenceTest:
    """The data's squared norm, and the precision in which losses are computed from it."""

    squared_norm: float
    epsilon: float
    #: None where the loss itself is what counts.
    noise: NoiseModel | None = None
    #: What the data was multiplied by against overflow. A penalty's weights must follow.
    scale: float = 1.0

    @property
    def resolution(self) -> float:
        """The loss that drowns in rounding, since losses are differences of squared norms."""
        return 4 * self.epsilon * self.squared_norm

    def for_core(self, core: Tensor) -> "ConvergenceTest":
        """For work on a compression of the data, in the precision of its core."""
        # Rounding can leave the core's norm above the data's, and so a loss below zero.
        total = max(self.squared_norm, squared_norm(core))
        return replace(self, squared_norm=total, epsilon=backend.context(core).epsilon)

    def squared_signal_error(self, loss: float) -> float:
        """The squared distance from the signal to a converged model with this loss."""
        return loss if self.noise is None else self.noise.squared_signal_error(loss)

    def is_noise(self, energy: float, sides: Sequence[int], loss: float) -> bool:
        """Whether noise alone could give a rank-one tensor with these sides this squared norm.

        Never so where the residual shows structure, for which the noise cannot be told.
        """
        if self.noise is None or loss < 100 * self.resolution:
            return False
        variance = self.noise.variance(loss)
        is_white = self.noise.misfit * loss <= self.noise.n_parameters * variance
        # The spectral norm of a Gaussian tensor is about the sum of the roots of its sides.
        return is_white and energy < 2 * variance * sum(map(math.sqrt, sides)) ** 2

    def negligible(self, loss: float, gain: float) -> float:
        """The fall of `loss` that takes the share `gain` off the error that matters most."""
        # A model that explains almost nothing yet is judged by what it does explain.
        explained, signal = abs(self.squared_norm - loss), self.squared_signal_error(loss)
        return 2 * gain * min(loss, 20 * explained, tuning.SIGNAL_WEIGHT * signal) + self.resolution

    def has_stalled(self, before: float, after: float, gain: float) -> bool:
        """Whether going from one loss to the next took less than `gain` off the error."""
        return before - after <= self.negligible(after, gain) or after <= self.resolution

    def has_settled(self, losses: Sequence[float], remainder: float) -> bool:
        """Whether all further steps should gain less than `remainder`, if gains fall steadily."""
        if len(losses) < 2:
            return False
        gain = losses[-2] - losses[-1]
        earlier = losses[-3] - losses[-2] if len(losses) > 2 else math.inf
        slowest = tuning.HOOI_RATES[1]
        rate = max(
            tuning.HOOI_RATES[0], gain / earlier if 0 < gain < slowest * earlier else slowest
        )
        return self.has_stalled(losses[-1] + gain * rate / (1 - rate), losses[-1], remainder)

    def is_no_worse(self, loss: float, other: float) -> bool:
        """Whether `loss` is at most `other`, within rounding."""
        return loss <= other + 16 * self.resolution
