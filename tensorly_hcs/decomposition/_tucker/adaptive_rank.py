r"""Tucker at the smallest ranks that keep the relative error within a bound.

A generous model is grown until it is within the bound. Its factors are orthonormal, so cutting
its core :math:`G` to :math:`\hat G` adds exactly :math:`\|G - \hat G\|^2` to the loss, and the
ranks can be chosen without the data. Each round of growth costs the start of one Tucker solver.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ..._checks import check_fits
from ...backend import to_host
from ...multilinear.models import TuckerModel
from ...multilinear.trains import TrainModel
from ...sources import Source
from ...sources.requests import SquaredDistance
from .. import _tuning as tuning
from .._common.convergence import relative_error
from .._common.linalg import slab_energy
from .._common.passes import Passes
from .._common.solver import Solver
from .._plan import Plan, make_plan, rank_limits
from .hooi import TuckerSolver, TuckerTask
from .solvers import start_tucker
from .spectral import SpectralTucker, start_spectral
from .truncation import shrink


@dataclass(frozen=True)
class ErrorBound:
    """What ``max_error`` asks for."""

    error: float
    #: The user's shape, by which parameters are counted.
    shape: tuple[int, ...]
    #: The error that rounding the model to the user's type can add.
    rounding: float

    def takes_spectra(self, source: Source, longest: int = tuning.GRAM_SIZE) -> bool:
        """Whether Gram matrices are affordable, and precise enough for this bound."""
        resolution = tuning.PRECISE * tuning.LOSS_ROUNDING * source.context.epsilon
        longest = min(longest, rank_limits(source).spectrum_size)
        return self.error**2 > resolution and max(source.shape) <= longest


def _plan(source: Source, ranks: Mapping[int, int]) -> Plan:
    # The generous model's last vectors fit noise, which is not worth converging on.
    return replace(make_plan(source, ranks), projection_sweeps=1)


def first_plan(source: Source, bound: ErrorBound) -> Plan:
    """That for the ranks to try first."""
    ranks = dict(enumerate(source.shape))
    if not bound.takes_spectra(source, tuning.SHORT_MODE):
        for most in range(tuning.FIRST_RANK, 0, -1):
            ranks = {mode: min(size, most) for mode, size in enumerate(source.shape)}
            if math.prod(ranks.values()) <= tuning.FIRST_CORE:
                break
    return _plan(source, ranks)


def start_adaptive(passes: Passes, bound: ErrorBound) -> Solver:
    """Fit a generous model at the plan's ranks, and cut the smallest one out of it."""
    solver = AdaptiveTucker(passes, _generous(passes, bound), bound)
    solver.cut(is_ordered=solver.generous.has_exact_start)
    # A first model that nearly suffices is cheaper to refine than to outgrow.
    if not solver.is_within and solver.missed < 1.1 * solver.budget:
        solver.sweep()
    solver.default_sweeps = passes.plan.default_sweeps(if_slow=1)
    return solver


def _generous(passes: Passes, bound: ErrorBound) -> TuckerSolver:
    """A model at the plan's ranks. At full ranks, one that the spectra show to be large enough."""
    plan = passes.plan
    if tuple(plan.ranks.values()) == plan.shape and bound.takes_spectra(passes.source):
        solver = start_spectral(passes, bound.error)
        if solver.loss <= 0.95 * bound.error**2 * passes.squared_norm:
            return solver
    return start_tucker(passes, TuckerTask(plan.ranks))


def measured_loss(
    passes: Passes, model: TuckerModel | TrainModel, loss: float, bound: ErrorBound, budget: float
) -> tuple[float, float]:
    """A model's `loss`, summed cell by cell if `budget` needs that, and the most that it can be."""
    shape = passes.plan.shape
    rounding = tuning.LOSS_ROUNDING * passes.context.epsilon * passes.squared_norm
    rounding *= max(1, max(shape) / tuning.LONG_SUM)
    if budget < tuning.PRECISE * rounding and loss < budget + rounding:
        if math.prod(shape) <= rank_limits(passes.source).dense_entries:
            (summed,) = passes.scan([SquaredDistance(model)])
            return summed, summed
        if budget < 2 * rounding:
            raise ValueError(
                f"max_error is {bound.error}, but on a large sparse tensor errors below "
                f"{(2 * rounding / passes.squared_norm) ** 0.5:.1g} cannot be measured. "
                "Raise it, or pass a rank."
            )
    # A loss below zero is rounding, which can go as far the other way.
    return max(0.0, loss), abs(loss) + rounding


