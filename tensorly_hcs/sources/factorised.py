"""A Tucker or CP tensor, kept as its parts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor

from .. import backend
from ..backend import Placement, Tensor


@dataclass(frozen=True)
class Model:
    """The parts of a ``TuckerTensor`` or ``CPTensor``, checked and in one place."""

    is_cp: bool
    #: The core, or the weights.
    centre: Tensor
    factors: Sequence[Tensor]
    placement: Placement

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(factor.shape[0]) for factor in self.factors)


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
