"""Any smooth loss on a list of cells, by iteratively reweighted least squares.

Before each factor is updated, the loss of every cell is replaced by a parabola with the same
slope. That leaves the weighted row equations of CP with gaps.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from ...backend import Tensor
from ...backend.cpu.threads import run_split
from ...sources.observed import ObservedCells, RowEquations, RowLayout, cp_values, stacked
from .. import _tuning as tuning
from .._convergence import ConvergenceTest
from .._cp.starts import random_factors
from .._cp.task import CPTask
from .._descent import Run
from .._linalg import Generator
from .descent import LossDescent
from .losses import Loss


def total_deviance(cells: ObservedCells, loss: Loss, fitted: Tensor) -> float:
    """The weighted sum over the cells, for a value at each."""

    def part(first: int, last: int) -> float:
        terms = loss.deviances(cells.values[first:last], fitted[first:last])
        return float(terms.sum() if cells.weights is None else terms @ cells.weights[first:last])

    return sum(run_split(part, len(fitted), tuning.ELEMENTWISE_COST * len(fitted)))


class Reweighted(LossDescent):
    """The baseline is the deviance of a model of zeros."""

    def __init__(self, cells: ObservedCells, task: CPTask, loss: Loss) -> None:
        baseline = total_deviance(cells, loss, np.zeros(cells.n_stored))
        super().__init__(cells, task, loss, ConvergenceTest(baseline, cells.context.epsilon))

    def allowed(self, parts: Sequence[Tensor]) -> list[Tensor]:
        return self.task.allowed(parts)

    def fitted(self, parts: Sequence[Tensor]) -> Tensor:
        """The model's value at each cell."""
        return cp_values(self.cells.layout(0).indices, stacked(parts))

    def measured(self, parts: Sequence[Tensor]) -> Run:
        parts = self.task.balanced(parts)
        deviance = total_deviance(self.cells, self.loss, self.fitted(parts))
        return Run(parts, deviance, deviance + self.task.penalty(parts))

    def sweep(self, parts: list[Tensor], error: float) -> Run:
        nothing = np.zeros(self.task.rank)
        for mode, block in self.task.blocks.items():
            layout = self._reweighted(self.cells.layout(mode), stack := stacked(parts))
            parts[mode] = block.update(parts[mode], RowEquations(layout, stack, nothing, nothing))
        return self.measured(parts)

    def has_gained(self, before: Run, after: Run, gain: float) -> bool:
        telling = min(after.loss, self.cells.n_stored * self.loss.telling_deviance)
        return before.loss - after.loss > 2 * gain * telling + self.test.resolution

    def tamed(self) -> Self:
        cells, values = self.cells, self.loss.tamed(self.cells.values)
        if values is cells.values:
            return self
        cells = cells.like(replace(cells.nonzeros(), values=values), cells.weights)
        return type(self)(cells, self.task, self.loss)

    def step(self, run: Run, gain: float) -> Run:
        """A parabola need not lie above the loss, so a step that raises it is halved."""
        found = super().step(run, gain)
        for _ in range(tuning.STAGE_SWEEPS):
            if found.loss <= run.loss:
                return found
            half = self.measured([(a + b) / 2 for a, b in zip(run.parts, found.parts, strict=True)])
            found = found._replace(parts=half.parts, error=half.error, loss=half.loss)
        return run._replace(n_sweeps=found.n_sweeps, stalls=found.stalls, previous=())

    def _reweighted(self, layout: RowLayout, stack: Tensor) -> RowLayout:
        targets, roots = cp_values(layout.indices, stack), np.empty(len(layout.values))

        def part(first: int, last: int) -> None:
            span = slice(first, last)
            weights, targets[span] = self.loss.parabolas(layout.values[span], targets[span])
            roots[span] = np.sqrt(weights) * (layout.roots[span] if len(layout.roots) else 1)

        run_split(part, len(roots), tuning.ELEMENTWISE_COST * len(roots))
        return layout._replace(values=targets, roots=roots)

    def adapted(self, run: Run) -> Self:
        if not self.loss.is_adaptive:
            return self
        loss = self.loss.adapted(self.cells.values, self.fitted(run.parts))
        return type(self)(self.cells, self.task, loss)

    def _random_run(self, rank: int, generator: Generator) -> Run:
        """A random start, at first unpenalised: a penalty makes zero a local minimum."""
        cells, task = self.cells, replace(self.task, rank=rank)
        sizes = abs(cells.values[cells.values != 0])
        norm = (float(np.median(sizes)) if len(sizes) else 1.0) ** 2 * math.prod(cells.shape)
        drawn = random_factors(cells.context, cells.shape, task, norm, generator)
        if task.blocks[0].is_non_negative:
            # Nearly flat columns grow into the bulk of the data. Rough ones seize on its outliers.
            drawn = [(factor + 4 * factor.mean()) / 5 for factor in drawn]
        run = Run(drawn)
        if task.is_penalised:
            free = Reweighted(cells, task.unpenalised(), self.loss).adapted(run)
            run = Run(free.advance(run, tuning.PLAIN_SWEEPS).parts)
        descent = Reweighted(cells, task, self.loss).adapted(run)
        return descent.advance(run, tuning.STAGE_SWEEPS)