def _n_parameters(shape: Sequence[int], ranks: Sequence[int]) -> int:
    return math.prod(ranks) + sum(size * rank for size, rank in zip(shape, ranks, strict=True))


class AdaptiveTucker(Solver):
    """The smallest model found within a generous one. `is_within` says whether there is one."""

    def __init__(self, passes: Passes, generous: TuckerSolver, bound: ErrorBound) -> None:
        super().__init__(passes)
        self.generous, self._bound, self._limits = generous, bound, rank_limits(passes.source)
        self._can_grow = not isinstance(generous, SpectralTucker)
        #: Whether the factors are still those from sketches, which blur the signal.
        self.is_rough = not generous.has_exact_start
        #: The loss that the bound allows, and the most that the generous model may have.
        self.budget = (bound.error - bound.rounding) ** 2 * passes.squared_norm
        self.missed = self._size = self._previous_size = math.inf

    @property
    def is_within(self) -> bool:
        return self._size < math.inf

    def improve(self) -> None:
        self._previous_size = self._size
        # A sweep can only win back what the generous model misses.
        if self.is_rough or (self.missed > 0.02 * self.budget and self._can_grow):
            self.is_rough = False
            self.generous.sweep()
            self.cut(is_ordered=False)

    def has_converged(self) -> bool:
        return self._size > 0.99 * self._previous_size

    def cut(self, is_ordered: bool) -> None:
        """Keep the smallest part of the generous model within the bound, if it is the best yet."""
        factors = [self.generous.factors[mode] for mode in range(len(self._bound.shape))]
        generous = TuckerModel(to_host(self.generous.core), factors, self.passes.context)
        loss, self.missed = measured_loss(
            self.passes, generous, self.generous.loss, self._bound, self.budget
        )
        if self.missed > self.budget:
            return
        allowance, shape = self.budget - self.missed, self._bound.shape
        core, bases, lost = shrink(
            generous.core, shape, allowance, self.passes.generator, is_ordered
        )
        size = _n_parameters(shape, core.shape)
        if (size, loss + lost) < (self._size, self.loss):
            self._size, self.loss, self._core = size, loss + lost, core
            self._factors = [factor @ bases[mode] for mode, factor in enumerate(factors)]

    def model(self) -> TuckerModel:
        scale = self.passes.source.scale
        core = self._core if scale == 1 else self._core / scale  # It may be large.
        return TuckerModel(core, self._factors, self.passes.context)

    def larger_plan(self) -> Plan | None:
        source, ranks = self.passes.source, self._larger_ranks()
        if ranks and self._bound.takes_spectra(source):
            return _plan(source, dict(enumerate(source.shape)))
        if ranks and math.prod(ranks.values()) <= self._limits.dense_entries:
            itemsize = 3 * source.context.dtype.itemsize
            check_fits(list(ranks.values()), itemsize, "Work on a core", "Raise max_error.")
            return _plan(source, ranks)
        if self.is_within or not self._can_grow:
            return None
        error = relative_error(self.missed, self.squared_norm) + self._bound.rounding
        reason = "a larger core would dwarf the sparse data" if ranks else "the rest is rounding"
        raise ValueError(
            f"max_error is {self._bound.error}, but at rank {tuple(self.generous.core.shape)} the "
            f"error may still be {error:.3g}, and {reason}. Raise max_error, or pass a rank."
        )

    def _larger_ranks(self) -> dict[int, int]:
        """The ranks to try next; none if these left the choice enough room, or cannot grow."""
        core, shape, growth = self.generous.core, self.passes.plan.shape, 2
        ranks = dict(enumerate(core.shape))
        # An unfolding has no more rank than rows or columns.
        most = [min(size, math.prod(shape) // size) for size in shape]
        growing = [mode for mode, rank in ranks.items() if rank < most[mode] and self._can_grow]
        if self.is_within:
            growing = [mode for mode in growing if self._core.shape[mode] > 0.9 * ranks[mode]]
        elif growing:
            # A mode whose last slice is empty has all that it needs.
            energies = {mode: slab_energy(core, mode, ranks[mode] - 1) for mode in growing}
            growing = [k for k in growing if energies[k] >= 1e-3 * max(energies.values())]
            from_doubling = sum(energies[mode] * ranks[mode] for mode in growing)
            if self.missed - self.budget > 4 * from_doubling:
                growth = self._limits.growth
        for mode in growing:
            is_nearly_full = growth * ranks[mode] > self._limits.full_share * shape[mode]
            ranks[mode] = shape[mode] if is_nearly_full else growth * ranks[mode]
        return ranks if growing else {}
