"""The bound that was asked for, and the errors that were reached."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ..._checks import is_real
from .arrays import Array, pieces
from .tile import cast

# As shares of the largest magnitude: the tightest bound, and a margin for the rounding of the
# decoder's products, which differs between machines, and between a slice and the whole.
_TIGHTEST, _DECODER_ROUNDING = 2.0**-40, 2.0**-44
# Beyond this magnitude, a core could overflow.
_LARGEST = 1e290


def _observed(values: Array, gaps: Array | None) -> Iterator[Array]:
    """The observed cells, piece by piece, as new arrays of float64."""
    if gaps is None:
        return (piece.astype(float) for piece in pieces(values))
    pairs = zip(pieces(values), pieces(gaps), strict=True)
    return (piece[~hidden].astype(float) for piece, hidden in pairs)


class TileSummary(NamedTuple):
    """The observed cells of a tile."""

    n_cells: int
    low: float = 0.0
    high: float = 0.0
    mean: float = 0.0
    deviation: float = 0.0

    @classmethod
    def of(cls, values: Array, gaps: Array | None) -> Self:
        observed = values if gaps is None else values[~gaps]
        if not observed.size:
            return cls(0)
        low, high = float(observed.min()), float(observed.max())
        if max(-low, high) > _LARGEST:
            raise ValueError(
                f"The tensor holds {low if -low > high else high}; expected finite values below "
                f"{_LARGEST}. Leave such cells out with mask=, or scale the data down."
            )
        total, squares, span = 0.0, 0.0, high - low or 1.0
        for piece in _observed(observed, None):
            piece -= low
            piece /= span
            total, squares = total + piece.sum(), squares + piece @ piece
        mean, square = float(total) / observed.size, float(squares) / observed.size
        deviation = span * math.sqrt(max(0, square - mean**2))
        return cls(observed.size, low, high, low + span * mean, deviation)

    @property
    def peak(self) -> float:
        return max(-self.low, self.high)


class Errors(NamedTuple):
    """The errors of some cells, once they are decoded and have their type."""

    n_cells: int = 0
    rmse: float = 0.0
    largest: float = 0.0

    @classmethod
    def of(
        cls, values: Array, gaps: Array | None, fitted: Array, unit: float, doubt: float = 0.0
    ) -> Self:
        """The most that they can be, if the decoder's values lie within `doubt` of those `fitted`.

        `unit` is about the size of the errors, and keeps their squares from overflowing.
        """
        count, squares, largest = 0, 0.0, 0.0
        for exact, decoded in zip(_observed(values, gaps), _observed(fitted, gaps), strict=True):
            if doubt:
                decoded += np.copysign(doubt, decoded - exact)
            exact -= cast(decoded, values.dtype)
            largest = max(largest, exact.max(initial=0), -exact.min(initial=0))
            exact /= unit
            count, squares = count + len(exact), squares + exact @ exact
        return cls(count, unit * math.sqrt(squares / max(count, 1)), float(largest))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        counts, rmses, largest = zip(*parts, strict=True)
        return cls(sum(counts), _root_mean_square(rmses, counts), max(largest))


def _root_mean_square(values: Sequence[float], counts: Sequence[int]) -> float:
    total = sum(counts) or 1
    return math.hypot(*(v * math.sqrt(n / total) for v, n in zip(values, counts, strict=True)))


def magnitude(summaries: Sequence[TileSummary]) -> float:
    """The root mean square of all observed cells."""
    sizes = [math.hypot(item.mean, item.deviation) for item in summaries]
    return _root_mean_square(sizes, [item.n_cells for item in summaries])


class Target(NamedTuple):
    """What a tile must meet: `limit` as its root mean squared error, or in each cell."""

    limit: float
    is_per_cell: bool

    @classmethod
    def per_cell(cls, atol: float, dtype: np.dtype[Any], peak: float) -> Self:
        """The limit before rounding to `dtype` that keeps a cell within `atol` after it."""
        if dtype.kind != "f":
            limit = math.floor(atol) + 0.5
        else:  # The true value is one of the type's, so rounding at most doubles an error.
            spacing = float(np.finfo(dtype).eps) * (peak + atol)
            limit = max(
                atol / 2, atol - max(spacing, float(np.finfo(dtype).smallest_subnormal)) / 2
            )
        return cls(limit - _DECODER_ROUNDING * (peak + limit), True)


class Bound(NamedTuple):
    """One of the three keywords of ``compress``."""

    name: str
    value: float

    @classmethod
    def checked(cls, **keywords: Any) -> Self:
        given = {name: value for name, value in keywords.items() if value is not None}
        if len(given) != 1:
            raise ValueError(
                f"Got {' and '.join(given) or 'no bound'}; expected exactly one. Pass rmse or atol "
                "in the data's units, or max_error relative to its norm."
            )
        ((name, value),) = given.items()
        if isinstance(value, bool | np.bool_) or not is_real(value):
            raise TypeError(f"{name} is {value!r}; expected a number. Pass one such as 0.05.")
        if not 0 <= float(value) < (1 if name == "max_error" else math.inf):
            expected = "below 1. Pass 0.05 for 5%" if name == "max_error" else "finite. Correct it"
            raise ValueError(
                f"{name} is {value}; expected an error that is at least 0 and {expected}."
            )
        return cls(name, float(value))

    def target(self, summaries: Sequence[TileSummary], dtype: np.dtype[Any]) -> Target:
        """What the whole tensor must meet."""
        scale = magnitude(summaries) if self.name == "max_error" else 1.0
        peak, count = max(item.peak for item in summaries), sum(item.n_cells for item in summaries)
        limit = min(self.value * scale, 4 * peak)
        # Whole numbers of which not one may be wrong are exact, as with an atol of 0.
        is_exact = dtype.kind != "f" and limit * math.sqrt(count) < 1
        least = max(_TIGHTEST * peak, np.finfo(float).tiny if peak else 0)
        if (limit if dtype.kind == "f" else max(limit, 0.5)) < least:
            raise ValueError(
                f"{self.name} is {self.value}, but with values as large as {peak:.3g}, rounding "
                f"allows no promise below {least / scale:.2g}. Raise it, leave out fill values "
                "with mask=, or use a lossless format."
            )
        if self.name == "atol" or is_exact:
            return Target.per_cell(limit, dtype, peak)
        return Target(limit * (1 - 1e-4) - _DECODER_ROUNDING * peak, False)
