"""What a solver is given for each kind of input, and how its answer returns to the user."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ... import backend
from ..._checks import check_fits
from ...backend import Context, Tensor
from ...backend.base import DType
from ...backend.hashing import Indices
from ...multilinear.models import Model, TuckerModel
from ...sketching.sketched import SketchedTensor
from ...sketching.streaming import StreamingSketch
from ...sources import Source, as_array, as_source, in_safe_precision
from ...sources.advice import how_to_add_modes, how_to_mask
from ...sources.completion import as_observed, is_completion, with_few_gaps
from ...sources.compressed import CompressedSource
from ...sources.dense import DenseSource
from ...sources.gaps import Survey
from ...sources.gradients import warn_of_cut_gradients
from ...sources.masked import MaskedData, as_masked, has_hidden_cells, has_masked_chunks
from ...sources.observed import ObservedCells, bytes_per_cell
from ...sources.sparse.source import SparseSource
from .._common.linalg import adjoint
from .._common.passes import Passes
from .._common.second_start import WithSecondStart
from .._common.solver import Solver, Start
from .._plan import CellNeeds, prefers_cells
from .._tucker.one_pass import check_not_empty, checked_model, estimate, recover
from .imputation import measure_gaps, start_imputing


def _is_used_in_place(source: Source) -> bool:
    """Whether products take all of the data at once, since no block of it needs converting."""
    if not isinstance(source, DenseSource):
        return False
    owner, context = backend.of(source.data), source.context
    stored = owner.tl.transpose(source.data, owner.storage_order(source.data))
    return owner is context.backend and owner.is_packed(stored, context.dtype)


class Problem:
    """A tensor whose source is decomposed as it is."""

    may_have_gaps = False

    def __init__(self, source: Source, dtype: DType) -> None:
        self._source = source
        self.shape, self.context = source.shape, source.context.on_host()
        #: The type of the results, which may be narrower than that of the work.
        self.dtype = dtype

    @property
    def is_sparse(self) -> bool:
        """Whether the solver sees the nonzeros alone."""
        return self._source.is_sparse

    @property
    def is_resident(self) -> bool:
        """Whether the solver may hold all of its source in memory."""
        return self._source.is_resident

    @property
    def is_plain_array(self) -> bool:
        """Whether the tensor is dense and in memory, as TensorLy's own solvers need it."""
        return type(self) is Problem and isinstance(self._source, DenseSource)

    def check_finite(self) -> None:
        """Refuse NaN and inf, as a solver's first pass would."""
        self._source.check_finite()

    def dense_shape(self, is_whole: bool) -> tuple[int, ...]:
        """The most that a solver sees at once: in a pass, or if it takes the tensor as a whole."""
        return (
            self.shape if is_whole or _is_used_in_place(self._source) else self._source.block_shape
        )

    def gathered(self, even_if_complete: bool = False) -> ObservedCells | None:
        """The observed cells, whatever their number; None if no cell is missing."""
        return None

    def for_model(self, needs: CellNeeds | None) -> "Problem":
        """This problem, or that of its observed cells alone if a solver with such `needs` gains.

        It may read a mask, so it is called once all arguments have been checked.
        """
        return self

    def prepare(
        self, ranks: Mapping[int, int], fixed: Sequence[int], start: Model | None
    ) -> Source:
        """What the solver runs on, for a model with these ranks, fixed modes and start."""
        return self._source

    def begin(self, passes: Passes, start: Start, may_restart: bool) -> Solver:
        """The solver, at its first model."""
        return WithSecondStart(start(passes), start) if may_restart else start(passes)

    def lower(self, factor: Tensor, mode: int) -> Tensor:
        """A factor of the tensor, as one of the source."""
        return factor

    def lift(self, factor: Tensor, mode: int) -> Tensor:
        """A factor of the source, as one of the tensor."""
        return factor

    @property
    def results(self) -> Context:
        """Where the user expects results."""
        return self._source.results.with_dtype(self.dtype)

    def deliver(self, first: Tensor, factors: Mapping[int, Tensor]) -> tuple[Tensor, list[Tensor]]:
        """A core or weights, which are not copied, and factors of the source, as the user's."""
        results = self.results
        lifted = [self.lift(np.array(factor, order="C"), mode) for mode, factor in factors.items()]
        return backend.move(first, results), [backend.move(factor, results) for factor in lifted]

    def error(self, found: float, model: Callable[[], Any]) -> float:
        """The relative error on the tensor, given that on the source and a way to the model."""
        return found


