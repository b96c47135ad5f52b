"""The one loop of every decomposition. A solver is a generator of states, which `run` consumes."""

import logging
import math
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..backend import is_tensor
from ..backend.cpu.false_alarms import users_error_state
from ..backend.cpu.threads import blas_at_rest
from ..multilinear.models import CPModel, TuckerModel
from ..sources import Source
from . import _tuning as tuning
from ._convergence import relative_error
from ._passes import Passes
from ._plan import Plan, rests_blas
from ._warnings import ConvergenceWarning, warn_of_fit

_logger = logging.getLogger("tensorly_hcs")


@dataclass(frozen=True)
class Options:
    """The keywords that steer the loop."""

    n_iter_max: int | None
    #: Sweeps go on while they take at least this off the relative error.
    tol: float
    #: Whether they also go on until the solver itself finds that it has converged.
    is_auto: bool
    callback: Callable[[Any, float], Any] | None
    verbose: bool | int
    seed: int
    #: The most sweeps if the caller has set no `n_iter_max`.
    default_limit: int = tuning.MAX_SWEEPS
    #: What the caller can do if that is too few.
    remedy: str = "Raise n_iter_max, or lower the rank."

    @property
    def limit(self) -> int:
        """The most sweeps."""
        return self.default_limit if self.n_iter_max is None else self.n_iter_max

    def with_default_limit(self, n_sweeps: int) -> "Options":
        """With a limit of the solver's own, unless the caller has set ``n_iter_max`` or ``tol``."""
        return replace(self, default_limit=n_sweeps) if self.is_auto else self


class History(list[float]):
    """The error after each sweep or, without any, that of the start; and how the run ended."""

    n_sweeps = 0
    has_converged = True
    #: Whether the caller's own limit or callback ended the run.
    was_cut_short = False
    #: The model that was asked for, if a bootstrap can ask for it again.
    task: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)  # Users' pickles must name no private class.


class State(NamedTuple):
    """Where a solver stands: at its start, and after each sweep."""

    #: Makes the model of the scaled source, on the host.
    model: Callable[[], Any]
    #: The squared error, the same plus any penalty, and the squared norm that both are relative to.
    error: float
    loss: float
    squared_norm: float
    #: Whether the solver expects next to nothing from another sweep.
    has_converged: bool = False
    #: False while the solver is behind its best model, so that an equal loss shows nothing.
    is_conclusive: bool = True
    #: Tells whether a part of the model explains no more than it would of pure noise.
    has_noise_component: Callable[[], bool] = bool


#: Data whose gaps were filled anew, and the loss that the solver's last model has on it.
Refill = tuple[Passes, float]
#: A solver. It ends if no sweep can improve its model. Sent a `Refill`, it goes on with that data.
Sweeps = Generator[State, Refill | None, None]


def finished(model: Any, error: float, squared_norm: float) -> Sweeps:
    """The solver of a model that no sweep can improve."""
    yield State(lambda: model, error, error, squared_norm, has_converged=True)


def unscaled(model: Any, scale: float) -> Any:
    """The model of the data itself, given that of the data times `scale`."""
    if scale == 1:
        return model
    if isinstance(model, CPModel):
        return replace(model, weights=model.weights / scale)
    if isinstance(model, TuckerModel):
        return replace(model, core=model.core / scale)
    return replace(model, cores=[*model.cores[:-1], model.cores[-1] / scale])


def run(
    sweeps: Sweeps,
    passes: Passes,
    options: Options,
    as_result: Callable[[Any], Any],
    estimate_error: Callable[[Any], float] | None = None,
) -> tuple[Any, History]:
    """Returns the result and its history. Warns if the default limit cuts the solver short.

    `estimate_error` takes a result, where the source only approximates the data.
    """
    errors: list[float] = []
    losses, history, previous = [], History(), None

    def result() -> Any:
        return as_result(unscaled(state.model(), passes.source.scale))

    for state in sweeps:
        error = relative_error(state.error, state.squared_norm) if state.squared_norm else 0.0
        errors.append(np.float64(estimate_error(result()) if estimate_error else error))
        losses.append(relative_error(state.loss, state.squared_norm))
        if isinstance(passes.progress, _ProgressBar):
            passes.progress.show_error(errors[-1], is_after_sweep=previous is not None)
        is_stopped = options.callback and _asks_to_stop(options.callback, result(), errors[-1])
        if not state.squared_norm or _is_done(previous, state, options):
            break
        if is_stopped or len(errors) > options.limit:
            history.has_converged = state.has_converged and not math.isfinite(options.tol)
            history.was_cut_short = bool(is_stopped) or options.n_iter_max is not None
            if not (history.was_cut_short or state.has_converged):
                warn_if_improving(losses, options.remedy)
            break
        previous = state
    sweeps.close()
    history[:], history.n_sweeps = errors[1:] or errors, len(errors) - 1
    return result(), history


