"""Tucker and CP tensors, kept as their parts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor

from .. import backend
from ..backend import Context, Tensor
from .mttkrp import balanced_cut, khatri_rao_rows
from .products import multiply_modes


def _moved(part: Tensor | None, context: Context) -> Tensor:
    return None if part is None else backend.move(backend.of(part).detach(part), context)


@dataclass(frozen=True)
class TuckerModel:
    """A core, multiplied along each mode by a factor. All parts are in one context."""

    core: Tensor
    #: None for a mode that a partial Tucker model leaves as it is.
    factors: Sequence[Tensor]
    context: Context

    @property
    def shape(self) -> tuple[int, ...]:
        pairs = zip(self.factors, self.core.shape, strict=True)
        return tuple(int(rank if factor is None else factor.shape[0]) for factor, rank in pairs)

    def moved(self, context: Context) -> "TuckerModel":
        """This model with its parts in `context`, outside of any gradient record."""
        factors = [_moved(factor, context) for factor in self.factors]
        return TuckerModel(_moved(self.core, context), factors, context)

    def permuted(self, order: Sequence[int]) -> "TuckerModel":
        """The model of the tensor with its modes in this order."""
        core = self.context.backend.tl.transpose(self.core, order)
        return TuckerModel(core, [self.factors[mode] for mode in order], self.context)

    def at(self, window: Sequence[slice]) -> "TuckerModel":
        """The model of one block."""
        pairs = list(zip(self.factors, window, strict=True))
        core = self.core[tuple(span if factor is None else slice(None) for factor, span in pairs)]
        factors = [None if factor is None else factor[span] for factor, span in pairs]
        return TuckerModel(core, factors, self.context)

    def to_tensor(self) -> Tensor:
        """The dense tensor, packed."""
        pack, dtype = self.context.backend.pack, self.context.dtype
        factors = {mode: factor for mode, factor in enumerate(self.factors) if factor is not None}
        return pack(multiply_modes(pack(self.core, dtype), factors), dtype)


@dataclass(frozen=True)
class CPModel:
    """A weighted sum of outer products of the factors' columns. All parts are in one context."""

    weights: Tensor
    factors: Sequence[Tensor]
    context: Context

    @classmethod
    def of_factors(cls, factors: Sequence[Tensor]) -> "CPModel":
        """The model with weights of one."""
        context = backend.context(factors[0])
        return cls(context.tensor(np.ones(factors[0].shape[1])), factors, context)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(factor.shape[0]) for factor in self.factors)

    def moved(self, context: Context) -> "CPModel":
        """This model with its parts in `context`, outside of any gradient record."""
        factors = [_moved(factor, context) for factor in self.factors]
        return CPModel(_moved(self.weights, context), factors, context)

    def permuted(self, order: Sequence[int]) -> "CPModel":
        """The model of the tensor with its modes in this order."""
        return replace(self, factors=[self.factors[mode] for mode in order])

    def at(self, window: Sequence[slice]) -> "CPModel":
        """The model of one block."""
        pairs = zip(self.factors, window, strict=True)
        return replace(self, factors=[factor[span] for factor, span in pairs])

    def to_tensor(self) -> Tensor:
        """The dense tensor, packed."""
        cut, factors = balanced_cut(self.shape), self.factors
        left, right = (khatri_rao_rows(part).conj() for part in (factors[:cut], factors[cut:]))
        matrix = self.context.backend.pack((left.T * self.weights) @ right, self.context.dtype)
        return matrix.reshape(self.shape)


Model = TuckerModel | CPModel


def is_model(value: Any) -> bool:
    """Whether `value` is one of TensorLy's Tucker or CP results."""
    return isinstance(value, TuckerTensor | CPTensor)


def as_model(value: Any) -> Model:
    """Check a ``TuckerTensor`` or ``CPTensor``, and bring its parts to one type.

    Under a library that works `via_host` they are in NumPy, unless one of them is traced.
    """
    first, *factors = map(backend.from_user, [value[0], *value[1]])
    parts = [first, *(factor.reshape(factor.shape[0], -1) for factor in factors)]
    if any(0 in part.shape for part in parts):
        raise ValueError(f"The model has an empty part: {value!r}. Pass sizes and ranks above 0.")
    contexts = [backend.result_context(part, "A part of the model") for part in parts]
    # The factors decide, since host data has no device of its own.
    context = contexts[-1].with_dtype(np.result_type(*(item.dtype for item in contexts)))
    if context.backend.via_host and all(backend.of(part) is backend.HOST for part in parts):
        context = context.on_host()
    parts = [backend.move(part, context) for part in parts]
    if not all(map(context.backend.is_finite, parts)):
        raise ValueError("The model holds NaN or inf; expected finite values. Fit it again.")
    kind = CPModel if isinstance(value, CPTensor) else TuckerModel
    return kind(parts[0], parts[1:], context)
