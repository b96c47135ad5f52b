r"""Tucker of large dense data: HOOI on partial projections.

A pass compresses some modes onto bases :math:`B_k` with a few vectors to spare. HOOI on
:math:`X \times_k B_k^H` is HOOI on the data, with those factors held to the span of their bases.
It renews the bases of the other modes, and the next pass compresses those in turn.

A pass costs one mode product with the data, and a clear signal needs two after the sketch.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from ...backend import Tensor
from ...multilinear.products import multiply_modes
from .. import _tuning as tuning
from .._convergence import ConvergenceTest, tucker_parameters
from .._iterate import Sweeps
from .._linalg import Bases, adjoint, extend, leading_vectors, slab_energy, squared_norm
from .._passes import Passes
from .._plan import Plan
from .hooi import TuckerFit, TuckerTask, hooi_sweep, st_hosvd
from .range_finder import first_bases, hashed


def projected_sweeps(passes: Passes, task: TuckerTask) -> Sweeps:
    """Sketch and find the bases. Then each sweep is a pass, with HOOI on its projections."""
    plan, ranks, fit = passes.plan, task.ranks, TuckerFit()
    if task.start is None:
        bases = first_bases(passes)
    else:
        core, counts = passes.project(task.start), plan.oversampled_ranks
        bases = {k: extend(task.start[k], counts[k], None, passes.generator) for k in ranks}
    test = passes.test(tucker_parameters(plan.shape, plan.core_shape(ranks)))
    if task.start is not None:
        fit = fit.or_better(core, bases, ranks, test)
        if refill := (yield fit.state(test, has_converged=False)):
            passes, fit = refill[0], fit._replace(loss=refill[1])
    losses = [] if task.start is None else [fit.loss]
    for turn in itertools.count():
        test, before = replace(test, squared_norm=passes.squared_norm), fit.loss
        rotated: Bases = {}
        renewed: Bases = {}
        expected_gain = math.inf
        for compressed, projection in passes.partial_projections(turn, bases):
            # Sketches find the subspaces, but order the directions within them poorly.
            if before == math.inf or _lacks_columns(plan, task, compressed):
                spare, found = _rough_hosvd(passes, projection, compressed)
                core, found = hooi_sweep(projection, task, found, passes.generator)
                test = test.with_misfit_beside(test.squared_norm - squared_norm(core), spare)
            else:
                found = bases | {k: passes.context.eye(bases[k].shape[1]) for k in compressed}
                core, found = _settled(passes, task, test, projection, found, before)
            lifted = {k: bases[k] @ b if k in compressed else b for k, b in found.items()}
            fit = fit.or_better(core, lifted, ranks, test)
            if fit.core is core and before < math.inf:
                spare = multiply_modes(projection, {k: adjoint(b) for k, b in found.items()})
                test = test.with_misfit_beside(fit.loss, spare)
                expected_gain = _expected_gain(test, projection, core, compressed, found)
            for mode, basis in lifted.items():
                (rotated if mode in compressed else renewed)[mode] = basis
        del projection  # The next pass makes another.
        bases, losses = rotated | renewed, [*losses, fit.loss]
        enough = min(
            tuning.SHORTFALL * test.squared_signal_error(fit.loss),
            2 * tuning.PASS_GAIN * fit.loss,
        )
        has_converged = before < math.inf and (expected_gain <= enough or test.has_settled(losses))
        in_doubt = partial(fit.has_noise_component, test, plan.shape)
        if refill := (yield fit.state(test, has_converged, has_noise_component=in_doubt)):
            passes, fit = refill[0], fit._replace(loss=refill[1])


def _settled(
    passes: Passes,
    task: TuckerTask,
    test: ConvergenceTest,
    projection: Tensor,
    bases: Bases,
    loss: float,
) -> tuple[Tensor, Bases]:
    """HOOI on one partial projection until it has settled, with bases in its coordinates."""
    plan, losses = passes.plan, [loss]
    for _ in range(plan.projection_sweeps):
        core, bases = hooi_sweep(projection, task, bases, passes.generator)
        losses.append(test.squared_norm - squared_norm(core))
        if test.has_settled(losses):
            break
    return core, bases


def _rough_hosvd(
    passes: Passes, projection: Tensor, compressed: Sequence[int]
) -> tuple[Tensor, Bases]:
    """An oversampled ST-HOSVD. Its first step is the dearest, so a sketch stands in there."""
    plan, ranks = passes.plan, dict(passes.plan.oversampled_ranks)
    whole = sorted(set(ranks) - set(compressed), key=lambda k: ranks[k] / plan.shape[k])
    if plan.gram_size or len(whole) < 2:
        return st_hosvd(projection, ranks, passes.generator, plan.gram_size)
    first, rank = whole[0], ranks.pop(whole[0])
    sketch = hashed(projection, {mode: ranks[mode] for mode in whole[1:]}, passes.seed)
    basis = leading_vectors(sketch, rank, passes.generator, mode=first, steps=2)
    rest = multiply_modes(projection, {first: adjoint(basis)})
    core, bases = st_hosvd(rest, ranks, passes.generator)
    return core, bases | {first: basis}


def _lacks_columns(plan: Plan, task: TuckerTask, compressed: Sequence[int]) -> bool:
    """Whether HOOI's unfoldings are too narrow to renew the spare vectors, as for a matrix."""
    entries = math.prod(plan.core_shape(task.ranks))
    return not task.fixed and any(
        entries // rank < plan.oversampled_ranks[mode] < plan.shape[mode]
        for mode, rank in task.ranks.items()
        if mode not in compressed
    )


def _expected_gain(
    test: ConvergenceTest, projection: Tensor, core: Tensor, compressed: Sequence[int], bases: Bases
) -> float:
    """By how much another pass should lower the loss.

    A compressed mode's factor could move only into the spare directions of its basis. What it
    gained there, for the data's energy in them, estimates what the energy outside would give.
    """
    gained = in_spare = 0.0
    for mode in compressed:
        rank = core.shape[mode]
        gained += squared_norm(multiply_modes(core, {mode: bases[mode][rank:, :rank]}))
        in_spare += slab_energy(projection, mode, rank)
    outside = max(0.0, test.squared_norm - squared_norm(projection))
    return gained * outside / in_spare if in_spare else 0.0
