"""CP on views of the data."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..backend import Tensor, to_host
from ..multilinear.models import CPModel, Model
from ..sources import Source
from ..sources.dense import DenseSource
from ._als import Als
from ._compress import begin_tucker, compress
from ._cp_factors import balance, cp_model, random_factors, unit_columns
from ._cp_restart import importances
from ._cp_start import CoreFit
from ._fit import Fit
from ._hooi import truncate
from ._linalg import adjoint, extend, left_vectors
from ._reader import Bases, Reader
from ._yardstick import PLAIN_GAIN, cp_parameters

# A pass holds many inner sweeps, so it must remove more of the error to earn another.
_VIEW_GAIN = 2.5e-3
# On a larger core, a search would cost more than all sweeps over sparse data.
_SEARCHED_CORE = 1 << 20


def is_compressible(reader: Reader, loss: float, widths: Mapping[int, int]) -> bool:
    """Whether a model with this loss shows that a small core holds most of the data."""
    return loss <= reader.squared_norm / 2 and math.prod(widths.values()) <= _SEARCHED_CORE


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
        """Begin by itself, or from `start`, which if `is_unitless` takes the data's size."""
        self.reader, self._rank = reader, rank
        self._free_modes, self._extrapolate = free_modes, extrapolate
        self.loss = math.inf
        reader.expect_noise(cp_parameters(reader.plan.shape, rank))
        longest_first = sorted(free_modes, key=lambda mode: -reader.plan.shape[mode])
        if reader.plan.is_unloaded:
            self._free_modes = longest_first
        self._bases: Bases = {} if start is not None else reader.first_bases()
        self._may_exchange = self._may_compress = start is None and reader.plan.is_unloaded
        if reader.squared_norm == 0:
            self._begin_empty(start)
        elif start is not None:
            self._begin_at(start, is_unitless)
        elif reader.plan.is_unloaded:
            # The leading singular vectors of different modes need not belong together. Paired in
            # order, they give components that meet no entry of sparse data, and stay zero.
            factors = random_factors(reader.context, reader.plan.shape, rank, reader.seed)
            self._als = self._solver(reader.source, self._sized(factors, is_unitless=True))
            self.sweep()
        elif reader.plan.is_direct:
            data = reader.load()
            core, bases = truncate(data, reader.plan.widths, reader.generator)
            self.factors, self.loss = CoreFit(reader, core, bases, extrapolate).search(rank)
            self._als = self._solver(DenseSource(data), self.factors)
            self._als.loss = self.loss
        else:
            self.sweep()

    def _solver(self, source: Source, factors: Sequence[Tensor]) -> Als:
        return Als(
            source,
            self.reader.yardstick,
            factors,
            modes=self._free_modes,
            extrapolate=self._extrapolate,
        )

    def _begin_empty(self, start: Sequence[Tensor] | None) -> None:
        context = self.reader.context
        self.loss, self.factors = (
            0.0,
            [
                context.zeros((size, self._rank))
                if start is None or mode in self._free_modes
                else start[mode]
                for mode, size in enumerate(self.reader.plan.shape)
            ],
        )

    def _sized(self, start: Sequence[Tensor], is_unitless: bool) -> list[Tensor]:
        reader, n_free = self.reader, len(self._free_modes)
        if is_unitless:
            mean_square = reader.squared_norm / math.prod(reader.plan.shape)
            unit = (mean_square / self._rank) ** (0.5 / n_free)
        else:
            unit = reader.start_scale(start, n_free)
        return [f * unit if mode in self._free_modes else f for mode, f in enumerate(start)]

    def _begin_at(self, start: Sequence[Tensor], is_unitless: bool) -> None:
        self.factors, source = self._sized(start, is_unitless), self.reader.source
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
            self._try_compression()
            self.factors, self.loss = self._als.factors, self._als.loss
            return
        renewed: Bases = {}
        hints: Bases = {}
        for compressed, view in reader.next_views(self._bases):
            if self.loss == math.inf:
                core, bases = truncate(
                    view, reader.plan.widths, reader.generator, reader.exact_size
                )
                factors, loss = CoreFit(reader, core, bases, self._extrapolate).search(self._rank)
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

    def _try_compression(self) -> None:
        """Once the data turns out to be near this rank, search a small core of it."""
        reader, widths = self.reader, self.reader.plan.widths
        if self._may_compress and is_compressible(reader, self._als.loss, widths):
            self._may_compress = False
            compressed = compress(reader, widths)
            core, turns = truncate(compressed.core, widths, reader.generator)
            bases = {mode: basis @ turns[mode] for mode, basis in enumerate(compressed.bases)}
            self._als.adopt(*CoreFit(reader, core, bases, self._extrapolate).search(self._rank))

    def escape(self) -> bool:
        """Look for stronger components in the residual."""
        if self._may_exchange:
            self._may_exchange = self._als.exchange(self.reader.generator)
            self.factors, self.loss = self._als.factors, self._als.loss
        return self._may_exchange

    def has_noise_component(self) -> bool:
        weakest = float(importances(self.factors).min())
        return self.reader.yardstick.is_noise(weakest, self.reader.plan.shape, self.loss)

    def _renew_bases(self, factors: Bases) -> None:
        """Span each factor, and fill up with what the old basis holds beyond it."""
        generator, widths = self.reader.generator, self.reader.plan.widths
        for mode, factor in factors.items():
            span = left_vectors(unit_columns(factor), self._rank, generator)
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

    def has_noise_component(self) -> bool:
        return self._tucker.has_noise_component()

    def sweep(self) -> None:
        self._tucker.sweep()
        self.loss = self._tucker.loss

    def resume(self, loss: float) -> None:
        self.loss = loss
        self._tucker.resume(loss)

    def model(self) -> Model:
        context, bases = self.reader.context, self._tucker.factors
        left, values, right = np.linalg.svd(to_host(self._tucker.core), full_matrices=False)
        # Components beyond the matrix's own rank are zeros.
        sizes = context.eye(len(values), self._rank) * (
            values[:, None] ** 0.5 / self.reader.source.scale**0.5
        )
        return CPModel.of_factors([bases[0] @ (left @ sizes), bases[1] @ (right.T @ sizes)])
