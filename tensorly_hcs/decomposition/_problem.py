"""What a solver is given for each kind of input, and how its answer returns to the user."""

from collections.abc import Mapping, Sequence
from typing import Any

from .. import backend
from ..backend import Placement, Tensor
from ..sketching.sketched import SketchedTensor
from ..sketching.streaming import StreamingSketch
from ..sources import Source, as_source
from ..sources.dense import DenseSource
from ..sources.factorised import as_model
from ._linalg import adjoint
from ._recovery import check_not_empty, estimate, recover


class Problem:
    """A tensor whose source is decomposed as it is."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.shape, self.placement = source.shape, source.placement

    def source(self, ranks: Mapping[int, int], fixed: Sequence[int]) -> Source:
        """What the solver runs on, for a model with these ranks and these fixed modes."""
        return self._source

    def lower(self, factor: Tensor, mode: int) -> Tensor:
        """A factor of the tensor, as one of the source."""
        return factor

    def lift(self, factor: Tensor, mode: int) -> Tensor:
        """A factor of the source, as one of the tensor."""
        return factor

    def error(self, found: float, model: Any) -> float:
        """The relative error on the tensor, given that on the source and a way to the model."""
        return found


class StreamProblem(Problem):
    """A stream: the solver runs on the core that is recovered from it."""

    def __init__(self, stream: StreamingSketch) -> None:
        check_not_empty(stream)
        self._stream = stream
        self.shape, self.placement = stream.shape, stream._placement

    def source(self, ranks: Mapping[int, int], fixed: Sequence[int]) -> Source:
        stream = self._stream
        if fixed or len(ranks) < len(self.shape):
            raise ValueError(
                "fixed_factors, fixed_modes and a choice of modes need the data, which a "
                "StreamingSketch does not keep. Drop the keyword, or pass the tensor."
            )
        for mode, rank in ranks.items():
            if min(rank, self.shape[mode]) > stream.rank[mode]:
                raise ValueError(
                    f"The rank is {rank} in mode {mode}, but the sketch holds {stream.rank}. "
                    "Lower it, or sketch the data again with a higher rank."
                )
        self._model = recover(stream)
        return DenseSource(self._model.centre, self._results(), self.placement)

    def _results(self) -> Placement:
        place = self.placement
        return place if place.backend is backend.active() else backend.host_placement(place.dtype)

    def lower(self, factor: Tensor, mode: int) -> Tensor:
        return adjoint(self._model.factors[mode]) @ factor

    def lift(self, factor: Tensor, mode: int) -> Tensor:
        return self._model.factors[mode] @ factor

    def error(self, found: float, model: Any) -> float:
        return estimate(self._stream, as_model(model()))


def as_problem(tensor: Any) -> Problem:
    """Check what is to be decomposed."""
    if isinstance(tensor, StreamingSketch):
        return StreamProblem(tensor)
    if isinstance(tensor, SketchedTensor):
        raise TypeError(
            "The tensor is a SketchedTensor, whose entries are too noisy to decompose. "
            "Pass the data itself, or a StreamingSketch of it."
        )
    source = as_source(tensor)
    if len(source.shape) < 2:
        raise ValueError(
            f"The tensor has shape {source.shape}; a decomposition needs at least two modes. "
            "Reshape it first."
        )
    return Problem(source)
