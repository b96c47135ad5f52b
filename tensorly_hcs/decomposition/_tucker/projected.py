r"""Tucker of large dense data: HOOI on partial projections.

A pass compresses some modes onto bases :math:`B_k` with a few vectors to spare. HOOI on
:math:`X \times_k B_k^H` is HOOI on the data, with those factors held to the span of their bases.
It renews the bases of the other modes, and the next pass compresses those in turn.

A pass costs one mode product with the data, and a clear signal needs two after the sketch.
"""

import math
from collections.abc import Sequence

from ...backend import Tensor
from ...multilinear.products import multiply_modes, unfolding
from .. import _tuning as tuning
from .._common.convergence import tucker_parameters
from .._common.linalg import Bases, adjoint, extend, leading_vectors, slab_energy, squared_norm
from .._common.passes import Passes
from .._common.range_finder import first_bases, hashed
from .hooi import TuckerSolver, TuckerTask, hooi_sweep
from .hosvd import st_hosvd


def start_projected(passes: Passes, task: TuckerTask) -> TuckerSolver:
    """Sketch, find the bases, project, iterate. The driver then repeats the last two."""
    plan = passes.plan
    passes.expect_noise(tucker_parameters(plan.shape, plan.core_shape(task.ranks)))
    if task.start is None:
        solver = ProjectedTucker(passes, task, first_bases(passes))
        solver.sweep()
        return solver
    ranks, generator = plan.oversampled_ranks, passes.generator
    bases = {mode: extend(task.start[mode], ranks[mode], None, generator) for mode in task.ranks}
    solver = ProjectedTucker(passes, task, bases)
    solver.keep(passes.project(task.start), bases)
    return solver


class ProjectedTucker(TuckerSolver):
    """The best model so far, and the bases for the next pass."""

    def __init__(self, passes: Passes, task: TuckerTask, bases: Bases) -> None:
        super().__init__(passes, task)
        self._bases, self._turn = bases, 0
        #: By how much another pass is expected to lower the loss.
        self._expected_gain = math.inf

    def improve(self) -> None:
        """One pass, and HOOI on each of its partial projections."""
        rotated: Bases = {}
        renewed: Bases = {}
        self._expected_gain = math.inf
        for compressed, projection in self.passes.partial_projections(self._turn, self._bases):
            core, found = self._iterate(projection, compressed)
            bases = {k: self._bases[k] @ b if k in compressed else b for k, b in found.items()}
            if self.keep(core, bases) and self.previous_loss < math.inf:
                self._estimate_remaining_gain(projection, compressed, found)
            for mode, basis in bases.items():
                (rotated if mode in compressed else renewed)[mode] = basis
        self._bases, self._turn = rotated | renewed, self._turn + 1

    def _iterate(self, projection: Tensor, compressed: Sequence[int]) -> tuple[Tensor, Bases]:
        """HOOI on one partial projection until it stalls, with bases in its coordinates."""
        passes, plan, loss = self.passes, self.passes.plan, self.previous_loss
        # On a large projection a second sweep costs as much as a new pass, and gains less.
        is_large = math.prod(projection.shape) > tuning.PROJECTED_SHARE * math.prod(plan.shape)
        # Sketches find the subspaces, but order the directions within them poorly.
        if loss == math.inf or self._lacks_columns(compressed):
            spare, bases = self._rough_hosvd(projection, compressed)
            core, bases = hooi_sweep(projection, self.task, bases, passes.generator)
            passes.note_misfit(passes.squared_norm - squared_norm(core), spare)
            return core, bases  # The sketched bases limit this fit, so more sweeps would be lost.
        identities = {k: passes.context.eye(plan.oversampled_ranks[k]) for k in compressed}
        bases, losses = self._bases | identities, [loss]
        for _ in range(1 if is_large else plan.projection_sweeps):
            core, bases = hooi_sweep(projection, self.task, bases, passes.generator, is_large)
            losses.append(passes.squared_norm - squared_norm(core))
            if passes.convergence.has_settled(losses, tuning.HOOI_REMAINDER):
                break
        return core, bases

    def _rough_hosvd(self, projection: Tensor, compressed: Sequence[int]) -> tuple[Tensor, Bases]:
        """An oversampled ST-HOSVD. Its first step is the dearest, so a sketch stands in there."""
        passes, plan = self.passes, self.passes.plan
        ranks = dict(plan.oversampled_ranks)
        whole = sorted(set(ranks) - set(compressed), key=lambda k: ranks[k] / plan.shape[k])
        if plan.gram_size or len(whole) < 2:
            return st_hosvd(projection, ranks, passes.generator, plan.gram_size)
        first, rank = whole[0], ranks.pop(whole[0])
        sketch = hashed(projection, {mode: ranks[mode] for mode in whole[1:]}, passes.seed)
        basis = leading_vectors(unfolding(sketch, first), rank, passes.generator)
        rest = multiply_modes(projection, {first: adjoint(basis)})
        core, bases = st_hosvd(rest, ranks, passes.generator)
        return core, bases | {first: basis}

    def _lacks_columns(self, compressed: Sequence[int]) -> bool:
        """Whether HOOI's unfoldings are too narrow to renew the spare vectors, as for a matrix."""
        plan, ranks = self.passes.plan, self.task.ranks
        entries = math.prod(plan.core_shape(ranks))
        return not self.task.fixed and any(
            entries // rank < plan.oversampled_ranks[mode] < plan.shape[mode]
            for mode, rank in ranks.items()
            if mode not in compressed
        )

    def _estimate_remaining_gain(
        self, projection: Tensor, compressed: Sequence[int], bases: Bases
    ) -> None:
        """Estimate what the rank leaves out, and what another pass would gain."""
        oversampled_core = multiply_modes(projection, {k: adjoint(b) for k, b in bases.items()})
        self.passes.note_misfit(self.loss, oversampled_core)
        # A compressed mode's factor could move only into the spare directions of its basis. What it
        # gained there, for the data's energy in them, estimates what the energy outside would give.
        ranks, gained, in_spare = self.task.ranks, 0.0, 0.0
        for mode in compressed:
            moved = bases[mode][ranks[mode] :, : ranks[mode]]
            gained += squared_norm(multiply_modes(self.core, {mode: moved}))
            in_spare += slab_energy(projection, mode, ranks[mode])
        outside = max(0.0, self.passes.squared_norm - squared_norm(projection))
        self._expected_gain = gained * outside / in_spare if in_spare else 0.0

    def has_converged(self) -> bool:
        test = self.passes.convergence
        enough = min(
            tuning.TUCKER_SHORTFALL * test.squared_signal_error(self.loss),
            2 * tuning.TUCKER_PASS_GAIN * self.loss,
        )
        return self._expected_gain <= enough or super().has_converged()

    def has_noise_component(self) -> bool:
        shape, entries = self.passes.plan.shape, math.prod(self.core.shape)
        return any(
            self.passes.convergence.is_noise(
                slab_energy(self.core, mode, rank - 1), [*shape, entries // rank], self.loss
            )
            for mode, rank in self.task.ranks.items()
            if rank < shape[mode] and rank <= entries // rank
        )