class ObservedProblem(Problem):
    """The cells that are observed, as a list."""

    may_have_gaps = True

    def __init__(self, cells: ObservedCells, dtype: DType) -> None:
        super().__init__(cells, dtype)
        self._cells = cells

    def gathered(self, even_if_complete: bool = False) -> ObservedCells:
        return self._cells

    def for_model(self, needs: CellNeeds | None) -> Problem:
        if needs is not None:
            return self
        # Filling holds about four such arrays: the data, the mask, the model and their blend.
        what = "This model fills the gaps, for which a dense tensor"
        check_fits(self.shape, 4 * self.context.dtype.itemsize, what, "Use tucker or a CP model.")
        data = as_masked(*self._cells.to_dense())
        data.dtype = self.dtype
        data.results = data.unfilled.results = self._cells.results
        return MaskedProblem(data).for_model(None)

    def begin(self, passes: Passes, start: Start, may_restart: bool) -> Solver:
        return start(passes)


class MaskedProblem(Problem):
    """A dense tensor that may have missing cells. Only a pass over its mask tells what suits it."""

    may_have_gaps = True

    def __init__(self, data: MaskedData) -> None:
        super().__init__(data.unfilled, data.dtype)
        self._data = data

    def gathered(self, even_if_complete: bool = False) -> ObservedCells | None:
        survey = self._data.survey()
        survey.check()
        if survey.weight == survey.size and not even_if_complete:
            return None
        what, size = "A list of the observed cells", bytes_per_cell(len(self.shape))
        check_fits((survey.n_cells,), size, what, "Mask more cells, or use a part of the tensor.")
        return self._data.gather()

    def for_model(self, needs: CellNeeds | None) -> Problem:
        survey = self._data.survey()
        survey.check()
        if survey.weight == survey.size:
            self._source.remedy = ObservedCells.remedy
            return Problem(self._source, self.dtype)
        if needs is not None and prefers_cells(needs, survey, self.is_resident):
            return ObservedProblem(self._data.gather(), self.dtype)
        return FilledProblem(self._data, survey)


class FilledProblem(Problem):
    """A tensor with missing cells: the solver sees them filled in by its own last model."""

    def __init__(self, data: MaskedData, survey: Survey) -> None:
        super().__init__(data.unfilled, data.dtype)
        self._data, self._survey = data, survey

    def prepare(
        self, ranks: Mapping[int, int], fixed: Sequence[int], start: Model | None
    ) -> Source:
        self._gaps = measure_gaps(self._data, self._survey)
        is_whole = not (isinstance(start, TuckerModel) and start.core is None)
        return self._gaps.first_source(start if is_whole else None)

    def begin(self, passes: Passes, start: Start, may_restart: bool) -> Solver:
        return start_imputing(passes, self._gaps, start, may_restart)


class SparseProblem(Problem):
    """A sparse tensor: the solver sees only the indices that are occupied."""

    _source: SparseSource

    def prepare(
        self, ranks: Mapping[int, int], fixed: Sequence[int], start: Model | None
    ) -> Source:
        entries = self._source.entries
        self._kept: dict[int, Indices] = {}
        for mode, rank in ranks.items():
            check_fits(
                (self.shape[mode], rank),
                self.context.dtype.itemsize,
                "A factor",
                "Lower the rank.",
            )
        # A given factor may have rows that matter at other indices too.
        for mode in () if start else ranks:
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
        lifted = self.context.zeros((self.shape[mode], factor.shape[1]))
        lifted[self._kept[mode]] = factor
        return lifted


