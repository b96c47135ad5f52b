"""Tucker of the observed cells alone: factors row by row, and the core by conjugate gradients.

The regulariser is that of `_cp.cells`, with the mean nuclear norm of the unfoldings in place of
the components' norms. Each unfolding first loses its mean row. With suitably turned orthonormal
factors, an update sees that as a ridge term with one weight for each entry of the core.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from ...backend import HOST, Tensor
from ...backend.base import along
from ...multilinear.models import CPModel, TuckerModel
from ...multilinear.products import multiply_modes
from ...sources.observed import ObservedCells, RowEquations
from ...sources.observed_tucker import ModeProducts
from .. import _tuning as tuning
from .._convergence import tucker_parameters
from .._cp.blocks import Block
from .._cp.cells import (
    Regularised,
    cell_test,
    cells_of,
    path_runs,
    regularised_sweeps,
    with_mean_rows,
)
from .._cp.factors import gram
from .._cp.task import CPTask
from .._descent import Run
from .._iterate import Sweeps, finished
from .._linalg import Generator, adjoint, leading_vectors, squared_norm
from .._passes import Passes
from .._plan import CellNeeds
from .hooi import TuckerTask


def cell_needs(shape: Sequence[int], ranks: Mapping[int, int]) -> CellNeeds:
    """A sweep takes about twice the products of filling, and CP at the top rank comes first."""
    core, highest = [ranks.get(mode, size) for mode, size in enumerate(shape)], max(ranks.values())
    enough = tuning.CELLS_PER_PARAMETER.tucker * tucker_parameters(shape, core)
    return CellNeeds(enough, max(2 * math.prod(core) / max(core) / highest, highest))


def cell_sweeps(passes: Passes, task: TuckerTask, given: TuckerModel | None) -> Sweeps:
    """The solver from `given`, or else from the HOSVD of a CP model, at that model's strength.

    Sweeps of CP cost far less, so it is the one that walks the path and is validated.
    """
    rank, strength = max(task.ranks.values()), tuning.MILD_STRENGTH
    cells = cells_of(passes, rank)
    if given is not None:
        parts = _given_parts(cells, task, given)
    else:
        cp = CPTask(rank, dict.fromkeys(range(len(cells.shape)), Block()), is_regularised=True)
        factors: Sequence[Tensor] = [cells.context.zeros((size, rank)) for size in cells.shape]
        if cells.squared_norm:
            chosen, (run,) = path_runs(cells, cp, 1, passes.seed)
            factors, strength = run.parts, max(strength, chosen)
        parts = _from_cp(factors, task, passes.generator)
    as_model = partial(_as_model, cells, task)
    if not cells.squared_norm:
        return finished(as_model(parts), 0.0, 0.0)
    als = TuckerAls(cells, task, strength)
    return regularised_sweeps(als, als.measured(parts), as_model, 2 * tuning.PASS_GAIN)


def _as_model(cells: ObservedCells, task: TuckerTask, parts: Sequence[Tensor]) -> TuckerModel:
    core, factors = parts[-1], {mode: parts[mode] for mode in task.ranks}
    for mode in set(task.ranks) - set(task.fixed):
        factors[mode], triangle = np.linalg.qr(with_mean_rows(factors[mode], cells, mode))
        core = multiply_modes(core, {mode: triangle})
    return TuckerModel(core, [factors.get(k) for k in range(core.ndim)], cells.context)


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


def _given_parts(cells: ObservedCells, task: TuckerTask, given: TuckerModel) -> list[Tensor]:
    """The given factors, with the given core if that beats zeros, or else with a fitted one."""
    context, given, als = cells.context, given.moved(cells.context), TuckerAls(cells, task, 0.0)
    pairs = {mode: np.linalg.qr(given.factors[mode]) for mode in task.ranks}
    bases = [pairs[k][0] if k in pairs else context.eye(n) for k, n in enumerate(cells.shape)]
    if given.core is not None:
        with np.errstate(all="ignore"):  # It may be of any size.
            core = multiply_modes(given.core * cells.scale, {k: pairs[k][1] for k in pairs})
            if als.error_of([*bases, core]) < cells.squared_norm:
                return [*bases, core]
    zeros = context.zeros([basis.shape[1] for basis in bases])
    return als.with_new_core([*bases, zeros], 0.0, tuning.PROJECTION_SWEEPS)[0]


class TuckerAls(Regularised):
    """Its parts are the orthonormal factors, then the core. Other modes have identities."""

    def __init__(self, cells: ObservedCells, task: TuckerTask, strength: float) -> None:
        ranks = [task.ranks.get(mode, size) for mode, size in enumerate(cells.shape)]
        # The turns of the factors leave no steady direction in which to extrapolate.
        super().__init__(cell_test(cells, tucker_parameters(cells.shape, ranks)), False)
        self.cells, self.strength, self._task = cells, strength, task
        self._last = min(task.ranks, key=lambda mode: cells.shape[mode])
        self._products = products = cache(partial(ModeProducts, cells, ranks))
        self._layout = cache(lambda mode: products(mode).layout())

    def _residual(self, parts: Sequence[Tensor]) -> Tensor:
        products = self._products(self._last)
        fitted = products.values_of(products.design(parts[-1], parts[:-1]), parts[self._last])
        return products.values - fitted

    def error_of(self, parts: Sequence[Tensor]) -> float:
        """The weighted squared error on the cells."""
        return squared_norm(self._residual(parts) * self._products(self._last).weights ** 0.5)

    def measured(self, parts: Sequence[Tensor]) -> Run:
        return self._scored(parts, self.error_of(parts))

    def _scored(self, parts: Sequence[Tensor], error: float) -> Run:
        spectra = [_centred_svd(parts[mode], parts[-1], mode)[1] for mode in self._task.ranks]
        return self.scored(parts, error, float(np.concatenate(spectra).sum()) / len(spectra))

    def sweep(self, parts: list[Tensor], error: float) -> Run:
        for mode in sorted(set(self._task.ranks) - set(self._task.fixed)):
            parts = self._with_new_factor(parts, mode, error)
        return self._scored(*self.with_new_core(parts, error, tuning.CORE_STEPS))

    def _inverses(self, values: Tensor, error: float) -> Tensor:
        """The ridge on each singular direction of one unfolding."""
        weight = self.weight(error) / len(self._task.ranks)
        return weight / np.maximum(values, self.floor(error)) if weight else 0 * values

    def _diagonalised(
        self, parts: Sequence[Tensor], error: float, modes: Iterable[int]
    ) -> tuple[list[Tensor], Tensor, Tensor]:
        """The factors and core of the same model, and the ridge of `modes` on each core entry."""
        *factors, core = parts
        ridge = np.zeros(core.shape)
        for mode in modes if self.strength else ():
            left, values, _ = _centred_svd(factors[mode], core, mode)
            values = np.pad(values, (0, len(left) - len(values)))
            left = _centring(factors[mode]) @ left
            weights, turn = np.linalg.eigh(left * self._inverses(values, error) @ adjoint(left))
            factors[mode], core = factors[mode] @ turn, multiply_modes(core, {mode: adjoint(turn)})
            ridge += along(abs(weights), mode, core.ndim)
        return factors, core, ridge

    def _with_new_factor(self, parts: Sequence[Tensor], mode: int, error: float) -> list[Tensor]:
        factors, core, ridge = self._diagonalised(parts, error, set(self._task.ranks) - {mode})
        # The mode's own unfolding is charged for the rows' distance from their mean.
        _, values, right = _centred_svd(factors[mode], core, mode)
        rows = np.moveaxis(core, mode, 0).reshape(core.shape[mode], -1) @ adjoint(right)
        on_spread = rows * self._inverses(values, error) @ adjoint(rows)
        # In the eigenvectors of the factor's whole ridge matrix, the rows' ridge is diagonal.
        weights, turn = np.linalg.eigh(on_spread + HOST.contract_others(ridge * core, core, mode))
        core, pull = multiply_modes(core, {mode: adjoint(turn)}), factors[mode].mean(0) @ on_spread
        design = self._products(mode).design(core, factors)
        equations = RowEquations(self._layout(mode), design, abs(weights), pull @ turn)
        factors[mode], triangle = np.linalg.qr(equations.solve(factors[mode] @ turn))
        return [*factors, multiply_modes(core, {mode: triangle})]

    def with_new_core(
        self, parts: Sequence[Tensor], error: float, n_steps: int
    ) -> tuple[list[Tensor], float]:
        """Conjugate gradients, preconditioned as for evenly spread cells. Also the new error."""
        factors, core, ridge = self._diagonalised(parts, error, self._task.ranks)
        products = self._products(self._last)
        residual, roots = self._residual([*factors, core]), products.weights**0.5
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


def _centring(factor: Tensor) -> Tensor:
    """The root of the Gram matrix that an orthonormal factor has without its columns' means."""
    mean = factor.sum(0).conj() / math.sqrt(len(factor))
    rest = math.sqrt(max(0.0, 1 - squared_norm(mean)))
    return np.eye(len(mean)) - np.outer(mean, mean.conj()) / (1 + rest)


def _centred_svd(factor: Tensor, core: Tensor, mode: int) -> Any:
    """The SVD of an unfolding without its mean row, in the core's coordinates. `U` is square."""
    matrix = _centring(factor) @ np.moveaxis(core, mode, 0).reshape(core.shape[mode], -1)
    return np.linalg.svd(matrix, full_matrices=len(matrix) > matrix.shape[1])
