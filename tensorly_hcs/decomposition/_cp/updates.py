r"""The update of one factor in ALS. A constraint is a new subclass.

With the other factors held, the loss is :math:`\mathrm{tr}(A \Gamma A^H) - 2\,\mathrm{Re}\,
\mathrm{tr}(A M^H)` plus a constant. :math:`M` is the mode's MTTKRP, and :math:`\Gamma` the
entrywise product of the other factors' Gram matrices.
"""

from abc import ABC, abstractmethod

import numpy as np

from ... import backend
from ...backend import Tensor
from ...backend.cpu.hals import hals_update
from .. import _tuning as tuning
from .factors import in_double, inverse_of_cosines


class FactorUpdate(ABC):
    """A rule that moves a factor towards the best one that it allows."""

    @abstractmethod
    def improve(self, factor: Tensor, mttkrp: Tensor, gram: Tensor) -> Tensor:
        """A factor with a loss no higher than that of `factor`."""

    def solve(self, mttkrp: Tensor, gram: Tensor) -> Tensor:
        """A factor for components that are new, and have unit columns in the other modes."""
        return self.improve(0 * mttkrp, mttkrp, gram)

    def allowed(self, start: Tensor) -> Tensor:
        """Columns to begin with, made to meet the constraint."""
        return start


class LeastSquares(FactorUpdate):
    r"""The unconstrained minimum :math:`A = M \Gamma^{-1}`, which costs rows times rank^2."""

    def improve(self, factor: Tensor, mttkrp: Tensor, gram: Tensor) -> Tensor:
        context, damped = backend.context(mttkrp), gram.copy()
        floor = float(np.finfo(context.dtype).tiny) ** 0.8
        np.fill_diagonal(damped, gram.diagonal() * (1 + context.epsilon**0.8) + floor)
        # Damping only the correction keeps a singular system finite, and biases no solution.
        if len(mttkrp) < len(gram):  # Solving for so few rows costs less than the inverse.
            return factor + np.linalg.solve(damped.T, (mttkrp - factor @ gram).T).T
        inverse = np.linalg.inv(damped)
        is_long = len(mttkrp) > tuning.LONG_MODE
        if is_long and abs(np.eye(len(gram)) - gram @ inverse).max() < context.epsilon**0.6:
            return mttkrp @ inverse
        return factor + (mttkrp - factor @ gram) @ inverse

    def solve(self, mttkrp: Tensor, gram: Tensor) -> Tensor:
        context = backend.context(mttkrp)
        return mttkrp @ context.tensor(inverse_of_cosines(in_double(gram), context.epsilon))


class Hals(FactorUpdate):
    r"""Hierarchical ALS, for :math:`A \ge 0`, at a few times the cost of least squares.

    Column by column, :math:`a_r \leftarrow \max(0, a_r + (m_r - A \gamma_r) / \Gamma_{rr})`. See
    Cichocki and Phan (2009), "Fast local algorithms for large scale nonnegative matrix and tensor
    factorizations".
    """

    def improve(self, factor: Tensor, mttkrp: Tensor, gram: Tensor) -> Tensor:
        return hals_update(factor, mttkrp, gram)

    def allowed(self, start: Tensor) -> Tensor:
        return abs(start)


LEAST_SQUARES, HALS = LeastSquares(), Hals()
