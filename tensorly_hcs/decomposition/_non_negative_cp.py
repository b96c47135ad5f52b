"""Non-negative CP: search on a compression of the data, then polish on the data."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

from ..backend import Tensor
from ..multilinear.models import Model
from ..sources import Source
from ..sources.compressed import CompressedSource
from ._als import Als, Descent
from ._compress import compress
from ._cp_factors import balance, cp_model
from ._cp_fit import CPFit, is_compressible
from ._cp_start import CoreFit
from ._fit import Fit
from ._hooi import truncate
from ._multistart import Effort, search
from ._plan import oversampled
from ._reader import Reader
from ._yardstick import PLAIN_GAIN

_SPARSE_SWEEPS = 4
_ON_A_CORE = Effort(race=40, trial=40, final=500, failures=3)
_ON_SPARSE_DATA = Effort(race=4, trial=4, final=1, failures=1)


def random_start(reader: Reader, rank: int) -> list[Tensor]:
    """Non-negative factors, with about the data's size between them."""
    shapes = [(size, rank) for size in reader.source.shape]
    context, size = reader.context, reader.squared_norm ** (0.5 / len(shapes))
    return [
        context.tensor(reader.generator.random(shape) * size / math.sqrt(shape[0]))
        / rank ** (1 / len(shapes))
        for shape in shapes
    ]


def signed_start(reader: Reader, compressed: CompressedSource, rank: int) -> list[Tensor]:
    """The sizes of the entries of an unconstrained model, which finds what random starts miss."""
    core = compressed.core
    widths = oversampled(core.shape, dict.fromkeys(range(len(core.shape)), rank))
    factors = CoreFit(reader, *truncate(core, widths, reader.generator), True).search(rank, 0.2)[0]
    return [abs(basis @ factor) for basis, factor in zip(compressed.bases, factors, strict=True)]


def non_negative_search(
    reader: Reader, source: Source, starts: Sequence[Sequence[Tensor]], effort: Effort
) -> list[Tensor]:
    """The best non-negative model of `source` that these starts lead to."""
    solver = partial(Als, source, reader.yardstick, non_negative=True)
    return balance(search(solver, starts, effort, reader.generator).factors)


def _far_from_a_core(reader: Reader, rank: int, widths: Mapping[int, int]) -> list[Tensor] | None:
    """An unconstrained model of sparse data, unless it shows that a compression would serve."""
    if not (reader.source.is_sparse and reader.plan.is_unloaded):
        return None
    fit = CPFit(reader, rank, None, range(len(widths)), True, False)
    for _ in range(_SPARSE_SWEEPS):
        if is_compressible(reader, fit.loss, widths):
            return None
        fit.sweep()
    fit.escape()
    return fit.factors


class PolishingFit(Fit):
    """Plain sweeps of a descent on the data."""

    #: The share of the error that a sweep must remove to earn another.
    _gain = PLAIN_GAIN

    def _begin(self, descent: Descent) -> None:
        self._descent, self.loss = descent, descent.measure()

    @property
    def is_settled(self) -> bool:
        return self.reader.yardstick.has_stalled(self._previous_loss, self.loss, self._gain)

    def sweep(self) -> None:
        self._previous_loss = self.loss
        self._descent.step()
        self.loss = self._descent.loss

    def resume(self, loss: float) -> None:
        self.loss = loss
        self._descent.resume(self.reader.exact_source(), self.reader.yardstick, loss)


class NonNegativeCPFit(PolishingFit):
    """HALS on the source."""

    def __init__(
        self,
        reader: Reader,
        rank: int,
        widths: Mapping[int, int],
        start: Model | None,
        free_modes: Sequence[int],
        is_thorough: bool,
    ) -> None:
        """Begin from `start`, or else on a compression to `widths`."""
        self.reader, self._free_modes = reader, free_modes
        if start is not None:
            unit = reader.start_scale(start.factors, len(free_modes))
            factors = [abs(f) * unit if k in free_modes else f for k, f in enumerate(start.factors)]
        elif (signed := _far_from_a_core(reader, rank, widths)) is not None:
            starts = [[abs(factor) for factor in signed], random_start(reader, rank)]
            factors = non_negative_search(
                reader, reader.source, starts[not is_thorough :], _ON_SPARSE_DATA
            )
        else:
            compressed = compress(reader, widths)
            starts = [random_start(reader, rank)]
            if is_thorough:
                starts += [random_start(reader, rank), signed_start(reader, compressed, rank)]
            factors = non_negative_search(reader, compressed, starts, _ON_A_CORE)
        self._begin(
            Als(
                reader.exact_source(),
                reader.yardstick,
                factors,
                modes=free_modes,
                non_negative=True,
            )
        )

    def model(self) -> Model:
        return cp_model(self._descent.factors, self._free_modes, self.reader.source.scale)
