"""Tucker at the smallest ranks that keep the error within a bound.

A generous model is grown until it is within the bound. What truncating its core loses is
then known exactly, without the data.
"""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from .._checks import check_fits
from ..backend import to_host
from ..multilinear.models import Model, TuckerModel
from ..sources import Source
from ..sources.requests import SquaredDistance
from ._compress import begin_tucker
from ._fit import Fit
from ._hooi import OrthonormalFit
from ._linalg import slab_energy
from ._problem import Problem
from ._reader import Reader
from ._spectral import SpectralFit
from ._truncation import shrink
from ._yardstick import relative_error

_FIRST_CORE, _FIRST_RANK = 1 << 15, 26
# With no longer mode, exact spectra cost less than the first guess, or than further ones.
_SHORT_MODE, _MODERATE_MODE = 256, 1500
# A difference of norms is trusted if the bound allows this many times its rounding.
_PRECISE = 50
# The most that is formed for sparse data, as a core or to measure a tiny residual.
_SPARSE_ENTRIES = 1 << 26
# In units of epsilon: how far rounding moves a difference of squared norms, and a model.
_LOSS_ROUNDING, _MODEL_ROUNDING = 64, 8
# Along a longer mode, the rounding of a sum of like values grows with its length.
_LONG_MODE = 20_000


def _model_rounding(problem: Problem) -> float:
    return _MODEL_ROUNDING * problem.context.with_dtype(problem.dtype).epsilon


def check_max_error(max_error: Any, problem: Problem) -> float:
    """The bound as a float."""
    if isinstance(max_error, bool) or not isinstance(max_error, Real):
        raise TypeError(f"max_error is {max_error!r}; expected a number. Pass one such as 0.05.")
    if not 0 < float(max_error) < 1:
        raise ValueError(
            f"max_error is {max_error}; expected a relative error above 0 and below 1. "
            "Pass 0.05 for 5%."
        )
    if float(max_error) < (least := 4 * _model_rounding(problem)):
        raise ValueError(
            f"max_error is {max_error}, but rounding in {problem.dtype} allows no promise below "
            f"{least:.2g}. Raise it, or use a wider type."
        )
    return float(max_error)


def _takes_spectra(source: Source, bound: float, longest: int) -> bool:
    """Whether Gram matrices are affordable, and precise enough for `bound`."""
    is_precise = bound**2 > _PRECISE * _LOSS_ROUNDING * source.context.epsilon
    return _is_in_memory(source) and is_precise and max(source.shape) <= longest


def first_ranks(source: Source, bound: float) -> dict[int, int]:
    """The ranks to try first: a pass costs little more than at rank one."""
    shape = source.shape
    if _takes_spectra(source, bound, _SHORT_MODE):
        return dict(enumerate(shape))
    ranks = dict.fromkeys(range(len(shape)), 1)
    for rank in range(2, _FIRST_RANK + 1):
        larger = {mode: min(size, rank) for mode, size in enumerate(shape)}
        if math.prod(larger.values()) > _FIRST_CORE:
            break
        ranks = larger
    return ranks


def n_parameters(shape: Sequence[int], ranks: Sequence[int]) -> int:
    """The entries of a Tucker model's core and factors."""
    return math.prod(ranks) + sum(size * rank for size, rank in zip(shape, ranks, strict=True))


def _wide_fit(reader: Reader, ranks: Mapping[int, int], bound: float) -> OrthonormalFit:
    """A model of these ranks. At full ranks, one that the spectra show to be large enough."""
    source = reader.source
    if tuple(ranks.values()) == source.shape and _takes_spectra(source, bound, _MODERATE_MODE):
        fit = SpectralFit(reader, bound)
        if fit.loss <= 0.95 * bound**2 * reader.squared_norm:
            return fit
    return begin_tucker(reader, ranks)


