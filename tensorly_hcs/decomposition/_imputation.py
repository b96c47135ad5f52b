"""Missing values: fill them from the model, fit the filled data, and repeat."""

import math
from collections.abc import Callable

import numpy as np

from ..backend import to_host
from ..multilinear.models import CPModel, Model
from ..sources import Source
from ..sources.masked import MaskedData
from ..sources.requests import Projection
from ._compress import begin_tucker
from ._fit import Fit
from ._plan import make_plan
from ._reader import Reader
from ._yardstick import PLAIN_GAIN

# The first search saw crude guesses in the gaps. After these sweeps it is made again.
_FRESH_STARTS = (3, 15, 40)
# The share of the error that such a start must remove. Less is mostly fitted noise.
_CLEAR_WIN = 0.005


class Gaps:
    """Masked data, vetted, with the figures that the first fill needs."""

    def __init__(self, data: MaskedData) -> None:
        self.data, context = data, data.context.on_host()
        count = data.count()
        if not count:
            raise ValueError(
                "Every cell is masked; expected some observed ones. "
                "Pass a mask that is 1 where the tensor is observed."
            )
        self.observed_share = count / math.prod(data.shape)
        means = Projection([context.tensor(np.full((1, size), 1 / size)) for size in data.shape])
        source, self._squared_norm, (mean,) = data.fill(self._constant(0))[0].first_scan([means])
        self._scale, self._mean = (
            source.scale,
            to_host(mean).reshape(1) / source.scale / self.observed_share,
        )

    def _constant(self, value: object) -> Model:
        context = self.data.context.on_host()
        ones = [context.tensor(np.ones((size, 1))) for size in self.data.shape]
        return CPModel(context.zeros((1,)) + value, ones, context)

    def first_source(self, model: Model | None) -> Source:
        """The data with `model` in the gaps if it beats zero, or else the observed mean."""
        if model is not None:
            source, loss = self.data.fill(model, 1.0, self._scale)
            if loss < self._squared_norm:
                return source
        return self.data.fill(self._constant(self._mean))[0]

    def squared_norm(self, scale: float) -> float:
        """That of the observed cells, each multiplied by `scale`."""
        return self._squared_norm * (scale / self._scale) ** 2


class ImputingFit(Fit):
    """Expectation maximisation around another fit. Its loss is that on the observed cells.

    A plain step leaves the share of the error that is missing. So the residual is stretched
    by up to the inverse of the observed share, for as long as that lowers the loss.
    """

    def __init__(
        self, reader: Reader, gaps: Gaps, make_fit: Callable[[Reader], Fit], may_restart: bool
    ) -> None:
        self.reader, self._gaps, self._make_fit = reader, gaps, make_fit
        self._fresh_starts = _FRESH_STARTS if may_restart else ()
        self._step, self._longest_step = 1.0, 1 / gaps.observed_share
        self._n_sweeps = self._stalls = 0
        if may_restart:
            self._smooth_gaps()
        self._fit, self.loss = make_fit(reader), math.inf
        if self._refill(self._fit, min(2.0, self._longest_step)) > self.squared_norm:
            # In the gaps, such a start would outweigh the data, and the fit would follow it.
            self._source, self._step = gaps.first_source(None), 1.0

    @property
    def squared_norm(self) -> float:
        return self._gaps.squared_norm(self.reader.source.scale)

    @property
    def is_settled(self) -> bool:
        return self._stalls >= 2

    @property
    def has_overshot(self) -> bool:
        return self._current > self.loss * (1 + PLAIN_GAIN)

    def model(self) -> Model:
        return self._best

    def _smooth_gaps(self) -> None:
        """Fill the gaps from Tucker models of doubling, lower ranks.

        A model of full rank would spend components on the errors of a crude fill, and then
        keep them: in the gaps, nothing contradicts it.
        """
        reader, rank = self.reader, 1
        reader.vet()
        before = self.squared_norm
        while rank < max(reader.plan.ranks.values()):
            ranks = {mode: min(rank, most) for mode, most in reader.plan.ranks.items()}
            fit = begin_tucker(reader.restarted(make_plan(reader.source, ranks)), ranks)
            source, loss = self._gaps.data.fill(fit.model(), 1.0, reader.source.scale)
            reader.renew(source)
            if loss > 0.9 * self.squared_norm:
                return  # Without a dominant component, the errors of the fill are like noise.
            # A rank is tried again while that pays.
            is_done = not self.reader.yardstick.resolution < loss < 0.7 * before
            rank, before = 2 * rank if is_done else rank, loss

    def _refill(self, fit: Fit, step: float) -> float:
        """Fill the gaps from the model of `fit`, keep it if it is the best, and return its loss."""
        model = fit.model()
        source, loss = self._gaps.data.fill(model, step, self.reader.source.scale)
        if loss <= self.loss:
            self._best, self.loss = model, loss
        self._source, self._step, self._current = source, step, loss
        return loss

    def sweep(self) -> None:
        self._n_sweeps += 1
        before, step, fit = self._current, self._step, self._fit
        self.reader.renew(self._source)
        rival = (
            self._make_fit(self.reader.restarted(self.reader.plan))
            if self._n_sweeps in self._fresh_starts
            else None
        )
        fit.resume(step**2 * before)
        fit.sweep()
        if rival is not None and not self.reader.yardstick.has_stalled(
            fit.loss, rival.loss, _CLEAR_WIN
        ):
            self._fit, fit, self.reader = rival, rival, rival.reader
        loss = self._refill(fit, min(1.5 * step, self._longest_step))
        # The residual is summed directly, so only the rounding of the model itself limits it.
        floor = (30 * self.reader.source.context.epsilon) ** 2 * self.squared_norm
        if loss > before * (1 + PLAIN_GAIN) + floor and step > 1:
            self._longest_step = max(1.0, step / 1.5)
            self._refill(fit, 1.0)
        else:
            # Below the resolution of the inner solver, only brisk progress earns more sweeps.
            gain = PLAIN_GAIN / 2 if loss > self.reader.yardstick.resolution else 0.5
            stalled = before - loss <= gain * loss + floor
            self._stalls = self._stalls + 1 if stalled else 0
