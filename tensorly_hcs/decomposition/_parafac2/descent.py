r"""The direct fit of PARAFAC2, on slices that have been shrunk to small squares.

The model of a slice is :math:`X_i \approx P_i B \,\mathrm{diag}(a_i)\, C^T`, with orthonormal
:math:`P_i`. For :math:`W_i = C \,\mathrm{diag}(a_i) B^T`, the best :math:`P_i` is the polar factor
of :math:`X_i W_i`. The other factors are then a CP model of the projected slices
:math:`P_i^T X_i = (W_i^T G_i W_i)^{-1/2} W_i^T G_i`. These need only the cross-products
:math:`G_i = X_i^T X_i`, however long the slices are. See Kiers, ten Berge and Bro (1999),
"PARAFAC2 - Part I. A direct fitting algorithm for the PARAFAC2 model".
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...backend import Tensor
from ...backend.cpu import kernels, portable
from ...backend.cpu.threads import run_split
from ...sources.dense import DenseSource
from .. import _tuning as tuning
from .._convergence import ConvergenceTest
from .._cp.als import Als, als_on
from .._cp.task import CPTask
from .._descent import Descent, Run
from .compression import Compressed


class _InBasis(DenseSource):
    """A tensor whose last mode is in the coordinates of a basis, for a factor at full size."""

    def __init__(self, core: Tensor, basis: Tensor) -> None:
        super().__init__(core)
        self._basis = basis

    def mttkrps(
        self, factors: Sequence[Tensor], modes: Sequence[int]
    ) -> Iterator[tuple[int, Tensor]]:
        small = [*factors[:2], self._basis.T @ factors[2]]
        for mode, product in super().mttkrps(small, modes):
            yield mode, self._basis @ product if mode == 2 else product
            small[mode] = self._basis.T @ factors[2] if mode == 2 else factors[mode]


class DirectFit(Descent):
    """Its parts are A, B and C. It works in a tensor of its own, so runs must take turns.

    A change of basis would break a constraint on C, which then stays at full size.
    """

    def __init__(self, compressed: Compressed, task: CPTask) -> None:
        test = ConvergenceTest(compressed.squared_norm, tuning.ROUNDING * 2.0**-52)
        super().__init__(test, task.extrapolates)
        grams, basis = compressed.grams, compressed.basis
        self.compressed, self.grams, self.basis, self.task = compressed, grams, basis, task
        self.projected = np.zeros((len(grams), task.rank, basis.shape[1]))
        is_constrained = 2 in task.blocks and task.blocks[2].is_non_negative
        self._is_lowered = not is_constrained or len(basis) == basis.shape[1]  # The identity.
        inner = replace(task, extrapolates=False)
        self._als = (
            als_on(DenseSource(self.projected), test, inner)
            if self._is_lowered
            else Als(_InBasis(self.projected, basis), test, inner)
        )

    def lowered(self, factors: Sequence[Tensor]) -> list[Tensor]:
        """A model's factors, as the parts of a run."""
        return [*factors[:2], self.basis.T @ factors[2] if self._is_lowered else factors[2]]

    def lifted(self, parts: Sequence[Tensor]) -> list[Tensor]:
        """The parts of a run, as a model's factors."""
        return [*parts[:2], self.basis @ parts[2] if self._is_lowered else parts[2]]

    def _project(self, parts: Sequence[Tensor]) -> None:
        scores, mixing, shared = parts
        shared = shared if self._is_lowered else self.basis.T @ shared
        kernel = kernels.load("polar_kernel", "project_slices", scores.dtype)
        project: Callable[..., None] = kernel or portable.project_slices
        operands = map(np.ascontiguousarray, (self.grams, scores, mixing, shared))
        work = partial(project, *operands, self.projected)
        run_split(work, len(scores), self.grams.size * self.task.rank)

    def measured(self, parts: Sequence[Tensor]) -> Run:
        self._project(parts)
        return self._als.measured(parts)

    def sweep(self, parts: list[Tensor], error: float) -> Run:
        self._project(parts)
        found = self._als.advance(Run(parts), tuning.INNER_SWEEPS)
        return Run(found.parts, found.error, found.loss)
