"""A tensor train at given ranks, or at small ones that keep the relative error within a bound.

For a bound, a generous train is grown until it is within it. Its singular values tell which ranks
should suffice. A train is then fitted at those, and its error is measured on the data.
"""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ... import backend
from ..._checks import check_fits
from ...backend import Tensor
from ...backend.cpu.false_alarms import without_false_alarms
from ...multilinear.trains import Groups, TrainModel, chain, merged_sizes
from .. import _tuning as tuning
from .._convergence import relative_error
from .._data import Data
from .._iterate import Options, State, Sweeps, reading, run, unscaled
from .._linalg import Generator, adjoint, leading_vectors
from .._passes import Passes
from .._plan import feasible_train_ranks, rank_limits, train_plan
from .._tucker.bounded import ErrorBound, measured_loss
from .sweeps import TrainFit, train_fits, train_parameters


@without_false_alarms
def fit_train(
    name: str,
    data: Data,
    groups: Groups,
    goal: Sequence[int] | ErrorBound,
    options: Options,
    result_type: Callable[[list[Tensor]], Any],
) -> Any:
    """The train with these `groups` of modes in its cores, at the ranks or the bound in `goal`."""
    if isinstance(goal, ErrorBound):
        ranks = [1, *[tuning.FIRST_RANK] * (len(groups) - 1), 1]
        data = data.prepared(dict.fromkeys(range(len(data.shape)), 1))
    else:
        ranks = feasible_train_ranks(merged_sizes(data.shape, groups), goal)
        data = data.prepared(_least_sizes(data.shape, groups, ranks))

    def as_result(model: TrainModel) -> Any:
        return result_type([backend.move(c, data.results) for c in model.mapped(data.lift).cores])

    def missed_by(fit: TrainFit, bound: ErrorBound) -> float:
        """The most that the loss on the data can be."""
        if data.estimate_error:
            result = as_result(unscaled(fit.model(), passes.source.scale))
            return data.estimate_error(result) ** 2 * passes.squared_norm
        budget = bound.budget(passes.squared_norm)
        return measured_loss(passes, fit.model(), fit.loss, bound, budget)[1]

    def sweeps(fits: Iterable[TrainFit]) -> Sweeps:
        for fit in fits:
            yield State(fit.model, fit.loss, fit.loss, passes.squared_norm, fit.has_converged)

    with reading(name, data.source, train_plan(data.source, groups, ranks), options) as passes:
        fits = (
            [_within(passes, goal, missed_by)]
            if isinstance(goal, ErrorBound)
            else train_fits(passes)
        )
        return run(sweeps(fits), passes, options, as_result)[0]


def _least_sizes(shape: tuple[int, ...], groups: Groups, ranks: list[int]) -> dict[int, int]:
    """How many indices of each mode a source must have, for a train of these ranks."""
    steps = [max(a / b, b / a) for a, b in itertools.pairwise(ranks)]
    return {
        mode: min(shape[mode], math.ceil(step / math.prod(shape[k] for k in group if k != mode)))
        for group, step in zip(groups, steps, strict=True)
        for mode in group
    }


def converged_train(passes: Passes) -> TrainFit:
    """The last fit of the plan's strategy."""
    return deque(itertools.islice(train_fits(passes), tuning.MAX_SWEEPS), maxlen=1)[0]


def _within(
    passes: Passes, bound: ErrorBound, missed_by: Callable[[TrainFit, ErrorBound], float]
) -> TrainFit:
    """Grow a generous train from the plan's ranks, and then fit the smallest within the bound."""
    generous = converged_train(passes)
    limits, generator = rank_limits(passes.source), passes.generator
    groups, budget = generous.plan.groups, bound.budget(passes.squared_norm)
    while True:
        missed = missed_by(generous, bound)
        ranks = _smallest_ranks(generous, budget - missed, generator)
        pairs = zip(ranks, generous.ranks, strict=True)
        wanted = [
            old * limits.growth if new > (1 - tuning.MARGIN) * old else old for new, old in pairs
        ]
        larger = train_plan(passes.source, groups, wanted)
        entries = train_parameters(merged_sizes(larger.shape, groups), list(larger.ranks.values()))
        if larger.ranks == generous.plan.ranks or entries > limits.dense_entries:
            break
        check_fits((entries,), 3 * passes.context.dtype.itemsize, "A train", "Raise max_error.")
        generous = converged_train(passes.replanned(larger))
    if missed > budget:
        raise ValueError(
            f"max_error is {bound.error}, but at rank {tuple(generous.ranks)} the error may still "
            f"be {relative_error(missed, passes.squared_norm) + bound.rounding:.3g}, and higher "
            "ranks cannot be fitted to this input. Raise max_error, or pass a rank."
        )
    allowance = budget - missed
    while ranks != generous.ranks:
        fit = converged_train(passes.replanned(train_plan(passes.source, groups, ranks)))
        if (excess := missed_by(fit, bound) - budget) <= 0:
            return fit
        tried = ranks
        while ranks == tried:
            allowance, excess = allowance - excess, 2 * excess
            ranks = _smallest_ranks(generous, allowance, generator)
    return generous


def _spectra(
    cores: Sequence[Tensor], ranks: Sequence[int], generator: Generator
) -> tuple[list[Tensor], float]:
    """The squared singular values that cutting a train to `ranks` keeps, and the sum of the others.

    The last core must hold the norm. The cuts then run from right to left.
    """
    spectra: list[Tensor] = []
    lost, rest = 0.0, cores[-1]
    for core, rank in zip(cores[-2::-1], ranks[-2:0:-1], strict=True):
        matrix = rest.reshape(core.shape[-1], -1)
        product = matrix @ leading_vectors(adjoint(matrix), min(matrix.shape), generator)
        energies = np.square(abs(product), dtype=float).sum(0)
        spectra, lost = [energies[:rank], *spectra], lost + energies[rank:].sum()
        rest = chain([core, product[:, :rank]])
    return spectra, lost


def _smallest_ranks(generous: TrainFit, allowance: float, generator: Generator) -> list[int]:
    """Ranks at which a train loses at most `allowance`. What loses least per entry goes first."""
    ranks, sizes, best = generous.ranks, [core.shape[1] for core in generous.cores], generous.ranks
    while True:
        spectra, lost = _spectra(generous.cores, ranks, generator)
        if lost > allowance:
            return best
        best, ranks = ranks, [1, *map(len, spectra), 1]
        # Cuts at different places lose partly the same, so each round frees more.
        while offers := [
            (energy / (ranks[k - 1] * sizes[k - 1] + sizes[k] * ranks[k + 1]), energy, k)
            for k, spectrum in enumerate(spectra, 1)
            if ranks[k] > 1 and lost + (energy := spectrum[ranks[k] - 1]) <= allowance
        ]:
            _, energy, bond = min(offers)
            ranks[bond], lost = ranks[bond] - 1, lost + energy
        if ranks == best:
            return best
