"""The CP solver for each strategy."""

from collections.abc import Callable

from .._common.convergence import cp_parameters
from .._common.passes import Passes
from .._common.solver import Finished, Solver
from .._plan import Strategy
from .als import CPTask
from .in_memory import start_in_memory
from .matrix_free import start_matrix_free
from .projected import start_projected

_STARTS: dict[Strategy, Callable[[Passes, CPTask], Solver]] = {
    Strategy.IN_MEMORY: start_in_memory,
    Strategy.PROJECTED: start_projected,
    Strategy.MATRIX_FREE: start_matrix_free,
}


def start_cp(passes: Passes, task: CPTask) -> Solver:
    """The solver of the plan's strategy, at its first model."""
    passes.expect_noise(cp_parameters(passes.plan.shape, task.rank))
    solver = _STARTS[passes.plan.strategy](passes, task)
    if passes.squared_norm > 0:
        return solver
    return Finished(passes, task.zero_model(passes, solver.model().factors), 0.0)
