r"""CP of large dense data: ALS on partial projections.

A pass compresses some modes onto bases :math:`B_k` that span their factors, with a few vectors to
spare. ALS on :math:`X \times_k B_k^H` is ALS on the data, with those factors held to that span.
The other factors move freely, and the next pass compresses their modes in turn.

A pass costs one mode product with the data, and a clear signal needs three after the sketch.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from ...multilinear.models import CPModel
from ...sources.dense import DenseSource
from .. import _tuning as tuning
from .._convergence import ConvergenceTest, cp_parameters
from .._descent import Run
from .._iterate import State, Sweeps, meets_tol
from .._linalg import Bases, adjoint, extend, left_vectors
from .._passes import Passes
from .._tucker.hooi import st_hosvd
from .._tucker.range_finder import first_bases
from .als import Als, CompiledAls, als_on
from .factors import importances, unit_columns
from .search import reseeded, search_core
from .starts import single_start
from .task import CPTask


def projected_sweeps(passes: Passes, task: CPTask, tol: float) -> Sweeps:
    """Sketch, project, and search a core. Then each sweep is a pass, with ALS on its projections.

    A numeric `tol` may ask for many sweeps that gain little. Those share their passes.
    """
    plan, generator = passes.plan, passes.generator
    bases, best = first_bases(passes) if task.is_searched else {}, Run(())
    test = passes.test(cp_parameters(plan.shape, task.rank))
    task = task.scaled(passes.source.scale, passes.context.dtype)
    if not task.is_searched:
        best = single_start(passes, Als(passes.source, test, task))
        if refill := (yield _state(best, test, plan.shape)):
            passes, best = refill[0], best._replace(loss=refill[1])
    #: The factors that a pass has moved freely, even if the model did not take them.
    moved: Bases = {}
    is_polishing = False
    for turn in itertools.count():
        test, before = replace(test, squared_norm=passes.squared_norm), best.loss
        for mode, factor in (dict(enumerate(best.parts)) | moved).items():
            span = left_vectors(unit_columns(factor), task.rank, generator)
            bases[mode] = extend(span, plan.oversampled_ranks[mode], bases.get(mode), generator)
        moved = {}
        for compressed, projection in passes.partial_projections(turn, bases):
            if best.parts:
                pairs = enumerate(task.balanced(best.parts))
                factors = [adjoint(bases[k]) @ f if k in compressed else f for k, f in pairs]
                # An earlier projection of this pass has moved factors out of their bases.
                run = Run(factors, best.error, math.inf if moved else best.loss)
            else:
                core, found = st_hosvd(
                    projection, plan.oversampled_ranks, generator, plan.gram_size
                )
                bases = found | bases  # The new ones supply spare vectors for their modes.
                run, test = search_core(passes, task, core, found)
            als = als_on(DenseSource(projection), test, task)
            # Compiled sweeps cost little beside a pass, so they go on through slow stretches.
            least = tuning.FINAL_GAIN if isinstance(als, CompiledAls) else tuning.SWEEP_GAIN
            run = als.advance(run, 1 if is_polishing else plan.projection_sweeps, least, patience=1)
            if not (is_polishing or task.is_searched):
                run = reseeded(als, run, 0, plan.projection_sweeps, generator) or run
            best = _better(best, run, bases, compressed, test)
            moved |= {k: factor for k, factor in enumerate(run.parts) if k not in compressed}
        gain = 2.5 * tuning.PASS_GAIN
        has_converged = before < math.inf and test.has_stalled(before, best.loss, gain)
        refill = yield _state(best, test, plan.shape, has_converged)
        # Once passes gain little, single sweeps on the last projection gain as much.
        is_polishing |= (
            tol < math.inf and before - best.loss <= 2 * tuning.MARGIN * before < math.inf
        )
        while is_polishing and not refill and run.n_sweeps < plan.projection_sweeps:
            before, run = best.loss, als.advance(run, 1)
            best = _better(best, run, bases, compressed, test)
            moved |= {k: factor for k, factor in enumerate(run.parts) if k not in compressed}
            if meets_tol(before, best.loss, test.squared_norm, tol):
                break  # Only a sweep with a pass can show convergence.
            refill = yield _state(best, test, plan.shape)
        if refill:
            passes, best = refill[0], best._replace(loss=refill[1])
        del als, projection  # The next pass makes another.


def _better(
    best: Run, run: Run, bases: Bases, compressed: Sequence[int], test: ConvergenceTest
) -> Run:
    """The model of a `run` on a projection at full size, unless it is worse than the `best`."""
    if not test.is_no_worse(run.loss, best.loss):
        return best
    factors = [bases[k] @ part if k in compressed else part for k, part in enumerate(run.parts)]
    return Run(factors, run.error, run.loss)


def _state(run: Run, test: ConvergenceTest, shape: Sequence[int], is_done: bool = False) -> State:
    def has_noise_component() -> bool:
        return test.is_noise(float(importances(run.parts).min()), shape, run.loss)

    model = partial(CPModel.of_factors, run.parts)
    return State(model, run.error, run.loss, test.squared_norm, is_done, True, has_noise_component)
