r"""Tucker at the smallest ranks that keep the relative error within a bound.

A generous model is grown until it is within the bound. Its factors are orthonormal, so cutting
its core :math:`G` to :math:`\hat G` adds exactly :math:`\|G - \hat G\|^2` to the loss, and the
ranks can be chosen without the data. Each round of growth costs the start of one Tucker solver.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..._checks import check_fits
from ...multilinear.models import TuckerModel
from ...multilinear.trains import TrainModel
from ...sources import Source
from ...sources.requests import SquaredDistance
from .. import _tuning as tuning
from .._convergence import relative_error
from .._iterate import State, Sweeps
from .._linalg import slab_energy
from .._passes import Passes
from .._plan import Plan, Strategy, make_plan, rank_limits
from .hooi import TuckerFit, TuckerTask
from .spectral import spectral_sweeps
from .sweeps import tucker_sweeps
from .truncation import shrink


@dataclass(frozen=True)
class ErrorBound:
    """What ``max_error`` asks for."""

    error: float
    #: The user's shape, by which parameters are counted.
    shape: tuple[int, ...]
    #: The error that rounding the model to the user's type can add.
    rounding: float

    def budget(self, squared_norm: float) -> float:
        """The loss that the bound allows."""
        return (self.error - self.rounding) ** 2 * squared_norm

    def takes_spectra(self, source: Source, longest: int = tuning.GRAM_SIZE) -> bool:
        """Whether Gram matrices are affordable, and precise enough for this bound."""
        resolution = tuning.PRECISE * 2 * tuning.ROUNDING * source.context.epsilon
        longest = min(longest, rank_limits(source).spectrum_size)
        return self.error**2 > resolution and max(source.shape) <= longest


def generous_plan(source: Source, ranks: Mapping[int, int]) -> Plan:
    """The plan for a generous model, whose last vectors fit noise and need not converge."""
    return replace(make_plan(source, ranks), projection_sweeps=1)


def first_plan(source: Source, bound: ErrorBound) -> Plan:
    """The plan for the ranks to try first."""
    ranks = dict(enumerate(source.shape))
    if not bound.takes_spectra(source, tuning.SHORT_MODE):
        for most in range(tuning.FIRST_RANK, 0, -1):
            ranks = {mode: min(size, most) for mode, size in enumerate(source.shape)}
            if math.prod(ranks.values()) <= 4 * tuning.SMALL_CORE:
                break
    return generous_plan(source, ranks)


def check_measurable(bound: ErrorBound, rounding: float) -> None:
    """Refuse a bound that drowns where losses are off by this share of the squared norm."""
    if bound.budget(1.0) < 2 * rounding:
        raise ValueError(
            f"max_error is {bound.error}, but on a large sparse tensor errors below "
            f"{(2 * rounding) ** 0.5:.1g} cannot be measured. Raise it, or pass a rank."
        )


def check_core_fits(source: Source, ranks: Mapping[int, int]) -> None:
    """Refuse a generous model that is too large to cut."""
    itemsize = 3 * source.context.dtype.itemsize
    check_fits(list(ranks.values()), itemsize, "Work on a core", "Raise max_error.")


def measured_loss(
    passes: Passes, model: TuckerModel | TrainModel, loss: float, bound: ErrorBound, budget: float
) -> tuple[float, float]:
    """A model's `loss`, summed cell by cell if `budget` needs that, and the most that it can be."""
    shape = passes.plan.shape
    rounding = 2 * tuning.ROUNDING * passes.context.epsilon * passes.squared_norm
    rounding *= max(1, max(shape) / tuning.LONG_SUM)
    if budget < tuning.PRECISE * rounding and loss < budget + rounding:
        if math.prod(shape) <= rank_limits(passes.source).dense_entries:
            (summed,) = passes.scan([SquaredDistance(model)])
            return summed, summed
        check_measurable(bound, rounding / passes.squared_norm)
    # A loss below zero is rounding, which can go as far the other way.
    return max(0.0, loss), abs(loss) + rounding


def n_parameters(shape: Sequence[int], ranks: Sequence[int]) -> int:
    """The entries of a core and its factors."""
    return math.prod(ranks) + sum(size * rank for size, rank in zip(shape, ranks, strict=True))


class _Cut(NamedTuple):
    """A generous model, and the smallest part of it that is within the bound."""

    generous: TuckerModel
    #: The most that the generous model's loss can be.
    missed: float
    #: The number of parameters of that part, which is infinite if there is none.
    size: float = math.inf
    fit: TuckerFit = TuckerFit()


