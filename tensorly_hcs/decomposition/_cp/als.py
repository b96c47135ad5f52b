r"""Alternating least squares (ALS) for CP.

A sweep updates each factor in turn from :math:`M_k = X_{(k)} (\bigodot_{j \ne k} \bar A_j)`, the
matricised tensor times Khatri-Rao product (MTTKRP), and the Gram matrices of the other factors.
The loss follows from the last of these, without another look at the data.

On a dense tensor in memory a sweep costs two products with it, at any order; on other sources,
one pass per mode. See Kolda and Bader (2009), "Tensor decompositions and applications".
"""

from collections.abc import Collection, Sequence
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
from .._common.penalty import NO_PENALTY, Penalty
from .factors import balance, gram
from .restart import dead_components, exchange, importances, restart
from .updates import HALS, LEAST_SQUARES, FactorUpdate


@dataclass(frozen=True)
class CPTask:
    """The CP model that is wanted."""

    rank: int
    #: The modes whose factors are updated, in this order.
    free_modes: Sequence[int]
    #: The modes whose factors may have no negative entry.
    non_negative: Collection[int] = ()
    penalty: Penalty = NO_PENALTY
    #: Whether a model of observed cells alone gets a restraint, in place of a penalty.
    is_restrained: bool = False
    extrapolate: bool = True
    #: How many of the first sweeps begin with orthonormal factors.
    orthogonal_sweeps: int = 0
    #: Factors to begin with, or None.
    start: Sequence[Tensor] | None = None
    #: Whether `start` is mere Gaussian noise, which is first brought to the size of the data.
    is_start_random: bool = False

    def updates(self) -> dict[int, FactorUpdate]:
        """The rule for each free mode."""
        return {k: HALS if k in self.non_negative else LEAST_SQUARES for k in self.free_modes}

    def balanced(self, factors: Sequence[Tensor]) -> list[Tensor]:
        """The same model, with each component's size shared out among the free modes."""
        free = self.free_modes
        if self.penalty:
            return self.penalty.balanced(factors, free)
        shared = dict(zip(free, balance([factors[mode] for mode in free]), strict=True))
        return [shared.get(mode, factor) for mode, factor in enumerate(factors)]

    def model(self, passes: Passes, factors: Sequence[Tensor]) -> CPModel:
        """The model of the data before it was scaled. Fixed factors come back unchanged."""
        free, pairs = self.free_modes, enumerate(self.balanced(factors))
        unit = passes.source.scale ** (-1 / len(free))
        return CPModel.of_factors([f * unit if mode in free else f for mode, f in pairs])

    def zero_model(self, passes: Passes, factors: Sequence[Tensor]) -> CPModel:
        """The model of a tensor of zeros, which ALS would only come close to."""
        pairs = enumerate(factors)
        return self.model(passes, [0 * f if mode in self.free_modes else f for mode, f in pairs])


class Als(Descent):
    """Its parts are the factors. A component that dies is restarted."""

    def __init__(
        self, source: Source, convergence: ConvergenceTest, task: CPTask, factors: Sequence[Tensor]
    ) -> None:
        penalty = task.penalty.scaled(convergence.scale, task.free_modes, source.context.dtype)
        super().__init__(source, convergence, factors, penalty, task.extrapolate)
        self._task, self._updates, self._next_look = task, task.updates(), 0

    def sweep_from(self, parts: list[Tensor]) -> tuple[list[Tensor], float]:
        grams: dict[int, Tensor] = {}
        for mode, answer in self.source.mttkrps(parts, self._task.free_modes):
            mttkrp = to_host(answer)
            # The first mode is replaced before its Gram matrix is needed.
            grams = grams or {k: gram(factor) for k, factor in enumerate(parts) if k != mode}
            others = reduce(mul, (item for k, item in grams.items() if k != mode))
            sides = self.penalty.normal_equations(mode, mttkrp, others)
            parts[mode] = self._updates[mode].improve(parts[mode], *sides)
            grams[mode] = gram(parts[mode])
        return self._charged(parts, self._error(parts[mode], mttkrp, others * grams[mode]))

    def _charged(self, factors: list[Tensor], error: float) -> tuple[list[Tensor], float]:
        """A model with this squared error at its least penalty, and its loss."""
        if not self.penalty:
            return factors, error
        factors = self.penalty.balanced(factors, self._task.free_modes)
        return factors, error + self.penalty.of(factors)

    def measure(self) -> float:
        first, *others = self.parts
        mttkrp = to_host(next(self.source.mttkrps(self.parts, [0]))[1])
        error = self._error(first, mttkrp, reduce(mul, map(gram, others)) * gram(first))
        self.parts, self.loss = self._charged(self.parts, error)
        return self.loss

    def _error(self, factor: Tensor, mttkrp: Tensor, all_grams: Tensor) -> float:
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
        return restart(self.source, self.parts, components, self._updates, generator)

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
            self.adopt(*self._charged(found[0], test.squared_norm - found[1]))
        return before - self.loss > test.negligible(self.loss, tuning.SWEEP_GAIN)
