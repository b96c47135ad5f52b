"""Tucker where a pass is cheap: the ST-HOSVD, and HOOI on the data itself, half a sweep a pass."""

import math
from collections.abc import Mapping
from dataclasses import replace

from ...backend import Tensor
from .. import _tuning as tuning
from .._convergence import tucker_parameters
from .._iterate import Sweeps
from .._linalg import Bases, squared_norm
from .._passes import Passes
from .hooi import TuckerFit, TuckerTask, hooi_sweep, st_hosvd, truncation_order
from .range_finder import first_bases


def in_memory_sweeps(passes: Passes, task: TuckerTask) -> Sweeps:
    """Each pass holds some modes at their factors, and updates the others."""
    plan, ranks = passes.plan, task.ranks
    modes = truncation_order(plan.shape, ranks)
    core, bases = (passes.project(task.start), task.start) if task.start else _start(passes, ranks)
    test = passes.test(tucker_parameters(plan.shape, plan.core_shape(ranks)))
    fit = TuckerFit().or_better(core, bases, ranks, test)
    # The exact singular vectors of a matrix are its best factors.
    is_exact = task.start is None and len(plan.shape) == 2 and max(plan.shape) <= tuning.EXACT_SIZE
    # The start has fitted its last mode to all others, so the first ones gain most.
    cut, losses, has_converged = (len(modes) + 1) // 2, [fit.loss], is_exact
    halves = [{k: ranks[k] for k in half} for half in (modes[:cut], modes[cut:]) if half]
    while True:
        if refill := (yield fit.state(test, has_converged)):
            passes, fit = refill[0], fit._replace(loss=refill[1])
            test = replace(test, squared_norm=passes.squared_norm)
        may_end_early = not (has_converged or refill)
        for half in halves:
            part = passes.project({k: fit.factors[k] for k in modes if k not in half})
            updated = replace(task, ranks=half)
            core, bases = hooi_sweep(part, updated, dict(fit.factors), passes.generator)
            fit = fit.or_better(core, bases, ranks, test)
            losses.append(fit.loss)
            if not test.misfit:
                dropped = math.prod(part.shape) - math.prod(core.shape)
                test = test.with_misfit(fit.loss, squared_norm(part) - squared_norm(core), dropped)
            del part  # The next pass makes another.
            if (has_converged := test.has_settled(losses)) and may_end_early:
                break


def _start(passes: Passes, ranks: Mapping[int, int]) -> tuple[Tensor, Bases]:
    """The ST-HOSVD. Data that is too large to convert is shrunk in its first mode as it is read."""
    if passes.works_on_one_tensor:
        return st_hosvd(passes.load(), ranks, passes.generator, steps=tuning.CAREFUL_STEPS)
    first, *later = truncation_order(passes.plan.shape, ranks)
    basis = first_bases(passes, [first], tuning.GRAM_SIZE)[first][:, : ranks[first]]
    part = passes.project({first: basis})
    core, bases = st_hosvd(
        part, {k: ranks[k] for k in later}, passes.generator, steps=tuning.CAREFUL_STEPS
    )
    return core, bases | {first: basis}
