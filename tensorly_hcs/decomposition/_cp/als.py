r"""Alternating least squares (ALS) for CP.

A sweep updates each factor in turn from :math:`M_k = X_{(k)} (\bigodot_{j \ne k} \bar A_j)`, the
matricised tensor times Khatri-Rao product (MTTKRP), and the Gram matrices of the other factors.
The loss follows from the last of these, without another look at the data.

On a dense tensor in memory a sweep costs two products with it, at any order; on other sources,
one pass per mode. See Kolda and Bader (2009), "Tensor decompositions and applications".
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import mul

import numpy as np

from ...backend import Tensor, to_host
from ...multilinear.models import CPModel
from ...sources import Source
from .. import _tuning as tuning
from .._common.convergence import ConvergenceTest
from .._common.descent import Descent
from .._common.linalg import Generator
from .._common.passes import Passes
from .factors import balance, gram
from .restart import dead_components, exchange, importances, restart
from .updates import LEAST_SQUARES, FactorUpdate


@dataclass(frozen=True)
class CPTask:
    """The CP model that is wanted."""

    rank: int
    #: The modes whose factors are updated, in this order.
    free_modes: Sequence[int]
    update: FactorUpdate = LEAST_SQUARES
    extrapolate: bool = True
    #: Factors to begin with, or None.
    start: Sequence[Tensor] | None = None
    #: Whether `start` is mere Gaussian noise, which is first brought to the size of the data.
    is_start_random: bool = False

    def sized_start(self, passes: Passes) -> list[Tensor]:
        """`start`, scaled to suit the source."""
        assert self.start is not None
        passes.measure()
        n_free = len(self.free_modes)
        if self.is_start_random:
            mean_square = passes.squared_norm / math.prod(passes.plan.shape)
            unit = (mean_square / self.rank) ** (0.5 / n_free)
        else:
            unit = passes.start_scale(self.start, n_free)
        return [f * unit if mode in self.free_modes else f for mode, f in enumerate(self.start)]

    def model(self, passes: Passes, factors: Sequence[Tensor]) -> CPModel:
        """The model of the data before it was scaled. Fixed factors come back unchanged."""
        factors, free = list(factors), self.free_modes
        for mode, factor in zip(free, balance([factors[k] for k in free]), strict=True):
            factors[mode] = factor * passes.source.scale ** (-1 / len(free))
        return CPModel.of_factors(factors)


class Als(Descent):
    """Its parts are the factors. A component that dies is restarted."""

    def __init__(
        self, source: Source, convergence: ConvergenceTest, task: CPTask, factors: Sequence[Tensor]
    ) -> None:
        super().__init__(source, convergence, factors, task.extrapolate)
        self._task, self._next_look = task, 0

    def sweep_from(self, parts: list[Tensor]) -> tuple[list[Tensor], float]:
        grams: dict[int, Tensor] = {}
        for mode, answer in self.source.mttkrps(parts, self._task.free_modes):
            mttkrp = to_host(answer)
            # The first mode is replaced before its Gram matrix is needed.
            grams = grams or {k: gram(factor) for k, factor in enumerate(parts) if k != mode}
            others = reduce(mul, (item for k, item in grams.items() if k != mode))
            parts[mode] = self._task.update.improve(parts[mode], mttkrp, others)
            grams[mode] = gram(parts[mode])
        return parts, self._loss(parts[mode], mttkrp, others * grams[mode])

    def measure(self) -> float:
        first, *others = self.parts
        mttkrp = to_host(next(self.source.mttkrps(self.parts, [0]))[1])
        self.loss = self._loss(first, mttkrp, reduce(mul, map(gram, others)) * gram(first))
        return self.loss

    def _loss(self, factor: Tensor, mttkrp: Tensor, all_grams: Tensor) -> float:
        overlap = factor.reshape(-1).conj() @ mttkrp.reshape(-1)
        return self.convergence.squared_norm + float((all_grams.sum() - 2 * overlap).real)

    def step(self) -> None:
        super().step()
        # Looking at ever longer intervals bounds the cost where no restart can help.
        if self.n_sweeps >= self._next_look and self.loss > self.convergence.resolution:
            self._next_look = self.n_sweeps + 1 + self.n_sweeps // 2
            self._restart_dead()

    def _restart_dead(self) -> None:
        negligible = self.convergence.negligible(self.loss, tuning.SWEEP_GAIN / 10)
        if dead := dead_components(self.parts, negligible):
            self.adopt(
                *self.sweep_from(self._restarted(dead, np.random.default_rng(self.n_sweeps)))
            )

    def _restarted(self, components: Sequence[int], generator: Generator) -> list[Tensor]:
        task = self._task
        return restart(self.source, self.parts, components, task.free_modes, task.update, generator)

    def without_weakest(self, generator: Generator) -> list[Tensor]:
        """The factors, with the component that is missed least moved to the residual."""
        return self._restarted([int(importances(self.parts).argmin())], generator)

    def exchange(self, generator: Generator) -> bool:
        """Swap components for stronger ones from the residual. Returns whether that has paid."""
        before, test = self.loss, self.convergence
        if before <= test.resolution:
            return False
        self._restart_dead()
        if found := exchange(self.source, self.parts, generator):
            self.adopt(found[0], test.squared_norm - found[1])
        return before - self.loss > test.negligible(self.loss, tuning.SWEEP_GAIN)
