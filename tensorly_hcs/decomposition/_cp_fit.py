"""CP on views of the data."""

import math
from collections.abc import Sequence

from ..backend import Tensor
from ..sources import Source
from ..sources.dense import DenseSource
from ..sources.factorised import Model
from ._als import Als, balance, cp_model, normalise
from ._compress import begin_tucker
from ._cp_start import search_core
from ._fit import Fit
from ._linalg import adjoint, extend, left_vectors
from ._reader import Bases, Reader
from ._yardstick import PLAIN_GAIN

# A pass holds many inner sweeps, so it must remove more of the error to earn another.
_VIEW_GAIN = 2.5e-3


class CPFit(Fit):
    """The best CP model so far, and the bases for the next pass."""

    def __init__(
        self,
        reader: Reader,
        rank: int,
        start: Sequence[Tensor] | None,
        free_modes: Sequence[int],
        extrapolate: bool,
        is_unitless: bool,
    ) -> None:
        """Begin from sketches, or from `start`, which if `is_unitless` takes the data's size."""
        self.reader, self._rank = reader, rank
        self._free_modes, self._extrapolate = free_modes, extrapolate
        self.loss = math.inf
        longest_first = sorted(free_modes, key=lambda mode: -reader.plan.shape[mode])
        if reader.plan.is_unloaded:
            self._free_modes = longest_first
        sketched = longest_first[1:] if reader.plan.is_unloaded else None
        self._bases: Bases = {} if start is not None else reader.sketch_bases(sketched)
        if reader.squared_norm == 0:
            self._begin_empty(start)
        elif start is not None:
            self._begin_at(start, is_unitless)
        elif reader.plan.is_unloaded:
            self._begin_at_bases()
        elif reader.plan.is_direct:
            data = reader.load()
            self.factors, _, self.loss = search_core(
                reader, data, rank, reader.plan.widths, extrapolate
            )
            self._als = self._solver(DenseSource(data), self.factors)
            self._als.loss = self.loss
        else:
            self.sweep()
            self.is_final = reader.is_sketch_enough and self._has_converged

    def _solver(self, source: Source, factors: Sequence[Tensor]) -> Als:
        return Als(
            source,
            self.reader.yardstick,
            factors,
            modes=self._free_modes,
            extrapolate=self._extrapolate,
        )

    def _begin_empty(self, start: Sequence[Tensor] | None) -> None:
        place = self.reader.source.placement
        self.loss, self.factors = (
            0.0,
            [
                place.zeros((size, self._rank))
                if start is None or mode in self._free_modes
                else start[mode]
                for mode, size in enumerate(self.reader.plan.shape)
            ],
        )

    def _begin_at_bases(self) -> None:
        """TensorLy's SVD start. The longest mode has no basis, as it is solved for first."""
        reader, place, factors = self.reader, self.reader.source.placement, []
        for mode, size in enumerate(reader.plan.shape):
            if mode not in self._bases:
                factors.append(place.zeros((size, self._rank)))
                continue
            extra = place.normal(reader.generator, (size, max(0, self._rank - size)))
            factors.append(
                place.backend.tl.concatenate([self._bases[mode][:, : self._rank], extra], axis=1)
            )
        self._als = self._solver(reader.source, factors)
        self.sweep()

    def _begin_at(self, start: Sequence[Tensor], is_unitless: bool) -> None:
        reader, self.factors, n_free = self.reader, list(start), len(self._free_modes)
        source, unit = reader.source, reader.start_scale(start, n_free)
        if is_unitless:
            unit = (reader.squared_norm / math.prod(source.shape) / self._rank) ** (0.5 / n_free)
        for mode in self._free_modes:
            self.factors[mode] = self.factors[mode] * unit
        self._als = self._solver(source, self.factors)
        self.loss = self._als.measure()
        if not self.reader.plan.is_direct:
            self._renew_bases(dict(enumerate(self.factors)))

    @property
    def is_settled(self) -> bool:
        gain = PLAIN_GAIN if self.reader.plan.is_direct else _VIEW_GAIN
        return self.reader.yardstick.has_stalled(self._previous_loss, self.loss, gain)

    def sweep(self) -> None:
        reader, self._previous_loss = self.reader, self.loss
        if reader.plan.is_direct:
            self._als.step()
            self.factors, self.loss = self._als.factors, self._als.loss
            return
        renewed: Bases = {}
        hints: Bases = {}
        for compressed, view in reader.next_views(self._bases):
            if self.loss == math.inf:
                factors, bases, loss = search_core(
                    reader, view, self._rank, reader.plan.widths, self._extrapolate
                )
                hints = {mode: basis for mode, basis in bases.items() if mode not in compressed}
            else:
                loss, factors = (
                    self.loss,
                    [
                        adjoint(self._bases[mode]) @ factor if mode in compressed else factor
                        for mode, factor in enumerate(self.factors)
                    ],
                )
            als = self._solver(DenseSource(view), factors)
            als.loss = loss
            als.run(reader.plan.view_sweeps, PLAIN_GAIN)
            self._has_converged = als.n_sweeps < reader.plan.view_sweeps // 4
            factors = balance(
                [
                    self._bases[mode] @ factor if mode in compressed else factor
                    for mode, factor in enumerate(als.factors)
                ]
            )
            renewed |= {
                mode: factor for mode, factor in enumerate(factors) if mode not in compressed
            }
            if reader.yardstick.is_no_worse(als.loss, self.loss):
                self.factors, self.loss = factors, als.loss
        self._bases = hints | self._bases
        self._renew_bases(dict(enumerate(self.factors)) | renewed)

    def _renew_bases(self, factors: Bases) -> None:
        """Span each factor, and fill up with what the old basis holds beyond it."""
        generator, widths = self.reader.generator, self.reader.plan.widths
        for mode, factor in factors.items():
            span = left_vectors(normalise([factor])[1][0], self._rank, generator)
            self._bases[mode] = extend(span, widths[mode], self._bases.get(mode), generator)

    def resume(self, loss: float) -> None:
        reader, self.loss = self.reader, loss
        if reader.plan.is_direct:
            source = reader.source if reader.plan.is_unloaded else DenseSource(reader.load())
            self._als.resume(source, reader.yardstick, loss)

    def model(self) -> Model:
        return cp_model(self.factors, self._free_modes, self.reader.source.scale)


class MatrixCPFit(Fit):
    """The best CP model of a matrix is its truncated SVD, which a Tucker fit finds sooner."""

    def __init__(self, reader: Reader, rank: int) -> None:
        self._rank, self._tucker = rank, begin_tucker(reader, reader.plan.ranks)
        self.reader, self.loss, self.is_final = reader, self._tucker.loss, self._tucker.is_final

    @property
    def is_settled(self) -> bool:
        return self._tucker.is_settled

    def sweep(self) -> None:
        self._tucker.sweep()
        self.loss = self._tucker.loss

    def resume(self, loss: float) -> None:
        self.loss = loss
        self._tucker.resume(loss)

    def model(self) -> Model:
        place, bases = self.reader.source.placement, self._tucker.factors
        left, values, right = place.backend.tl.svd(self._tucker.core, full_matrices=False)
        # Components beyond the matrix's own rank are zeros.
        sizes = place.eye(len(values), self._rank) * (
            values[:, None] ** 0.5 / self.reader.source.scale**0.5
        )
        return Model.of_factors([bases[0] @ (left @ sizes), bases[1] @ (right.T @ sizes)])
