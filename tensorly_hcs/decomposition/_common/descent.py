r"""Block coordinate descent with extrapolation, which ALS and non-negative Tucker share.

A sweep starts from :math:`x_k + \beta (x_k - x_{k-1})`. If that lowers the loss, :math:`\beta`
grows; if not, it shrinks, and the sweep is repeated from :math:`x_k`. See Ang and Gillis (2019),
"Accelerating nonnegative matrix factorization algorithms using extrapolation".
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from ...backend import Tensor
from ...multilinear.models import Model
from ...sources import Source
from .. import _tuning as tuning
from .convergence import ConvergenceTest
from .passes import Passes
from .penalty import Penalty
from .solver import Solver


class Descent(ABC):
    """The parts of a model of a source, on the host, and the momentum of the last sweeps."""

    def __init__(
        self,
        source: Source,
        convergence: ConvergenceTest,
        parts: Sequence[Tensor],
        penalty: Penalty,
        extrapolate: bool = True,
    ) -> None:
        """`convergence` is that of the whole data, of which `source` may be a compression."""
        self.source, self.convergence, self.penalty = source, convergence, penalty
        self._extrapolate, self._momentum = extrapolate, 0.5
        self._previous = self.parts = list(parts)
        self.loss, self.n_sweeps = math.inf, 0
        self._losses: list[float] = []

    @abstractmethod
    def measure(self) -> float:
        """Set `loss` to that of the model as it stands, and return it."""

    @abstractmethod
    def sweep_from(self, parts: list[Tensor]) -> tuple[list[Tensor], float]:
        """Update every free part once, and return the parts with their loss."""

    def adopt(self, parts: Sequence[Tensor], loss: float) -> None:
        """Go on from another model, if it is better."""
        if loss < self.loss:
            self.restart_from(parts)
            self.loss = loss

    def restart_from(self, parts: Sequence[Tensor]) -> None:
        """Go on from another model, without the momentum of the old one. `loss` is left to set."""
        self._previous = self.parts = list(parts)

    def step(self) -> None:
        """One sweep from an extrapolated point; if that does not pay, one from the model."""
        self._losses.append(self.loss)
        is_due = self._extrapolate and self.n_sweeps >= tuning.PLAIN_SWEEPS
        if is_due and self.loss > self.convergence.resolution:
            self.n_sweeps += 1
            pairs = zip(self.parts, self._previous, strict=True)
            parts, loss = self.sweep_from(
                [new + self._momentum * (new - old) for new, old in pairs]
            )
            if loss < self.loss:
                self._previous, self.parts, self.loss = self.parts, parts, loss
                self._momentum = min(1.0, self._momentum * 1.1)
                return
            self._momentum /= 1.5
        self._previous, self.n_sweeps = self.parts, self.n_sweeps + 1
        self.parts, self.loss = self.sweep_from(list(self.parts))

    def run(self, max_sweeps: int, gain: float, patience: int = 1) -> None:
        """Step until `patience` steps in a row take less than `gain` off the error."""
        stalled = 0
        while self.n_sweeps < max_sweeps and stalled < patience:
            before = self.loss
            self.step()
            stalled = stalled + 1 if self.convergence.has_stalled(before, self.loss, gain) else 0

    def run_to_the_signal(self, max_sweeps: int) -> None:
        """Step until the last third of the sweeps has gained little beside the signal error.

        A single sweep says little where convergence is slow: hundreds like it may follow.
        """
        losses, test = self._losses, self.convergence
        while self.n_sweeps < max_sweeps and self.loss > test.resolution:
            span = max(2, len(losses) // 3)
            enough = tuning.CP_SHORTFALL * test.squared_signal_error(self.loss) + test.resolution
            if len(losses) > span and losses[-span - 1] - self.loss <= enough:
                return
            self.step()


class DescentSolver(Solver):
    """A descent on the data itself, one step to a sweep."""

    def __init__(
        self,
        passes: Passes,
        descent: Descent,
        as_model: Callable[[Passes, Sequence[Tensor]], Model],
        reload: Callable[[], Source],
    ) -> None:
        """`reload` gives the descent's source anew, after the gaps in the data were refilled."""
        super().__init__(passes, descent.loss)
        self.descent, self._as_model, self._reload = descent, as_model, reload

    @property
    def penalty(self) -> float:
        return self.descent.penalty.of(self.descent.parts)

    def improve(self) -> None:
        self.descent.step()
        self.loss = self.descent.loss

    def resume(self, loss: float) -> None:
        self.loss = self.descent.loss = loss
        self.descent.source, self.descent.convergence = self._reload(), self.passes.convergence

    def model(self) -> Model:
        return self._as_model(self.passes, self.descent.parts)
