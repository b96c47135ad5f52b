"""What the descents of all losses share: their starts, and the race between them."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Self, TypeVar

import numpy as np

from ...backend import Tensor
from ...backend.cpu.threads import run_each
from ...sources.observed import ObservedCells
from .. import _tuning as tuning
from .._convergence import ConvergenceTest
from .._cp.factors import weakest_components
from .._cp.task import CPTask
from .._descent import Descent, Run
from .._linalg import Generator
from .losses import Loss

Adapted = TypeVar("Adapted", bound="LossDescent")


class LossDescent(Descent):
    """A descent on a deviance. Its `test` takes a baseline's deviance for the squared norm."""

    def __init__(
        self, cells: ObservedCells, task: CPTask, loss: Loss, test: ConvergenceTest
    ) -> None:
        super().__init__(test, extrapolates=True)
        self.cells, self.task, self.loss = cells, task, loss

    @abstractmethod
    def allowed(self, parts: Sequence[Tensor]) -> list[Tensor]:
        """A given start, made to meet the constraints."""

    @abstractmethod
    def _random_run(self, rank: int, generator: Generator) -> Run:
        """A run of this rank from random factors, after the sweeps that settle its components."""

    def _resumed(self, parts: list[Tensor]) -> Run:
        """The run at a model that has lost some components."""
        return self.measured(parts)

    def starts(self, count: int, seed: int) -> list[Run]:
        """Random starts. Each begins with half as many components again, and drops the weakest.

        Without spare ones, two components often share one part of the data and miss another, or
        one is spent on outliers.
        """
        rank = self.task.rank
        n_spare = min(max(tuning.SPARE_COMPONENTS, rank // 2), tuning.SPARE_VECTORS)

        def start(generator: Generator) -> Run:
            parts = self._random_run(rank + n_spare, generator).parts
            # These losses grow with a component's magnitudes, which are the squares of its roots.
            roots = [np.copysign(np.sqrt(abs(part)), part) for part in parts]
            weakest = weakest_components(roots, -1.0, n_spare)
            return self._resumed([np.delete(part, weakest, 1) for part in parts])

        # A generator for each, so that the threads' timing changes no result.
        return run_each(start, np.random.default_rng([seed, rank]).spawn(count))

    def tamed(self) -> Self:
        """The descent on which starts are made and compared."""
        return self

    def adapted(self, run: Run) -> Self:
        """This descent, with any parameter that its loss takes from the residuals of `run`."""
        return self

    def settled(self, run: Run) -> tuple[Self, Run]:
        """Adapt the loss and take a few sweeps, in turn, until that changes it little."""
        descent, latest = None, self.adapted(run)
        for _ in range(tuning.RACE_SWEEPS // tuning.STAGE_SWEEPS):
            if descent and latest.loss.is_like(descent.loss):
                break
            descent = latest
            run = descent.advance(descent.measured(run.parts), tuning.STAGE_SWEEPS)
            latest = descent.adapted(run)
        return latest, run if latest is descent else latest.measured(run.parts)

    def winner(self, starts: Sequence[Run]) -> Run:
        """The best of the settled `starts`, all judged by the strictest of their losses."""
        descents, runs = zip(*run_each(self.settled, starts), strict=True)
        judge: LossDescent = strictest(descents)
        return judge.best_of([judge.measured(run.parts) for run in runs])


def strictest(descents: Sequence[Adapted]) -> Adapted:
    """Of descents with adapted losses, the one whose run has left the smallest residuals."""
    return min(descents, key=lambda descent: descent.test.squared_norm)
