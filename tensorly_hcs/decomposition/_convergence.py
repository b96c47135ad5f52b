"""When a fall in the loss is negligible. The loss is the squared error, plus any penalty.

On noisy data the loss is nearly all noise, and hides how far the model is from the signal.
A converged model with p free parameters misses the signal by the noise that it has fitted,
p times the variance of a cell. Any loss above the converged one adds to that in full. So
gains are weighed against this much smaller *signal error* as well as against the loss.

A solver has converged by one of two rules: its last steps have gained next to nothing
(`has_stalled`), or all further ones are expected to (`has_settled`). The third rule is the
caller's ``tol``, which `_iterate` applies.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from .. import backend
from ..backend import Tensor
from . import _tuning as tuning
from ._linalg import squared_norm


def tucker_parameters(shape: Sequence[int], core_shape: Sequence[int]) -> int:
    """The degrees of freedom of a Tucker model."""
    factors = sum((size - rank) * rank for size, rank in zip(shape, core_shape, strict=True))
    return math.prod(core_shape) + factors


def cp_parameters(shape: Sequence[int], rank: int) -> int:
    """The degrees of freedom of a CP model."""
    return rank * (sum(shape) - len(shape) + 1)


def relative_error(loss: float, squared_norm: float) -> float:
    """The error that users see."""
    return math.sqrt(max(loss, 0) / (squared_norm or 1))


@dataclass(frozen=True)
class ConvergenceTest:
    """What is known of the data's size, precision and noise."""

    squared_norm: float
    epsilon: float
    #: The shape over which white noise is spread, or () where the loss itself is what counts.
    noisy_shape: tuple[int, ...] = ()
    #: The degrees of freedom of the model.
    n_parameters: int = 0
    #: The share of the loss that is known to be signal, which the model's rank leaves out.
    misfit: float = 0.0

    @property
    def resolution(self) -> float:
        """The loss that drowns in rounding, since losses are differences of squared norms."""
        return 4 * self.epsilon * self.squared_norm

    def variance(self, loss: float) -> float:
        """The variance of the noise in one cell."""
        return loss / max(math.prod(self.noisy_shape) - self.n_parameters, self.n_parameters, 1)

    def squared_signal_error(self, loss: float) -> float:
        """The squared distance from the signal to a converged model with this loss."""
        if not self.noisy_shape:
            return loss
        return self.n_parameters * self.variance(loss) + self.misfit * loss

    def for_core(self, core: Tensor) -> Self:
        """For work on a compression of the data, in the precision of its core."""
        # Rounding can leave the core's norm above the data's, and so a loss below zero.
        total = max(self.squared_norm, squared_norm(core))
        return replace(self, squared_norm=total, epsilon=backend.context(core).epsilon)

    def with_misfit(self, loss: float, gain: float, n_cells: int) -> Self:
        """With the misfit shown by a larger model that gains more than the noise of `n_cells`."""
        excess = gain - n_cells * self.variance(loss)
        return replace(self, misfit=min(1.0, excess / loss) if min(excess, loss) > 0 else 0.0)

    def with_misfit_beside(self, loss: float, oversampled_core: Tensor) -> Self:
        """With the misfit shown by a compression that has ranks to spare."""
        if not (shape := self.noisy_shape):
            return self
        least = self.squared_norm - squared_norm(oversampled_core)
        further = tucker_parameters(shape, oversampled_core.shape) - self.n_parameters
        # Directions picked from noise hold up to N times their share of it, at order N.
        return self.with_misfit(loss, loss - least, len(shape) * max(0, further))

    def is_noise(self, energy: float, sides: Sequence[int], loss: float) -> bool:
        """Whether noise alone could give a rank-one tensor with these sides this squared norm.

        Never so where the residual shows structure, for which the noise cannot be told.
        """
        if not self.noisy_shape or loss < tuning.ROUNDING * self.resolution:
            return False
        is_white = self.misfit * loss <= self.n_parameters * self.variance(loss)
        return is_white and energy < self.noise_threshold(sides, loss)

    def noise_threshold(self, sides: Sequence[int], loss: float) -> float:
        """A squared norm that no rank-one tensor with these sides takes from white noise."""
        # The spectral norm of a Gaussian tensor is about the sum of the roots of its sides.
        return 2 * self.variance(loss) * sum(map(math.sqrt, sides)) ** 2

    def negligible_shares(self, gain: float) -> tuple[float, float]:
        """The shares of the loss and of the explained norm that `negligible` chooses between."""
        signal = tuning.SIGNAL_WEIGHT * self.squared_signal_error(1.0)
        return 2 * gain * min(1.0, signal), 2 * gain * tuning.SIGNAL_WEIGHT

    def negligible(self, loss: float, gain: float) -> float:
        """The fall of `loss` that takes the share `gain` off the error that matters most."""
        of_loss, of_explained = self.negligible_shares(gain)
        # A model that explains almost nothing yet is judged by what it does explain.
        share = min(of_loss * abs(loss), of_explained * abs(self.squared_norm - loss))
        return share + self.resolution

    def has_gained(self, before: float, after: float, gain: float) -> bool:
        """Whether going from one loss to the next took more than `gain` off the error."""
        return before - after > self.negligible(after, gain)

    def has_stalled(self, before: float, after: float, gain: float = tuning.SWEEP_GAIN) -> bool:
        """Whether a step has gained little, or has left nothing to gain."""
        return not self.has_gained(before, after, gain) or after <= self.resolution

    def has_settled(self, losses: Sequence[float]) -> bool:
        """Whether all further steps should gain little, given the loss before and after each.

        At its slowest, on flat spectra, HOOI's excess loss falls as one over the number of steps.
        """
        if len(losses) < 2:
            return False
        *earlier, last = (before - after for before, after in itertools.pairwise(losses[-3:]))
        rest = max(len(losses) * last, (len(losses) - 2) * tuning.EARLIER_WEIGHT * sum(earlier))
        return self.has_stalled(losses[-1] + rest, losses[-1], tuning.PASS_GAIN)

    def is_no_worse(self, loss: float, other: float) -> bool:
        """Whether `loss` is at most `other`, within rounding."""
        return loss <= other + tuning.ROUNDING * self.resolution
