"""A start from exact Gram matrices, for a signal that is too faint for the sketches.

Hashing keeps the noise but folds it into fewer columns, where it hides more. A component
that was hidden leaves its place in the model to noise, and that can be seen.
"""

from collections.abc import Callable

from ..multilinear.models import Model
from ._fit import Fit
from ._reader import Reader


class TwoStartFit(Fit):
    """A fit from sketches. If a part of it is mere noise, one from Gram matrices competes."""

    def __init__(self, reader: Reader, make_fit: Callable[[Reader], Fit]) -> None:
        self.reader, self._make_fit, self._fit = reader, make_fit, make_fit(reader)
        self.loss, self._has_tried = self._fit.loss, False

    @property
    def is_settled(self) -> bool:
        # Further sweeps would spend their passes on fitting the noise.
        return self._fit.is_settled or self._is_in_doubt()

    def _is_in_doubt(self) -> bool:
        return not self._has_tried and self._fit.has_noise_component()

    def sweep(self) -> None:
        self._fit.sweep()
        self.loss = self._fit.loss

    def escape(self) -> bool:
        if not self._is_in_doubt():
            return False
        rival = self._make_fit(self.reader.restarted(self.reader.plan, is_exact=True))
        rival.sweep()
        self._fit, self._has_tried = min(self._fit, rival, key=lambda fit: fit.loss), True
        self.loss = self._fit.loss
        return True

    def model(self) -> Model:
        return self._fit.model()