def warn_if_improving(losses: Sequence[float], remedy: str) -> None:
    """Extrapolated sweeps gain unevenly, so the last few relative `losses` are judged together."""
    count = math.ceil(tuning.MARGIN * (len(losses) - 1))
    before, fall = losses[-1 - count], (losses[-1 - count] - losses[-1]) / count
    # On exact data, large gains go on long after the error has ceased to matter.
    if fall > tuning.PLATEAU_GAIN and (gain := fall / before) > tuning.SWEEP_GAIN:
        warn_of_fit(
            f"The fit stopped at its default of {len(losses) - 1} sweeps, while each still took "
            f"{gain:.2%} off its loss; expected less than {tuning.SWEEP_GAIN:.2%}. {remedy} "
            "To accept such a model, set n_iter_max.",
            ConvergenceWarning,
        )


def meets_tol(before: float, after: float, squared_norm: float, tol: float) -> bool:
    """TensorLy's rule: whether a step took less than `tol` off the relative error."""
    return relative_error(before, squared_norm) - relative_error(after, squared_norm) < tol


def _is_done(previous: State | None, state: State, options: Options) -> bool:
    if previous is None:
        return state.has_converged and options.is_auto and options.tol == math.inf
    is_sure = state.has_converged if options.is_auto else previous.is_conclusive
    is_met = meets_tol(previous.loss, state.loss, state.squared_norm, options.tol)
    return is_met and is_sure and state.is_conclusive


def _asks_to_stop(callback: Callable[[Any, float], Any], model: Any, error: float) -> bool:
    with users_error_state():
        answer = callback(model, error)
    # As in TensorLy, what a logging call happens to return is no such request.
    is_scalar = isinstance(answer, Real) or (is_tensor(answer) and math.prod(answer.shape) == 1)
    return is_scalar and bool(answer == 1)


def with_second_start(passes: Passes, solver: Callable[[Passes], Sweeps]) -> Sweeps:
    """`solver`, which starts again from exact Gram matrices if a part of its model is mere noise.

    Hashing folds the noise into fewer columns, where it hides more, and a start without spare
    vectors drops what is faint in its first mode. A component that was hidden leaves its place in
    the model to noise, and that can be seen. The second start costs a Gram matrix of the data for
    each sketched mode up to `GRAM_SIZE`, and two more passes.
    """
    sweeps, shape = solver(passes), passes.plan.shape
    yield next(sweeps)
    # A matrix has no false minima, so further sweeps find what a second start would.
    can_help = len(shape) > 2 and min(shape) <= tuning.GRAM_SIZE
    for state in sweeps:
        if not (can_help and state.has_noise_component()):
            yield state
            continue
        yield state._replace(has_converged=False, is_conclusive=False)
        rival = solver(passes.replanned(replace(passes.plan, gram_size=tuning.GRAM_SIZE)))
        next(rival)
        second = next(rival)
        yield min(state, second, key=lambda item: item.loss)._replace(has_converged=False)
        yield from rival if second.loss < state.loss else sweeps
        return


@contextmanager
def reading(name: str, source: Source, plan: Plan, options: Options) -> Iterator[Passes]:
    """The passes of one run, with its log entry, its hold on BLAS and its progress bar."""
    _logger.info("%s: %s", name, plan)
    layout = "{desc}: {percentage:3.0f}%|{bar}| pass {total:.0f} [{elapsed}{postfix}]"
    with (
        blas_at_rest() if rests_blas(source, plan) else nullcontext(),
        progress_bar(name, options.verbose, total=1, bar_format=layout) as bar,
    ):
        yield Passes(source, plan, options.seed, None if bar is None else _ProgressBar(bar))


def progress_bar(name: str, verbose: bool | int, **settings: Any) -> AbstractContextManager[Any]:
    """A tqdm bar with these `settings` if the call is `verbose`, and otherwise None."""
    if not verbose:
        return nullcontext()
    from tqdm.auto import tqdm

    return tqdm(desc=name, **settings)  # type: ignore[no-any-return]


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
