r"""The restraint of a model of observed cells, and its choice on held-out ones.

Unrestrained, a model can grow without bound where no cell contradicts it. So the loss is the
squared error plus :math:`2 \mu` times the model's *size*, a nuclear norm. An update sees that as a
ridge term with one weight per column. A ridge with one weight for all would have a local minimum at
zero for every component, and would tax the weak ones most.

:math:`\mu` is a *strength* times the largest component that noise of the residual's variance could
feign. It so falls with the residual, and vanishes on exact data.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from ...backend import Tensor
from ...multilinear.models import Model
from ...sources.observed import ObservedCells
from .. import _tuning as tuning
from .._common.convergence import ConvergenceTest, NoiseModel
from .._common.descent import Descent
from .._common.passes import Passes
from .._common.penalty import Penalty
from .._common.solver import Solver


def cells_of(passes: Passes) -> ObservedCells:
    """The source of the strategy that runs on observed cells, after any scaling."""
    passes.measure()
    assert isinstance(passes.source, ObservedCells)
    return passes.source


def with_mean_rows(factor: Tensor, cells: ObservedCells, mode: int) -> Tensor:
    """For a slice without any observed cell, the mean of the others is a better guess than zero."""
    is_seen = cells.survey.is_seen[mode]
    return factor if is_seen.all() else np.where(is_seen[:, None], factor, factor[is_seen].mean(0))


class RestrainedDescent(Descent):
    """A descent on observed cells. While it has a `strength`, that replaces the user's penalty."""

    def __init__(
        self,
        cells: ObservedCells,
        parts: Sequence[Tensor],
        n_parameters: int,
        penalty: Penalty,
        extrapolate: bool,
    ) -> None:
        # The residual is summed cell by cell, so only the rounding of the model limits it.
        epsilon = (tuning.CELL_ROUNDING * cells.context.epsilon) ** 2
        noise = NoiseModel((cells.n_stored,), n_parameters)
        test = ConvergenceTest(cells.squared_norm, epsilon, noise, cells.scale)
        super().__init__(cells, test, parts, penalty, extrapolate)
        self.cells, self.strength, self.stalls = cells, 0.0, 0
        #: The squared error, and the weight of the restraint.
        self.error, self.weight = math.inf, 0.0

    @abstractmethod
    def error_on(self, cells: ObservedCells) -> float:
        """The model's squared error on any cells of the same tensor."""

    @abstractmethod
    def size(self, parts: Sequence[Tensor]) -> float:
        """The nuclear norm of a model."""

    def smoothed(self, sizes: Tensor) -> float:
        """Their sum, in which those below `floor` count by their square."""
        floor = self.floor
        return float(np.where(sizes > floor, sizes, (sizes**2 / floor + floor) / 2).sum())

    def charge(self, parts: Sequence[Tensor]) -> float:
        """What a model adds to the loss besides its error."""
        return 2 * self.weight * self.size(parts) if self.weight else self.penalty.of(parts)

    @property
    def floor(self) -> float:
        """The size below which a component is charged by its square, so that it can grow again."""
        return tuning.IDLE_SIZE * self.weight / self.cells.share

    def measure(self) -> float:
        self.error = self.error_on(self.cells)
        return self._weigh()

    def _weigh(self) -> float:
        cells = self.cells
        variance = (
            min(self.error + self.convergence.resolution, cells.squared_norm) / cells.n_stored
        )
        # The spectral norm of sampled noise is about the sum of the roots of its sides.
        feigned = math.sqrt(variance * cells.share) * sum(map(math.sqrt, cells.shape))
        self.weight = self.strength * feigned
        self.loss = self.error + self.charge(self.parts)
        return self.loss

    def step(self, gain: float = tuning.SWEEP_GAIN) -> None:
        """One sweep, at the weight that the present error calls for."""
        before = self._weigh()
        super().step()
        self.error = max(0.0, self.loss - self.charge(self.parts))
        has_stalled = before - self.loss <= self.convergence.negligible(self.error, gain)
        self.stalls = self.stalls + 1 if has_stalled else 0

    def run_until_stalled(self, n_sweeps: int, gain: float) -> None:
        """At most so many further sweeps."""
        last = self.n_sweeps + n_sweeps
        while self.n_sweeps < last and self.stalls < tuning.CELL_PATIENCE:
            self.step(gain)

    def settle_at(self, strength: float) -> None:
        """Set the strength of all further sweeps."""
        self.strength, self.stalls = strength, 0
        self.measure()


class RestrainedSolver(Solver):
    """The restraint is no wish of the user's, so its loss leaves that out, and never rises."""

    def __init__(
        self,
        passes: Passes,
        descent: RestrainedDescent,
        as_model: Callable[[Passes, Sequence[Tensor]], Model],
    ) -> None:
        super().__init__(passes)
        self._descent, self._as_model = descent, as_model
        self._keep_if_better()

    @property
    def penalty(self) -> float:
        return self._descent.penalty.of(self._parts)

    def improve(self) -> None:
        self._descent.step(self.gain)
        self._keep_if_better()

    def _keep_if_better(self) -> None:
        descent = self._descent
        loss = descent.error + descent.penalty.of(descent.parts)
        self.has_overshot = loss > self.loss * (1 + tuning.SWEEP_GAIN) and not descent.stalls
        if loss <= self.loss:
            self.loss, self._parts = loss, descent.parts

    def has_converged(self) -> bool:
        return self._descent.stalls >= tuning.CELL_PATIENCE

    def model(self) -> Model:
        return self._as_model(self.passes, self._parts)
