"""The input of a decomposition: what solvers read of it, and how their answer gets back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from .. import backend
from .._checks import check_fits
from ..backend import Context, Tensor
from ..sketching.sketched import SketchedTensor
from ..sketching.streaming import StreamingSketch
from ..sources import Source, as_array, as_source, in_safe_precision
from ..sources.advice import how_to_add_modes, how_to_mask
from ..sources.completion import as_observed, is_completion, with_few_gaps
from ..sources.compressed import CompressedSource
from ..sources.dense import DenseSource
from ..sources.gaps import Survey
from ..sources.gradients import warn_of_cut_gradients
from ..sources.masked import MaskedData, as_masked, has_hidden_cells, has_masked_chunks
from ..sources.observed import ObservedCells, bytes_per_cell
from ..sources.sparse.source import SparseSource
from ._linalg import adjoint
from ._plan import CellNeeds, prefers_cells
from ._tucker.stream import check_not_empty, checked_model, estimate, recover


@dataclass(frozen=True)
class Data:
    """A checked input, of which nothing has been read. `prepared` gives what a solver runs on."""

    shape: tuple[int, ...]
    #: Where the user expects results. Their type may be narrower than that of the work.
    results: Context
    #: Where factors are worked on: the host.
    context: Context
    #: The tensor, or the list of its observed cells. A stream has none until it is prepared.
    source: Any
    #: The tensor with its mask, if it may have gaps. Once prepared, only if they are to be filled.
    masked: MaskedData | None = None
    survey: Survey | None = None
    stream: StreamingSketch | None = None
    #: For each mode in which the source is smaller than the tensor: the indices that it keeps of
    #: a sparse tensor, or the orthonormal basis of a stream's core.
    embeddings: Mapping[int, Tensor] = field(default_factory=dict)

    @classmethod
    def of(cls, source: Source, dtype: Any, masked: MaskedData | None = None) -> Self:
        """The data that `source` holds, with results of this type."""
        results = source.results.with_dtype(dtype)
        return cls(source.shape, results, source.context.on_host(), source, masked)

    @property
    def is_sparse(self) -> bool:
        """Whether the solver sees the nonzeros alone, or the observed cells."""
        return not self.stream and self.source.is_sparse

    @property
    def is_resident(self) -> bool:
        """Whether the solver may hold all of its source in memory."""
        return bool(self.stream or self.source.is_resident)

    @property
    def is_cell_list(self) -> bool:
        """Whether the source lists the observed cells, and knows nothing of the others."""
        return isinstance(self.source, ObservedCells)

    @property
    def is_plain_array(self) -> bool:
        """Whether the tensor is complete, dense and in memory, as TensorLy's solvers need it."""
        return isinstance(self.source, DenseSource) and not (self.masked or self.stream)

    def dense_shape(self, is_whole: bool) -> tuple[int, ...]:
        """The most that a solver sees at once: in a pass, or if it takes the tensor as a whole."""
        if self.stream:
            return self.stream.rank
        return self.shape if is_whole or self.source.is_used_as_is else self.source.block_shape

    def prepared(
        self,
        ranks: Mapping[int, int],
        *,
        fixed: Sequence[int] = (),
        needs_all_rows: bool = False,
        needs_entries: bool = False,
        cell_needs: CellNeeds | None = None,
    ) -> "Data":
        """With the source that suits a model of these ranks. This may read a mask.

        A model `needs_all_rows` of its factors if those at empty indices of a sparse tensor may
        not be zeros. It `needs_entries` if a change of basis would break its constraint. Without
        `cell_needs`, it has no solver for a list of observed cells.
        """
        if self.stream:
            return self._recovered(self.stream, ranks, fixed, needs_entries)
        if self.is_cell_list:
            return self if cell_needs else self.made_dense().prepared(ranks)
        if self.masked:
            data = self.surveyed()
            if (
                data.survey
                and cell_needs
                and prefers_cells(cell_needs, data.survey, self.is_resident)
            ):
                return Data.of(data.cells(), self.results.dtype)
            return data
        if isinstance(self.source, SparseSource):
            return self._on_occupied_indices(ranks, needs_all_rows)
        return self

    def surveyed(self) -> Self:
        """After a pass over the mask: with its survey, or without a mask that hides nothing."""
        if self.masked is None or self.survey:
            return self
        survey = _checked_survey(self.masked)
        if survey.weight < survey.size:
            return replace(self, survey=survey)
        return replace(self, source=self.source.advised(ObservedCells.remedy), masked=None)

    def cells(self) -> ObservedCells:
        """The list of the observed cells, whatever their number."""
        if self.masked is None:
            assert isinstance(self.source, ObservedCells)
            return self.source
        survey = self.survey or _checked_survey(self.masked)
        what, size = "A list of the observed cells", bytes_per_cell(len(self.shape))
        check_fits((survey.n_cells,), size, what, "Mask more cells, or use a part of the tensor.")
        return self.masked.gather()

    def made_dense(self) -> Self:
        """With the observed cells in a dense tensor in memory, whose gaps can be filled."""
        # Filling holds about four such arrays: the data, the mask, the model and their blend.
        what = "This fit fills the gaps, for which a dense tensor"
        remedy = "Use tucker at a given rank, or a CP model."
        check_fits(self.shape, 4 * self.context.dtype.itemsize, what, remedy)
        masked = as_masked(*self.cells().to_dense())
        if self.masked:  # Its survey still holds.
            masked.largest_weight = self.masked.largest_weight
        context = masked.context.on_host()
        return replace(self, context=context, source=masked.unfilled, masked=masked)

    def _on_occupied_indices(self, ranks: Mapping[int, int], needs_all_rows: bool) -> Self:
        entries, kept = self.source.entries, {}
        for mode, rank in ranks.items():
            size = self.shape[mode]
            self.context.check_fits((size, rank), "A factor", "Lower the rank.")
            # A short factor costs less than the search for its occupied indices would.
            if not needs_all_rows and size * rank > len(entries.values):
                indices = entries.occupied(mode)
                if len(indices) < rank:
                    indices = np.union1d(indices, np.arange(min(rank, size)))
                if len(indices) < size:
                    kept[mode] = indices
        source = self.source
        if kept:
            source = SparseSource(entries.restricted(kept), source.results)
        return replace(self, source=source, embeddings=kept)

    def _recovered(
        self,
        stream: StreamingSketch,
        ranks: Mapping[int, int],
        fixed: Sequence[int],
        needs_entries: bool,
    ) -> Self:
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
        model = recover(stream)
        if needs_entries:
            return replace(self, source=CompressedSource(model.core, model.factors, self.results))
        source = DenseSource(model.core, self.results, self.context)
        return replace(self, source=source, embeddings=dict(enumerate(model.factors)))

    def lower(self, factor: Tensor, mode: int) -> Tensor:
        """A factor of the tensor, as one of the source."""
        if (embedding := self.embeddings.get(mode)) is None:
            return factor
        return adjoint(embedding) @ factor if self.stream else factor[embedding]

    def lift(self, factor: Tensor, mode: int) -> Tensor:
        """A factor of the source, as one of the tensor."""
        if (embedding := self.embeddings.get(mode)) is None:
            return factor
        if self.stream:
            return embedding @ factor
        lifted = self.context.zeros((self.shape[mode], factor.shape[1]))
        lifted[embedding] = factor
        return lifted

    def deliver(self, first: Tensor, factors: Mapping[int, Tensor]) -> tuple[Tensor, list[Tensor]]:
        """A core or weights, which are not copied, and factors of the source, as the user's."""
        results = self.results
        lifted = [self.lift(np.array(factor, order="C"), mode) for mode, factor in factors.items()]
        return backend.move(first, results), [backend.move(factor, results) for factor in lifted]

    @property
    def estimate_error(self) -> Callable[[Any], float] | None:
        """For a stream, whose source only approximates the data: the error of a result."""
        if (stream := self.stream) is None:
            return None
        return lambda result: estimate(stream, checked_model(result))


