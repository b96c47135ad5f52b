"""The passes over the data that Tucker and CP share."""

import copy
import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from ..backend import Tensor
from ..backend.hashing import EvenHash, derive_key
from ..sources import Source
from ..sources.base import Progress
from ..sources.dense import DenseSource, multiply_modes, unfolding
from ..sources.requests import Projection, Request, SquaredNorm
from ._linalg import adjoint, leading_vectors, slab_energy, squared_norm
from ._plan import SMALL_ENTRIES, Plan
from ._yardstick import Yardstick

_NARROW = 1000
# Columns per rank from which a sketch may stand in for a pass, and the gap that it needs.
_WIDE, _CLEAR_GAP = 200, 30

Bases = dict[int, Tensor]


class Reader:
    """Reads sketches and views by a plan. Its first pass vets the data and takes its norm."""

    def __init__(self, source: Source, plan: Plan, seed: int, progress: Progress) -> None:
        self.source, self.plan = source, plan
        self.generator = np.random.default_rng(seed)
        self._seed, self._progress = seed, progress
        self._squared_norm: float | None = None
        self._turn, self._sketch_loss = 0, math.inf
        #: Whether the first view has shown that a later one would gain next to nothing.
        self.is_sketch_enough = False

    def vet(self) -> None:
        """Make the first pass, if none was made. It may replace `source` with a scaled one."""
        if self._squared_norm is None:
            self.scan([])

    @property
    def squared_norm(self) -> float:
        """That of `source`, which the first pass may have scaled."""
        self.vet()
        assert self._squared_norm is not None
        return self._squared_norm

    @property
    def yardstick(self) -> Yardstick:
        """What progress on this data is measured by."""
        return Yardstick(self.squared_norm, self.source.placement.epsilon)

    def start_scale(self, parts: Sequence[Tensor], n_scaled: int) -> float:
        """What `n_scaled` of the parts of a given model are each multiplied by, to suit `source`.

        That is the source's own scale, unless the model is so far from the data in size that
        the first sweep would overflow. It then gets the data's size.
        """
        peaks = [float(abs(part).max()) for part in parts]
        if not (self.squared_norm and all(peaks)):
            return float(self.source.scale ** (1 / n_scaled))
        to_data = math.log(self.squared_norm) / 2 - sum(map(math.log, peaks))
        if abs(to_data - math.log(self.source.scale)) > -1.5 * math.log(
            self.source.placement.epsilon
        ):
            return math.exp(to_data / n_scaled)
        return float(self.source.scale ** (1 / n_scaled))

    def restarted(self, plan: Plan) -> "Reader":
        """A reader of the same data for another solver, which begins with the first pass."""
        twin = copy.copy(self)
        twin.plan, twin._turn, twin._sketch_loss = plan, 0, math.inf
        return twin

    def renew(self, source: Source) -> None:
        """Go on with other data of the same shape and magnitude."""
        self.source = source.scaled(self.source.scale)
        self._squared_norm = self.source.scan([SquaredNorm()])[0]

    def scan(self, requests: Sequence[Request]) -> list[Any]:
        """One pass."""
        if self._squared_norm is not None:
            return self.source.scan(requests, self._progress)
        self.source, self._squared_norm, answers = self.source.first_scan(requests, self._progress)
        return answers

    def project(self, maps: Sequence[Any]) -> Tensor:
        """One pass, for one projection."""
        return self.scan([Projection(maps)])[0]

    def sketches(self, modes: Sequence[int]) -> list[Tensor]:
        """One pass, for the sketches that leave out each of `modes`."""
        plan = self.plan
        # Equal hashes are one object, so that the sketches can share their work.
        mode_hash, requests = cache(self._hash), []
        for kept in modes:
            shape = plan.sketch_shape(kept)
            # Two heavy entries in one column hide one of them. In a narrow sketch that is likely,
            # and a matrix has no further mode by which later passes can tell them apart.
            n_hashed = sum(m < n for m, n in zip(shape, plan.shape, strict=True))
            is_narrow = math.prod(shape) // shape[kept] < _NARROW
            layers = 4 if is_narrow and n_hashed == 1 else 1
            requests.append(Projection([mode_hash(*item, layers) for item in enumerate(shape)]))
        return self.scan(requests)

    def sketch_bases(self, modes: Sequence[int] | None = None) -> Bases:
        """Bases from one pass of hashing, by default for what the first views compress."""
        plan = self.plan
        modes = modes or sorted({mode for view in plan.views(0) for mode in view})
        if not modes:
            return {}
        sketches = self.sketches(modes)
        bases = {}
        for mode in modes:
            matrix = unfolding(sketches.pop(0), mode)
            bases[mode] = leading_vectors(matrix, plan.widths[mode], self.generator)
            if plan.views(0) == [(mode,)] and matrix.shape[1] >= _WIDE * plan.ranks[mode]:
                kept = multiply_modes(matrix, {0: adjoint(bases[mode][:, : plan.ranks[mode]])})
                self._sketch_loss = squared_norm(matrix) - squared_norm(kept)
        return bases

    def _vouches_for_basis(self, view: Tensor, mode: int) -> bool:
        """Whether the sketched basis of `mode` is within a quarter percent of the best error.

        The basis loses less than the best one on its own sketch, and more on the data, by about
        equal amounts. A clear gap after the rank shows that the other modes would choose it too.
        """
        rank, width = self.plan.ranks[mode], self.plan.widths[mode]
        weakest, spare = slab_energy(view, mode, rank - 1, rank), slab_energy(view, mode, rank)
        loss = self.squared_norm - squared_norm(view) + spare
        return (
            loss > 1e4 * self.yardstick.resolution
            and abs(loss - self._sketch_loss) < 0.01 * loss
            and weakest > _CLEAR_GAP * spare / (width - rank)
        )

    def _hash(self, mode: int, buckets: int, layers: int) -> EvenHash | None:
        size = self.plan.shape[mode]
        if buckets == size:
            return None
        layers = max(1, min(layers, buckets // 3))
        # Large data comes in slabs of the first mode. Neighbours that share a bucket there
        # are summed before the slow, scalar hash of the last mode.
        in_runs = mode == 0 and len(self.plan.views(0)) > 1 and size >= 16 * buckets
        return EvenHash(
            derive_key(self._seed, mode), -(-buckets // layers), layers, 4 if in_runs else 1
        )

    def next_views(self, bases: Mapping[int, Tensor]) -> list[tuple[tuple[int, ...], Tensor]]:
        """The views of the next pass, each with its compressed modes."""
        views, order = self.plan.views(self._turn), len(self.plan.shape)
        self._turn += 1
        maps = {mode: adjoint(basis) for mode, basis in bases.items()}
        requests = [
            Projection([maps[mode] if mode in view else None for mode in range(order)])
            for view in views
        ]
        # In C order, so that the solver takes the same steps however the data is stored.
        place = self.source.placement
        packed = [place.backend.pack(view, place.dtype) for view in self.scan(requests)]
        if self._turn == 1 and self._sketch_loss < math.inf:
            self.is_sketch_enough = self._vouches_for_basis(packed[0], views[0][0])
        return list(zip(views, packed, strict=True))

    def load(self) -> Tensor:
        """The data as one floating tensor, for a direct plan. It must not be changed."""
        self.vet()
        tensor, place = self.source.to_tensor(), self.source.placement
        # In C order where a copy is cheap, for the same reason as the views.
        is_small = math.prod(self.plan.shape) <= SMALL_ENTRIES
        return place.backend.pack(tensor, place.dtype) if is_small else tensor

    def exact_source(self) -> Source:
        """The vetted source for plain sweeps: a loaded copy, if that is small."""
        self.vet()
        is_small = math.prod(self.plan.shape) <= SMALL_ENTRIES
        return DenseSource(self.load()) if is_small else self.source
