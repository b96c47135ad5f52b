"""A Tucker or CP tensor, kept as its parts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor

from .. import backend
from ..backend import Placement, Tensor
from .mttkrp import balanced_cut, khatri_rao_rows


@dataclass(frozen=True)
class Model:
    """The parts of a ``TuckerTensor`` or ``CPTensor``, checked and in one place."""

    is_cp: bool
    #: The core, or the weights.
    centre: Tensor
    #: None for a mode that a partial Tucker model leaves as it is.
    factors: Sequence[Tensor]
    placement: Placement

    @classmethod
    def of_factors(cls, factors: Sequence[Tensor]) -> "Model":
        """The CP model with weights of one."""
        place = backend.place(factors[0])
        return cls(True, place.tensor(np.ones(factors[0].shape[1])), factors, place)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(
            int(self.centre.shape[mode] if factor is None else factor.shape[0])
            for mode, factor in enumerate(self.factors)
        )

    def moved(self, place: Placement) -> "Model":
        """The same model at `place`, outside of any gradient record."""
        centre, *factors = (
            None if part is None else backend.move(backend.of(part).detach(part), place)
            for part in (self.centre, *self.factors)
        )
        return Model(self.is_cp, centre, factors, place)

    def permuted(self, order: Sequence[int]) -> "Model":
        """The model of the tensor with its modes in this order."""
        centre = self.centre if self.is_cp else self.placement.backend.permute(self.centre, order)
        return replace(self, centre=centre, factors=[self.factors[mode] for mode in order])

    def at(self, window: Sequence[slice]) -> "Model":
        """The model of one block."""
        pairs = list(zip(self.factors, window, strict=True))
        spans = tuple(span if factor is None else slice(None) for factor, span in pairs)
        return replace(
            self,
            centre=self.centre if self.is_cp else self.centre[spans],
            factors=[None if factor is None else factor[span] for factor, span in pairs],
        )

    def to_tensor(self) -> Tensor:
        """The dense tensor, packed."""
        library, dtype, factors = self.placement.backend, self.placement.dtype, self.factors
        if self.is_cp:
            cut = balanced_cut(self.shape)
            left, right = (khatri_rao_rows(part).conj() for part in (factors[:cut], factors[cut:]))
            return library.pack((left.T * self.centre) @ right, dtype).reshape(self.shape)
        tensor = library.pack(self.centre, dtype)
        growth = {k: len(f) / f.shape[1] for k, f in enumerate(factors) if f is not None}
        for mode in sorted(growth, key=growth.__getitem__):
            tensor = library.mode_product(tensor, factors[mode], mode)
        return library.pack(tensor, dtype)


def is_model(value: Any) -> bool:
    """Whether `value` is one of TensorLy's Tucker or CP results."""
    return isinstance(value, TuckerTensor | CPTensor)


def as_model(value: Any) -> Model:
    """Check a ``TuckerTensor`` or ``CPTensor``, and bring its parts to one type."""
    is_cp, (centre, factors) = isinstance(value, CPTensor), value
    parts = [centre, *(factor.reshape(factor.shape[0], -1) for factor in factors)]
    if any(0 in part.shape for part in parts):
        raise ValueError(f"The model has an empty part: {value!r}. Pass sizes and ranks above 0.")
    places = [backend.result_placement(part, "A part of the model") for part in parts]
    # The factors decide, since host data has no device of its own.
    place = places[-1].with_dtype(np.result_type(*(item.dtype for item in places)))
    parts = [backend.move(part, place) for part in parts]
    if not all(map(place.backend.is_finite, parts)):
        raise ValueError("The model holds NaN or inf; expected finite values. Fit it again.")
    return Model(is_cp, parts[0], parts[1:], place)
