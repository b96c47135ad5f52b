"""The one loop of every decomposition: plan, start, sweep until converged, deliver."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from ..backend import is_tensor
from ..backend.cpu.false_alarms import users_error_state, without_false_alarms
from ..backend.cpu.threads import blas_at_rest
from ..multilinear.models import Model
from ..sources import Source
from . import _tuning as tuning
from ._arguments import Options
from ._common.convergence import relative_error
from ._common.passes import Passes
from ._common.solver import Solver, Start
from ._inputs.problem import ObservedProblem, Problem
from ._plan import CellNeeds, Plan, make_plan, observed_plan, rests_blas

_logger = logging.getLogger("tensorly_hcs")


@dataclass(frozen=True)
class Method:
    """What a public function tells the driver."""

    name: str
    #: The rank of each decomposed mode.
    ranks: Mapping[int, int]
    #: Makes the solver, at its first model.
    start: Start
    #: Turns the solver's model into the user's result.
    result: Callable[[Any], Any]
    plan: Callable[[Source, Mapping[int, int]], Plan] = make_plan
    #: The model that the user gave as ``init``, and its modes that must stay as they are.
    given: Model | None = None
    fixed: Sequence[int] = ()
    #: Whether `start` may be called again, for a rival to the first solver.
    may_restart: bool = True
    #: What takes the place of `start` on the observed cells alone, if the model has such a solver.
    on_cells: tuple[Start, CellNeeds] | None = None


@without_false_alarms
def decompose(problem: Problem, method: Method, options: Options) -> tuple[Any, list[float]]:
    """Returns the result, and the error after each sweep or, without any, that of the start."""
    problem = problem.for_model(method.on_cells and method.on_cells[1])
    if method.on_cells and isinstance(problem, ObservedProblem):
        method = replace(method, start=method.on_cells[0], plan=observed_plan)
    source = problem.prepare(method.ranks, method.fixed, method.given)
    plan = method.plan(source, method.ranks)
    while True:
        with reading(method.name, source, plan, options) as passes:
            solver = problem.begin(passes, method.start, method.may_restart)
            if (larger := solver.larger_plan()) is None:
                return _iterate(solver, problem, method, options)
        plan = larger
        del solver  # Its core may be large.


def _iterate(
    solver: Solver, problem: Problem, method: Method, options: Options
) -> tuple[Any, list[float]]:
    limit = options.n_iter_max
    if limit is None:
        limit = solver.default_sweeps if options.is_auto else tuning.MAX_SWEEPS
    errors: list[float] = []
    progress = solver.passes.progress

    def result() -> Any:
        return method.result(solver.model())

    def report() -> bool:
        """Record the error, and return whether the callback asks to stop."""
        error = relative_error(solver.loss - solver.penalty, solver.squared_norm)
        errors.append(np.float64(problem.error(error, result)))
        if isinstance(progress, _ProgressBar):
            progress.show_error(errors[-1], is_after_sweep=len(errors) > 1)
        return options.callback is not None and _asks_to_stop(
            options.callback, result(), errors[-1]
        )

    stop = report() or solver.squared_norm == 0 or solver.is_done
    while not stop and len(errors) <= limit:
        stop = _sweep(solver, options)
        if len(errors) < limit and (stop or solver.has_converged()) and solver.escape():
            stop = False
        stop = report() or stop
    return result(), errors[1:] or errors


def _sweep(solver: Solver, options: Options) -> bool:
    """One sweep. Returns whether it meets ``tol``."""
    before, had_overshot = relative_error(solver.loss, solver.squared_norm), solver.has_overshot
    # Our own test alone ends a run before cheap sweeps would pay.
    is_cheap = options.tol < math.inf and solver.sweep_cheaply()
    if is_cheap and before - relative_error(solver.loss, solver.squared_norm) >= options.tol:
        return False  # Only a sweep with a pass can show convergence.
    solver.sweep()
    is_met = before - relative_error(solver.loss, solver.squared_norm) < options.tol
    if options.is_auto:
        return is_met and solver.has_converged()
    return is_met and not (solver.has_overshot or had_overshot)


def _asks_to_stop(callback: Callable[[Any, float], Any], model: Any, error: float) -> bool:
    with users_error_state():
        answer = callback(model, error)
    # As in TensorLy, what a logging call happens to return is no such request.
    is_scalar = isinstance(answer, Real) or (is_tensor(answer) and math.prod(answer.shape) == 1)
    return is_scalar and bool(answer == 1)


@contextmanager
def reading(name: str, source: Source, plan: Plan, options: Options) -> Iterator[Passes]:
    """The passes of one run, with its log entry, its hold on BLAS and its progress bar."""
    _logger.info("%s: %s", name, plan)
    with ExitStack() as stack:
        if rests_blas(source, plan):
            stack.enter_context(blas_at_rest())
        progress = None
        if options.verbose:
            from tqdm.auto import tqdm

            layout = "{desc}: {percentage:3.0f}%|{bar}| pass {total:.0f} [{elapsed}{postfix}]"
            progress = _ProgressBar(
                stack.enter_context(tqdm(desc=name, total=1, bar_format=layout))
            )
        yield Passes(source, plan, options.seed, progress)


class _ProgressBar:
    """Counts passes, whose number is not known beforehand."""

    def __init__(self, bar: Any) -> None:
        self._bar, self._at_last_error = bar, 0.0

    def __call__(self, fraction: float) -> None:
        done = round(self._bar.n + fraction, 9)
        self._bar.total = max(1, math.ceil(done - 1e-4))
        self._bar.update(min(done, self._bar.total) - self._bar.n)

    def show_error(self, error: float, is_after_sweep: bool) -> None:
        if is_after_sweep and self._bar.n == self._at_last_error:
            self(1)  # A sweep that reported no pass of its own counts as one.
        self._at_last_error = self._bar.n
        self._bar.set_postfix_str(f"error {error:.4g}")
