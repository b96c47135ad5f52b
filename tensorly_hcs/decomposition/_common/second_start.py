"""A start from exact Gram matrices, for a signal that is too faint for the sketches.

Hashing keeps the noise but folds it into fewer columns, where it hides more. A component
that was hidden leaves its place in the model to noise, and that can be seen. The second start
costs a Gram matrix of the data for each sketched mode up to `GRAM_SIZE`, and two more passes.
"""

from dataclasses import replace

from .. import _tuning as tuning
from .solver import Delegating, Solver, Start


class WithSecondStart(Delegating):
    """A solver that is challenged once, if a part of its model is mere noise."""

    def __init__(self, first: Solver, start: Start) -> None:
        super().__init__(first)
        self._start, self._has_tried = start, False

    def _is_in_doubt(self) -> bool:
        shape = self.passes.plan.shape
        # A matrix has no false minima, so further sweeps find what a second start would.
        can_help = len(shape) > 2 and min(shape) <= tuning.GRAM_SIZE
        return can_help and not self._has_tried and self.has_noise_component()

    def has_converged(self) -> bool:
        # In doubt, further sweeps would spend their passes on fitting the noise.
        return super().has_converged() or self._is_in_doubt()

    def escape(self) -> bool:
        if not self._is_in_doubt():
            return super().escape()
        exact = replace(self.passes.plan, gram_size=tuning.GRAM_SIZE)
        rival = self._start(self.passes.restarted(exact))
        rival.sweep()
        self.inner, self._has_tried = min(self.inner, rival, key=lambda item: item.loss), True
        self.loss = self.inner.loss
        return True
