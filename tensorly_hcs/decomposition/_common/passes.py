"""A solver's access to its data."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...backend import Tensor
from ...sources import Source
from ...sources.base import Progress
from ...sources.compressed import CompressedSource
from ...sources.dense import DenseSource
from ...sources.requests import Projection, Request, SquaredNorm
from .. import _tuning as tuning
from .._plan import Plan
from .convergence import ConvergenceTest, NoiseModel, tucker_parameters
from .linalg import Bases, adjoint, squared_norm


class Passes:
    """The passes of one run over a source, and what they have shown of it.

    The first pass also takes the data's norm and refuses NaN and inf. If squares would overflow
    or vanish, it replaces `source` with a scaled one.
    """

    #: The squared Frobenius norm of `source`. The first pass sets it.
    squared_norm: float

    def __init__(self, source: Source, plan: Plan, seed: int, progress: Progress) -> None:
        self.source, self.plan, self.seed, self.progress = source, plan, seed, progress
        self.generator = np.random.default_rng(seed)
        #: Where factors and bases are kept.
        self.context = source.context.on_host()
        self._is_measured = False
        self._noise: NoiseModel | None = None

    def scan(self, requests: Sequence[Request]) -> list[Any]:
        """One pass, which answers all of `requests`."""
        if self._is_measured:
            return self.source.scan(requests, self.progress)
        self.source, self.squared_norm, answers = self.source.first_scan(requests, self.progress)
        self._is_measured = True
        return answers

    def measure(self) -> None:
        """Make the first pass for the norm alone, unless it has been made."""
        if not self._is_measured:
            self.scan([])

    def project(self, bases: Bases) -> Tensor:
        """One pass, for the data with the modes of `bases` compressed onto them."""
        return self.scan([self._projection({k: adjoint(basis) for k, basis in bases.items()})])[0]

    def partial_projections(self, turn: int, bases: Bases) -> list[tuple[tuple[int, ...], Tensor]]:
        """One pass, for the plan's partial projections. Each comes with its compressed modes."""
        # One matrix per mode for all of them, so that they can share their products.
        maps, wanted = {k: adjoint(b) for k, b in bases.items()}, self.plan.projections(turn)
        answers = self.scan([self._projection({k: maps[k] for k in modes}) for modes in wanted])
        return list(zip(wanted, map(self.packed, answers), strict=True))

    def _projection(self, maps: Mapping[int, Tensor]) -> Projection:
        return Projection([maps.get(mode) for mode in range(len(self.plan.shape))])

    def packed(self, tensor: Tensor) -> Tensor:
        """In C order, so that a solver takes the same steps however the data is stored."""
        return self.source.context.backend.pack(tensor, self.source.context.dtype)

    @property
    def _is_small(self) -> bool:
        return math.prod(self.plan.shape) <= tuning.SMALL_ENTRIES

    def load(self) -> Tensor:
        """The data as one floating tensor. It may be the user's own, and must not be changed."""
        self.measure()
        tensor = self.source.to_tensor()
        return self.packed(tensor) if self._is_small else tensor

    def for_sweeps(self) -> Source:
        """The source for many exact sweeps: a loaded copy, if that is small."""
        self.measure()
        return DenseSource(self.load()) if self._is_small else self.source

    def known_compression(self) -> CompressedSource | None:
        """The source itself, if it is known only by a core and bases, as a stream is."""
        if isinstance(self.source, CompressedSource):
            self.measure()
            return self.source
        return None

    def restarted(self, plan: Plan) -> "Passes":
        """Passes over the same data for another solver, which need not measure it again."""
        twin = copy.copy(self)
        twin.plan = plan
        return twin

    def renew(self, source: Source) -> None:
        """Go on with other data of the same shape and magnitude."""
        self.source = source.scaled(self.source.scale)
        self.squared_norm = self.source.scan([SquaredNorm()])[0]

    def start_scale(self, parts: Sequence[Tensor], n_scaled: int) -> float:
        """What `n_scaled` of the parts of a given model are each multiplied by, to suit `source`.

        That is the source's own scale, unless the model is so far from the data in size that
        the first sweep would overflow. It then gets the data's size.
        """
        self.measure()
        peaks, scale = [float(abs(part).max()) for part in parts], self.source.scale
        if self.squared_norm and all(peaks):
            to_data = math.log(self.squared_norm) / 2 - sum(map(math.log, peaks))
            if abs(to_data - math.log(scale)) > -1.5 * math.log(self.context.epsilon):
                return math.exp(to_data / n_scaled)
        return float(scale ** (1 / n_scaled))

    @property
    def convergence(self) -> ConvergenceTest:
        """The test of progress on this data."""
        return ConvergenceTest(
            self.squared_norm, self.context.epsilon, self._noise, self.source.scale
        )

    def expect_noise(self, n_parameters: int) -> None:
        """Judge progress by the signal error of a model with so many degrees of freedom."""
        if self.plan.has_noise_in_all_cells:
            self._noise = NoiseModel(self.plan.shape, n_parameters)

    def note_misfit(self, loss: float, oversampled_core: Tensor) -> None:
        """Learn how much of a model's `loss` is signal, from a compression with ranks to spare."""
        if self._noise is not None:
            least = self.squared_norm - squared_norm(oversampled_core)
            shape = self.plan.shape
            further = tucker_parameters(shape, oversampled_core.shape) - self._noise.n_parameters
            # Directions picked from noise hold up to N times their share of it, at order N.
            self.note_gain(loss, loss - least, len(shape) * max(0, further))

    def note_gain(self, loss: float, gain: float, n_cells: int) -> None:
        """The same, from a larger model's `gain`, of which the noise of `n_cells` is no sign."""
        if self._noise is not None:
            self._noise = self._noise.with_misfit(loss, gain, n_cells)
