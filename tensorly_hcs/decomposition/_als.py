"""Alternating least squares for CP, with extrapolation."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce
from operator import mul

import numpy as np

from ..backend import Tensor
from ..sources import Source
from ..sources.factorised import Model
from ..sources.requests import SquaredDistance
from ._yardstick import Yardstick

# Plain sweeps first: they settle which minimum is approached.
_PLAIN_SWEEPS = 3
_LONG_MODE = 2000


def gram(factor: Tensor) -> Tensor:
    """The inner products of the columns, conjugated as the normal equations need them."""
    return factor.T @ factor.conj()


def column_norms(factor: Tensor) -> Tensor:
    """The Euclidean norm of each column."""
    return (abs(factor) ** 2).sum(0) ** 0.5


def normalise(factors: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
    """Real weights and unit columns. A zero column stays zero."""
    norms = [column_norms(factor) for factor in factors]
    units = [factor / (norm + (norm == 0)) for factor, norm in zip(factors, norms, strict=True)]
    return reduce(mul, norms), units


def balance(factors: Sequence[Tensor]) -> list[Tensor]:
    """The same model, with each component's size spread evenly over the modes."""
    weights, units = normalise(factors)
    return [unit * weights ** (1 / len(units)) for unit in units]


def cp_model(factors: Sequence[Tensor], free_modes: Sequence[int], scale: float) -> Model:
    """The model of the data before it was scaled. Fixed factors come back unchanged."""
    factors = list(factors)
    for mode, factor in zip(free_modes, balance([factors[k] for k in free_modes]), strict=True):
        factors[mode] = factor * scale ** (-1 / len(free_modes))
    return Model.of_factors(factors)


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
        self._source, self._yardstick = source, yardstick
        self._extrapolate, self._momentum = extrapolate, 0.5
        self._previous = self.factors = list(parts)
        self.loss, self.n_sweeps = math.inf, 0

    @abstractmethod
    def measure(self) -> float:
        """Set `loss` to the squared error of the model as it stands, and return it."""

    @abstractmethod
    def _sweep_from(self, parts: list[Tensor]) -> tuple[list[Tensor], float]:
        """Update every free part once, and return the parts with their loss."""

    def resume(self, source: Source, yardstick: Yardstick, loss: float) -> None:
        """Go on with other data, on which the model has this loss."""
        self._source, self._yardstick, self.loss = source, yardstick, loss

    def step(self) -> None:
        """One sweep from an extrapolated point; if that does not pay, one from the model."""
        if (
            self._extrapolate
            and self.n_sweeps >= _PLAIN_SWEEPS
            and self.loss > self._yardstick.resolution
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
            stalled = stalled + 1 if self._yardstick.has_stalled(before, self.loss, gain) else 0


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
        self._non_negative = non_negative
        place, rank = source.placement, factors[0].shape[1]
        self._solve = place.backend.tl.solve
        self._negligible = place.epsilon**0.6
        self._identity = place.eye(rank)
        self._damping = place.tensor(1 + place.epsilon**0.8 * np.eye(rank))
        self._floor = self._identity * float(np.finfo(place.dtype).tiny) ** 0.8

    def measure(self) -> float:
        mode, product = next(self._source.mttkrps(self.factors, [0]))
        others = reduce(mul, map(gram, self.factors[1:]))
        self.loss = self._loss(self.factors[mode], product, others * gram(self.factors[mode]))
        return self.loss

    def remeasure(self, squared_norm: float) -> None:
        """In single precision, take the loss from the cells of a source with this squared norm.

        Large components that cancel can round the usual formula to a loss that is far too low.
        """
        if self._source.placement.epsilon > 1e-10:
            (distance,) = self._source.scan([SquaredDistance(Model.of_factors(self.factors))])
            self.loss = self._yardstick.squared_norm - squared_norm + distance

    def _loss(self, factor: Tensor, product: Tensor, grams: Tensor) -> float:
        overlap = factor.reshape(-1).conj() @ product.reshape(-1)
        return self._yardstick.squared_norm + float((grams.sum() - 2 * overlap).real)

    def _sweep_from(self, parts: list[Tensor]) -> tuple[list[Tensor], float]:
        library, grams = self._source.placement.backend, dict[int, Tensor]()
        update = library.non_negative_update if self._non_negative else self._least_squares
        for mode, product in self._source.mttkrps(parts, self._modes):
            # The first mode is replaced before its Gram matrix is needed.
            grams = grams or {k: gram(factor) for k, factor in enumerate(parts) if k != mode}
            others = reduce(mul, (item for k, item in grams.items() if k != mode))
            parts[mode] = update(parts[mode], product, others)
            grams[mode] = gram(parts[mode])
        return parts, self._loss(parts[mode], product, others * grams[mode])

    def _least_squares(self, factor: Tensor, product: Tensor, others: Tensor) -> Tensor:
        # Damping the correction keeps a singular system finite, and biases no solution.
        inverse = self._solve(others * self._damping + self._floor, self._identity)
        # On a long mode, the direct form saves two passes, if the damping has no effect.
        if (
            len(product) > _LONG_MODE
            and float(abs(self._identity - others @ inverse).max()) < self._negligible
        ):
            return product @ inverse
        return factor + (product - factor @ others) @ inverse
