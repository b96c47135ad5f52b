"""The passes over the data that Tucker and CP share."""

import copy
import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from ..backend import Tensor
from ..backend.hashing import EvenHash, derive_key
from ..multilinear.products import unfolding
from ..sources import Source
from ..sources.base import Progress
from ..sources.dense import DenseSource
from ..sources.requests import Gram, Projection, Request, SquaredNorm
from ._linalg import EXACT_SIZE, adjoint, eigenpairs, leading_vectors, squared_norm
from ._plan import SMALL_ENTRIES, Plan
from ._yardstick import NoiseModel, Yardstick

_NARROW = 1000
# The eigenvectors of a longer mode's Gram matrix take more than a second.
_GRAM_SIZE = 1500

Bases = dict[int, Tensor]


class Reader:
    """Reads sketches and views by a plan. Its first pass vets the data and takes its norm."""

    def __init__(self, source: Source, plan: Plan, seed: int, progress: Progress) -> None:
        self.source, self.plan = source, plan
        self.generator = np.random.default_rng(seed)
        self.seed, self._progress = seed, progress
        self._squared_norm: float | None = None
        #: Where factors and bases are kept.
        self.context = source.context.on_host()
        self._turn, self._is_exact = 0, False
        self._noise: NoiseModel | None = None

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
        return Yardstick(self.squared_norm, self.source.context.epsilon, self._noise)

    def expect_noise(self, n_parameters: int) -> None:
        """Judge progress by the signal error of a model with so many degrees of freedom."""
        # The noise of sparse data is in its few entries, and not spread over all cells.
        if not self.source.is_sparse:
            self._noise = NoiseModel(self.plan.shape, n_parameters)

    def note_misfit(self, loss: float, wide_core: Tensor) -> None:
        """Learn how much of a model's `loss` is signal, from a compression with room to spare."""
        if self._noise is not None:
            wide_loss = self.squared_norm - squared_norm(wide_core)
            self._noise = self._noise.beside(loss, wide_loss, wide_core.shape)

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
            self.source.context.epsilon
        ):
            return math.exp(to_data / n_scaled)
        return float(self.source.scale ** (1 / n_scaled))

    def restarted(self, plan: Plan, is_exact: bool = False) -> "Reader":
        """A reader of the same data for another solver, which begins with the first pass.

        If it `is_exact`, Gram matrices take the place of sketches where they are affordable.
        """
        twin = copy.copy(self)
        twin.plan, twin._turn, twin._is_exact = plan, 0, is_exact
        return twin

    @property
    def exact_size(self) -> int:
        """The longest mode whose singular vectors are computed exactly, and not iterated."""
        return _GRAM_SIZE if self._is_exact else EXACT_SIZE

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

    def sketch_bases(self, modes: Sequence[int]) -> Bases:
        """Bases from one pass of hashing."""
        sketches, widths = self.sketches(modes) if modes else [], self.plan.widths
        return {
            mode: leading_vectors(unfolding(sketches.pop(0), mode), widths[mode], self.generator)
            for mode in modes
        }

    def first_bases(self) -> Bases:
        """Bases for the modes that the first views compress."""
        plan = self.plan
        modes = sorted({mode for view in plan.views(0) for mode in view})
        exact = [mode for mode in modes if self._is_exact and plan.shape[mode] <= _GRAM_SIZE]
        bases = self.sketch_bases([mode for mode in modes if mode not in exact])
        for mode in exact:
            (gram,) = self.scan([Gram(mode)])
            bases[mode] = eigenpairs(gram)[1][:, : plan.widths[mode]]
        return bases

    def _hash(self, mode: int, buckets: int, layers: int) -> EvenHash | None:
        size = self.plan.shape[mode]
        if buckets == size:
            return None
        layers = max(1, min(layers, buckets // 3))
        # Large data comes in slabs of the first mode. Neighbours that share a bucket there
        # are summed before the slow, scalar hash of the last mode.
        in_runs = mode == 0 and len(self.plan.views(0)) > 1 and size >= 16 * buckets
        return EvenHash(
            derive_key(self.seed, mode), -(-buckets // layers), layers, 4 if in_runs else 1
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
        context = self.source.context
        packed = [context.backend.pack(view, context.dtype) for view in self.scan(requests)]
        return list(zip(views, packed, strict=True))

    def load(self) -> Tensor:
        """The data as one floating tensor, for a direct plan. It must not be changed."""
        self.vet()
        tensor, context = self.source.to_tensor(), self.source.context
        # In C order where a copy is cheap, for the same reason as the views.
        is_small = math.prod(self.plan.shape) <= SMALL_ENTRIES
        return context.backend.pack(tensor, context.dtype) if is_small else tensor

    def exact_source(self) -> Source:
        """The vetted source for plain sweeps: a loaded copy, if that is small."""
        self.vet()
        is_small = math.prod(self.plan.shape) <= SMALL_ENTRIES
        return DenseSource(self.load()) if is_small else self.source
