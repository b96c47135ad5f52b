"""Judging progress from squared errors, here called losses."""

import math
from dataclasses import dataclass

#: The share of the error that a plain sweep must remove to earn another.
PLAIN_GAIN = 1e-4


def relative_error(loss: float, squared_norm: float) -> float:
    """The error that users see."""
    return math.sqrt(max(loss, 0) / (squared_norm or 1))


@dataclass(frozen=True)
class Yardstick:
    """The data's squared norm, and the precision in which losses are computed from it."""

    squared_norm: float
    epsilon: float

    @property
    def resolution(self) -> float:
        """The loss that drowns in rounding, since losses are differences of squared norms."""
        return 4 * self.epsilon * self.squared_norm

    def has_stalled(self, before: float, after: float, gain: float) -> bool:
        """Whether going from one loss to the next took less than `gain` off the error."""
        # A model that explains almost nothing yet is judged by what it does explain.
        scale = min(after, 20 * abs(self.squared_norm - after))
        return before - after <= 2 * gain * scale + self.resolution or after <= self.resolution

    def is_no_worse(self, loss: float, other: float) -> bool:
        """Whether `loss` is at most `other`, within rounding."""
        return loss <= other + 16 * self.resolution
