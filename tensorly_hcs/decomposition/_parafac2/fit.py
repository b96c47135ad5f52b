"""PARAFAC2: compress the slices, race several starts on the small squares, and finish on the data.

The basis of the shared mode limits C. So each further round takes one pass for the best C on the
data, adds its directions to the basis, and takes another to compress the slices anew.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ...backend import Tensor
from ...multilinear.parafac2 import Parafac2Model
from ...sources.slices import Slices, check_gaps
from .. import _tuning as tuning
from .._convergence import relative_error
from .._cp.blocks import SharedEquations
from .._cp.factors import column_norms, gram, unit_columns
from .._cp.task import CPTask
from .._descent import Run
from .._iterate import History, Options, meets_tol, warn_if_improving
from .compression import (
    Compressed,
    completion,
    compress,
    first_basis,
    observed_error,
    scaled_compression,
    shared_product,
)
from .descent import DirectFit
from .search import Course, search


def fit_parafac2(
    slices: Slices,
    task: CPTask,
    given: Parafac2Model | None,
    options: Options,
    show: Callable[[float], object],
) -> tuple[Parafac2Model, History]:
    """The model of the slices at their new `scale`, and the winner's errors."""
    size = task.rank + tuning.PADDING

    def first_compression() -> Compressed:
        is_narrow = slices.width <= size
        basis = np.eye(slices.width) if is_narrow else first_basis(slices, size, options.seed)
        return compress(slices, _spanning(given.factors[2], basis) if given else basis, None)

    compressed, filler = scaled_compression(slices, first_compression), None
    if given:
        factors = task.allowed([factor * slices.scale ** (1 / 3) for factor in given.factors])
        filler = given._replace(factors=factors) if given.projections else None
    if slices.has_gaps:
        check_gaps(slices)
        filler = filler or completion(slices, task.rank, options.seed)
        compressed = compress(slices, _spanning(filler.factors[2], compressed.basis), filler)
    descent = DirectFit(compressed, task)
    if given:
        winner = Course(descent.measured(descent.lowered(factors)), options, show)
    else:
        winner = search(descent, options, show)
    return _refined(slices, descent, winner, filler)


def _spanning(*blocks: Tensor) -> Tensor:
    """An orthonormal basis of these columns; the identity, if they span the whole mode."""
    columns = np.hstack(blocks)
    return np.eye(len(columns)) if len(columns) <= columns.shape[1] else np.linalg.qr(columns)[0]


def _refined(
    slices: Slices, descent: DirectFit, course: Course, filler: Parafac2Model | None
) -> tuple[Parafac2Model, History]:
    """Go on with a course in rounds, each with a better basis, and with any gaps filled anew."""
    compressed, task, options = descent.compressed, descent.task, course.options
    sketched, error = compressed.basis, math.inf
    norm = observed_error(slices, None) if slices.has_gaps else compressed.squared_norm
    is_confined = 2 in task.blocks and slices.width > sketched.shape[1] and options.limit > 0
    while True:
        course.advance(descent, tuning.STAGE_SWEEPS if slices.has_gaps else math.inf)
        model, last_round = compressed.model(descent.lifted(course.run.parts)), error
        if is_confined:
            product = shared_product(slices, model, filler)
            model, before, error = _with_best_shared_factor(
                model, product, task, compressed.squared_norm
            )
        else:
            before = error = descent.measured(course.run.parts).error
        if slices.has_gaps:
            before, error = last_round, observed_error(slices, model)
        course.errors[-1:] = [relative_error(error, norm)]
        if options.is_auto:
            is_settled = descent.test.has_stalled(before, error)
        else:
            is_settled = meets_tol(before, error, norm, options.tol)
        if is_settled or len(course.errors) >= options.limit:
            break
        basis = _spanning(model.factors[2], product, sketched) if is_confined else compressed.basis
        compressed, filler = compress(slices, basis, model), model
        descent = DirectFit(compressed, task)
        course.run, course.has_converged = descent.measured(descent.lowered(model.factors)), False
    history = History(map(np.float64, course.errors))
    history.n_sweeps = min(len(history), options.limit)
    history.has_converged = is_settled and (course.has_converged or slices.has_gaps)
    if options.n_iter_max is None and not history.has_converged:
        warn_if_improving([1.0, *history], options.remedy)
    return model, history


def _with_best_shared_factor(
    model: Parafac2Model, product: Tensor, task: CPTask, squared_norm: float
) -> tuple[Parafac2Model, float, float]:
    """The model with C updated on the data, and the squared errors before and after."""
    scores, mixing, shared = model.factors
    overlap = gram(scores) * gram(mixing)
    better = task.blocks[2].update(shared, SharedEquations(overlap, product))
    before, after = (squared_norm + np.vdot(c, c @ overlap - 2 * product) for c in (shared, better))
    return model._replace(factors=[scores, mixing, better]), float(before), float(after)


def scores_of(slices: Slices, task: CPTask, factors: Sequence[Tensor], options: Options) -> Tensor:
    """The rows of A for new slices. Each takes the best of the signs that fitted rows have."""
    known, mixing, shared = factors
    # Each score takes over its component's size, and B and C have unit columns.
    sizes = column_norms(mixing) * column_norms(shared)
    fixed = [unit_columns(mixing), unit_columns(shared)]
    compressed = scaled_compression(slices, partial(compress, slices, _spanning(shared), None))
    if slices.has_gaps:
        check_gaps(slices)
    typical = (abs(known) * sizes).mean(0)
    patterns, counts = np.unique(np.where(known < 0, -1, 1), axis=0, return_counts=True)
    found, explained = [], []
    for signs in patterns[np.argsort(-counts)[: tuning.SLICE_STARTS]]:
        start = np.tile(signs * typical / (typical.max() or 1), (len(slices.lengths), 1))
        descent = DirectFit(compressed, task)
        course = Course(Run(descent.lowered(task.allowed([start, *fixed]))), options, float)
        scores = _refined(slices, descent, course, None)[0].factors[0]
        found.append(scores)
        # At its least error, a slice has lost as much of its squared norm as its model has.
        explained.append((scores @ (gram(fixed[0]) * gram(fixed[1])) * scores).sum(1))
    # A later pattern must be clearly better, since the signs of a whole row are arbitrary.
    best = (explained >= np.max(explained, 0) * (1 - tuning.PLATEAU_GAIN)).argmax(0)
    return np.array(found)[best, range(len(best))] / slices.scale / (sizes + (sizes == 0))
