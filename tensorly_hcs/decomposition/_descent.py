r"""Block coordinate descent with extrapolation, and the race between starts.

A sweep starts from :math:`x_k + \beta (x_k - x_{k-1})`. If that lowers the loss, :math:`\beta`
grows; if not, it shrinks, and the sweep is repeated from :math:`x_k`. See Ang and Gillis (2019),
"Accelerating nonnegative matrix factorization algorithms using extrapolation".
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from ..backend import Tensor
from ..backend.cpu.threads import run_each
from . import _tuning as tuning
from ._convergence import ConvergenceTest
from ._iterate import State, Sweeps
from ._passes import Passes


class Run(NamedTuple):
    """The parts of a model, such as its factors, and the way on which they came."""

    parts: Sequence[Tensor]
    #: The squared error, and what the descent minimises: as a rule, that plus any penalty.
    error: float = math.inf
    loss: float = math.inf
    #: The parts before the last step, if there was one.
    previous: Sequence[Tensor] = ()
    momentum: float = tuning.MOMENTUM.first
    n_sweeps: int = 0
    #: How many steps in a row have gained next to nothing.
    stalls: int = 0


class Descent(ABC):
    """A loss, and the sweep that lowers it. It holds no model, so that many runs can share it."""

    #: Whether runs gain from threads of their own, since the interpreter has little part in them.
    runs_side_by_side = False

    def __init__(self, test: ConvergenceTest, extrapolates: bool) -> None:
        self.test, self.extrapolates = test, extrapolates

    @abstractmethod
    def measured(self, parts: Sequence[Tensor]) -> Run:
        """A run that stands at these parts."""

    @abstractmethod
    def sweep(self, parts: list[Tensor], error: float) -> Run:
        """Update every free part once. `error` is the squared error of the last model."""

    def has_gained(self, before: Run, after: Run, gain: float) -> bool:
        """Whether going from one model to the next took more than `gain` off the error."""
        return self.test.has_gained(before.loss, after.loss, gain)

    def step(self, run: Run, gain: float) -> Run:
        """One sweep from an extrapolated point; if that does not pay, one from the model."""
        momentum, n_sweeps, found = run.momentum, run.n_sweeps, None
        is_due = self.extrapolates and run.previous and n_sweeps >= tuning.PLAIN_SWEEPS
        if is_due and run.error > self.test.resolution:
            pairs = zip(run.parts, run.previous, strict=True)
            found = self.sweep([new + momentum * (new - old) for new, old in pairs], run.error)
            if found.loss < run.loss:
                momentum = min(1.0, momentum * tuning.MOMENTUM.growth)
            else:
                momentum, n_sweeps, found = momentum / tuning.MOMENTUM.shrinkage, n_sweeps + 1, None
        found = found or self.sweep(list(run.parts), run.error)
        is_going = self.has_gained(run, found, gain) and found.error > self.test.resolution
        stalls = 0 if is_going else run.stalls + 1
        return Run(found.parts, found.error, found.loss, run.parts, momentum, n_sweeps + 1, stalls)

    def advance(
        self,
        run: Run,
        n_sweeps: float,
        gain: float = tuning.SWEEP_GAIN,
        patience: int = tuning.PATIENCE,
    ) -> Run:
        """At most so many further sweeps, until `patience` in a row take less than `gain` off."""
        last, run = run.n_sweeps + max(1, n_sweeps), run._replace(stalls=0)
        while run.n_sweeps < last and run.stalls < patience:
            run = self.step(run, gain)
        return run

    def advance_each(self, runs: Sequence[Run], n_sweeps: float, gain: float) -> list[Run]:
        """`advance` for several runs."""
        advance = partial(self.advance, n_sweeps=n_sweeps, gain=gain)
        return run_each(advance, runs) if self.runs_side_by_side else list(map(advance, runs))

    def best_of(self, runs: Sequence[Run]) -> Run:
        """The first run that no other beats by more than a hair, so that rounding does not pick."""
        least = min(runs, key=lambda run: run.loss)
        return next(run for run in runs if not self.has_gained(run, least, tuning.FINAL_GAIN))

    def race(self, starts: Sequence[Run], n_sweeps: float, gain: float = tuning.SWEEP_GAIN) -> Run:
        """The run that leads once all have advanced."""
        return self.best_of(self.advance_each(starts, n_sweeps, gain))


def descent_sweeps(
    descent: Descent,
    run: Run,
    as_model: Callable[[Sequence[Tensor]], Any],
    descent_for: Callable[[Passes], Descent],
    gain: float,
    escape: Callable[[Descent, Run, Run], Run] = lambda descent, before, after: after,
    patience: int = 1,
) -> Sweeps:
    """The solver that takes one step of `descent` for each sweep.

    `descent_for` makes it anew for refilled data. `escape` may replace the run after a step.
    The solver has converged after `patience` slow steps in a row.
    """
    stalls = 0
    while True:
        model, norm = partial(as_model, run.parts), descent.test.squared_norm
        if refill := (yield State(model, run.error, run.loss, norm, stalls >= patience)):
            descent, run = descent_for(refill[0]), run._replace(loss=refill[1], error=refill[1])
        run = escape(descent, run, descent.advance(run, 1, gain))
        stalls = run.stalls and stalls + 1
