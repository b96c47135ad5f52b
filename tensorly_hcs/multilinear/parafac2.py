"""PARAFAC2 models, kept as their parts on the host."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from tensorly.cp_tensor import CPTensor

from .. import backend
from ..backend import Tensor
from .entries import entries_at, fits_whole
from .models import CPModel, TuckerModel


class Parafac2Model(NamedTuple):
    """The factors A, B and C, and the orthonormal projection of each slice."""

    factors: Sequence[Tensor]
    projections: Sequence[Tensor]

    @classmethod
    def of(cls, model: Any) -> "Parafac2Model":
        """A ``Parafac2Tensor`` or ``CPTensor``, in double precision with its weights in A."""

        def on_host(part: Any) -> Tensor:
            array = np.asarray(backend.to_host(backend.of(part).detach(part)), float)
            if not np.isfinite(array).all():
                raise ValueError(
                    "The model holds NaN or inf; expected finite values. Fit it again."
                )
            return array

        weights, factors, *rest = CPTensor(model) if len(model) == 2 else model
        if len(factors) != 3:
            raise ValueError(
                f"The model has {len(factors)} factors; expected three. Pass A, B and C."
            )
        scores, mixing, shared = map(on_host, factors)
        if rest:
            projections = list(map(on_host, rest[0]))
        else:
            profiles, mixing = np.linalg.qr(mixing)
            projections = [profiles] * len(scores)
        return cls(
            [scores if weights is None else scores * on_host(weights), mixing, shared], projections
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of the tensor in which shorter slices are padded with zeros."""
        return len(self.projections), max(map(len, self.projections)), len(self.factors[2])

    def left(self, index: int) -> Tensor:
        """What C is multiplied by in the model of one slice."""
        scores, mixing, _ = self.factors
        return self.projections[index] @ (mixing * scores[index])

    def slice_at(self, index: int) -> Tensor:
        """The model of one slice."""
        return self.left(index) @ self.factors[2].T

    def entries_at(self, coords: Tensor) -> Tensor:
        """The values of the padded tensor, for one row of indices per mode."""
        shape, shared = self.shape, self.factors[2]
        if fits_whole(shape, coords.shape[1]):  # Padding then costs less than finding the rows.
            padded = np.zeros((*shape[:2], shared.shape[1]))
            for index, projection in enumerate(self.projections):
                padded[index, : len(projection)] = self.left(index)
            return entries_at(
                TuckerModel(padded, [None, None, shared], backend.context(padded)), coords
            )
        slices, rows, columns = coords[0], np.arange(shape[1])[coords[1]], coords[2]
        lengths = np.array(list(map(len, self.projections)))
        is_inside = rows < lengths[slices]
        places = (lengths.cumsum() - lengths)[slices] + rows * is_inside
        tall = np.concatenate(list(map(self.left, range(len(lengths)))))
        matrix = CPModel.of_factors([tall, shared])
        return entries_at(matrix, np.array([places, columns])) * is_inside
