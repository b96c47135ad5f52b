"""Tucker of the observed cells alone: factors row by row, and the core by conjugate gradients.

The size of a model, which the restraint charges for, is the mean nuclear norm of its unfoldings.
With orthonormal factors and the core in HOSVD form, an update sees that as a ridge term with one
weight for each entry of the core.
"""

import math
from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from ...backend import HOST, Tensor
from ...backend.base import along
from ...multilinear.models import CPModel, TuckerModel
from ...multilinear.products import multiply_modes
from ...sources.observed import ObservedCells, RowRule
from ...sources.observed_tucker import ModeProducts
from .. import _tuning as tuning
from .._common.convergence import tucker_parameters
from .._common.linalg import Generator, adjoint, leading_vectors, squared_norm
from .._common.passes import Passes
from .._common.penalty import NO_PENALTY
from .._common.solver import Finished, Solver, Start
from .._cp.als import CPTask
from .._cp.factors import gram
from .._plan import CellNeeds
from .._tucker.hooi import TuckerTask
from .cp import check_enough_cells, fit_cp
from .restraint import RestrainedDescent, RestrainedSolver, cells_of, with_mean_rows


def on_cells(
    task: TuckerTask, shape: Sequence[int], given: TuckerModel | None
) -> tuple[Start, CellNeeds]:
    """This solver, for a `Method`. A sweep takes about twice the products that filling does."""
    core = [task.ranks.get(mode, size) for mode, size in enumerate(shape)]
    enough = tuning.TUCKER_CELLS_PER_PARAMETER * tucker_parameters(shape, core)
    cost = 2 * math.prod(core) / max(core) / max(task.ranks.values())
    return partial(start_observed, task=task, given=given), CellNeeds(enough, cost)


def start_observed(passes: Passes, task: TuckerTask, given: TuckerModel | None) -> Solver:
    """The solver at `given`, or else at the HOSVD of a CP model, and at that model's strength.

    Sweeps of CP cost far less, so it is the one that walks the path and is validated.
    """
    cells, strength = cells_of(passes), tuning.MILD_STRENGTH
    check_enough_cells(cells, max(task.ranks.values()))
    if given is not None:
        descent = _at_given(cells, task, given)
    else:
        cp = CPTask(max(task.ranks.values()), range(len(cells.shape)), is_restrained=True)
        factors = [cells.context.zeros((size, cp.rank)) for size in cells.shape]
        if cells.squared_norm:
            fitted = fit_cp(passes, cp)
            factors, strength = fitted.parts, max(strength, fitted.strength)
        descent = TuckerAls(cells, task, _from_cp(factors, task, passes.generator))

    def as_model(passes: Passes, parts: Sequence[Tensor]) -> TuckerModel:
        core, factors = parts[-1] / cells.scale, {mode: parts[mode] for mode in task.ranks}
        for mode in set(task.ranks) - set(task.fixed):
            factors[mode], triangle = np.linalg.qr(with_mean_rows(factors[mode], cells, mode))
            core = multiply_modes(core, {mode: triangle})
        return TuckerModel(core, [factors.get(k) for k in range(core.ndim)], passes.context)

    if not cells.squared_norm:
        return Finished(passes, as_model(passes, descent.parts), 0.0)
    descent.settle_at(strength)
    solver = RestrainedSolver(passes, descent, as_model)
    solver.gain = tuning.CELL_TUCKER_GAIN
    return solver


def _from_cp(factors: Sequence[Tensor], task: TuckerTask, generator: Generator) -> list[Tensor]:
    grams, bases = list(map(gram, factors)), []
    for mode, factor in enumerate(factors):
        if mode not in task.ranks:
            bases.append(np.eye(len(factor), dtype=factor.dtype))
            continue
        values, vectors = np.linalg.eigh(np.prod(np.delete(grams, mode, 0), axis=0))
        # This has the Gram matrix of the model's unfolding.
        root = factor @ vectors * abs(values) ** 0.5
        bases.append(leading_vectors(root, task.ranks[mode], generator))
    lowered = [adjoint(basis) @ factor for basis, factor in zip(bases, factors, strict=True)]
    return [*bases, CPModel.of_factors(lowered).to_tensor()]


def _at_given(cells: ObservedCells, task: TuckerTask, given: TuckerModel) -> "TuckerAls":
    """At the given factors, with the given core if that beats zeros, or else with a fitted one."""
    context, given = cells.context, given.moved(cells.context)
    pairs = {mode: np.linalg.qr(given.factors[mode]) for mode in task.ranks}
    bases = [pairs[k][0] if k in pairs else context.eye(n) for k, n in enumerate(cells.shape)]
    if given.core is not None:
        with np.errstate(all="ignore"):  # It may be of any size.
            core = multiply_modes(given.core * cells.scale, {k: pairs[k][1] for k in pairs})
            descent = TuckerAls(cells, task, [*bases, core])
            if descent.error_on(cells) < cells.squared_norm:
                return descent
    descent = TuckerAls(cells, task, [*bases, context.zeros([b.shape[1] for b in bases])])
    descent.fit_core()
    return descent


