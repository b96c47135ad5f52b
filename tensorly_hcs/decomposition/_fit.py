"""What the refinement loop asks of a solver."""

from abc import ABC, abstractmethod

from ..multilinear.models import Model
from ._reader import Reader


class Fit(ABC):
    """A model that improves sweep by sweep."""

    reader: Reader
    #: The squared error of the model, on the reader's source.
    loss: float
    #: Whether the first model is known to be so good that no sweep is due by default.
    is_final = False

    @property
    def squared_norm(self) -> float:
        """What `loss` is relative to."""
        return self.reader.squared_norm

    @property
    @abstractmethod
    def is_settled(self) -> bool:
        """Whether the last sweep shows that another one would gain next to nothing."""

    @property
    def has_overshot(self) -> bool:
        """Whether the solver is behind its best model, so that an equal loss is no convergence."""
        return False

    def escape(self) -> bool:
        """Where sweeps have stalled, try a larger step. Returns whether they should go on."""
        return False

    def has_noise_component(self) -> bool:
        """Whether a part of the model explains no more than it would of pure noise."""
        return False

    @abstractmethod
    def sweep(self) -> None:
        """Improve the model with the data."""

    @abstractmethod
    def model(self) -> Model:
        """The model of the source, without the scale that the reader gave it."""

    def resume(self, loss: float) -> None:
        """Go on with the reader's new data, on which the model has this loss."""
        self.loss = loss
