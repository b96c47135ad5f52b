r"""Missing values by expectation maximisation: fill them from the model, fit, and repeat.

The tensor to fit is :math:`M + s\,W * (X - M)`, for the model :math:`M` and the mask :math:`W`.
The plain step :math:`s = 1` leaves the share of the error that is missing. So :math:`s` grows up to
the inverse of the observed share, for as long as that lowers the loss.

A sweep costs one of the inner solver, and forming the model once. See Tomasi and Bro (2005),
"PARAFAC and missing values".
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...backend import Context, to_host
from ...multilinear.models import CPModel, Model
from ...sources import Source
from ...sources.gaps import Survey
from ...sources.masked import MaskedData
from ...sources.requests import Projection
from .. import _tuning as tuning
from .._common.passes import Passes
from .._common.solver import Solver, Start
from .._plan import make_plan
from .._tucker.hooi import TuckerTask
from .._tucker.solvers import start_tucker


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

    def first_source(self, model: Model | None) -> Source:
        """The data with `model` in the gaps if it beats zero, or else the observed mean."""
        if model is not None:
            source, loss = self.data.fill(model, 1.0, self.scale)
            if loss < self.scaled_norm:
                return source
        return self.data.fill(self.mean)[0]


def measure_gaps(data: MaskedData, survey: Survey) -> Gaps:
    """Check the observed cells for NaN and inf, and take their norm and mean."""
    context, shape, data.largest_weight = data.context.on_host(), data.shape, survey.largest_weight
    share = survey.weight / survey.largest_weight / survey.size
    means = Projection([context.tensor(np.full((1, size), 1 / size)) for size in shape])
    zero = _constant(0, shape, context)
    source, norm, (mean,) = data.fill(zero)[0].first_scan([means])
    if (
        survey.weight < survey.n_cells
    ):  # The filled data holds the weights, and its norm their squares.
        norm = data.fill(zero, 1.0, source.scale)[1]
    mean = to_host(mean).reshape(1) / source.scale / share
    return Gaps(data, share, _constant(mean, shape, context), norm, source.scale)


def _constant(value: object, shape: Sequence[int], context: Context) -> CPModel:
    ones = [context.tensor(np.ones((size, 1))) for size in shape]
    return CPModel(context.zeros((1,)) + value, ones, context)


def start_imputing(passes: Passes, gaps: Gaps, start: Start, may_restart: bool) -> Solver:
    """The solver that `start` makes, inside of one that refills the gaps after each sweep."""
    solver = Imputing(passes, gaps, start if may_restart else None)
    if may_restart:
        solver.fill_from_lower_ranks()
    solver.begin(start(passes))
    return solver


class Imputing(Solver):
    """Its loss is that on the observed cells, and its model the best one so far."""

    def __init__(self, passes: Passes, gaps: Gaps, fresh_start: Start | None) -> None:
        super().__init__(passes)
        self._gaps, self._fresh_start = gaps, fresh_start
        self._step, self._longest_step = 1.0, 1 / gaps.observed_share
        self._n_sweeps = self._stalls = 0
        self._best_penalty = 0.0

    @property
    def squared_norm(self) -> float:
        return self._gaps.scaled_norm * (self.passes.source.scale / self._gaps.scale) ** 2

    @property
    def penalty(self) -> float:
        return self._best_penalty

    def fill_from_lower_ranks(self) -> None:
        """Fill the gaps from Tucker models of doubling ranks, below those of the plan.

        A model of full rank would spend components on the errors of a crude fill, and then
        keep them: in the gaps, nothing contradicts it.
        """
        passes, rank = self.passes, 1
        passes.measure()
        before = self.squared_norm
        while rank < max(passes.plan.ranks.values()):
            ranks = {mode: min(rank, most) for mode, most in passes.plan.ranks.items()}
            lower = start_tucker(
                passes.restarted(make_plan(passes.source, ranks)), TuckerTask(ranks)
            )
            source, loss = self._gaps.data.fill(lower.model(), 1.0, passes.source.scale)
            passes.renew(source)
            if loss > 0.9 * self.squared_norm:
                return  # Without a dominant component, the errors of the fill are like noise.
            has_paid = passes.convergence.resolution < loss < 0.7 * before
            rank, before = rank if has_paid else 2 * rank, loss

    def begin(self, inner: Solver) -> None:
        """Take the solver of the filled data, at its first model."""
        self._inner = inner
        if inner.penalty:  # A longer step would weigh the data more, and so the penalty less.
            self._longest_step = 1.0
        if self._refill(min(2.0, self._longest_step)) > self.squared_norm:
            # In the gaps, such a start would outweigh the data, and the fit would follow it.
            self._source, self._step = self._gaps.first_source(None), 1.0

    def _refill(self, step: float) -> float:
        """Fill the gaps from the inner model, keep it if it is the best, and return its loss."""
        model, penalty = self._inner.model(), self._inner.penalty
        source, loss = self._gaps.data.fill(model, step, self.passes.source.scale)
        loss += penalty
        if loss <= self.loss:
            self._best, self.loss, self._best_penalty = model, loss, penalty
        self._source, self._step, self._inner_loss = source, step, loss
        self.has_overshot = loss > self.loss * (1 + tuning.SWEEP_GAIN)
        return loss

    def improve(self) -> None:
        before, step = self._inner_loss, self._step
        self._fit_filled_data()
        loss = self._refill(min(1.5 * step, self._longest_step))
        # The residual is summed directly, so only the rounding of the model itself limits it.
        floor = (30 * self.passes.context.epsilon) ** 2 * self.squared_norm
        if loss > before * (1 + tuning.SWEEP_GAIN) + floor and step > 1:
            self._longest_step = max(1.0, step / 1.5)
            self._refill(1.0)
        else:
            # Below the resolution of the inner solver, only halving the loss earns more sweeps.
            gain = tuning.SWEEP_GAIN / 2 if loss > self.passes.convergence.resolution else 0.5
            self._stalls = self._stalls + 1 if before - loss <= gain * loss + floor else 0

    def _fit_filled_data(self) -> None:
        """One sweep of the inner solver. Now and then a fresh one competes with it."""
        passes, rival = self.passes, None
        self._n_sweeps += 1
        passes.renew(self._source)
        if self._fresh_start and self._n_sweeps in tuning.FRESH_STARTS:
            rival = self._fresh_start(passes.restarted(passes.plan))
        self._inner.resume(self._step**2 * self._inner_loss)
        self._inner.sweep()
        gain = tuning.FRESH_START_GAIN
        if rival and not passes.convergence.has_stalled(self._inner.loss, rival.loss, gain):
            self._inner, self.passes = rival, rival.passes

    def has_converged(self) -> bool:
        return self._stalls >= 2

    def model(self) -> Any:
        return self._best
