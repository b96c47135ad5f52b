"""Non-negative CP: search on a compression of the data, then polish on the data."""

import math
from collections.abc import Mapping, Sequence

from ..backend import Tensor
from ..sources import Source
from ..sources.compressed import CompressedSource
from ..sources.factorised import Model
from ._als import Als, Descent, balance, cp_model
from ._compress import compress
from ._cp_fit import CPFit
from ._cp_start import mend, search_core
from ._fit import Fit
from ._plan import oversampled
from ._reader import Reader
from ._yardstick import PLAIN_GAIN

_TRIAL_SWEEPS, _MAX_SWEEPS, _SPARSE_SWEEPS = 40, 500, 4


def random_start(reader: Reader, rank: int) -> list[Tensor]:
    """Non-negative factors, with about the data's size between them."""
    shapes = [(size, rank) for size in reader.source.shape]
    place, size = reader.source.placement, reader.squared_norm ** (0.5 / len(shapes))
    return [
        place.tensor(reader.generator.random(shape) * size / math.sqrt(shape[0]))
        / rank ** (1 / len(shapes))
        for shape in shapes
    ]


def signed_start(reader: Reader, compressed: CompressedSource, rank: int) -> list[Tensor]:
    """The sizes of the entries of an unconstrained model, which finds what random starts miss."""
    core = compressed.core
    widths = oversampled(core.shape, dict.fromkeys(range(len(core.shape)), rank))
    factors = search_core(reader, core, rank, widths, True, effort=0.2)[0]
    return [abs(basis @ factor) for basis, factor in zip(compressed.bases, factors, strict=True)]


def search(
    reader: Reader, source: Source, starts: Sequence[Sequence[Tensor]], max_sweeps: int
) -> list[Tensor]:
    """Try each start briefly, and run the best one until it stalls."""

    def trial(start: Sequence[Tensor]) -> Als:
        run = Als(source, reader.yardstick, start, non_negative=True)
        run.run(min(_TRIAL_SWEEPS, max_sweeps), PLAIN_GAIN, patience=3)
        return run

    best = min(map(trial, starts), key=lambda run: run.loss)
    # A component that the constraint has pressed to zero does not come back by itself.
    for _ in range(best.factors[0].shape[1] - 1):
        mended = trial(mend(reader, source, best.factors, non_negative=True))
        before, best = best.loss, min(best, mended, key=lambda run: run.loss)
        if reader.yardstick.has_stalled(before, best.loss, 0.005):
            break
    best.run(max_sweeps, PLAIN_GAIN / 10, patience=3)
    return balance(best.factors)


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
        elif reader.source.is_sparse:
            # Sparse data is far from any small core, and a sweep on it is cheap.
            signed = CPFit(reader, rank, None, free_modes, True, False)
            starts = [[abs(factor) for factor in signed.factors], random_start(reader, rank)]
            factors = search(reader, reader.source, starts[not is_thorough :], _SPARSE_SWEEPS)
        else:
            compressed = compress(reader, widths)
            starts = [random_start(reader, rank)]
            if is_thorough:
                starts += [random_start(reader, rank), signed_start(reader, compressed, rank)]
            factors = search(reader, compressed, starts, _MAX_SWEEPS)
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
