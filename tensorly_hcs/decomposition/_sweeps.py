"""The refinement loop: stopping rules, callback and progress bar."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from numbers import Real
from typing import Any

from .._checks import check_count
from ..backend import HOST, is_tensor
from ..backend.cpu import products, threads
from ..backend.cpu.false_alarms import users_error_state
from ..multilinear.models import Model
from ..sources import Source
from ._fit import Fit
from ._plan import Plan
from ._problem import Problem
from ._reader import Reader
from ._yardstick import relative_error

_DEFAULT_SWEEPS = 100
# BLAS starts no threads for a tensor this small, and holding them would be a tenth of the time.
_UNTHREADED = 1 << 10


@dataclass
class Sweeps:
    """The options that steer the loop, checked."""

    n_iter_max: int | None
    tol: float | str | None
    callback: Callable[[Any, float], Any] | None
    verbose: bool | int

    def __post_init__(self) -> None:
        if self.n_iter_max is not None:
            self.n_iter_max = check_count(self.n_iter_max, "n_iter_max", minimum=0)
        tol = self.tol
        if not (tol is None or tol == "auto" or (isinstance(tol, Real) and float(tol) >= 0)):
            raise ValueError(f"tol is {tol!r}. Pass a number that is not negative, 'auto' or None.")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback is {self.callback!r}. Pass a function of (model, error).")
        self._bar: Any = None

    @contextmanager
    def reading(self, title: str, source: Source, plan: Plan, seed: int) -> Iterator[Reader]:
        """The reader for one run, with a progress bar if that was asked for."""
        with ExitStack() as stack:
            context, width = source.context, max(plan.widths.values())
            size = math.prod(plan.shape)
            if (
                context.backend is HOST
                and size > _UNTHREADED
                and (source.is_sparse or products.outdoes_threaded_blas(context.dtype, width, size))
            ):
                stack.enter_context(threads.blas_at_rest())
            if self.verbose:
                from tqdm.auto import tqdm

                layout = "{desc}: {percentage:3.0f}%|{bar}| pass {total:.0f} [{elapsed}{postfix}]"
                self._bar = stack.enter_context(tqdm(desc=title, total=1, bar_format=layout))
            yield Reader(source, plan, seed, self._advance if self.verbose else None)

    def _advance(self, fraction: float) -> None:
        done = round(self._bar.n + fraction, 9)
        self._bar.total = max(1, math.ceil(done - 1e-4))
        self._bar.update(min(done, self._bar.total) - self._bar.n)

    def tell(self, model: Any, error: float) -> bool:
        """Call the callback, and return whether it asks to stop."""
        assert self.callback is not None
        with users_error_state():
            answer = self.callback(model, error)
        # As in TensorLy, what a logging call happens to return is no such request.
        is_scalar = isinstance(answer, Real) or (is_tensor(answer) and math.prod(answer.shape) == 1)
        return is_scalar and bool(answer == 1)

    def run(
        self, fit: Fit, problem: Problem, finish: Callable[[Model], Any], slow_sweeps: int | None
    ) -> tuple[Any, list[float]]:
        """Refine `fit`. Returns the result, and the error after each sweep or else the start's.

        `finish` turns a model into the user's result. `slow_sweeps` is the default limit for
        data that is not in memory, where the start allows one.
        """
        source, plan = fit.reader.source, fit.reader.plan
        history: list[float] = []
        limit = self.n_iter_max
        if limit is None and self.tol == "auto" and fit.is_final:
            limit = 0
        elif limit is None:
            is_cheap = (
                source.is_resident or source.is_sparse or (plan.is_direct and not plan.is_unloaded)
            )
            limit = (
                _DEFAULT_SWEEPS
                if is_cheap or problem.has_gaps or self.tol != "auto"
                else slow_sweeps or _DEFAULT_SWEEPS
            )
        reported: list[float] = []

        def result() -> Any:
            return finish(fit.model())

        def report() -> bool:
            """Record the error, and return whether the callback asks to stop."""
            history.append(relative_error(fit.loss, fit.squared_norm))
            reported.append(problem.error(history[-1], result))
            if self._bar is not None:
                self._bar.set_postfix_str(f"error {reported[-1]:.4g}")
            return self.callback is not None and self.tell(result(), reported[-1])

        stop = report() or fit.squared_norm == 0
        while not stop and len(history) <= limit:
            had_overshot = fit.has_overshot
            fit.sweep()
            if self._bar is not None and plan.is_direct:
                self._advance(1)
            if isinstance(self.tol, str):
                stop = fit.is_settled
            elif self.tol and not (fit.has_overshot or had_overshot):
                stop = history[-1] - relative_error(fit.loss, fit.squared_norm) < self.tol
            if len(history) < limit and (stop or fit.is_settled) and fit.escape():
                stop = False
            stop = report() or stop
        return result(), reported[1:] or reported
