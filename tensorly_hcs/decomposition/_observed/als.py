"""CP of the observed cells alone, with or without non-negative factors.

Each row of a factor meets cells of its own, and so has normal equations of its own. A sweep costs
the number of cells times the order times the rank squared. The size of a model, which the
restraint charges for, is the sum of its components' norms.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...backend import Tensor
from ...sources.observed import ObservedCells, RowRule, stacked
from .. import _tuning as tuning
from .._common.convergence import cp_parameters
from .._common.linalg import Generator
from .._common.penalty import NO_PENALTY
from .._cp.als import CPTask
from .._cp.factors import column_norms, gram, normalise
from .._cp.restart import dead_components, importances
from .bases import cell_bases, random_columns
from .restraint import (
    RestrainedDescent,
)


class ObservedAls(RestrainedDescent):
    """Its parts are the factors. Components start again within the spans of `bases`."""

    def __init__(
        self, cells: ObservedCells, task: CPTask, factors: Sequence[Tensor], bases: Sequence[Tensor]
    ) -> None:
        penalty = task.penalty.scaled(cells.scale, task.free_modes, float, cells.weight_unit)
        n_parameters = cp_parameters(cells.shape, task.rank)
        super().__init__(cells, factors, n_parameters, penalty, task.extrapolate)
        self._task, self._bases = task, bases
        # A factor of zeros must be fitted first, or the others would become zeros too.
        self._modes = sorted(task.free_modes, key=lambda k: (factors[k].any(), -cells.shape[k]))

    def error_on(self, cells: ObservedCells) -> float:
        return cells.cp_error(stacked(self.parts))

    def size(self, parts: Sequence[Tensor]) -> float:
        return self.smoothed(np.prod(list(map(column_norms, parts)), axis=0))

    def sweep_from(self, parts: list[Tensor]) -> tuple[list[Tensor], float]:
        cells, stack = self.cells, stacked(parts)
        norms = np.array(list(map(column_norms, parts)))
        for mode in self._modes:
            factor = cells.layout(mode).fit_rows(stack, parts[mode], self._rule(mode, norms))
            norms[mode] = column_norms(factor)
            if self.weight and not norms[mode].all():
                # The constraint has emptied a column. In the other modes it may yet find a use.
                factor += (norms[mode] == 0) * abs(parts[mode]) * tuning.IDLE_SIZE
                norms[mode] = column_norms(factor)
            parts[mode] = factor
            stack[cells.offsets[mode] : cells.offsets[mode + 1], : factor.shape[1]] = factor
        task = replace(self._task, penalty=NO_PENALTY if self.weight else self.penalty)
        parts = task.balanced(parts)
        return parts, cells.cp_error(stack) + self.charge(parts)

    def _rule(self, mode: int, norms: Tensor) -> RowRule:
        is_non_negative = mode in self._task.non_negative
        if self.weight:
            others = norms[:mode].prod(0) * norms[mode + 1 :].prod(0)
            sizes = others * norms[mode] if norms[mode].any() else np.inf
            ridge = self.weight * others**2 / np.maximum(sizes, self.floor)
            return RowRule(ridge, 0.0, is_non_negative)
        ridge, shift = self.penalty.ridge_and_shift(mode)
        return RowRule(np.full(self._task.rank, ridge), shift, is_non_negative)

    def move_to(self, strength: float, generator: Generator) -> None:
        """A few sweeps at another strength."""
        self._revive(generator)
        self.settle_at(strength)
        self.run_until_stalled(tuning.STAGE_SWEEPS, tuning.STAGE_GAIN)

    def _revive(self, generator: Generator) -> None:
        """Idle components, and those that copy another, start again at random."""
        if not self.weight:
            return
        if idle := dead_components(self.parts, (tuning.REVIVED_SIZE * self.floor) ** 2):
            draws = [random_columns(basis, len(idle), generator) for basis in self._bases]
            self._replace(idle, draws)

    def _replace(self, components: Sequence[int], columns: Sequence[Tensor]) -> None:
        parts, updates = [factor.copy() for factor in self.parts], self._task.updates()
        fixed = [column_norms(f[:, components]) for k, f in enumerate(parts) if k not in updates]
        held = np.prod(fixed, axis=0)
        unit = (self.floor / (held + (held == 0))) ** (1 / len(updates))
        for mode, update in updates.items():
            parts[mode][:, components] = update.allowed(columns[mode]) * unit
        self.restart_from(parts)

    def restart_dead(self, generator: Generator) -> bool:
        """Give the components that add nothing a new start, and return whether there were any."""
        test, strength = self.convergence, self.strength
        negligible = test.negligible(self.error, tuning.SWEEP_GAIN / 10) / self.cells.share
        if self.error <= test.resolution or not dead_components(self.parts, negligible):
            return False
        residual = self.cells.cp_residual(stacked(self.parts))
        self._bases = cell_bases(residual, self._task.rank, generator)
        self.settle_at(tuning.MILD_STRENGTH)
        self.move_to(tuning.MILD_STRENGTH, generator)
        self.settle_at(strength)
        return True

    def challenge(self, generator: Generator) -> None:
        """Move components to the residual's leading direction, for as long as that pays.

        Two may share one part of the data while another part has none. Then one of them is the
        weakest; or, if that part is a large mean, they are nearly parallel.
        """
        while self._task.rank > 1 and self.error > self.convergence.resolution:
            if not any(self._move(free, generator) for free in (self._weakest, self._merge_twins)):
                break
        self.settle_at(self.strength)

    def _move(self, free: Callable[[], int | None], generator: Generator) -> bool:
        parts, before = self.parts, self.error
        if (component := free()) is None:
            return False
        residual = self.cells.cp_residual(stacked(self.parts))
        self._replace([component], cell_bases(residual, 1, generator))
        self.measure()
        for _ in range(tuning.CHALLENGE_SWEEPS):
            self.step()
        if before - self.error > self.convergence.negligible(before, tuning.CHALLENGE_GAIN):
            return True
        self.restart_from(parts)
        self.measure()
        return False

    def _weakest(self) -> int:
        return int(importances(self.parts).argmin())

    def _merge_twins(self) -> int | None:
        """Make one component of the two that are most alike, and return the one that is left."""
        weights, units = normalise(self.parts)
        cosines = np.array([gram(unit) for unit in units])
        likeness = np.triu(cosines.prod(0).real, 1)
        kept, freed = np.unravel_index(likeness.argmax(), likeness.shape)
        if likeness[kept, freed] < tuning.TWIN_COSINE:
            return None
        share = weights[freed] / (weights[kept] + weights[freed])
        for unit, phase in zip(units, np.sign(cosines[:, kept, freed]), strict=True):
            unit[:, kept] += share * (phase * unit[:, freed] - unit[:, kept])
        weights[kept], weights[freed] = weights[kept] + weights[freed], 0
        self.restart_from([unit * weights ** (1 / len(units)) for unit in units])
        self.measure()
        self.step()
        return int(freed)
