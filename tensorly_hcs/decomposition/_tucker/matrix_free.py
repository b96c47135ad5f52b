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
from ...multilinear.products import multiply_modes
from ...sources.requests import CoreProduct
from .. import _tuning as tuning
from .._iterate import Sweeps
from .._linalg import Bases, adjoint, leading_vectors, orthonormalise, squared_norm
from .._passes import Passes
from .._plan import Plan
from .hooi import TuckerFit, TuckerTask, hooi_sweep, st_hosvd
from .range_finder import sketched_bases


def matrix_free_sweeps(passes: Passes, task: TuckerTask) -> Sweeps:
    """From the task's start, or else from sketches."""
    fit, before = _first_fit(passes, task), math.inf
    while True:
        # Steps through the core gain unevenly, so no rate can be read off them.
        test = passes.test()
        state = fit.state(test, before < math.inf and test.has_stalled(before, fit.loss))
        passes, before = (yield state) or (passes, fit.loss)
        fit = _swept(passes, task, fit)


def _free_modes(plan: Plan, task: TuckerTask) -> list[int]:
    """The longest first."""
    return sorted(set(task.ranks) - set(task.fixed), key=lambda mode: -plan.shape[mode])


def _first_fit(passes: Passes, task: TuckerTask) -> TuckerFit:
    plan, ranks, generator = passes.plan, task.ranks, passes.generator
    if task.start is not None:
        return _fit_of(passes, None, task.start)
    if ranks != plan.oversampled_ranks and _has_cheap_sweeps(plan, plan.oversampled_ranks):
        # Sketches order the directions poorly, and HOOI would keep a wrong choice of them. So the
        # model is cut from a larger one, by the same first steps as in memory.
        roomy = TuckerTask(plan.oversampled_ranks)
        larger = _swept(passes, roomy, _first_fit(passes, roomy))
        bases = st_hosvd(larger.core, plan.oversampled_ranks, generator)[1]
        core, bases = hooi_sweep(larger.core, task, bases, generator)
        factors = {k: larger.factors[k] @ bases[k][:, :rank] for k, rank in ranks.items()}
        return _fit_of(passes, core, factors)
    # One projection gives the longest mode its factor, and saves the largest sketch.
    longest = [mode for mode in _free_modes(plan, task)[:1] if _can_form(plan, mode, ranks)]
    core, factors = None, {}
    for mode in set(ranks) - set(longest):
        factors[mode] = sketched_bases(passes, [mode])[mode][:, : ranks[mode]]
    for mode in longest:
        core, factors[mode] = _renewed(passes, ranks, mode, core, factors)
    return _fit_of(passes, core, factors)


def _swept(passes: Passes, task: TuckerTask, fit: TuckerFit) -> TuckerFit:
    core, factors = fit.core, dict(fit.factors)
    for mode in reversed(_free_modes(passes.plan, task)):
        core, factors[mode] = _renewed(passes, task.ranks, mode, core, factors)
    return _fit_of(passes, core, factors)


def _renewed(
    passes: Passes, ranks: Mapping[int, int], mode: int, core: Tensor, factors: Bases
) -> tuple[Tensor, Tensor]:
    """The core, and a new factor of `mode`. A core is None while it is out of date."""
    others = {k: factor for k, factor in factors.items() if k != mode}
    if _can_form(passes.plan, mode, ranks):
        projection, guess = passes.project(others), factors.get(mode)
        factor = leading_vectors(
            projection, ranks[mode], passes.generator, guess, mode=mode, steps=2
        )
        return multiply_modes(projection, {mode: adjoint(factor)}), factor
    maps = [adjoint(others[k]) if k in others else None for k in range(len(passes.plan.shape))]
    core = passes.project(factors) if core is None else core
    return None, orthonormalise(passes.scan([CoreProduct(maps, mode, core)])[0])


def _fit_of(passes: Passes, core: Tensor, factors: Bases) -> TuckerFit:
    core = passes.project(factors) if core is None else core
    return TuckerFit(core, factors, passes.squared_norm - squared_norm(core))


def _can_form(plan: Plan, mode: int, ranks: Mapping[int, int]) -> bool:
    """Whether the projection on all factors but that of `mode` is affordable."""
    entries = math.prod(plan.core_shape({k: rank for k, rank in ranks.items() if k != mode}))
    affordable = max(tuning.PROJECTION_ENTRIES // 2, tuning.PROJECTION_PER_ENTRY * plan.n_stored)
    return len(ranks) > 1 and entries <= min(affordable, tuning.LARGEST_PROJECTION)


def _has_cheap_sweeps(plan: Plan, ranks: Mapping[int, int]) -> bool:
    is_small = math.prod(plan.core_shape(ranks)) <= tuning.SMALL_CORE
    return len(ranks) > 1 and (is_small or all(_can_form(plan, mode, ranks) for mode in ranks))
