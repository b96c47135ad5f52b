"""Missing values: fill them from the model, fit the filled data, and repeat."""

import math
from collections.abc import Callable

import numpy as np

from ..sources import Source
from ..sources.factorised import Model
from ..sources.masked import MaskedData
from ..sources.requests import Projection
from ._fit import Fit
from ._reader import Reader
from ._yardstick import PLAIN_GAIN

# The first search saw crude guesses in the gaps. After these sweeps it is made again.
_FRESH_STARTS = (3, 15, 40)


class Gaps:
    """Masked data, vetted, with the figures that the first fill needs."""

    def __init__(self, data: MaskedData) -> None:
        self.data, place = data, data.placement
        count = data.count()
        if not count:
            raise ValueError(
                "Every cell is masked; expected some observed ones. "
                "Pass a mask that is 1 where the tensor is observed."
            )
        self.observed_share = count / math.prod(data.shape)
        means = Projection([place.tensor(np.full((1, size), 1 / size)) for size in data.shape])
        source, self._squared_norm, (mean,) = data.fill(self._constant(0))[0].first_scan([means])
        self._scale, self._mean = source.scale, mean.reshape(1) / source.scale / self.observed_share

    def _constant(self, value: object) -> Model:
        place = self.data.placement
        ones = [place.tensor(np.ones((size, 1))) for size in self.data.shape]
        return Model(True, place.zeros((1,)) + value, ones, place)

    def first_source(self, model: Model | None) -> Source:
        """The data with `model` in the gaps, or else the observed mean."""
        return self.data.fill(model or self._constant(self._mean))[0]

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
        self._fit, self.loss = make_fit(reader), math.inf
        self._refill(self._fit, min(2.0, self._longest_step))

    @property
    def squared_norm(self) -> float:
        return self._gaps.squared_norm(self.reader.source.scale)

    @property
    def is_settled(self) -> bool:
        return self._stalls >= 2

    def model(self) -> Model:
        return self._best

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
            self._make_fit(self.reader.restarted())
            if self._n_sweeps in self._fresh_starts
            else None
        )
        fit.resume(step**2 * before)
        fit.sweep()
        if rival is not None and rival.loss < fit.loss:
            self._fit, fit, self.reader = rival, rival, rival.reader
        loss = self._refill(fit, min(1.5 * step, self._longest_step))
        # The residual is summed directly, so only the rounding of the model itself limits it.
        floor = (30 * self.reader.source.placement.epsilon) ** 2 * self.squared_norm
        if loss > before * (1 + PLAIN_GAIN) + floor and step > 1:
            self._longest_step = max(1.0, step / 1.5)
            self._refill(fit, 1.0)
        else:
            stalled = before - loss <= PLAIN_GAIN / 2 * loss + floor
            self._stalls = self._stalls + 1 if stalled else 0
