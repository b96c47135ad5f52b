"""The smallest bytes that are found for one tile within its target.

Wavelets are not quite orthogonal, gaps do not count, and the data's type rounds. So an estimate
only proposes a step, and the error is measured on the decoded tile.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from ...sources.blocks import windows
from .arrays import PIECE, Array
from .bounds import Errors, Target, TileSummary
from .quantised import QuantisedTucker
from .tile import Sections, cast, corrections_to_bytes, gaps_to_bytes
from .transform import Transform, of_tensor

# The search for a step ends at this share of the allowed squared error, or above. The rest would
# save under 0.01 bits on each number. On a large tile, 0.03 bits are not worth another trial.
_CLOSE, _CLOSE_IF_LARGE = 0.99, 0.96
# The search ends after the first number of trials, or the second if none was within the limit.
_TRIALS, _MOST_TRIALS = 5, 10
# Single precision serves values of up to so many times their error.
_SINGLE_RANGE = 1 << 14
# The rounding of a decoder in single precision, as a share of the largest magnitude.
_SINGLE_DOUBT = 2.0**-20
# The cells on which the effect of rounding is tried.
_SAMPLE = 1 << 14
# A tile with more cells first tries a step on every seventh slice. An even stride would meet the
# wavelets in one phase only.
_LARGE, _STRIDE = 1 << 21, 7
# The most rounds in which gaps are filled.
_FILLS = 48
# With a step below this, whole numbers may take fewer bytes without any loss.
_NEARLY_EXACT = 1.25


class Encoded(NamedTuple):
    """A tile's bytes, and what the choice of a shared model needs to know of them."""

    sections: Sections
    errors: Errors
    step: float = 0.0
    ranks: tuple[int, ...] = ()
    n_learned: int = 0

    @property
    def n_bytes(self) -> int:
        return sum(map(len, self.sections))


class Trial(NamedTuple):
    """What came of one step."""

    model: QuantisedTucker
    errors: Errors
    #: Gives the estimated squared error at which the measured one would be just within the limit.
    wanted: Callable[[], float]
    #: False if the errors are those of a sample.
    is_final: bool = True


def largest_step(
    transform: Transform,
    first: float,
    limit: float,
    attempt: Callable[[float, int], Trial],
    close: float = _CLOSE,
) -> Trial | None:
    """The best trial within `limit`, from a step with the estimated squared error `first`."""
    step, low, high, best = transform.step_for(first), 0.0, math.inf, None
    for number in range(_MOST_TRIALS):
        trial = attempt(step, number)
        if trial.is_final and trial.errors.rmse <= limit:
            best, low = trial, step
            if trial.errors.rmse >= close**0.5 * limit or not trial.model.core.size:
                break
        elif trial.is_final:
            high = step
        if (best and number + 1 >= _TRIALS) or (wanted := trial.wanted()) <= 0:
            break
        step = transform.step_for(wanted)
        if best is None and number + 2 >= _TRIALS:  # The estimates keep falling short.
            step *= 0.95**number
        if not low < step < high:  # It is known to be too fine or too coarse.
            step = high / 2 if not low else 2 * low if high == math.inf else math.sqrt(low * high)
    return best


def aim(limit: float, close: float = _CLOSE) -> float:
    """The root mean squared error in the middle of those that end the search."""
    return float(limit * close**0.25)


def with_corrections(values: Array, gaps: Array | None, fitted: Array, limit: float) -> Encoded:
    """What brings each cell of `fitted`, which is overwritten, within `limit` of `values`."""
    counts = np.empty(values.shape)
    for window in windows(values.shape, PIECE):
        exact = (
            values[window]
            if gaps is None
            else np.where(gaps[window], fitted[window], values[window])
        )
        np.rint((exact - fitted[window]) / (2 * limit), out=counts[window])
        fitted[window] += 2 * limit * counts[window]
    errors = Errors.of(values, gaps, fitted, limit)
    return Encoded(Sections(corrections=corrections_to_bytes(counts, 2 * limit)), errors)


def encode(summary: TileSummary, target: Target, values: Array, gaps: Array | None) -> Encoded:
    """A tile with a model of its own."""
    if summary.low == summary.high:
        model = QuantisedTucker.constant(values.shape, summary.low)
        found = _with_model(Encoded(Sections(), Errors(summary.n_cells)), model)
    elif target.is_per_cell:
        found = _Centred(values, gaps, summary, target.limit).within_each_cell()
    else:
        found = _within_rmse(values, gaps, summary, target.limit)
    return found._replace(sections=found.sections._replace(gaps=gaps_to_bytes(gaps)))


def _within_rmse(values: Array, gaps: Array | None, summary: TileSummary, limit: float) -> Encoded:
    found = _Centred(values, gaps, summary, limit).within_rmse()
    if found and not (values.dtype.kind != "f" and 0 < found.step < _NEARLY_EXACT):
        return found
    # A limit on each cell is one on their mean too.
    per_cell = Target.per_cell(limit, values.dtype, summary.peak)
    other = _Centred(values, gaps, summary, per_cell.limit).within_each_cell()
    return found if found and found.n_bytes < other.n_bytes else other


def _with_model(found: Encoded, model: QuantisedTucker) -> Encoded:
    sections = found.sections._replace(model=model.to_bytes())
    n_learned = sum(item is not None for item in model.learned)
    return Encoded(sections, found.errors, model.step, model.core.shape, n_learned)


