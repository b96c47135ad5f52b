r"""A block owns one factor's constraint and penalty. Every CP solver updates factors through it.

With the other factors held, the squared error is a constant plus
:math:`\mathrm{tr}(A \Gamma A^H) - 2\,\mathrm{Re}\,\mathrm{tr}(A M^H)`. :math:`M` is the mode's
MTTKRP, and :math:`\Gamma` the entrywise product of the other factors' Gram matrices. With gaps,
each row has a :math:`\Gamma` of its own. For a new constraint, subclass `Proximal`.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from ...backend import Tensor
from ...backend.cpu.hals import hals_update
from .. import _tuning as tuning


class Equations(Protocol):
    """The normal equations ``factor @ gram = product`` of one factor."""

    def regularised(self, ridge: Any, pull: Any) -> "Equations":
        """With `ridge` added to the diagonal of `gram`, and `pull` to each row of `product`."""

    def solve(self, factor: Tensor, is_non_negative: bool = False) -> Tensor:
        """`factor`, moved to the minimum, or towards the non-negative one."""

    def sides(self) -> tuple[Tensor, Tensor]:
        """`gram`, as one matrix for all rows or as a stack of one for each, and `product`."""


class SharedEquations(NamedTuple):
    """The `Equations` of complete data, in which all rows have one Gram matrix."""

    gram: Tensor
    product: Tensor

    def regularised(self, ridge: Any, pull: Any) -> "SharedEquations":
        identity = np.eye(len(self.gram), dtype=self.gram.dtype)
        return SharedEquations(self.gram + ridge * identity, self.product + pull)

    def solve(self, factor: Tensor, is_non_negative: bool = False) -> Tensor:
        gram, product = self
        if is_non_negative:
            return hals_update(factor, product, gram)
        limits, damped = np.finfo(gram.dtype), gram.copy()
        np.fill_diagonal(damped, gram.diagonal() * (1 + limits.eps**0.8) + limits.tiny**0.8)
        # Damping only the correction keeps a singular system finite, and biases no solution.
        if len(product) < len(gram):  # Solving for so few rows costs less than the inverse.
            return factor + np.linalg.solve(damped.T, (product - factor @ gram).T).T
        inverse = np.linalg.inv(damped)
        if len(product) > tuning.GRAM_SIZE:  # A check costs less than two passes over the factor.
            residual = np.eye(len(gram)) - gram @ inverse
            if abs(residual).max() < limits.eps**0.6:
                return product @ inverse
        return factor + (product - factor @ gram) @ inverse

    def sides(self) -> tuple[Tensor, Tensor]:
        return self.gram, self.product


@dataclass(frozen=True)
class Block:
    r"""An unconstrained factor, which adds :math:`w \sum |A|^p` to the squared error.

    As in TensorLy, ``l2_reg`` is :math:`w` at :math:`p = 2`, and a sparsity coefficient is
    :math:`w / 2` at :math:`p = 1`. The latter is for non-negative factors only.
    """

    weight: float = 0.0
    power: int = 2
    #: What the solver's factor is the user's times, since the data was scaled against overflow.
    unit: float = 1.0
    is_non_negative: bool = False
    #: Whether each column may be multiplied by any positive number.
    is_rescalable: ClassVar[bool] = True
    #: Whether the penalty ties the columns together, as a norm of each row does.
    couples_columns: ClassVar[bool] = False

    @property
    def has_free_sign(self) -> bool:
        """Whether each column may change its sign."""
        return not self.is_non_negative

    def allowed(self, factor: Tensor) -> Tensor:
        """A start, made to meet the constraint."""
        return factor

    def relaxed(self) -> "Block":
        """A simpler block without a penalty, whose model makes a good start for this one."""
        return NonNegative() if self.is_non_negative else Block()

    def column_scales(self, factor: Tensor) -> Any:
        """What each column must be multiplied by to have a size that the constraint allows."""
        return 1.0

    def update(self, factor: Tensor, equations: Equations) -> Tensor:
        """An allowed factor whose loss is no higher than that of `factor`, if that is allowed."""
        return self.penalised(equations).solve(factor)

    def penalised(self, equations: Equations) -> Equations:
        """`equations` with the penalty taken in."""
        if not self.weight:
            return equations
        terms = (self.weight, 0.0) if self.power == 2 else (0.0, -self.weight / 2)
        return equations.regularised(*terms)

    def penalties(self, factor: Tensor) -> Tensor:
        """What each column adds to the loss."""
        return self.weight * self.column_costs(factor)

    def column_costs(self, factor: Tensor) -> Tensor:
        """The `penalties` at a weight of one."""
        return (abs(factor) ** self.power).sum(0, dtype=float)

    def scaled(self, unit: float, log_loss_unit: float, dtype: Any) -> Self:
        """For the factor times `unit`, and a squared error times ``exp(log_loss_unit)``."""
        if not self.weight:
            return self if unit == 1 else replace(self, unit=unit)
        logarithm = math.log(self.weight) + log_loss_unit - self.power * math.log(unit)
        # A larger weight leaves a model of zeros anyway, and its products would overflow.
        most = 0.75 * math.log(np.finfo(dtype).max)
        return replace(self, weight=math.exp(min(logarithm, most)), unit=unit)


@dataclass(frozen=True)
class NonNegative(Block):
    r"""A factor without negative entries, by hierarchical ALS (HALS).

    Column by column, :math:`a_r \leftarrow \max(0, a_r + (m_r - A \gamma_r) / \Gamma_{rr})`. See
    Cichocki and Phan (2009), "Fast local algorithms for large scale nonnegative matrix and tensor
    factorizations".
    """

    is_non_negative: bool = True

    def allowed(self, factor: Tensor) -> Tensor:
        return abs(factor)  # Unlike zeros, reflected entries keep a column in play.

    def update(self, factor: Tensor, equations: Equations) -> Tensor:
        return self.penalised(equations).solve(factor, is_non_negative=True)


class Proximal(Block, ABC):
    """A real factor with any constraint or penalty whose proximal step is known, by ADMM.

    The multiplier starts from the gradient, where it would end at a minimum. So a block keeps
    nothing between sweeps, and runs can share it. Each entry is weighed by its own curvature, so
    that small components move as fast as large ones. See Huang, Sidiropoulos and Liavas (2016), "A
    flexible and efficient algorithmic framework for constrained matrix and tensor factorization".
    """

    #: The axes of the factor along which `nearest` needs equal weights.
    tied_axes: ClassVar[tuple[int, ...]] = ()

    @abstractmethod
    def nearest(self, target: Tensor, weights: Tensor) -> Tensor:
        """The allowed factor with the least ``sum(weights * (factor - target) ** 2)`` plus penalty.

        The positive `weights` have two axes, and broadcast to the target.
        """

    def clipped(self, factor: Tensor) -> Tensor:
        """`factor` without its negative entries, if those are forbidden."""
        return np.maximum(factor, 0) if self.is_non_negative else factor

    def allowed(self, factor: Tensor) -> Tensor:
        unpenalised = replace(self, weight=0.0) if self.weight else self
        return unpenalised._step(abs(factor) if self.is_non_negative else factor, np.ones((1, 1)))

    def _step(self, target: Tensor, weights: Tensor) -> Tensor:
        if self.is_rescalable or self.unit == 1:
            return np.asarray(self.nearest(target, weights), target.dtype)
        return np.asarray(self.nearest(target / self.unit, weights) * self.unit, target.dtype)

    def update(self, factor: Tensor, equations: Equations) -> Tensor:
        gram, product = equations.sides()

        def times(rows: Tensor, matrix: Tensor) -> Tensor:
            return rows @ matrix if matrix.ndim == 2 else (rows[:, None] @ matrix)[:, 0]

        def loss(rows: Tensor) -> float:
            penalty = self.penalties(rows).sum() if self.weight else 0
            return float(np.vdot(rows, times(rows, gram) - 2 * product) + penalty)

        curvature = np.atleast_2d(gram.diagonal(axis1=-2, axis2=-1))
        # Dead components and rows without cells have none, so they get a floor.
        precision = np.finfo(factor.dtype)
        if (floor := curvature.max() * precision.eps) < precision.tiny:  # Too small to invert.
            return self._step(factor, np.full((1, 1), precision.tiny**0.5))
        curvature = np.maximum(curvature, floor)
        slope, roots = times(factor, gram) - product, np.sqrt(curvature)
        # ADMM need not descend. A step under Gershgorin's bound does, and so competes with it.
        bound = np.maximum(times(1 / roots, abs(gram)) * roots, curvature)
        if self.tied_axes:
            bound = bound.max(self.tied_axes, keepdims=True)
            curvature = curvature.mean(self.tied_axes, keepdims=True)
        safe, multiplier = self._step(factor - slope / bound, bound), -slope / curvature
        stiffness = curvature[:, None] * np.eye(factor.shape[1], dtype=factor.dtype)
        inverse = np.linalg.inv(gram + (stiffness if gram.ndim == 3 else stiffness[0]))
        for _ in range(tuning.ADMM_STEPS):
            free = times(product + curvature * (factor - multiplier), inverse) + multiplier
            factor = self._step(free, curvature)
            multiplier = free - factor
        return min(factor, safe, key=loss)