def _checked_survey(masked: MaskedData) -> Survey:
    survey = masked.survey()
    survey.check()
    return survey


def as_data(
    tensor: Any, mask: Any = None, init: Any = None, *, refuse_mask: str | None = None
) -> Data:
    """Check what is to be decomposed.

    `init` is only searched for gradients, so that one warning covers all arguments.
    `refuse_mask` is the message of a feature that takes complete data only.
    """
    tensor = as_array(tensor) if isinstance(tensor, list | tuple) else tensor
    is_listed = is_completion(tensor, mask)
    hides_cells = not has_masked_chunks(tensor) and has_hidden_cells(tensor)
    is_masked = mask is not None or is_listed or hides_cells
    if is_masked and refuse_mask:
        raise ValueError(refuse_mask)
    warn_of_cut_gradients(tensor=tensor, mask=mask, init=init)
    if isinstance(tensor, StreamingSketch):
        return _of_stream(tensor, is_masked)
    if isinstance(tensor, SketchedTensor):
        raise TypeError(
            "The tensor is a SketchedTensor, whose entries are too noisy to decompose. "
            "Pass the data itself, or a StreamingSketch of it."
        )
    masked: MaskedData | None = with_few_gaps(tensor, mask) if is_listed else None
    if is_listed and not masked:
        cells = as_observed(tensor, mask)
        cells.survey.check()
        data = Data.of(cells, cells.results.dtype)
    # netCDF4 gives Dask masked arrays even where no cell is missing.
    elif is_masked or (has_masked_chunks(tensor) and not refuse_mask):
        masked = masked or as_masked(tensor, mask)
        data = Data.of(masked.unfilled, masked.dtype, masked)
    else:
        source = as_source(tensor)  # It refuses any hidden cell that it meets.
        if not (refuse_mask or source.is_sparse):
            source = source.advised(how_to_mask(tensor))
        data = Data.of(in_safe_precision(tensor, source), source.context.dtype)
    if len(data.shape) < 2:
        raise ValueError(
            f"The tensor has shape {data.shape}; a decomposition needs at least two modes. "
            f"{how_to_add_modes(tensor)}"
        )
    return data


def with_mask_of_ones(data: Data, tensor: Any) -> Data:
    """The complete, dense `data` of `tensor` with a mask, through which its cells can be listed."""
    return replace(data, masked=as_masked(tensor, np.ones((1,) * len(data.shape), bool)))


def _of_stream(stream: StreamingSketch, is_masked: bool) -> Data:
    if is_masked:
        raise ValueError(
            "mask is not supported for a StreamingSketch, in which all cells are mixed "
            "already. Drop it, or pass the tensor."
        )
    check_not_empty(stream)
    own = stream._context
    results = own if own.backend is backend.active() else backend.host_context(own.dtype)
    return Data(stream.shape, results, own.on_host(), None, stream=stream)


def as_real_data(tensor: Any, mask: Any, init: Any, solver: str) -> Data:
    """`as_data` for a solver that looks at the signs of entries."""
    data = as_data(tensor, mask, init)
    if data.context.dtype.kind == "c":
        raise TypeError(f"The tensor is complex, but {solver} needs real data. Pass abs(tensor).")
    return data
