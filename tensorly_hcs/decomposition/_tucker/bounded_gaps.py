r"""Tucker within a bound on the error of the observed cells.

Each round fills the gaps as `_filling` does, :math:`F = M + s\,W * (X - M)`, fits a generous model
:math:`G` to that, and cuts the next model :math:`M'` out of it. The loss then changes by about
:math:`(\|G - M'\|^2 - \|G - M\|^2) / s`. The cut is the smallest that should be within the bound,
but it need never keep more than a share of what :math:`G` gains. So ranks grow only once
better factors have little to offer, and are not spent on the errors of the fill.

That estimate only steers: the next fill measures the loss on the observed cells.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..._checks import warn
from ...multilinear.models import TuckerModel
from ...multilinear.products import multiply_modes
from ...sources.masked import MaskedData, as_masked
from .. import _tuning as tuning
from .._convergence import relative_error, tucker_parameters
from .._data import Data
from .._filling import Gaps
from .._iterate import State, Sweeps, unscaled
from .._linalg import squared_norm
from .._passes import Passes
from .._plan import rank_limits
from .bounded import ErrorBound, check_core_fits, check_measurable, generous_plan, n_parameters
from .sweeps import rough_model
from .truncation import shrink

# A bound is usually met within 50 rounds. Far more show that the cells are too few.
_MOST_ROUNDS = 500
# On 100^3 at rank (3, 4, 5), filling finds the ranks from 2% of the cells, and not from this share.
_LEAST_SHARE = 0.01


class _Fit(NamedTuple):
    model: TuckerModel
    size: int
    #: On the observed cells.
    loss: float

    def state(self, norm: float, has_converged: bool) -> State:
        return State(lambda: self.model, self.loss, self.loss, norm, has_converged)


def bounded_filling_sweeps(passes: Passes, gaps: Gaps, bound: ErrorBound) -> Sweeps:
    """Each state has the smallest model so far that is within the bound."""
    passes.measure()
    norm = gaps.squared_norm(passes.source.scale)
    budget = bound.budget(norm)
    if passes.source.is_sparse:  # The loss on its zeros is a difference of norms.
        rounding = 2 * tuning.ROUNDING * passes.context.epsilon
        check_measurable(bound, rounding)
        budget -= rounding * norm
    (best, fits), stalls = _first_within(passes, gaps, bound, budget), 0
    while True:
        yield best.state(norm, has_converged=stalls > tuning.PATIENCE)
        fit, stalls = next(fits, best), stalls + 1
        if fit.loss <= budget and (fit.size, fit.loss) < (best.size, best.loss):
            is_smaller = fit.size < (1 - tuning.MARGIN**2) * best.size
            is_closer = best.loss - fit.loss > tuning.PASS_GAIN * budget
            best, stalls = fit, 0 if is_smaller or is_closer else stalls


def _attempts(passes: Passes, gaps: Gaps, budget: float) -> Iterator[tuple[Iterator[_Fit], int]]:
    """Series of rounds, each with the most that it may take to get within the bound."""
    if not gaps.has_weights or passes.source.is_sparse or not passes.source.is_resident:
        yield _rounds(passes, gaps, budget), _MOST_ROUNDS
        return
    yield _rounds(passes, gaps, budget), tuning.MAX_SWEEPS
    # Filling fits a cell at a pace that falls with its weight. So the light ones are what is left.
    values, weights = gaps.data.gather().to_dense()
    is_observed = weights != 0
    plain = as_masked(values.astype(passes.context.dtype), is_observed)
    alike = replace(gaps, data=plain, observed_share=float(is_observed.mean()))
    yield _rounds(passes, alike, budget, weighted=gaps.data), _MOST_ROUNDS


def _first_within(
    passes: Passes, gaps: Gaps, bound: ErrorBound, budget: float
) -> tuple[_Fit, Iterator[_Fit]]:
    """The first model within the bound, and the rounds after it."""
    loss = norm = gaps.squared_norm(passes.source.scale)
    for fits, most in _attempts(passes, gaps, budget):
        for fit in islice(fits, most):
            if (loss := fit.loss) <= budget:
                return fit, fits
    raise ValueError(
        f"max_error is {bound.error}, but filling the gaps has reached only "
        f"{relative_error(loss, norm):.3g} on the observed cells. Raise max_error, or pass a rank."
    )


def _rounds(
    passes: Passes, gaps: Gaps, budget: float, weighted: MaskedData | None = None
) -> Iterator[_Fit]:
    """The model after each round, from the observed mean on.

    If `gaps` has dropped the weights, `weighted` has them, and measures the loss that counts.
    """
    scale, shape, context = passes.source.scale, passes.plan.shape, passes.context
    core = gaps.mean.weights.reshape([1] * len(shape)) * scale
    model = TuckerModel(core, gaps.mean.factors, context)
    # The fewer cells are observed, the more of a gain is the noise of their sampling.
    kept = math.sqrt(gaps.observed_share) / 2
    step, longest, growth = 1.0, 1 / gaps.observed_share, tuning.MOMENTUM.shrinkage
    source, loss = gaps.data.fill(gaps.mean, step, scale)
    target = 0.0 if weighted else budget
    while True:
        ranks = {k: min(shape[k], 2 * rank + 2) for k, rank in enumerate(model.core.shape)}
        if math.prod(ranks.values()) > rank_limits(source).dense_entries:
            return
        check_core_fits(source, ranks)
        plan = generous_plan(source, ranks)
        generous = rough_model(passes.refilled(source).replanned(plan), ranks)
        gain = _squared_distance(generous, model)
        allowance = gain + max(step * (target - loss), -kept * gain)
        core, bases, lost = shrink(generous.core, shape, allowance, passes.generator, False)
        cut = TuckerModel(core, [f @ bases[k] for k, f in enumerate(generous.factors)], context)
        longer = min(longest, growth * step)
        source, found = gaps.data.fill(unscaled(cut, scale), longer, scale)
        if step > 1 and lost < gain and found > loss:  # The step has overshot.
            step = max(1.0, step / 2)
            longest = max(step, longest / growth)
            source, _ = gaps.data.fill(unscaled(model, scale), step, scale)
        else:
            model, loss, step = cut, found, longer
        counted = weighted.fill(unscaled(model, scale), 1.0, scale)[1] if weighted else loss
        target = budget * (loss / counted if counted else 1)
        yield _Fit(model, n_parameters(shape, model.core.shape), counted)


def _squared_distance(first: TuckerModel, second: TuckerModel) -> float:
    """Taken in a basis of both, since a difference of norms would drown a small one."""
    left, right = {}, {}
    for mode, (factor, other) in enumerate(zip(first.factors, second.factors, strict=True)):
        both = np.linalg.qr(np.hstack([factor, other]), mode="r")
        left[mode], right[mode] = np.hsplit(both, [factor.shape[1]])
    return squared_norm(multiply_modes(first.core, left) - multiply_modes(second.core, right))


def check_enough_cells(data: Data) -> None:
    """Refuse a list of cells whose dense tensor would be large, and nearly all gaps."""
    size = math.prod(data.shape)
    if data.is_cell_list and size > tuning.FEW_CELLS and data.source.n_stored < _LEAST_SHARE * size:
        raise ValueError(
            f"The tensor lists {data.source.n_stored} of its {size} cells; max_error fills the "
            f"gaps, and expects at least {_LEAST_SHARE:.0%}. Pass a rank instead."
        )


def warn_if_underdetermined(ranks: Sequence[int], data: Data) -> None:
    """Such a model can meet any bound, whatever it puts in the gaps."""
    assert data.survey
    if (count := tucker_parameters(data.shape, ranks)) > data.survey.n_cells:
        warn(
            f"max_error took rank {ranks}, with {count} free parameters for {data.survey.n_cells} "
            "observed cells; expected far fewer. The bound holds, but the model says little of the "
            "gaps. To predict them, raise max_error above the noise, or pass a rank."
        )