class StreamProblem(Problem):
    """A stream: the solver runs on the core that is recovered from it."""

    is_sparse, is_resident = False, True

    def __init__(self, stream: StreamingSketch, needs_entries: bool) -> None:
        """With `needs_entries`, the solver sees the whole recovered tensor instead."""
        self._stream, self._needs_entries = stream, needs_entries
        self.shape, self.context = stream.shape, stream._context.on_host()
        self.dtype = self.context.dtype

    def prepare(
        self, ranks: Mapping[int, int], fixed: Sequence[int], start: Model | None
    ) -> Source:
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
        if self._needs_entries:
            return CompressedSource(self._model.core, self._model.factors, self.results)
        return DenseSource(self._model.core, self.results, self.context)

    def dense_shape(self, is_whole: bool) -> tuple[int, ...]:
        return self._stream.rank

    @property
    def results(self) -> Context:
        context = self._stream._context
        return (
            context if context.backend is backend.active() else backend.host_context(context.dtype)
        )

    def lower(self, factor: Tensor, mode: int) -> Tensor:
        return factor if self._needs_entries else adjoint(self._model.factors[mode]) @ factor

    def lift(self, factor: Tensor, mode: int) -> Tensor:
        return factor if self._needs_entries else self._model.factors[mode] @ factor

    def error(self, found: float, model: Callable[[], Any]) -> float:
        return estimate(self._stream, checked_model(model()))


def as_problem(
    tensor: Any,
    mask: Any = None,
    init: Any = None,
    *,
    needs_entries: bool = False,
    refuse_mask: str | None = None,
) -> Problem:
    """Check what is to be decomposed.

    `init` is only searched for gradients, so that one warning covers all arguments.
    A solver `needs_entries` if a change of basis would break its constraint.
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
        if is_masked:
            raise ValueError(
                "mask is not supported for a StreamingSketch, in which all cells are mixed "
                "already. Drop it, or pass the tensor."
            )
        check_not_empty(tensor)
        return StreamProblem(tensor, needs_entries)
    if isinstance(tensor, SketchedTensor):
        raise TypeError(
            "The tensor is a SketchedTensor, whose entries are too noisy to decompose. "
            "Pass the data itself, or a StreamingSketch of it."
        )
    problem: Problem
    if is_listed and (gappy := with_few_gaps(tensor, mask)):
        problem = MaskedProblem(gappy)
    elif is_listed:
        cells = as_observed(tensor, mask)
        cells.survey.check()
        problem = ObservedProblem(cells, cells.results.dtype)
    # netCDF4 gives Dask masked arrays even where no cell is missing.
    elif is_masked or (has_masked_chunks(tensor) and not refuse_mask):
        problem = MaskedProblem(as_masked(tensor, mask))
    else:
        # A source refuses any hidden cell that it meets.
        source = as_source(tensor)
        if not (refuse_mask or source.is_sparse):
            source.remedy = how_to_mask(tensor)
        kind = SparseProblem if isinstance(source, SparseSource) else Problem
        problem = kind(in_safe_precision(tensor, source), source.context.dtype)
    if len(problem.shape) < 2:
        raise ValueError(
            f"The tensor has shape {problem.shape}; a decomposition needs at least two modes. "
            f"{how_to_add_modes(tensor)}"
        )
    return problem


def as_real_problem(tensor: Any, mask: Any, init: Any, solver: str) -> Problem:
    """`as_problem` for a solver that looks at the signs of entries."""
    problem = as_problem(tensor, mask, init, needs_entries=True)
    if problem.context.dtype.kind == "c":
        raise TypeError(f"The tensor is complex, but {solver} needs real data. Pass abs(tensor).")
    return problem
