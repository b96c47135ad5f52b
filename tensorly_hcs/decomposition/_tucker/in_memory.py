"""Tucker where a pass is cheap: the ST-HOSVD, and HOOI on the data itself, half a sweep a pass."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from ...backend import Tensor
from .. import _tuning as tuning
from .._convergence import ConvergenceTest, tucker_parameters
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
    # A second start with every vector to spare would only repeat the first.
    can_restart = plan.oversampled_ranks != {mode: plan.shape[mode] for mode in modes}
    while True:
        in_doubt = partial(fit.has_noise_component, test, plan.shape) if can_restart else bool
        if refill := (yield fit.state(test, has_converged, has_noise_component=in_doubt)):
            passes, fit = refill[0], fit._replace(loss=refill[1])
            test = replace(test, squared_norm=passes.squared_norm)
        # Half a sweep says nothing of the other modes of a given start, or of new data.
        may_end_early = not (has_converged or refill or (task.start and len(losses) == 1))
        for half in halves:
            part = passes.project({k: fit.factors[k] for k in modes if k not in half})
            updated = replace(task, ranks=half)
            core, bases = hooi_sweep(part, updated, dict(fit.factors), passes.generator)
            fit = fit.or_better(core, bases, ranks, test)
            losses.append(fit.loss)
            test = test if test.misfit else _with_misfit(test, plan.shape, part, core)
            del part  # The next pass makes another.
            if (has_converged := test.has_settled(losses)) and may_end_early:
                break


def _with_misfit(
    test: ConvergenceTest, shape: Sequence[int], part: Tensor, core: Tensor
) -> ConvergenceTest:
    """With the misfit that shows in what a partial projection holds beside the core."""
    size, kept = math.prod(part.shape), squared_norm(core)
    # Held vectors that were picked from noise reach the edge of its Marchenko-Pastur spectrum.
    held = [(n, rank) for n, rank in zip(shape, part.shape, strict=True) if rank < n]
    edge = math.prod((1 + math.sqrt(n * rank / size)) ** 2 for n, rank in held)
    n_cells = round(edge * (size - math.prod(core.shape)))
    return test.with_misfit(test.squared_norm - kept, squared_norm(part) - kept, n_cells)


def _start(passes: Passes, ranks: Mapping[int, int]) -> tuple[Tensor, Bases]:
    """The ST-HOSVD. Data that is too large to convert is shrunk in its first mode as it is read."""
    plan, generator = passes.plan, passes.generator
    # In a second start, spare vectors carry what is too faint in one mode on to the next.
    counts = plan.oversampled_ranks if plan.gram_size else ranks
    if passes.works_on_one_tensor:
        core, bases = st_hosvd(passes.load(), counts, generator, plan.gram_size)
    else:
        first, *later = truncation_order(plan.shape, counts)
        basis = first_bases(passes, [first], tuning.GRAM_SIZE)[first][:, : counts[first]]
        part = passes.project({first: basis})
        core, bases = st_hosvd(part, {k: counts[k] for k in later}, generator, plan.gram_size)
        bases[first] = basis
    if not plan.gram_size:
        return core, bases
    core, turns = st_hosvd(core, ranks, generator)
    return core, {mode: bases[mode] @ turn for mode, turn in turns.items()}
