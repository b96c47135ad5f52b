"""CP of a tensor that is used whole: compress it, search the core, and polish on the tensor."""

from ...sources.dense import DenseSource
from .. import _tuning as tuning
from .._common.descent import DescentSolver
from .._common.passes import Passes
from .._common.solver import Solver
from .._tucker.hosvd import st_hosvd
from .als import Als, CPTask
from .core import fit_core
from .starts import first_factors


def start_in_memory(passes: Passes, task: CPTask) -> Solver:
    """The solver at the task's start, or else at the best model of a core."""
    if task.start is None:
        data = passes.load()
        core, bases = st_hosvd(data, passes.plan.oversampled_ranks, passes.generator)
        factors, loss = fit_core(passes, task, core, bases)
        als = Als(DenseSource(data), passes.convergence, task, factors)
        als.loss = loss
    else:
        factors = first_factors(passes, task)
        als = Als(passes.for_sweeps(), passes.convergence, task, factors)
        als.measure()
    solver = DescentSolver(passes, als, task.model, lambda: DenseSource(passes.load()))
    if task.is_start_random:
        solver.gain = tuning.PLATEAU_GAIN
    return solver
