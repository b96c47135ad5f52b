r"""Tucker by HOOI whose products the source computes, for sparse data and data too large to load.

Where the projection :math:`Y = X \times_{j \ne k} U_j^H` is too large to form, a step of subspace
iteration takes its place: :math:`U_k` becomes a basis of :math:`Y_{(k)} G_{(k)}^H`, which the
source contracts directly with the core :math:`G`.

A sweep costs one pass per mode, or two through the core. See Sun and Huang (2022), "HOQRI:
Higher-order QR iteration for scalable Tucker decomposition".
"""

import math
from collections.abc import Mapping

from ...backend import Tensor
from ...multilinear.products import multiply_modes, unfolding
from ...sources.requests import CoreProduct
from .. import _tuning as tuning
from .._common.linalg import Bases, adjoint, leading_vectors, orthonormalise, squared_norm
from .._common.passes import Passes
from .._common.range_finder import sketched_bases
from .._plan import Plan
from .hooi import TuckerSolver, TuckerTask, hooi_sweep
from .hosvd import st_hosvd


def start_matrix_free(passes: Passes, task: TuckerTask) -> TuckerSolver:
    """The solver at the task's start, or else at one from sketches."""
    plan, ranks, generator = passes.plan, task.ranks, passes.generator
    solver = MatrixFreeTucker(passes, task)
    if task.start is not None:
        solver.factors = dict(task.start)
    elif ranks != plan.oversampled_ranks and _has_cheap_sweeps(plan, plan.oversampled_ranks):
        # Sketches order the directions poorly, and HOOI would keep a wrong choice of them. So the
        # model is cut from a larger one, by the same first steps as in memory.
        larger = start_matrix_free(passes, TuckerTask(plan.oversampled_ranks))
        larger.sweep()
        bases = st_hosvd(larger.core, plan.oversampled_ranks, generator)[1]
        solver.core, bases = hooi_sweep(larger.core, task, bases, generator)
        solver.factors = {k: larger.factors[k] @ bases[k][:, :rank] for k, rank in ranks.items()}
    else:
        # One projection gives the longest mode its factor, and saves the largest sketch.
        longest = [mode for mode in solver.free_modes[:1] if _can_form(plan, mode, ranks)]
        for mode in set(ranks) - set(longest):
            solver.factors[mode] = sketched_bases(passes, [mode])[mode][:, : ranks[mode]]
        for mode in longest:
            solver.update(mode)
    solver.measure()
    return solver


def _can_form(plan: Plan, mode: int, ranks: Mapping[int, int]) -> bool:
    """Whether the projection on all factors but that of `mode` is affordable."""
    entries = math.prod(plan.core_shape({k: rank for k, rank in ranks.items() if k != mode}))
    affordable = max(tuning.SMALL_PROJECTION, tuning.PROJECTION_PER_ENTRY * plan.n_stored)
    return len(ranks) > 1 and entries <= min(affordable, tuning.LARGEST_PROJECTION)


def _has_cheap_sweeps(plan: Plan, ranks: Mapping[int, int]) -> bool:
    is_small = math.prod(plan.core_shape(ranks)) <= tuning.SMALL_CORE
    return len(ranks) > 1 and (is_small or all(_can_form(plan, mode, ranks) for mode in ranks))


class MatrixFreeTucker(TuckerSolver):
    """Its core is None while it is out of date."""

    def __init__(self, passes: Passes, task: TuckerTask) -> None:
        super().__init__(passes, task)
        self.core, self.factors = None, {}
        shape = passes.plan.shape
        self.free_modes = sorted(set(task.ranks) - set(task.fixed), key=lambda k: -shape[k])

    def improve(self) -> None:
        # The longest mode last, as in the start.
        for mode in reversed(self.free_modes):
            self.update(mode)
        self.measure()

    def has_converged(self) -> bool:
        # Steps through the core gain unevenly, so no rate can be read off them.
        return self.passes.convergence.has_stalled(self.previous_loss, self.loss, self.gain)

    def update(self, mode: int) -> None:
        """Renew the factor of `mode`."""
        passes, ranks = self.passes, self.task.ranks
        others: Bases = {k: factor for k, factor in self.factors.items() if k != mode}
        if _can_form(passes.plan, mode, ranks):
            projection, guess = passes.project(others), self.factors.get(mode)
            factor = leading_vectors(
                unfolding(projection, mode), ranks[mode], passes.generator, guess
            )
            self.factors[mode] = factor
            self.core = multiply_modes(projection, {mode: adjoint(factor)})
        else:
            modes = range(len(passes.plan.shape))
            maps = [adjoint(others[k]) if k in others else None for k in modes]
            (product,) = passes.scan([CoreProduct(maps, mode, self._current_core())])
            self.factors[mode], self.core = orthonormalise(product), None

    def measure(self) -> None:
        """Bring the core and the loss up to date."""
        explained = squared_norm(self._current_core())
        self.loss = self.passes.squared_norm - explained

    def _current_core(self) -> Tensor:
        if self.core is None:
            self.core = self.passes.project(self.factors)
        return self.core
