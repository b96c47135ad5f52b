"""The losses. Each is a *deviance*: twice the negative log-likelihood, less its least value.

For Gaussian noise that would be the squared error. A further loss needs its `deviances`, and the
`parabolas` by which `reweighted` minimises it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from ...backend import Tensor
from .. import _tuning as tuning


@dataclass(frozen=True)
class Loss(ABC):
    """How far the model's value at a cell is from the data."""

    #: The values that the data may hold, and what to do about others.
    domain: ClassVar[str] = ""
    #: The ridge term and the number of starts, unless the caller chooses them.
    ridge: ClassVar[float] = 0.0
    n_init: ClassVar[int] = 1

    def is_allowed(self, values: Tensor) -> Tensor:
        """Whether each finite value is within the `domain`."""
        return np.True_

    @abstractmethod
    def deviances(self, values: Tensor, fitted: Tensor) -> Tensor:
        """The loss of each cell."""

    def parabolas(self, values: Tensor, fitted: Tensor) -> tuple[Tensor, Tensor]:
        """Weights and targets whose squared error has the loss's slope at `fitted`."""
        raise NotImplementedError

    def scaled(self, scale: float) -> Self:
        """For the data times `scale`."""
        return self

    def adapted(self, values: Tensor, fitted: Tensor) -> Self:
        """This loss with any parameter that it takes from the residuals of a model."""
        return self

    @property
    def telling_deviance(self) -> float:
        """How much of a cell's deviance says how good the fit is. An outlier's rest is constant."""
        return np.inf

    def tamed(self, values: Tensor) -> Tensor:
        """The values to which starts are fitted."""
        return values

    @property
    def is_adaptive(self) -> bool:
        """Whether `adapted` changes anything."""
        return False

    def is_like(self, other: Self) -> bool:
        """Whether adapting has changed little between the two."""
        return True


class Poisson(Loss):
    """Counts, whose rates the model gives."""

    domain = "counts of at least 0. For data with both signs, pass loss='huber'"

    def is_allowed(self, values: Tensor) -> Tensor:
        return values >= 0

    def deviances(self, values: Tensor, fitted: Tensor) -> Tensor:
        return 2 * (values * np.log((values + (values == 0)) / fitted) - values + fitted)


class Bernoulli(Loss):
    """Zeros and ones, whose logits the model gives."""

    domain, ridge = "0 or 1. Pass tensor > 0, or for counts, loss='poisson'", 2.0

    def is_allowed(self, values: Tensor) -> Tensor:
        return (values == 0) | (values == 1)

    def deviances(self, values: Tensor, fitted: Tensor) -> Tensor:
        sizes = abs(fitted)
        return 2 * np.log1p(np.exp(-sizes)) + sizes + (1 - 2 * values) * fitted

    def parabolas(self, values: Tensor, fitted: Tensor) -> tuple[Tensor, Tensor]:
        """Newton's, but so narrow at a cell that is predicted wrongly that it moves by two."""
        chances = (1 + np.tanh(fitted / 2)) / 2
        misses = values - chances
        weights = np.maximum(chances * (1 - chances), abs(misses) / 2) + np.finfo(float).eps
        return weights, fitted + misses / weights


@dataclass(frozen=True)
class Huber(Loss):
    """The squared residual up to a `threshold`, and from there on its tangent."""

    threshold: float = np.inf
    #: Whether the threshold is the caller's, and so not `adapted`.
    is_given: bool = False
    # Outliers that line up, as scattered light does, can capture a component.
    n_init = tuning.LOSS_STARTS

    def deviances(self, values: Tensor, fitted: Tensor) -> Tensor:
        sizes = abs(values - fitted)
        clipped = np.minimum(sizes, self.threshold)
        return clipped * (2 * sizes - clipped)

    def parabolas(self, values: Tensor, fitted: Tensor) -> tuple[Tensor, Tensor]:
        return 1 / np.maximum(abs(values - fitted) / self.threshold, 1), values

    def scaled(self, scale: float) -> Self:
        return replace(self, threshold=self.threshold * scale)

    def adapted(self, values: Tensor, fitted: Tensor) -> Self:
        if self.is_given or not values.any():
            return self
        # Zeros are often no measurements, and a majority of them would leave no threshold.
        sizes = abs(values - fitted)[values != 0]
        rounding = np.finfo(float).eps ** 0.5 * float(np.median(abs(values[values != 0])))
        return replace(self, threshold=max(tuning.HUBER * float(np.median(sizes)), rounding))

    @property
    def telling_deviance(self) -> float:
        return self.threshold**2

    def tamed(self, values: Tensor) -> Tensor:
        """Far outliers are clipped, since a component would gain more on one than on the data."""
        sizes = abs(values[values != 0])
        limit = tuning.FAR_OUTLIER * np.quantile(sizes, 3 / 4) if len(sizes) else np.inf
        return values.clip(-limit, limit) if sizes.max(initial=0) > limit else values

    @property
    def is_adaptive(self) -> bool:
        return not self.is_given

    def is_like(self, other: Self) -> bool:
        return abs(self.threshold / other.threshold - 1) < tuning.MARGIN


LOSSES: dict[str, Loss] = {"poisson": Poisson(), "bernoulli": Bernoulli(), "huber": Huber()}
