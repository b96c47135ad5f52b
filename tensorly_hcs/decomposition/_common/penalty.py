r"""A penalty on the size of a model's parts: a ridge term, or one that makes them sparse.

It adds :math:`\sum_k w_k \sum |A_k|^p` to the squared error. As in TensorLy, ``l2_reg`` is
:math:`w_k` at :math:`p = 2`, and a sparsity coefficient is :math:`w_k / 2` at :math:`p = 1`.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...backend import Tensor


@dataclass(frozen=True)
class Penalty:
    """It is false if it has no weights. At a `power` of 1, the parts must be non-negative."""

    #: A positive weight for each penalised part, by its position.
    weights: Mapping[int, float]
    power: int

    def __bool__(self) -> bool:
        return bool(self.weights)

    def can_be_evaded(self, free: Collection[int]) -> bool:
        """Whether a free part has no weight, and so could take over the size of the others.

        There is no minimum then. Each sweep shifts a little size, and many would undo the penalty.
        """
        return bool(self) and any(k not in self.weights for k in free)

    def of(self, parts: Sequence[Tensor]) -> float:
        """What these parts add to the loss."""
        return sum(float(self._by_column(parts, k).sum()) for k in self.weights)

    def _by_column(self, parts: Sequence[Tensor], k: int) -> Tensor:
        return self.weights[k] * (abs(parts[k]) ** self.power).sum(0, dtype=float)

    def normal_equations(self, k: int, product: Tensor, gram: Tensor) -> tuple[Tensor, Tensor]:
        """The sides of ``factor @ gram = product`` for part `k`, with its penalty taken in."""
        if k not in self.weights:
            return product, gram
        ridge, shift = self.ridge_and_shift(k)
        return product - shift, gram + ridge * np.eye(len(gram), dtype=gram.dtype)

    def ridge_and_shift(self, k: int) -> tuple[float, float]:
        """What that adds to the diagonal of the left side, and takes off the right one."""
        weight = self.weights.get(k, 0.0)
        return (0.0, weight / 2) if self.power == 1 else (weight, 0.0)

    def balanced(self, factors: Sequence[Tensor], free: Collection[int]) -> list[Tensor]:
        """The same CP model at the least penalty, to which every free factor then adds alike.

        Sweeps would take long to get there. If it `can_be_evaded`, the factors stay as they are.
        """
        if not self or self.can_be_evaded(free):
            return list(factors)
        most = max(self.weights.values())  # Only their ratios count, and those cannot overflow.
        relative = replace(self, weights={k: weight / most for k, weight in self.weights.items()})
        shares = {mode: relative._by_column(factors, mode) for mode in free}
        mean = math.prod(share ** (1 / len(shares)) for share in shares.values())
        sizes = {k: (mean / (s + (s == 0))) ** (1 / self.power) for k, s in shares.items()}
        return [
            f * sizes[k].astype(f.real.dtype) if k in free else f for k, f in enumerate(factors)
        ]

    def scaled(
        self, scale: float, carriers: Collection[int], dtype: Any, weight_unit: float = 1.0
    ) -> "Penalty":
        """For the data times `scale`, which the parts in `carriers` take in equal shares.

        The weights of the cells have been divided by `weight_unit`.
        """
        # A larger weight leaves a model of zeros anyway, and its products would overflow.
        most = 0.75 * math.log(np.finfo(dtype).max)

        def weight(k: int) -> float:
            exponent = 2 - (self.power / len(carriers) if k in carriers else 0)
            logarithm = math.log(self.weights[k]) + exponent * math.log(scale)
            return math.exp(min(logarithm - math.log(weight_unit), most))

        return replace(self, weights={k: found for k in self.weights if (found := weight(k))})


NO_PENALTY = Penalty({}, 2)
