r"""Poisson CP, which touches only the nonzero counts.

The negative log-likelihood is :math:`\sum m - \sum x \log m`. Its second sum is over the nonzeros,
and the first follows from the factors' column sums. With the other factors held, each row is a
small convex problem. See Hien and Gillis (2021), "Algorithms for nonnegative matrix factorization
with the Kullback-Leibler divergence".
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ...backend import Tensor
from ...backend.cpu import kernels, portable
from ...sources.observed import ObservedCells, RowLayout, cp_values, stacked
from ...sources.requests import Mttkrp
from ...sources.sparse.coo import CooTensor
from ...sources.sparse.source import SparseSource
from .. import _tuning as tuning
from .._convergence import ConvergenceTest
from .._cp.task import CPTask
from .._descent import Run
from .._linalg import Generator
from .descent import LossDescent
from .losses import Poisson


def _where(cells: ObservedCells, values: Tensor) -> CooTensor:
    """The cells at which `values` are not zero."""
    if values.all():
        return CooTensor(cells.shape, cells.coords, values)
    return CooTensor(cells.shape, cells.coords.compress(values != 0, axis=1), values[values != 0])


class PoissonDescent(LossDescent):
    """The baseline is the deviance of the mean rate."""

    def __init__(self, cells: ObservedCells, task: CPTask, has_zeros: bool) -> None:
        """If the tensor `has_zeros`, all cells that are not listed are observed ones."""
        weights = np.broadcast_to(1.0, cells.n_stored) if cells.weights is None else cells.weights
        #: What the listed cells add to the weights of a complete tensor, or of an empty one.
        self._listed = SparseSource(_where(cells, weights - has_zeros), cells.context)
        events = cells.values if cells.weights is None else cells.values * weights
        self.counts, self._has_zeros = cells.like(_where(cells, events), None), has_zeros
        values, total = cells.values[events != 0], float(events.sum())
        self._least = tuning.LEAST_EVENTS * float(values.min(initial=1.0))
        self._constant = float(self.counts.values @ np.log(values)) - total
        mean = total / (has_zeros * math.prod(cells.shape) + self._listed.entries.values.sum())
        # Constant counts leave no deviance, beside which the rounding of its terms would be vast.
        baseline = 2 * (self._constant + total * (1 - math.log(mean or 1)))
        baseline = max(baseline, tuning.SWEEP_GAIN * total)
        test = ConvergenceTest(baseline, tuning.ROUNDING * 2.0**-52 * total / (baseline or 1))
        super().__init__(cells, task, Poisson(), test)

    def _exposures(self, parts: Sequence[Tensor], mode: int) -> Tensor:
        """The sum of the other factors' products over each slice's observed cells."""
        whole = _other_sums(parts, mode)[None] * self._has_zeros
        if not self._listed.n_stored:
            return whole
        return whole + self._listed.scan([Mttkrp(parts, mode)])[0]

    def measured(self, parts: Sequence[Tensor]) -> Run:
        expected = float((self._exposures(parts, 0) * parts[0]).sum())
        rates = cp_values(self.counts.layout(0).indices, stacked(parts))
        observed = float(self.counts.values @ np.log(rates, out=rates))
        deviance = 2 * (self._constant + expected - observed)
        return Run(parts, deviance, deviance)

    def _floors(self, parts: Sequence[Tensor], mode: int) -> Tensor:
        """The least entries of each column. Between them, they give a slice its least events."""
        return self._least / parts[mode].shape[1] / _other_sums(parts, mode)

    def allowed(self, parts: Sequence[Tensor]) -> list[Tensor]:
        """With positive entries, and with equal sums in each component's columns."""
        parts = [np.maximum(part, np.finfo(float).tiny ** 0.5, order="C") for part in parts]
        logs = np.log([part.sum(0) for part in parts])
        level = np.maximum(logs.sum(0), math.log(self._least * max(self.cells.shape))) / len(parts)
        parts = [part * np.exp(level - own) for part, own in zip(parts, logs, strict=True)]
        floors = self._least / len(level) * np.exp((1 - len(parts)) * level)
        return [np.maximum(part, floors, out=part) for part in parts]

    def sweep(self, parts: list[Tensor], error: float) -> Run:
        return self.measured(self._updated(parts, is_cautious=False))

    def _updated(self, parts: Sequence[Tensor], is_cautious: bool) -> list[Tensor]:
        parts, offsets = self.allowed(parts), self.counts.offsets
        stack = stacked(parts)
        for mode, part in enumerate(parts):
            terms = self._exposures(parts, mode), self._floors(parts, mode), is_cautious
            _fit_rates(self.counts.layout(mode), stack, terms, part)
            stack[offsets[mode] : offsets[mode + 1], : part.shape[1]] = part
        return parts

    def _random_run(self, rank: int, generator: Generator) -> Run:
        drawn = [generator.random((size, rank)) for size in self.cells.shape]
        return self.advance(self._resumed(drawn), tuning.PROBE_SWEEPS)

    def _resumed(self, parts: list[Tensor]) -> Run:
        """Multiplicative sweeps settle the sizes of a rough model, and silence none of it."""
        parts = [part + tuning.MARGIN * part.mean(0) for part in parts]
        for _ in range(2):
            parts = self._updated(parts, is_cautious=True)
        return self.measured(parts)


def _other_sums(parts: Sequence[Tensor], mode: int) -> Tensor:
    return math.prod(part.sum(0) for k, part in enumerate(parts) if k != mode)


def _fit_rates(
    layout: RowLayout, stack: Tensor, terms: tuple[Tensor, Tensor, bool], factor: Tensor
) -> None:
    kernel = kernels.load("poisson_kernel", "fit_rates", stack.dtype) or portable.fit_rates
    starts, indices, counts, _ = layout
    work = partial(kernel, starts, indices, counts, stack, *terms, factor)
    layout.split(work, factor.shape[1] * len(counts))
