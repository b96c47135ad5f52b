"""What the driver asks of a solver."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from ...multilinear.models import Model
from ...multilinear.trains import TrainModel
from .. import _tuning as tuning
from .._plan import Plan
from .passes import Passes


class Solver(ABC):
    """A model that improves sweep by sweep. A ``start_...`` function makes it, and its first model.

    A new solver needs `improve` and `model`. The other methods have defaults that suit most.
    """

    #: The share of the error that a sweep must remove to earn another.
    gain = tuning.SWEEP_GAIN
    #: The most sweeps, unless the user sets ``n_iter_max`` or ``tol``.
    default_sweeps = tuning.MAX_SWEEPS
    #: Whether the solver is behind its best model, so that an equal loss is no convergence.
    has_overshot = False
    #: Whether the first model already needs no sweep.
    is_done = False

    def __init__(self, passes: Passes, loss: float = math.inf) -> None:
        self.passes = passes
        #: The squared error of the model plus its `penalty`, now and before the last sweep.
        self.loss = self.previous_loss = loss

    @property
    def squared_norm(self) -> float:
        """What `loss` is relative to."""
        return self.passes.squared_norm

    @property
    def penalty(self) -> float:
        """The part of `loss` that is charged for the size of the model."""
        return 0.0

    @abstractmethod
    def improve(self) -> None:
        """Update the model once from the data, and set `loss`."""

    @abstractmethod
    def model(self) -> Any:
        """The model on the host, without any scaling of the source against overflow."""

    def sweep(self) -> None:
        """`improve`, with the loss before it kept for the convergence test."""
        self.previous_loss = self.loss
        self.improve()

    def sweep_cheaply(self) -> bool:
        """Make a sweep that needs no pass, if one is about as good. Returns whether it was made."""
        return False

    def has_converged(self) -> bool:
        """Whether the last sweep shows that another one would gain next to nothing."""
        return self.passes.convergence.has_stalled(self.previous_loss, self.loss, self.gain)

    def escape(self) -> bool:
        """Where sweeps have stalled, try a larger step. Returns whether they should go on."""
        return False

    def has_noise_component(self) -> bool:
        """Whether a part of the model explains no more than it would of pure noise."""
        return False

    def larger_plan(self) -> Plan | None:
        """A plan to start again with, if the first model shows that the ranks were too low."""
        return None

    def resume(self, loss: float) -> None:
        """Go on after the gaps in the data were filled anew. On that data the model has `loss`."""
        self.loss = loss


Start = Callable[[Passes], Solver]


class Finished(Solver):
    """A model that no sweep can improve."""

    def __init__(self, passes: Passes, model: Model | TrainModel, loss: float) -> None:
        super().__init__(passes, loss)
        self._model = model

    def improve(self) -> None:
        """Nothing is left to do."""

    def model(self) -> Model | TrainModel:
        return self._model


class Delegating(Solver):
    """Leaves all to another solver. A subclass changes a part of that."""

    def __init__(self, inner: Solver) -> None:
        super().__init__(inner.passes, inner.loss)
        self.inner, self.default_sweeps = inner, inner.default_sweeps

    @property
    def penalty(self) -> float:
        return self.inner.penalty

    def improve(self) -> None:
        self.inner.sweep()
        self.loss = self.inner.loss

    def sweep_cheaply(self) -> bool:
        is_made, self.loss = self.inner.sweep_cheaply(), self.inner.loss
        return is_made

    def model(self) -> Any:
        return self.inner.model()

    def has_converged(self) -> bool:
        return self.inner.has_converged()

    def escape(self) -> bool:
        goes_on, self.loss = self.inner.escape(), self.inner.loss
        return goes_on

    def has_noise_component(self) -> bool:
        return self.inner.has_noise_component()

    def larger_plan(self) -> Plan | None:
        return self.inner.larger_plan()

    def resume(self, loss: float) -> None:
        self.loss = loss
        self.inner.resume(loss)
