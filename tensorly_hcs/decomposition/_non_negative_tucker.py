"""Non-negative Tucker: HALS for the factors, and ADMM for the core."""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from operator import mul

import numpy as np

from ..backend import HOST, Tensor, to_host
from ..backend.base import along
from ..backend.cpu.hals import hals_update
from ..multilinear.models import CPModel, Model, TuckerModel
from ..multilinear.products import multiply_modes
from ..sources import Source
from ..sources.requests import CoreProduct
from ._als import Descent
from ._compress import compress
from ._cp_factors import column_norms, gram
from ._multistart import Effort
from ._non_negative_cp import PolishingFit, non_negative_search, random_start, signed_start
from ._reader import Reader
from ._yardstick import PLAIN_GAIN, Yardstick

_MAX_SWEEPS = 200
_CP_EFFORT = Effort(race=40, trial=40, final=1, failures=1)
_CORE_STEPS = 6
# In units of the geometric mean of the eigenvalues. From 4 to 50 it makes little difference.
_PENALTY = 15


def _clip(tensor: Tensor) -> Tensor:
    return np.maximum(tensor, 0)


def _sizes(factors: Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
    """The lengths of the columns, and what they multiply each entry of the core by."""
    norms = [norm + (norm == 0) for norm in map(column_norms, factors)]
    return norms, reduce(mul, (along(norm, k, len(norms)) for k, norm in enumerate(norms)))


class TuckerHals(Descent):
    """A non-negative Tucker model on a source. Its parts are the factors, then the core."""

    def __init__(self, source: Source, yardstick: Yardstick, parts: Sequence[Tensor]) -> None:
        super().__init__(source, yardstick, parts)
        # The last mode's projection is formed, and gives the core's too: so the shortest.
        self._modes = sorted(range(len(source.shape)), key=lambda mode: -source.shape[mode])

    def measure(self) -> float:
        *factors, core = self.factors
        target = to_host(self._source.project([factor.T for factor in factors]))
        excess = multiply_modes(core, dict(enumerate(map(gram, factors)))) - 2 * target
        self.loss = self.yardstick.squared_norm + float((excess * core).sum())
        return self.loss

    def _sweep_from(self, parts: list[Tensor]) -> tuple[list[Tensor], float]:
        *factors, core = parts
        core, grams = _clip(core), dict(enumerate(map(gram, factors)))
        for mode in self._modes:
            maps = [None if k == mode else factor.T for k, factor in enumerate(factors)]
            if mode == self._modes[-1]:
                projection = to_host(self._source.project(maps))
                product = HOST.contract_others(projection, core, mode)
            else:
                product = to_host(self._source.scan([CoreProduct(maps, mode, core)])[0])
            others = multiply_modes(core, {k: grams[k] for k in grams if k != mode})
            others = HOST.contract_others(others, core, mode)
            factors[mode] = hals_update(factors[mode], product, others)
            grams[mode] = gram(factors[mode])
        target = multiply_modes(projection, {mode: factors[mode].T})
        slope = multiply_modes(core, grams) - target
        loss = self.yardstick.squared_norm + float(((slope - target) * core).sum())
        # ADMM need not descend, so its step is cut to where the loss is least.
        step = self._core_step(core, slope, factors, grams)
        gain, curvature = (
            -float((slope * step).sum()),
            float((multiply_modes(step, grams) * step).sum()),
        )
        length = min(1.0, gain / curvature) if min(gain, curvature) > 0 else 0.0
        core = _clip(core + length * step)
        return [*factors, core], loss + length * (length * curvature - 2 * gain)

    def _core_step(
        self, core: Tensor, slope: Tensor, factors: Sequence[Tensor], grams: dict[int, Tensor]
    ) -> Tensor:
        """A few steps of ADMM, whose systems the eigenvectors of the Gram matrices make diagonal.

        Gradient steps would crawl: non-negative columns are far from orthogonal.
        """
        order = len(factors)
        norms, units = _sizes(factors)
        pairs = [np.linalg.eigh(grams[k] / norm / norm[:, None]) for k, norm in enumerate(norms)]
        spectrum = reduce(mul, (along(abs(pair[0]), k, order) for k, pair in enumerate(pairs)))
        back = {mode: pair[1] for mode, pair in enumerate(pairs)}
        forth = {mode: vectors.T for mode, vectors in back.items()}
        penalty = _PENALTY * math.exp(float(np.log(spectrum + 1e-6).mean()))
        core, slope = core * units, slope / units
        # Entries that the slope presses against zero start with the multiplier that holds them.
        step, shift = 0 * core, -_clip(slope / penalty - core)
        for _ in range(_CORE_STEPS):
            turned = multiply_modes(penalty * (step - shift) - slope, forth)
            free = multiply_modes(turned / (spectrum + penalty), back) + shift
            step = _clip(core + free) - core
            shift = free - step
        return step / units


def _from_cp(reader: Reader, factors: Sequence[Tensor], ranks: Sequence[int]) -> list[Tensor]:
    """A Tucker start: the strongest columns of a CP model, and a core that joins all of its own.

    The CP model itself is often a false minimum. So the columns lose what they share, and
    the core is filled, which leaves both room to move.
    """
    context, norms = reader.context, [column_norms(factor) for factor in factors]
    strongest = np.argsort(-np.prod(norms, axis=0), kind="stable")
    chosen, coefficients = [], []
    for factor, rank in zip(factors, ranks, strict=True):
        columns = factor[:, strongest[:rank]]
        weights = context.zeros((factor.shape[1], rank))
        for _ in range(5):
            weights = hals_update(weights, factor.T @ columns, gram(columns))
        shared = (columns.sum(1)[:, None] - columns) / max(1, rank - 1)
        chosen.append(_clip(columns - shared) + 1e-3 * columns)
        coefficients.append(weights.T)
    core = CPModel.of_factors(coefficients).to_tensor()
    return [*chosen, core + core.mean() * context.tensor(reader.generator.random(ranks))]


class NonNegativeTuckerFit(PolishingFit):
    """HALS on the source."""

    _gain = 5 * PLAIN_GAIN

    def __init__(
        self,
        reader: Reader,
        ranks: Sequence[int],
        widths: Mapping[int, int],
        start: Model | None,
    ) -> None:
        """Begin from `start`, or else on a compression to `widths`."""
        self.reader = reader
        if start is not None:
            unit = reader.start_scale([*start.factors, start.centre], 1)
            parts = [*map(abs, start.factors), abs(start.centre) * unit]
        else:
            compressed = compress(reader, widths)
            starts = [
                random_start(reader, max(ranks)),
                signed_start(reader, compressed, max(ranks)),
            ]
            factors = non_negative_search(reader, compressed, starts, _CP_EFFORT)
            run = TuckerHals(compressed, reader.yardstick, _from_cp(reader, factors, ranks))
            run.run(_MAX_SWEEPS, PLAIN_GAIN, patience=3)
            parts = run.factors
        self._begin(TuckerHals(reader.exact_source(), reader.yardstick, parts))

    def model(self) -> Model:
        (*factors, core), source = self._descent.factors, self.reader.source
        norms, units = _sizes(factors)
        factors = [factor / norm for factor, norm in zip(factors, norms, strict=True)]
        return TuckerModel(core * units / source.scale, factors, self.reader.context)