class _Centred:
    """A tile, which is transformed without its mean and in units of its limit."""

    def __init__(
        self, values: Array, gaps: Array | None, summary: TileSummary, limit: float
    ) -> None:
        span = summary.high - summary.low
        self._values, self._gaps, self._mean, self._limit = values, gaps, summary.mean, limit
        self._unit, self._n_cells = min(limit, span), summary.n_cells
        self._dtype = np.float32 if span < _SINGLE_RANGE * self._unit else np.float64
        self._low, self._peak = summary.low, summary.peak
        is_large = gaps is None and values.size > _LARGE and max(values.shape) > _STRIDE**2
        self._stride, self._close = (_STRIDE, _CLOSE_IF_LARGE) if is_large else (1, _CLOSE)

    def _transform(self, squared_error: float) -> Transform:
        centred = np.empty(self._values.shape, self._dtype)
        for window in windows(centred.shape, PIECE):
            piece = self._values[window].astype(float)
            if self._gaps is not None:
                piece[self._gaps[window]] = self._mean
            centred[window] = (piece - self._mean) / self._unit
        if self._gaps is not None:
            _fill(centred, self._gaps, squared_error)
        return of_tensor(centred, squared_error)

    def _scale(self, exact: Array, errors: Array, measured: float | None = None) -> float:
        """The factor on some cells' `errors` that brings the rounded ones just within the limit.

        `measured` is the whole tile's root mean squared error, which corrects that of the sample.
        """
        unit = self._unit

        def rounded(scale: float) -> float:
            decoded = cast(exact + scale * errors, self._values.dtype)
            return unit * math.sqrt(np.mean(((decoded - exact) / unit) ** 2))

        goal, low, high = aim(self._limit, self._close), 2.0**-4, 2.0**4
        if measured and (in_sample := rounded(1)):
            goal *= in_sample / measured
        while high > 1.0002 * low:
            middle = math.sqrt(low * high)
            low, high = (middle, high) if rounded(middle) <= goal else (low, middle)
        return low

    def within_rmse(self) -> Encoded | None:
        """None if no step is found that is within the limit."""
        noise = np.random.default_rng(0).standard_normal(_SAMPLE)
        exact = self._values.flat[_sample(self._values.size, self._gaps)].astype(float)
        first = self._n_cells * self._scale(exact, self._unit * noise / noise.std()) ** 2
        # The truncation of learned factors may leave rounding no room. A finer start keeps more.
        for finer in 1, 8:
            transform = self._transform(first / finer)
            attempt = self._attempt_on(transform)
            if best := largest_step(transform, first, self._limit, attempt, self._close):
                return _with_model(Encoded(Sections(), best.errors), best.model)
        return None

    def _attempt_on(self, transform: Transform) -> Callable[[float, int], Trial]:
        shape = self._values.shape
        mode, stride = int(np.argmax(shape)), self._stride
        # A large tile is measured in single precision, if the doubt that this leaves is negligible.
        precision, doubt = "float32", _SINGLE_DOUBT * self._peak
        if stride == 1 or not (1e-20 < doubt < min(self._unit / 1000, 1e20)):
            precision, doubt = "float64", 0.0

        def attempt(step: float, number: int) -> Trial:
            model = transform.quantised(step, self._mean, self._unit)
            # The first step is seldom the last, so a large tile tries it on some of its slices.
            rows = [slice(None)] * len(shape)
            rows[mode] = slice(None) if number else slice(stride // 2, None, stride)
            values, fitted = self._values[tuple(rows)], model.values(rows, dtype=precision)
            errors = Errors.of(values, self._gaps, fitted, self._unit, doubt)
            cells = _sample(values.size, self._gaps)
            exact = values.flat[cells].astype(float)
            misses = fitted.flat[cells] - exact

            def wanted() -> float:
                return transform.error_at(step) * self._scale(exact, misses, errors.rmse) ** 2

            return Trial(model, errors, wanted, values.shape == shape)

        return attempt

    def within_each_cell(self) -> Encoded:
        """A finer model needs fewer corrections. The step is doubled or halved while that pays."""
        first = self._n_cells / 9  # Normal errors then exceed the limit in one cell of 370.
        transform = self._transform(first)

        def corrected(model: QuantisedTucker) -> Encoded:
            found = with_corrections(self._values, self._gaps, model.values(), self._limit)
            return _with_model(found, model)

        @cache
        def at(doublings: float) -> Encoded:
            step = transform.step_for(first) * 2**doublings
            return corrected(transform.quantised(step, self._mean, self._unit))

        best = 0.0
        for stride in 1, -1, 0.5, -0.5:
            while at(best + stride).n_bytes < at(best).n_bytes:
                best += stride
        # Counts and labels may be smallest as they are: corrections to their least value.
        plain = corrected(QuantisedTucker.constant(self._values.shape, self._low))
        return min(at(best), plain, key=lambda found: found.n_bytes)


def _sample(size: int, gaps: Array | None) -> Array:
    """The flat indices of some observed cells."""
    return np.random.default_rng(0).choice(size if gaps is None else np.flatnonzero(~gaps), _SAMPLE)


def _fill(centred: Array, gaps: Array, squared_error: float) -> None:
    """Give the gaps the values that cost fewest bits: those of ever finer models of the rest."""
    halvings = math.log2(max(float(np.vdot(centred, centred)) / squared_error, 2))
    # A round corrects about the observed share of the error in the gaps.
    n_rounds = min(math.ceil(halvings / (1 - gaps.mean())), _FILLS)
    for level in np.linspace(halvings, 0, n_rounds + 1)[1:]:
        transform = of_tensor(centred, coarse := squared_error * 2.0 ** float(level))
        model = transform.quantised(transform.step_for(coarse))
        np.copyto(centred, model.values(dtype=centred.dtype), where=gaps)
