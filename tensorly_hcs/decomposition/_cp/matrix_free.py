"""CP by ALS whose MTTKRPs the source computes, for sparse data and data too large to load.

A sweep costs one pass per mode: the stored entries times the rank.

The start is random. The leading singular vectors of different modes need not belong together:
paired in order, they give components that meet no entry of sparse data, and stay zero.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

from .. import _tuning as tuning
from .._common.descent import DescentSolver
from .._common.passes import Passes
from .._tucker.hosvd import st_hosvd
from .._tucker.solvers import compress
from .als import Als, CPTask
from .core import fit_core
from .factors import random_factors
from .starts import first_factors


def start_matrix_free(passes: Passes, task: CPTask) -> DescentSolver:
    """The solver at the task's start, or else after one sweep from random factors."""
    shape, is_own_start = passes.plan.shape, task.start is None
    task = replace(task, free_modes=sorted(task.free_modes, key=lambda mode: -shape[mode]))
    if is_own_start:
        start = random_factors(passes.context, shape, task.rank, passes.seed)
        task = replace(task, start=start, is_start_random=True)
    factors = first_factors(passes, task)
    als = Als(passes.source, passes.convergence, task, factors)
    if not is_own_start:
        als.measure()
        return DescentSolver(passes, als, task.model, lambda: passes.source)
    solver = SearchingCP(passes, replace(task, start=None), als)
    solver.sweep()
    return solver


def is_compressible(passes: Passes, loss: float, ranks: Mapping[int, int]) -> bool:
    """Whether a model with this loss shows that a small core of `ranks` holds most of the data."""
    return loss <= passes.squared_norm / 2 and math.prod(ranks.values()) <= tuning.SEARCHED_CORE


class SearchingCP(DescentSolver):
    """ALS with two further steps, each of which is taken only if it lowers the loss."""

    def __init__(self, passes: Passes, task: CPTask, als: Als) -> None:
        super().__init__(passes, als, task.model, lambda: passes.source)
        self._task, self._als = task, als
        self._may_compress = self._may_exchange = True

    def improve(self) -> None:
        """A sweep. Once the data turns out to be near this rank, also a search on a core of it."""
        passes, ranks = self.passes, self.passes.plan.oversampled_ranks
        self._als.step()
        if self._may_compress and is_compressible(passes, self._als.loss, ranks):
            self._may_compress, compressed = False, compress(passes, ranks)
            core, rotations = st_hosvd(compressed.core, ranks, passes.generator)
            bases = {mode: basis @ rotations[mode] for mode, basis in enumerate(compressed.bases)}
            self._als.adopt(*fit_core(passes, self._task, core, bases))
        self.loss = self._als.loss

    def escape(self) -> bool:
        """Look for stronger components in the residual, for as long as that pays."""
        self._may_exchange = self._may_exchange and self._als.exchange(self.passes.generator)
        self.loss = self._als.loss
        return self._may_exchange
