"""Tucker of a tensor that is used whole: ST-HOSVD, then HOOI."""

from ...backend import Tensor
from .. import _tuning as tuning
from .._common.convergence import tucker_parameters
from .._common.passes import Passes
from .hooi import TuckerSolver, TuckerTask, hooi_sweep
from .hosvd import leading_corner, st_hosvd


def start_in_memory(passes: Passes, task: TuckerTask) -> TuckerSolver:
    """The solver at the task's start, or else at the ST-HOSVD."""
    plan, data = passes.plan, passes.load()
    passes.expect_noise(tucker_parameters(plan.shape, plan.core_shape(task.ranks)))
    solver = InMemoryTucker(passes, task, data)
    if task.start is not None:
        solver.keep(passes.project(task.start), task.start)
        return solver
    core, bases = st_hosvd(data, plan.oversampled_ranks, passes.generator)
    solver.keep(leading_corner(core, task.ranks), bases)
    passes.note_misfit(solver.loss, core)
    if len(plan.shape) == 2 and max(plan.shape) <= tuning.EXACT_SIZE:
        solver.default_sweeps = 0  # The exact singular vectors of a matrix are its best factors.
    return solver


class InMemoryTucker(TuckerSolver):
    """HOOI on the data."""

    has_exact_start = True

    def __init__(self, passes: Passes, task: TuckerTask, data: Tensor) -> None:
        super().__init__(passes, task)
        self._data = data

    def improve(self) -> None:
        self.keep(*hooi_sweep(self._data, self.task, self.factors, self.passes.generator))

    def has_converged(self) -> bool:
        # Where sweeps cost next to nothing, one that stalls outright is the surer sign.
        test, is_large = self.passes.convergence, self.passes.plan.n_stored > tuning.CHEAP_ENTRIES
        has_stalled = test.has_stalled(self.previous_loss, self.loss, self.gain)
        return has_stalled or (is_large and super().has_converged())

    def resume(self, loss: float) -> None:
        self.loss, self._data = loss, self.passes.load()
