"""Alternating least squares for CP, with extrapolation."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import mul

import numpy as np

from ..backend import Tensor, to_host
from ..backend.cpu.hals import hals_update
from ..sources import Source
from ._cp_factors import gram
from ._cp_restart import dead_components, exchange, importances, restart
from ._yardstick import PLAIN_GAIN, NoiseModel, Yardstick

# Plain sweeps first: they settle which minimum is approached.
_PLAIN_SWEEPS = 3
_LONG_MODE = 2000
# Nearly parallel components can take this many sweeps to part.
_MAX_SIGNAL_SWEEPS = 2000


class Descent(ABC):
    """The parts of a model on a source, improved in sweeps, and the momentum of the last ones."""

    def __init__(
        self,
        source: Source,
        yardstick: Yardstick,
        parts: Sequence[Tensor],
        extrapolate: bool = True,
    ) -> None:
        """`yardstick` is that of the whole data, of which `source` may be a compression."""
        self._source, self.yardstick = source, yardstick
        self._extrapolate, self._momentum = extrapolate, 0.5
        self._previous = self.factors = list(parts)
        self.loss, self.n_sweeps = math.inf, 0
        self._losses: list[float] = []

    @abstractmethod
    def measure(self) -> float:
        """Set `loss` to the squared error of the model as it stands, and return it."""

    @abstractmethod
    def _sweep_from(self, parts: list[Tensor]) -> tuple[list[Tensor], float]:
        """Update every free part once, and return the parts with their loss."""

    def resume(self, source: Source, yardstick: Yardstick, loss: float) -> None:
        """Go on with other data, on which the model has this loss."""
        self._source, self.yardstick, self.loss = source, yardstick, loss

    def adopt(self, parts: Sequence[Tensor], loss: float) -> None:
        """Go on from another model, if it is better."""
        if loss < self.loss:
            self._previous = self.factors = list(parts)
            self.loss = loss

    def step(self) -> None:
        """One sweep from an extrapolated point; if that does not pay, one from the model."""
        self._losses.append(self.loss)
        if (
            self._extrapolate
            and self.n_sweeps >= _PLAIN_SWEEPS
            and self.loss > self.yardstick.resolution
        ):
            self.n_sweeps += 1
            pairs = zip(self.factors, self._previous, strict=True)
            factors, loss = self._sweep_from(
                [new + self._momentum * (new - old) for new, old in pairs]
            )
            if loss < self.loss:
                self._previous, self.factors, self.loss = self.factors, factors, loss
                self._momentum = min(1.0, self._momentum * 1.1)
                return
            self._momentum /= 1.5
        self._previous, self.n_sweeps = self.factors, self.n_sweeps + 1
        self.factors, self.loss = self._sweep_from(list(self.factors))

    def run(self, max_sweeps: int, gain: float, patience: int = 1) -> None:
        """Step until `patience` steps in a row take less than `gain` off the error."""
        stalled = 0
        while self.n_sweeps < max_sweeps and stalled < patience:
            before = self.loss
            self.step()
            stalled = stalled + 1 if self.yardstick.has_stalled(before, self.loss, gain) else 0

    def converge(self, noise: NoiseModel | None) -> None:
        """Step until the last third of the sweeps has gained a hundredth of the signal error.

        A single sweep says little where convergence is slow: hundreds like it may follow.
        """
        self.yardstick = replace(self.yardstick, noise=noise)
        losses = self._losses
        while self.n_sweeps < _MAX_SIGNAL_SWEEPS and self.loss > self.yardstick.resolution:
            span = max(2, len(losses) // 3)
            enough = self.yardstick.signal_error(self.loss) / 100 + self.yardstick.resolution
            if len(losses) > span and losses[-span - 1] - self.loss <= enough:
                return
            self.step()


class Als(Descent):
    """A CP model."""

    def __init__(
        self,
        source: Source,
        yardstick: Yardstick,
        factors: Sequence[Tensor],
        *,
        modes: Sequence[int] | None = None,
        extrapolate: bool = True,
        non_negative: bool = False,
    ) -> None:
        super().__init__(source, yardstick, factors, extrapolate)
        self._modes = range(len(factors)) if modes is None else modes
        self._non_negative, self._next_look = non_negative, 0
        context, rank = source.context.on_host(), factors[0].shape[1]
        self._negligible = context.epsilon**0.6
        self._identity = context.eye(rank)
        self._damping = context.tensor(1 + context.epsilon**0.8 * np.eye(rank))
        self._floor = self._identity * float(np.finfo(context.dtype).tiny) ** 0.8

    def step(self) -> None:
        super().step()
        # Looking at ever longer intervals bounds the cost where no restart can help.
        if self.n_sweeps >= self._next_look and self.loss > self.yardstick.resolution:
            self._next_look = self.n_sweeps + 1 + self.n_sweeps // 2
            self._restart_dead()

    def _restart_dead(self) -> None:
        """Give the residual to components that contribute nothing."""
        negligible = self.yardstick.margin(self.loss, PLAIN_GAIN / 10) + self.yardstick.resolution
        dead = dead_components(self.factors, negligible)
        if not dead:
            return
        generator = np.random.default_rng(self.n_sweeps)
        fresh = restart(
            self._source, self.factors, dead, generator, self._modes, self._non_negative
        )
        self.adopt(*self._sweep_from(fresh))

    def without_weakest(self, generator: np.random.Generator) -> list[Tensor]:
        """The factors, with the component that is missed least moved to the residual."""
        weakest = [int(importances(self.factors).argmin())]
        return restart(
            self._source, self.factors, weakest, generator, self._modes, self._non_negative
        )

    def exchange(self, generator: np.random.Generator) -> bool:
        """Swap components for stronger ones from the residual. Returns whether that has paid."""
        before, yardstick = self.loss, self.yardstick
        if before <= yardstick.resolution:
            return False
        self._restart_dead()
        if found := exchange(self._source, self.factors, generator):
            self.adopt(found[0], yardstick.squared_norm - found[1])
        return before - self.loss > yardstick.margin(self.loss, PLAIN_GAIN) + yardstick.resolution

    def measure(self) -> float:
        mode, product = next(self._source.mttkrps(self.factors, [0]))
        others = reduce(mul, map(gram, self.factors[1:]))
        self.loss = self._loss(
            self.factors[mode], to_host(product), others * gram(self.factors[mode])
        )
        return self.loss

    def _loss(self, factor: Tensor, product: Tensor, grams: Tensor) -> float:
        overlap = factor.reshape(-1).conj() @ product.reshape(-1)
        return self.yardstick.squared_norm + float((grams.sum() - 2 * overlap).real)

    def _sweep_from(self, parts: list[Tensor]) -> tuple[list[Tensor], float]:
        grams: dict[int, Tensor] = {}
        update = hals_update if self._non_negative else self._least_squares
        for mode, answer in self._source.mttkrps(parts, self._modes):
            product = to_host(answer)
            # The first mode is replaced before its Gram matrix is needed.
            grams = grams or {k: gram(factor) for k, factor in enumerate(parts) if k != mode}
            others = reduce(mul, (item for k, item in grams.items() if k != mode))
            parts[mode] = update(parts[mode], product, others)
            grams[mode] = gram(parts[mode])
        return parts, self._loss(parts[mode], product, others * grams[mode])

    def _least_squares(self, factor: Tensor, product: Tensor, others: Tensor) -> Tensor:
        # Damping the correction keeps a singular system finite, and biases no solution.
        inverse = np.linalg.solve(others * self._damping + self._floor, self._identity)
        # On a long mode, the direct form saves two passes, if the damping has no effect.
        if (
            len(product) > _LONG_MODE
            and float(abs(self._identity - others @ inverse).max()) < self._negligible
        ):
            return product @ inverse
        return factor + (product - factor @ others) @ inverse
