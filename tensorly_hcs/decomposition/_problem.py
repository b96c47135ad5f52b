"""What a solver is given for each kind of input, and how its answer returns to the user."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import backend
from .._checks import check_fits
from ..backend import Placement, Tensor
from ..backend.hashing import Indices
from ..sketching.sketched import SketchedTensor
from ..sketching.streaming import StreamingSketch
from ..sources import Source, as_source
from ..sources.dense import DenseSource
from ..sources.factorised import as_model
from ..sources.sparse import SparseSource
from ._linalg import adjoint
from ._recovery import check_not_empty, estimate, recover


class Problem:
    """A tensor whose source is decomposed as it is."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.shape, self.placement = source.shape, source.placement

    def source(self, ranks: Mapping[int, int], fixed: Sequence[int], has_start: bool) -> Source:
        """What the solver runs on, for a model with these ranks and fixed modes."""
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


class SparseProblem(Problem):
    """A sparse tensor: the solver sees only the indices that are occupied."""

    _source: SparseSource

    def source(self, ranks: Mapping[int, int], fixed: Sequence[int], has_start: bool) -> Source:
        entries = self._source.entries
        self._kept: dict[int, Indices] = {}
        for mode, rank in ranks.items():
            check_fits(
                (self.shape[mode], rank),
                self.placement.dtype.itemsize,
                "A factor",
                "Lower the rank.",
            )
        # A given factor may have rows that matter at other indices too.
        for mode in () if has_start else ranks:
            if self.shape[mode] * ranks[mode] <= len(entries.values):
                continue  # Its factor costs less than the search would.
            indices = entries.occupied(mode)
            if len(indices) < ranks[mode]:
                indices = np.union1d(indices, np.arange(min(ranks[mode], self.shape[mode])))
            if len(indices) < 0.8 * self.shape[mode]:
                self._kept[mode] = indices
        return (
            SparseSource(entries.restricted(self._kept), self._source.results)
            if self._kept
            else self._source
        )

    def lift(self, factor: Tensor, mode: int) -> Tensor:
        if mode not in self._kept:
            return factor
        lifted = self.placement.zeros((self.shape[mode], factor.shape[1]))
        lifted[self._kept[mode]] = factor
        return lifted


class StreamProblem(Problem):
    """A stream: the solver runs on the core that is recovered from it."""

    def __init__(self, stream: StreamingSketch) -> None:
        check_not_empty(stream)
        self._stream = stream
        self.shape, self.placement = stream.shape, stream._placement

    def source(self, ranks: Mapping[int, int], fixed: Sequence[int], has_start: bool) -> Source:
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
    return SparseProblem(source) if isinstance(source, SparseSource) else Problem(source)
