r"""Missing values by expectation maximisation: fill them from the model, fit, and repeat.

The tensor to fit is :math:`M + s\,W * (X - M)`, for the model :math:`M` and the mask :math:`W`.
The plain step :math:`s = 1` leaves the share of the error that is missing. So :math:`s` grows up to
the inverse of the observed share, for as long as that lowers the loss.

A sweep costs one of the inner solver, and forming the model once. See Tomasi and Bro (2005),
"PARAFAC and missing values".
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..backend import Context, to_host
from ..multilinear.models import CPModel, Model, TuckerModel
from ..sources import Source
from ..sources.masked import MaskedData
from ..sources.requests import Projection
from . import _tuning as tuning
from ._data import Data
from ._iterate import State, Sweeps, unscaled
from ._passes import Passes
from ._plan import make_plan
from ._tucker.hooi import TuckerTask
from ._tucker.sweeps import tucker_sweeps


@dataclass(frozen=True)
class Gaps:
    """Masked data, and what a first pass has shown of its observed cells."""

    data: MaskedData
    observed_share: float
    #: The model that is the mean of the observed cells everywhere.
    mean: CPModel
    #: The squared norm of those cells, each multiplied by `scale` against overflow.
    scaled_norm: float
    scale: float
    #: Whether the mask holds fractions.
    has_weights: bool

    @classmethod
    def of(cls, data: Data) -> Self:
        """Check the observed cells for NaN and inf, and take their norm and mean."""
        masked, survey, context, shape = data.masked, data.survey, data.context, data.shape
        assert masked and survey
        share = survey.weight / survey.largest_weight / survey.size
        means = Projection([context.tensor(np.full((1, size), 1 / size)) for size in shape])
        zero = _constant(0, shape, context)
        source, norm, (mean,) = masked.fill(zero)[0].first_scan([means])
        has_weights = survey.weight < survey.n_cells
        if has_weights:  # The filled data's norm has the squares of the weights.
            norm = masked.fill(zero, 1.0, source.scale)[1]
        mean = to_host(mean).reshape(1) / source.scale / share
        return cls(masked, share, _constant(mean, shape, context), norm, source.scale, has_weights)

    def squared_norm(self, scale: float) -> float:
        """The squared norm of the observed cells, each multiplied by `scale`."""
        return self.scaled_norm * (scale / self.scale) ** 2

    def first_source(self, model: Model | None) -> Source:
        """The data with `model` in the gaps if it beats zero, or else the observed mean."""
        if model is not None and not (isinstance(model, TuckerModel) and model.core is None):
            source, loss = self.data.fill(model, 1.0, self.scale)
            if loss < self.scaled_norm:
                return source
        return self.data.fill(self.mean)[0]


def _constant(value: object, shape: Sequence[int], context: Context) -> CPModel:
    ones = [context.tensor(np.ones((size, 1))) for size in shape]
    return CPModel(context.zeros((1,)) + value, ones, context)


def filling_sweeps(
    passes: Passes, gaps: Gaps, solver: Callable[[Passes], Sweeps], is_start_given: bool
) -> Sweeps:
    """`solver`, with the gaps refilled after each sweep. `passes` read `Gaps.first_source`.

    Each state has the best model so far, and its error on the observed cells.
    """
    passes.measure()
    scale, growth = passes.source.scale, tuning.MOMENTUM.shrinkage
    norm = gaps.squared_norm(scale)
    # The residual is summed directly, so only the rounding of the model itself limits it.
    floor = (tuning.ROUNDING * passes.context.epsilon) ** 2 * norm

    def refilled(inner: State, step: float) -> tuple[Source, State]:
        model = inner.model()
        source, error = gaps.data.fill(unscaled(model, scale), step, scale)
        return source, State(lambda: model, error, error + inner.loss - inner.error, norm)

    if not is_start_given:
        passes = _filled_from_lower_ranks(passes, gaps, norm)
    sweeps = solver(passes)
    inner = next(sweeps)
    # A longer step would weigh the data more, and so the penalty less.
    longest = 1.0 if inner.loss > inner.error else 1 / gaps.observed_share
    step, stalls = min(2.0, longest), 0
    source, latest = refilled(inner, step)
    if latest.loss > norm:  # In the gaps, such a start would outweigh the data.
        source, step = gaps.first_source(None), 1.0
    best = latest
    while True:
        has_overshot = latest.loss > best.loss * (1 + tuning.SWEEP_GAIN)
        yield best._replace(has_converged=stalls >= tuning.PATIENCE, is_conclusive=not has_overshot)
        passes, before, last_step = passes.refilled(source), latest.loss, step
        inner, step = sweeps.send((passes, step**2 * before)), min(growth * step, longest)
        source, latest = refilled(inner, step)
        if latest.loss > before * (1 + tuning.SWEEP_GAIN) + floor and last_step > 1:
            longest, step = max(1.0, last_step / growth), 1.0
            source, latest = refilled(inner, step)
        else:
            # Below the resolution of the inner solver, only halving the loss earns more sweeps.
            gain = tuning.SWEEP_GAIN if latest.loss > passes.test().resolution else 1
            stalls = stalls + 1 if before - latest.loss <= gain * latest.loss / 2 + floor else 0
        best = latest if latest.loss <= best.loss else best


def _filled_from_lower_ranks(passes: Passes, gaps: Gaps, norm: float) -> Passes:
    """Fill the gaps from Tucker models of doubling ranks, below those of the plan.

    A model of full rank would spend components on the errors of a crude fill, and then
    keep them: in the gaps, nothing contradicts it.
    """
    rank, before, scale = 1, norm, passes.source.scale
    while rank < max(passes.plan.ranks.values()):
        ranks = {mode: min(rank, most) for mode, most in passes.plan.ranks.items()}
        lower = tucker_sweeps(passes.replanned(make_plan(passes.source, ranks)), TuckerTask(ranks))
        source, loss = gaps.data.fill(unscaled(next(lower).model(), scale), 1.0, scale)
        passes = passes.refilled(source)
        if loss > (1 - tuning.MARGIN) * norm:
            break  # Without a dominant component, the errors of the fill are like noise.
        has_paid = passes.test().resolution < loss < before * math.sqrt(1 / 2)
        rank, before = rank if has_paid else 2 * rank, loss
    return passes
