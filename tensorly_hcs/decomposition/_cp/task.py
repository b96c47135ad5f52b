"""The CP model that is wanted, and what follows from its blocks."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from ...backend import Tensor
from .blocks import Block, Proximal


@dataclass(frozen=True)
class CPTask:
    """A rank, a block for each factor that is fitted, and how the fit begins."""

    rank: int
    blocks: Mapping[int, Block]
    #: The user's factors to begin with, or None. Modes without a block keep theirs.
    start: Sequence[Tensor] | None = None
    #: Without `start`, whether random factors stand in for the search's informed ones.
    is_start_random: bool = False
    #: The number of starts, or None for as many as pay.
    n_init: int | None = None
    #: Whether a model of observed cells gets the automatic regulariser, in place of a penalty.
    is_regularised: bool = False
    extrapolates: bool = True
    #: How many of the first sweeps begin with orthonormal factors.
    orthogonal_sweeps: int = 0

    @property
    def is_searched(self) -> bool:
        """Whether several starts compete, as they do unless the user asks for a single one."""
        return self.start is None and not (self.is_start_random and (self.n_init or 1) == 1)

    @property
    def is_unconstrained(self) -> bool:
        """Whether the factors may be fitted in any orthonormal basis."""
        return all(type(block) is Block for block in self.blocks.values())

    @property
    def is_proximal(self) -> bool:
        """Whether a factor needs ADMM, whose sweeps are too slow for a wide search."""
        return any(isinstance(block, Proximal) for block in self.blocks.values())

    @property
    def needs_all_rows(self) -> bool:
        """Whether a factor's rows matter even at the indices where sparse data has no entry."""
        return self.is_proximal or self.start is not None

    @property
    def is_penalised(self) -> bool:
        return any(block.weight for block in self.blocks.values())

    @property
    def carriers(self) -> list[int]:
        """The modes that share out the components' sizes."""
        return [k for k, block in self.blocks.items() if block.is_rescalable] or list(self.blocks)

    @property
    def can_evade_penalty(self) -> bool:
        """Whether a factor without a penalty could take over the size of those that have one.

        There is no minimum then. Each sweep shifts a little size, and many would undo the penalty.
        """
        weights = [block.weight for block in self.blocks.values() if block.is_rescalable]
        return any(weights) and not all(weights)

    def unpenalised(self) -> Self:
        """This task with its constraints, but without its penalties."""
        return replace(self, blocks={k: replace(b, weight=0.0) for k, b in self.blocks.items()})

    def relaxed(self) -> Self:
        """This task without penalties and with simpler constraints, from whose model it starts."""
        return replace(self, blocks={k: block.relaxed() for k, block in self.blocks.items()})

    def scaled(self, scale: float, dtype: Any, weight_unit: float = 1.0) -> Self:
        """For the data times `scale`, with the weights of its cells divided by `weight_unit`."""
        if scale == 1 and not self.is_penalised:
            return self
        carriers, log_loss_unit = self.carriers, 2 * math.log(scale) - math.log(weight_unit)
        blocks = {
            k: block.scaled(scale ** ((k in carriers) / len(carriers)), log_loss_unit, dtype)
            for k, block in self.blocks.items()
        }
        return replace(self, blocks=blocks)

    def allowed(self, factors: Sequence[Tensor]) -> list[Tensor]:
        """A start, made to meet the constraints."""
        return [self.blocks[k].allowed(f) if k in self.blocks else f for k, f in enumerate(factors)]

    def penalty(self, factors: Sequence[Tensor]) -> float:
        """What these factors add to the loss."""
        pairs = self.blocks.items()
        return sum(float(block.penalties(factors[k]).sum()) for k, block in pairs if block.weight)

    def balanced(self, factors: Sequence[Tensor]) -> list[Tensor]:
        """The factors, rescaled to their least penalty, or without one, to equal column lengths.

        Sweeps would take long to get there. If the task `can_evade_penalty`, nothing changes.
        """
        blocks = {k: block for k, block in self.blocks.items() if block.is_rescalable}
        if len(blocks) < 2 or self.can_evade_penalty:
            return list(factors)
        most = max(block.weight for block in blocks.values())  # Only the ratios count.
        # The rate at which each column's cost grows with its size. At the minimum they are equal.
        rates = {
            k: block.power * block.weight / most * block.column_costs(factors[k])
            if most
            else Block().column_costs(factors[k])
            for k, block in blocks.items()
        }
        # A coupled penalty lies below a parabola in each column's size, which stands in for it.
        exponents = {
            k: 1 / (b.power if most and not b.couples_columns else 2) for k, b in blocks.items()
        }
        total = sum(exponents.values())
        mean = math.prod(rate ** (exponents[k] / total) for k, rate in rates.items())
        sizes = {k: (mean / (rate + (rate == 0))) ** exponents[k] for k, rate in rates.items()}
        if self.is_proximal and not most:  # A dead component keeps the entries that it has left.
            sizes = {k: size + (mean == 0) for k, size in sizes.items()}
        pairs = enumerate(factors)
        return [f * sizes[k].astype(f.real.dtype) if k in sizes else f for k, f in pairs]
