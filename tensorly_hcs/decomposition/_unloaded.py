"""Tucker by exact sweeps through the source, for data that is neither loaded nor viewed."""

import math
from collections.abc import Mapping, Sequence

from ..backend import Tensor
from ..multilinear.products import multiply_modes, unfolding
from ..sources.requests import CoreProduct
from ._hooi import Hooi, OrthonormalFit, truncate
from ._linalg import adjoint, leading_vectors, orthonormalise, squared_norm
from ._reader import Bases, Reader
from ._yardstick import PLAIN_GAIN

# A larger projection is never formed: a step of subspace iteration goes through the core.
_PROJECTION_ENTRIES = 1 << 26
# Nor is one that outweighs the data this many times, unless it is small anyway.
_PROJECTION_PER_ENTRY, _SMALL_PROJECTION = 16, 1 << 22
_SMALL_CORE = 1 << 13


class UnloadedTuckerFit(OrthonormalFit):
    """HOOI with one or two passes per mode."""

    def __init__(
        self, reader: Reader, ranks: Mapping[int, int], start: Bases | None, fixed: Sequence[int]
    ) -> None:
        """Begin from sketches, or from the orthonormal factors in `start`."""
        self.reader, self._ranks = reader, ranks
        self._free = sorted(set(ranks) - set(fixed), key=lambda mode: -reader.plan.shape[mode])
        self.core, self.factors = None, dict(start or {})
        widths = reader.plan.widths
        if start is None and ranks != widths and self._is_affordable(widths):
            # Sketches rank the directions poorly, and HOOI would keep a wrong choice of them.
            wide = UnloadedTuckerFit(reader, widths, None, ())
            wide.sweep()
            rotations = truncate(wide.core, widths, reader.generator)[1]
            # The first sweep settles which optimum is approached, so it is the dense solver's.
            hooi = Hooi(wide.core, ranks, rotations, (), reader.generator)
            self.core, rotations = hooi.sweep(), hooi.bases
            self.factors = {
                k: wide.factors[k] @ rotations[k][:, :rank] for k, rank in ranks.items()
            }
        elif start is None:
            # One projection gives the longest mode its factor, and saves the largest sketch.
            longest = self._free[0] if self._can_form(self._free[0], ranks) else None
            for mode in set(ranks) - {longest}:
                self.factors[mode] = reader.sketch_bases([mode])[mode][:, : ranks[mode]]
            if longest is not None:
                self._update(longest)
        self._measure()

    def _maps(self, skipped: int | None) -> list[Tensor | None]:
        return [
            adjoint(self.factors[mode]) if mode in self._ranks and mode != skipped else None
            for mode in range(len(self.reader.plan.shape))
        ]

    def _can_form(self, mode: int, ranks: Mapping[int, int]) -> bool:
        shape = self.reader.plan.shape
        sizes = [size if k == mode else ranks.get(k, size) for k, size in enumerate(shape)]
        affordable = max(_SMALL_PROJECTION, _PROJECTION_PER_ENTRY * self.reader.source.n_stored)
        return len(ranks) > 1 and math.prod(sizes) <= min(affordable, _PROJECTION_ENTRIES)

    def _is_affordable(self, ranks: Mapping[int, int]) -> bool:
        """Whether a sweep is cheap. Through the core, its cost grows with the core."""
        core = math.prod(ranks.get(k, size) for k, size in enumerate(self.reader.plan.shape))
        return len(ranks) > 1 and (
            core <= _SMALL_CORE or all(self._can_form(k, ranks) for k in ranks)
        )

    def _current_core(self) -> Tensor:
        if self.core is None:
            self.core = self.reader.project(self._maps(None))
        return self.core

    def _update(self, mode: int) -> None:
        reader, rank = self.reader, self._ranks[mode]
        if self._can_form(mode, self._ranks):
            projection = reader.project(self._maps(mode))
            guess = self.factors.get(mode)
            self.factors[mode] = leading_vectors(
                unfolding(projection, mode), rank, reader.generator, guess
            )
            self.core = multiply_modes(projection, {mode: adjoint(self.factors[mode])})
        else:
            (product,) = reader.scan([CoreProduct(self._maps(mode), mode, self._current_core())])
            self.factors[mode], self.core = orthonormalise(product), None

    def _measure(self) -> None:
        explained = squared_norm(self._current_core())
        self.loss = self.reader.squared_norm - explained

    def sweep(self) -> None:
        self._previous_loss = self.loss
        # The longest mode last, as in the start.
        for mode in reversed(self._free):
            self._update(mode)
        self._measure()

    @property
    def is_settled(self) -> bool:
        return self.reader.yardstick.has_stalled(self._previous_loss, self.loss, PLAIN_GAIN)