class TuckerAls(RestrainedDescent):
    """Its parts are the orthonormal factors, then the core. Other modes have identities."""

    def __init__(self, cells: ObservedCells, task: TuckerTask, parts: Sequence[Tensor]) -> None:
        ranks = parts[-1].shape
        # The rotations to HOSVD form leave no steady direction in which to extrapolate.
        super().__init__(cells, parts, tucker_parameters(cells.shape, ranks), NO_PENALTY, False)
        self._task, self._last = task, min(task.ranks, key=lambda mode: cells.shape[mode])
        self._products = products = cache(lambda cells, mode: ModeProducts(cells, ranks, mode))
        self._layout = cache(lambda mode: products(cells, mode).layout())

    def _residual(self, cells: ObservedCells, parts: Sequence[Tensor]) -> Tensor:
        products = self._products(cells, self._last)
        fitted = products.values_of(products.design(parts[-1], parts[:-1]), parts[self._last])
        return products.values - fitted

    def error_on(self, cells: ObservedCells) -> float:
        weights = self._products(cells, self._last).weights
        return squared_norm(self._residual(cells, self.parts) * weights**0.5)

    def size(self, parts: Sequence[Tensor]) -> float:
        spectra = [_singular_pairs(parts[-1], mode)[1] for mode in self._task.ranks]
        return self.smoothed(np.concatenate(spectra)) / len(spectra)

    def sweep_from(self, parts: list[Tensor]) -> tuple[list[Tensor], float]:
        for mode in sorted(set(self._task.ranks) - set(self._task.fixed)):
            parts = self._with_new_factor(parts, mode)
        parts, error = self._with_new_core(parts, tuning.CORE_STEPS)
        return parts, error + self.charge(parts)

    def fit_core(self) -> None:
        """Improve the core alone."""
        self.restart_from(self._with_new_core(self.parts, tuning.FIRST_CORE_STEPS)[0])

    def _in_hosvd_form(self, parts: Sequence[Tensor]) -> tuple[list[Tensor], Tensor, Tensor]:
        """The factors and the core of the same model, and the ridge on each entry of that core."""
        *factors, core = parts
        ridge = np.zeros(core.shape)
        for mode in self._task.ranks if self.weight else ():
            vectors, values = _singular_pairs(core, mode)
            factors[mode], core = (
                factors[mode] @ vectors,
                multiply_modes(core, {mode: adjoint(vectors)}),
            )
            ridge += along(self.weight / np.maximum(values, self.floor), mode, core.ndim)
        return factors, core, ridge / len(self._task.ranks)

    def _with_new_factor(self, parts: Sequence[Tensor], mode: int) -> list[Tensor]:
        factors, core, ridge = self._in_hosvd_form(parts)
        # In the eigenvectors of the factor's own ridge matrix, the rows' ridge is diagonal.
        values, vectors = np.linalg.eigh(HOST.contract_others(ridge * core, core, mode))
        core = multiply_modes(core, {mode: adjoint(vectors)})
        design = self._products(self.cells, mode).design(core, factors)
        factor = self._layout(mode).fit_rows(design, factors[mode] @ vectors, RowRule(abs(values)))
        factors[mode], triangle = np.linalg.qr(factor)
        return [*factors, multiply_modes(core, {mode: triangle})]

    def _with_new_core(self, parts: Sequence[Tensor], n_steps: int) -> tuple[list[Tensor], float]:
        """Conjugate gradients, preconditioned as for evenly spread cells. Also the error."""
        factors, core, ridge = self._in_hosvd_form(parts)
        products = self._products(self.cells, self._last)
        residual, roots = self._residual(self.cells, [*factors, core]), products.weights**0.5
        direction, last_gain = 0 * core, math.inf
        for _ in range(n_steps):
            slope = products.project(residual * products.weights, factors) - ridge * core
            scaled = slope / (self.cells.share + ridge)
            gain = float((slope.conj() * scaled).real.sum())
            direction = scaled + gain / last_gain * direction
            change = products.values_of(products.design(direction, factors), factors[self._last])
            curvature = squared_norm(change * roots) + float((ridge * abs(direction) ** 2).sum())
            if not min(gain, curvature) > 0:
                break
            length, last_gain = gain / curvature, gain
            core, residual = core + length * direction, residual - length * change
        return [*factors, core], squared_norm(residual * roots)


def _singular_pairs(core: Tensor, mode: int) -> tuple[Tensor, Tensor]:
    """All left singular vectors of an unfolding, and their values."""
    matrix = np.moveaxis(core, mode, 0).reshape(core.shape[mode], -1)
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=len(matrix) > matrix.shape[1])
    return vectors, np.pad(values, (0, len(vectors) - len(values)))
