"""A solver's access to its data."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from ..backend import Tensor
from ..multilinear.products import multiply_modes
from ..sources import Source
from ..sources.base import Progress
from ..sources.dense import DenseSource
from ..sources.requests import Projection, Request, SquaredNorm
from . import _tuning as tuning
from ._convergence import ConvergenceTest
from ._linalg import Bases, adjoint
from ._plan import Plan, Strategy


class Passes:
    """The passes of one run over a source, by one plan.

    The first pass also takes the data's norm and refuses NaN and inf. If squares would overflow
    or vanish, it replaces `source` with a scaled one. Solvers fit that, and `unscaled` undoes it.
    """

    #: The squared Frobenius norm of `source`. The first pass sets it.
    squared_norm: float

    def __init__(self, source: Source, plan: Plan, seed: int, progress: Progress) -> None:
        self.source, self.plan, self.seed, self.progress = source, plan, seed, progress
        self.generator = np.random.default_rng(seed)
        #: Where factors and bases are kept.
        self.context = source.context.on_host()
        self._is_measured = False
        self._loaded: Tensor = None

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
        maps = {mode: adjoint(basis) for mode, basis in bases.items()}
        if self.works_on_one_tensor:
            return multiply_modes(self.load(), maps)
        return self.scan([self._projection(maps)])[0]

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

    @property
    def works_on_one_tensor(self) -> bool:
        """Whether the plan is to work in memory, and `load` makes no large copy."""
        is_small = math.prod(self.plan.shape) <= tuning.PROJECTION_ENTRIES
        return (is_small or self.source.is_used_as_is) and self.plan.strategy is Strategy.IN_MEMORY

    def load(self) -> Tensor:
        """The data as one floating tensor. It may be the user's own, and must not be changed."""
        self.measure()
        if self._loaded is None:
            tensor = self.source.to_tensor()
            self._loaded = self.packed(tensor) if self._is_small else tensor
        return self._loaded

    def for_sweeps(self) -> Source:
        """The source for many exact sweeps: a loaded copy, if that is small."""
        self.measure()
        return DenseSource(self.load()) if self._is_small else self.source

    def replanned(self, plan: Plan) -> Self:
        """Passes over the same data by another plan, which need not measure it again."""
        twin = copy.copy(self)
        twin.plan = plan
        return twin

    def refilled(self, source: Source) -> Self:
        """Passes over other data of the same shape and magnitude, by the same plan."""
        twin = copy.copy(self)
        twin.source, twin._loaded = source.scaled(self.source.scale), None
        twin.squared_norm = twin.source.scan([SquaredNorm()])[0]
        return twin

    def start_scale(self, parts: Sequence[Tensor], n_scaled: int) -> float:
        """What `n_scaled` of the parts of a given model are each multiplied by, to suit `source`.

        That is the source's own scale, unless the model is so far from the data in size that
        the first sweep would overflow. It then gets the data's size.
        """
        self.measure()
        peaks, scale = [float(abs(part).max()) for part in parts], self.source.scale
        if self.squared_norm and all(peaks):
            to_data = math.log(self.squared_norm) / 2 - sum(map(math.log, peaks))
            # Within this range of sizes, `Source.first_scan` leaves the data unscaled too.
            if 2 * abs(to_data - math.log(scale)) > -3 * math.log(self.context.epsilon):
                return math.exp(to_data / n_scaled)
        return float(scale ** (1 / n_scaled))

    def test(self, n_parameters: int = 0) -> ConvergenceTest:
        """The test of progress: by the signal error, given the model's degrees of freedom."""
        self.measure()
        shape = self.plan.shape if n_parameters and self.plan.has_noise_in_all_cells else ()
        return ConvergenceTest(self.squared_norm, self.context.epsilon, shape, n_parameters)