def bounded_sweeps(passes: Passes, bound: ErrorBound) -> Sweeps:
    """Grow a generous model from the plan's ranks, and cut the smallest one out of it."""
    while True:
        state, sweeps, can_grow = _generous(passes, bound)
        budget = bound.budget(passes.squared_norm)
        # Factors from sketches blur the signal, and are not in the order of their singular values.
        is_rough = (
            passes.plan.strategy is not Strategy.IN_MEMORY if can_grow else not state.has_converged
        )
        cut = _cut(passes, bound, state, is_ordered=not is_rough)
        # A first model that nearly suffices is cheaper to refine than to outgrow.
        if budget < cut.missed < (1 + tuning.MARGIN) * budget and (can_grow or is_rough):
            cut, is_rough = _cut(passes, bound, next(sweeps)), False
        if not (larger := _larger_plan(passes, bound, cut, can_grow)):
            break
        passes = passes.replanned(larger)
        del state, sweeps, cut  # Their cores may be large.
    best, has_converged = cut, False
    while True:
        yield best.fit.state(passes.test(), has_converged)
        # A sweep can only win back what the generous model misses.
        if is_rough or (can_grow and cut.missed > 2 * tuning.MARGIN**2 * budget):
            cut, is_rough = _cut(passes, bound, next(sweeps)), False
        has_converged = cut.size > (1 - tuning.MARGIN**2) * best.size
        best = min(best, cut, key=lambda item: (item.size, item.fit.loss))


def _generous(passes: Passes, bound: ErrorBound) -> tuple[State, Sweeps, bool]:
    """The first state of a solver at the plan's ranks, the solver, and whether its ranks can grow.

    At full ranks, it is one whose model the spectra show to be large enough.
    """
    plan = passes.plan
    if tuple(plan.ranks.values()) == plan.shape and bound.takes_spectra(passes.source):
        state = next(sweeps := spectral_sweeps(passes, bound.error))
        if state.loss <= (1 - tuning.MARGIN / 2) * bound.error**2 * passes.squared_norm:
            return state, sweeps, False
    return next(sweeps := tucker_sweeps(passes, TuckerTask(plan.ranks))), sweeps, True


def _cut(passes: Passes, bound: ErrorBound, state: State, is_ordered: bool = False) -> _Cut:
    generous, budget = state.model(), bound.budget(passes.squared_norm)
    loss, missed = measured_loss(passes, generous, state.loss, bound, budget)
    if missed > budget:
        return _Cut(generous, missed)
    allowance, generator = budget - missed, passes.generator
    core, bases, lost = shrink(generous.core, bound.shape, allowance, generator, is_ordered)
    factors = {mode: factor @ bases[mode] for mode, factor in enumerate(generous.factors)}
    size = n_parameters(bound.shape, core.shape)
    return _Cut(generous, missed, size, TuckerFit(core, factors, loss + lost))


def _larger_plan(passes: Passes, bound: ErrorBound, cut: _Cut, can_grow: bool) -> Plan | None:
    """A plan to start again with, if the generous model's ranks were too low."""
    source, ranks = passes.source, _larger_ranks(passes, bound, cut) if can_grow else {}
    if ranks and bound.takes_spectra(source):
        return generous_plan(source, dict(enumerate(source.shape)))
    if ranks and math.prod(ranks.values()) <= rank_limits(source).dense_entries:
        check_core_fits(source, ranks)
        return generous_plan(source, ranks)
    if cut.size < math.inf:
        return None
    error = relative_error(cut.missed, passes.squared_norm) + bound.rounding
    reason = "a larger core would dwarf the sparse data" if ranks else "the rest is rounding"
    raise ValueError(
        f"max_error is {bound.error}, but at rank {cut.generous.core.shape} the "
        f"error may still be {error:.3g}, and {reason}. Raise max_error, or pass a rank."
    )


def _larger_ranks(passes: Passes, bound: ErrorBound, cut: _Cut) -> dict[int, int]:
    """The ranks to try next; none if the last ones left the choice enough room, or cannot grow."""
    core, shape, limits, growth = (
        cut.generous.core,
        passes.plan.shape,
        rank_limits(passes.source),
        2,
    )
    ranks = dict(enumerate(core.shape))
    # An unfolding has no more rank than rows or columns.
    growing = [k for k, rank in ranks.items() if rank < min(shape[k], math.prod(shape) // shape[k])]
    if cut.size < math.inf:
        growing = [k for k in growing if cut.fit.core.shape[k] > (1 - tuning.MARGIN) * ranks[k]]
    elif growing:
        # A mode whose last slice is all but empty has what it needs.
        energies = {mode: slab_energy(core, mode, ranks[mode] - 1) for mode in growing}
        growing = [k for k in growing if energies[k] >= tuning.PASS_GAIN * max(energies.values())]
        from_doubling = sum(energies[mode] * ranks[mode] for mode in growing)
        if cut.missed - bound.budget(passes.squared_norm) > limits.growth * from_doubling:
            growth = limits.growth
    for mode in growing:
        is_nearly_full = growth * ranks[mode] > limits.full_share * shape[mode]
        ranks[mode] = shape[mode] if is_nearly_full else growth * ranks[mode]
    return ranks if growing else {}
