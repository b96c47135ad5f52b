r"""CP of large dense data: ALS on partial projections.

A pass compresses some modes onto bases :math:`B_k` that span their factors, with a few vectors to
spare. ALS on :math:`X \times_k B_k^H` is ALS on the data, with those factors held to that span.
The other factors move freely, and the next pass compresses their modes in turn.

A pass costs one mode product with the data, and a clear signal needs three after the sketch.
"""

import math
from collections.abc import Sequence

from ...backend import Tensor
from ...multilinear.models import CPModel
from ...sources.dense import DenseSource
from .. import _tuning as tuning
from .._common.linalg import Bases, adjoint, extend, left_vectors
from .._common.passes import Passes
from .._common.range_finder import first_bases
from .._common.solver import Solver
from .._tucker.hosvd import st_hosvd
from .als import Als, CPTask
from .core import fit_core
from .factors import balance, unit_columns
from .restart import importances
from .starts import first_factors


def start_projected(passes: Passes, task: CPTask) -> Solver:
    """Sketch, find the bases, project, search a core, iterate. The driver makes more passes."""
    if task.start is None:
        solver = ProjectedCP(passes, task, first_bases(passes))
        solver.sweep()
        return solver
    solver = ProjectedCP(passes, task, {})
    solver.factors = task.balanced(first_factors(passes, task))
    solver.loss = Als(passes.source, passes.convergence, task, solver.factors).measure()
    return solver


class ProjectedCP(Solver):
    """The best model so far, and the bases for the next pass."""

    gain = tuning.CP_PASS_GAIN

    def __init__(self, passes: Passes, task: CPTask, bases: Bases) -> None:
        super().__init__(passes)
        self._task, self._bases, self._turn = task, bases, 0
        self.factors: list[Tensor] = []
        #: The factors that the last pass has moved freely, even if the model did not take them.
        self._moved: Bases = {}
        #: The run on the last partial projection, and the modes that are compressed in that.
        self._als: Als | None = None
        self._compressed: Sequence[int] = ()
        self._is_polishing = False

    @property
    def penalty(self) -> float:
        task, source = self._task, self.passes.source
        penalty = task.penalty.scaled(source.scale, task.free_modes, source.context.dtype)
        return penalty.of(self.factors)

    def improve(self) -> None:
        """One pass, and ALS on each of its partial projections."""
        passes = self.passes
        self._renew_bases()
        for compressed, projection in passes.partial_projections(self._turn, self._bases):
            factors, loss = self._start_on(projection, compressed)
            als = Als(DenseSource(projection), passes.convergence, self._task, factors)
            # An earlier projection of this pass has moved factors out of their bases.
            als.loss = math.inf if self._moved else loss
            als.run(1 if self._is_polishing else passes.plan.projection_sweeps, tuning.SWEEP_GAIN)
            self._als, self._compressed = als, compressed
            self._keep()
        self._turn += 1

    def sweep_cheaply(self) -> bool:
        """Once passes gain little, single sweeps on the last projection gain as much."""
        before = self.loss
        self._is_polishing |= self.previous_loss - before <= 2 * tuning.POLISH_GAIN * before
        if not (self._is_polishing and self._als and self._als.n_sweeps < tuning.POLISH_SWEEPS):
            return False
        self._als.step()
        self._keep()
        self.previous_loss = before
        return True

    def _keep(self) -> None:
        """Take the model of the run on a projection, unless it is worse."""
        assert self._als is not None
        parts, compressed = enumerate(self._als.parts), self._compressed
        factors = [self._bases[k] @ part if k in compressed else part for k, part in parts]
        self._moved |= {k: factor for k, factor in enumerate(factors) if k not in compressed}
        if self.passes.convergence.is_no_worse(self._als.loss, self.loss):
            self.factors, self.loss = factors, self._als.loss

    def _start_on(
        self, projection: Tensor, compressed: Sequence[int]
    ) -> tuple[list[Tensor], float]:
        """The best model in the coordinates of `projection`, and its loss."""
        if self.factors:
            pairs = enumerate(self.factors)
            factors = [adjoint(self._bases[k]) @ f if k in compressed else f for k, f in pairs]
            return factors, self.loss
        passes, plan = self.passes, self.passes.plan
        core, bases = st_hosvd(projection, plan.oversampled_ranks, passes.generator, plan.gram_size)
        self._bases = bases | self._bases  # The new ones supply spare vectors for their modes.
        return fit_core(passes, self._task, core, bases)

    def _renew_bases(self) -> None:
        """Span each factor, and fill up with what the old basis holds beyond it."""
        self.factors = balance(self.factors) if self.factors else []
        factors, self._moved, self._als = dict(enumerate(self.factors)) | self._moved, {}, None
        generator, ranks = self.passes.generator, self.passes.plan.oversampled_ranks
        for mode, factor in factors.items():
            span = left_vectors(unit_columns(factor), self._task.rank, generator)
            self._bases[mode] = extend(span, ranks[mode], self._bases.get(mode), generator)

    def resume(self, loss: float) -> None:
        self.loss, self._als = loss, None

    def has_noise_component(self) -> bool:
        weakest = float(importances(self.factors).min())
        return self.passes.convergence.is_noise(weakest, self.passes.plan.shape, self.loss)

    def model(self) -> CPModel:
        return self._task.model(self.passes, self.factors)
