"""The Tucker solver for complete data, and its use to compress the data for other models."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...sources.compressed import CompressedSource
from .. import _tuning as tuning
from .._convergence import tucker_parameters
from .._iterate import Sweeps
from .._passes import Passes
from .._plan import Strategy
from .hooi import TuckerFit, TuckerTask, hooi_sweep, leading_corner, st_hosvd
from .matrix_free import matrix_free_sweeps
from .projected import projected_sweeps


def tucker_sweeps(passes: Passes, task: TuckerTask) -> Sweeps:
    """The solver of the plan's strategy."""
    solver = {
        Strategy.IN_MEMORY: _in_memory_sweeps,
        Strategy.PROJECTED: projected_sweeps,
        Strategy.MATRIX_FREE: matrix_free_sweeps,
    }[passes.plan.strategy]
    return solver(passes, task)


def _in_memory_sweeps(passes: Passes, task: TuckerTask) -> Sweeps:
    """HOOI on the whole tensor, from the task's start or else from the ST-HOSVD."""
    plan, ranks, data = passes.plan, task.ranks, passes.load()
    test = passes.test(tucker_parameters(plan.shape, plan.core_shape(ranks)))
    if task.start is None:
        spare, bases = st_hosvd(data, plan.oversampled_ranks, passes.generator)
        fit = TuckerFit().or_better(leading_corner(spare, ranks), bases, ranks, test)
        test = test.with_misfit_beside(fit.loss, spare)
    else:
        fit = TuckerFit().or_better(passes.project(task.start), task.start, ranks, test)
    # The exact singular vectors of a matrix are its best factors.
    is_exact = task.start is None and len(plan.shape) == 2 and max(plan.shape) <= tuning.EXACT_SIZE
    has_converged, losses = is_exact, [fit.loss]
    while True:
        if refill := (yield fit.state(test, has_converged)):
            passes, fit = refill[0], fit._replace(loss=refill[1])
            data, test = passes.load(), replace(test, squared_norm=passes.squared_norm)
        core, bases = hooi_sweep(data, task, dict(fit.factors), passes.generator)
        fit = fit.or_better(core, bases, ranks, test)
        losses = [*losses[-2:], fit.loss]
        # Where sweeps cost next to nothing, one that stalls outright is the surer sign.
        is_large = plan.n_stored > tuning.CHEAP_ENTRIES
        has_converged = test.has_stalled(*losses[-2:]) or (is_large and test.has_settled(losses))


def padded(shape: Sequence[int], ranks: Mapping[int, int]) -> dict[int, int]:
    """The ranks of a compression that leaves a constrained model of `ranks` room to move."""
    return {k: min(shape[k], rank + min(tuning.PADDING, rank + 2)) for k, rank in ranks.items()}


def compress(passes: Passes, ranks: Mapping[int, int]) -> CompressedSource:
    """A Tucker model of the data as a source on the host, with its leading vectors first."""
    if isinstance(passes.source, CompressedSource):  # A stream is known by nothing else.
        passes.measure()
        return passes.source
    sweeps = tucker_sweeps(passes, TuckerTask(ranks))
    state = next(sweeps)
    if passes.plan.strategy is not Strategy.IN_MEMORY:  # The first factors came from sketches.
        state = next(sweeps)
    model = state.model()
    return CompressedSource(np.ascontiguousarray(model.core), model.factors, passes.context)
