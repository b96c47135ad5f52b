"""A tensor train at small ranks that keep the relative error within a bound.

A generous train is grown until it is within the bound. Its singular values tell which ranks should
suffice. A train is then fitted at those, and its error is measured on the data.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..._checks import check_fits
from ...backend import Tensor
from ...multilinear.trains import TrainModel, chain
from .._common.convergence import relative_error
from .._common.linalg import Generator, adjoint, leading_vectors
from .._common.passes import Passes
from .._common.solver import Finished
from .._plan import Plan, rank_limits, train_plan
from .._tucker.adaptive_rank import ErrorBound, measured_loss
from .solvers import TrainSolver, start_train, train_parameters

#: The relative error of a model, for data that its source only approximates.
Estimate = Callable[[TrainModel], float] | None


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


def smallest_ranks(generous: TrainSolver, allowance: float) -> list[int]:
    """Ranks at which a train loses at most `allowance`. What loses least per entry goes first."""
    ranks, sizes, best = list(generous.ranks), generous.sizes, generous.ranks
    while True:
        spectra, lost = _spectra(generous.cores, ranks, generous.passes.generator)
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


def _converged(passes: Passes) -> TrainSolver:
    solver = start_train(passes)
    for _ in range(solver.default_sweeps):
        if solver.has_converged():
            break
        solver.sweep()
    return solver


class Outgrown(Finished):
    """A train whose ranks were too low."""

    def __init__(self, solver: TrainSolver, larger: Plan) -> None:
        super().__init__(solver.passes, solver.model(), solver.loss)
        self._larger = larger

    def larger_plan(self) -> Plan:
        return self._larger


def start_bounded(passes: Passes, bound: ErrorBound, estimate: Estimate) -> Finished:
    """Fit a generous train at the plan's ranks, and then the smallest one within the bound."""
    generous, limits = _converged(passes), rank_limits(passes.source)
    budget = (bound.error - bound.rounding) ** 2 * passes.squared_norm

    def missed_by(solver: TrainSolver) -> float:
        if estimate:
            return estimate(solver.model()) ** 2 * passes.squared_norm
        return measured_loss(passes, solver.scaled_model(), solver.loss, bound, budget)[1]

    def plan_at(ranks: Sequence[int]) -> Plan:
        return train_plan(passes.source, generous.plan.groups, ranks)

    missed = missed_by(generous)
    ranks = smallest_ranks(generous, budget - missed)
    pairs = zip(ranks, generous.ranks, strict=True)
    larger = plan_at([old * limits.growth if new > 0.9 * old else old for new, old in pairs])
    entries = train_parameters(generous.sizes, list(larger.ranks.values()))
    if larger.ranks != generous.plan.ranks and entries <= limits.dense_entries:
        check_fits((entries,), 3 * passes.context.dtype.itemsize, "A train", "Raise max_error.")
        return Outgrown(generous, larger)
    if missed > budget:
        raise ValueError(
            f"max_error is {bound.error}, but at rank {tuple(generous.ranks)} the error may still "
            f"be {relative_error(missed, passes.squared_norm) + bound.rounding:.3g}, and higher "
            "ranks cannot be fitted to this input. Raise max_error, or pass a rank."
        )
    allowance = budget - missed
    while ranks != generous.ranks:
        solver = _converged(passes.restarted(plan_at(ranks)))
        if (excess := missed_by(solver) - budget) <= 0:
            return Finished(passes, solver.model(), solver.loss)
        tried = ranks
        while ranks == tried:
            allowance, excess = allowance - excess, 2 * excess
            ranks = smallest_ranks(generous, allowance)
    return Finished(passes, generous.model(), generous.loss)
