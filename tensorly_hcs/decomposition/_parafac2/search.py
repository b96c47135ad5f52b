"""The race between the starts of PARAFAC2, on the small squares."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from .. import _tuning as tuning
from .._convergence import relative_error
from .._cp.blocks import Block
from .._cp.starts import conformed
from .._descent import Run
from .._iterate import Options, meets_tol
from .descent import DirectFit


@dataclass
class Course:
    """One start's run, and its relative error after each iteration."""

    run: Run
    options: Options
    #: Is told each error.
    show: Callable[[float], object]
    errors: list[float] = field(default_factory=list)
    has_converged: bool = False

    def advance(self, descent: DirectFit, count: float) -> None:
        """At most `count` further iterations, within the caller's limit and `tol`."""
        options, norm = self.options, descent.test.squared_norm
        last = min(len(self.errors) + count, options.limit)
        while len(self.errors) < last and not self.has_converged:
            before, self.run = self.run, descent.step(self.run, tuning.SLICE_GAIN)
            self.errors.append(relative_error(self.run.error, norm))
            self.show(self.errors[-1])
            is_sure = not options.is_auto or self.run.stalls >= tuning.PROBE_SWEEPS
            self.has_converged = is_sure and meets_tol(
                before.loss, self.run.loss, norm, options.tol
            )


def _starts(descent: DirectFit, seed: int) -> list[Run]:
    """Equal scores and unmixed profiles, with singular vectors or random ones as C.

    Scores of mixed signs would be local minima, since a score cannot pass through zero.
    """
    task, grams = descent.task, descent.grams
    generator, rank = np.random.default_rng([seed, 1]), task.rank
    values, vectors = np.linalg.eigh(grams.mean(0))
    leading = descent.basis @ (vectors * np.sqrt(abs(values)))[:, : -rank - 1 : -1]
    leading *= np.where(leading.sum(0) < 0, -1, 1)
    turns = [] if task.is_start_random and task.n_init == 1 else [np.eye(rank)]
    while len(turns) < (task.n_init or tuning.SLICE_STARTS):
        turns.append(np.linalg.qr(generator.standard_normal((rank, rank)))[0])
    starts = ([np.ones((len(grams), rank)), np.eye(rank), leading @ turn] for turn in turns)
    return [Run(descent.lowered(task.allowed(factors))) for factors in starts]


def _race(descent: DirectFit, courses: list[Course]) -> Course:
    """After each heat, the better half goes on."""
    heat = tuning.STAGE_SWEEPS
    while len(courses) > 1:
        for course in courses:
            course.advance(descent, heat)
        courses.sort(key=lambda course: course.run.loss)
        courses, heat = courses[: -(-len(courses) // 2)], 2 * heat
    return courses[0]


def search(descent: DirectFit, options: Options, show: Callable[[float], object]) -> Course:
    """The winner of a race. Of many slices a sample is enough, since all share B and C."""
    compressed = descent.compressed
    count, size = len(compressed.grams), tuning.RACED_SLICES * descent.task.rank
    if count <= 2 * size:
        starts = _starts(descent, options.seed)
        if descent.task.blocks[2].is_non_negative and len(starts) > 1:
            starts[len(starts) // 4 or 1 :] = [_from_signed_model(descent, options, show)]
        return _race(descent, [Course(run, options, show) for run in starts])
    chosen = np.random.default_rng([options.seed, 2]).choice(count, size, replace=False)
    sample = compressed._replace(
        grams=compressed.grams[chosen], squared_norms=compressed.squared_norms[chosen]
    )
    on_sample = DirectFit(sample, descent.task)
    course = search(on_sample, options, show)
    course.advance(on_sample, tuning.MAX_SWEEPS)
    scores, *others = course.run.parts
    # Each slice may have flipped all its signs, so they are those of the one that is surest.
    typical = np.copysign(abs(scores).mean(0), scores[abs(scores).min(1).argmax()])
    return Course(Run([np.tile(typical, (count, 1)), *others]), options, show)


def _from_signed_model(
    descent: DirectFit, options: Options, show: Callable[[float], object]
) -> Run:
    """A start from the best model whose C is free. That search is cheaper, and seldom stuck."""
    task = descent.task
    free = DirectFit(descent.compressed, replace(task, blocks={**task.blocks, 2: Block()}))
    factors = free.lifted(search(free, options, show).run.parts)
    return Run(descent.lowered(conformed(task, factors)))