class BoundedFit(Fit):
    """The smallest model found within a generous one. `is_within` says whether there is one."""

    def __init__(
        self, reader: Reader, ranks: Mapping[int, int], bound: float, problem: Problem
    ) -> None:
        """Parameters are counted by the shape of `problem`, and rounded to its type."""
        self.reader, self._bound, self._shape = reader, bound, problem.shape
        self._model_rounding = _model_rounding(problem)
        self._wide = wide = _wide_fit(reader, ranks, bound)
        self._is_spectral = isinstance(wide, SpectralFit)
        self._size, self.loss = math.inf, math.inf
        is_loaded = reader.plan.is_direct and not reader.plan.is_unloaded
        self._choose(wide.is_ordered if isinstance(wide, SpectralFit) else is_loaded)
        # A first model that nearly suffices is cheaper to refine than to outgrow.
        if not self.is_within and self._missed < 1.1 * self._budget:
            self.sweep()
        self.is_final = self.is_within and self._needs_every_slice()

    def _needs_every_slice(self) -> bool:
        """Whether no slice could go, even if sweeps won back all that the generous model misses."""
        ranks = enumerate(self._core.shape)
        energies = [slab_energy(self._core, mode, rank - 1) for mode, rank in ranks if rank > 1]
        return min(energies, default=math.inf) > self._budget - self.loss + self._missed

    @property
    def is_within(self) -> bool:
        return self._size < math.inf

    @property
    def is_settled(self) -> bool:
        return self._size > 0.99 * self._previous_size

    def sweep(self) -> None:
        self._previous_size = self._size
        # A sweep can only win back what the generous model misses.
        if self._missed > 0.02 * self._budget and not self._is_spectral:
            self._wide.sweep()
            self._choose(is_ordered=False)

    def _choose(self, is_ordered: bool) -> None:
        reader, wide = self.reader, self._wide
        source, total, wide_core = reader.source, reader.squared_norm, to_host(wide.core)
        self._budget = (self._bound - self._model_rounding) ** 2 * total
        rounding = _LOSS_ROUNDING * source.context.epsilon * total
        rounding *= max(1, max(source.shape) / _LONG_MODE)
        # A loss below zero is rounding, which can go as far the other way.
        found, self._missed = max(0.0, wide.loss), abs(wide.loss) + rounding
        if self._budget < _PRECISE * rounding and wide.loss < self._budget + rounding:
            if not source.is_sparse or math.prod(source.shape) <= _SPARSE_ENTRIES:
                factors = [wide.factors[mode] for mode in range(len(source.shape))]
                model = TuckerModel(wide_core, factors, reader.context)
                found = self._missed = reader.scan([SquaredDistance(model)])[0]
            elif self._budget < 2 * rounding:
                raise ValueError(
                    f"max_error is {self._bound}, but on a large sparse tensor errors below "
                    f"{(2 * rounding / total) ** 0.5:.1g} cannot be measured. "
                    "Raise it, or pass a rank."
                )
        if self._missed > self._budget:
            return
        allowance = self._budget - self._missed
        core, bases, lost = shrink(wide_core, self._shape, allowance, reader.generator, is_ordered)
        size = n_parameters(self._shape, core.shape)
        if (size, found + lost) < (self._size, self.loss):
            self._size, self.loss, self._core = size, found + lost, core
            self._factors = [wide.factors[mode] @ bases[mode] for mode in range(len(bases))]

    def model(self) -> Model:
        source = self.reader.source
        core = self._core if source.scale == 1 else self._core / source.scale  # It may be large.
        return TuckerModel(core, self._factors, self.reader.context)

    def wider_ranks(self) -> dict[int, int] | None:
        """The ranks to try next, or None if these left the choice enough room."""
        core, source = self._wide.core, self.reader.source
        ranks = dict(enumerate(core.shape))
        # An unfolding has no more rank than rows or columns.
        most = [min(size, math.prod(source.shape) // size) for size in source.shape]
        growing = [mode for mode, rank in ranks.items() if rank < most[mode]]
        growth = 2
        if self._is_spectral:
            return None
        if self.is_within:
            growing = [k for k in growing if self._core.shape[k] > 0.9 * ranks[k]]
        elif growing:
            # A mode whose last slice is empty has all that it needs.
            energies = {mode: slab_energy(core, mode, ranks[mode] - 1) for mode in growing}
            growing = [k for k in growing if energies[k] >= 1e-3 * max(energies.values())]
            in_reach = sum(energies[mode] * ranks[mode] for mode in growing)
            if self._missed - self._budget > 4 * in_reach and _is_in_memory(source):
                growth = 4
        wider = ranks | {mode: _grown(growth * ranks[mode], mode, source) for mode in growing}
        if growing and _takes_spectra(source, self._bound, _MODERATE_MODE):
            return dict(enumerate(source.shape))
        is_too_large = source.is_sparse and math.prod(wider.values()) > _SPARSE_ENTRIES
        if growing and not is_too_large:
            itemsize = 3 * source.context.dtype.itemsize
            check_fits(list(wider.values()), itemsize, "Work on a core", "Raise max_error.")
            return wider
        if self.is_within:
            return None
        error = relative_error(self._missed, self.squared_norm)
        error += self._model_rounding
        reason = "a larger core would dwarf the sparse data" if growing else "the rest is rounding"
        raise ValueError(
            f"max_error is {self._bound}, but at rank {tuple(core.shape)} the error may still be "
            f"{error:.3g}, and {reason}. "
            "Raise max_error, or pass a rank."
        )


def _is_in_memory(source: Source) -> bool:
    return source.is_resident and not source.is_sparse


def _grown(rank: int, mode: int, source: Source) -> int:
    size = source.shape[mode]
    # Near the size of a mode, all of its singular vectors cost no more than some.
    return size if rank > size / (5 if _is_in_memory(source) else 1.2) else rank
