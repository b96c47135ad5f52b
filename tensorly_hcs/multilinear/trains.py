"""Tensor trains, kept as their cores."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from tensorly.tt_matrix import TTMatrix
from tensorly.tt_tensor import TTTensor

from .. import backend
from ..backend import Context, Tensor
from .products import inverse

#: The modes of the tensor that each core carries: one, or for a TT-matrix a row and a column mode.
Groups = Sequence[tuple[int, ...]]


def core_groups(order: int, is_matrix: bool) -> Groups:
    """The modes in each core of a train or of a TT-matrix, for a tensor of this order."""
    half = order // 2
    return [(k, half + k) for k in range(half)] if is_matrix else [(k,) for k in range(order)]


def merged_sizes(shape: Sequence[int], groups: Groups) -> list[int]:
    """The size of each group, taken as one mode."""
    return [math.prod(shape[mode] for mode in group) for group in groups]


def chain(cores: Sequence[Tensor]) -> Tensor:
    """The product of neighbouring cores, as a matrix with a column for each last rank index."""
    product = cores[0].reshape(-1, cores[0].shape[-1])
    for core in cores[1:]:
        product = (product @ core.reshape(len(core), -1)).reshape(-1, core.shape[-1])
    return product


@dataclass(frozen=True)
class TrainModel:
    """Cores of shape (rank, the sizes of a group of modes, next rank), all in one context."""

    cores: Sequence[Tensor]
    groups: Groups
    context: Context

    @classmethod
    def of(cls, train: Any) -> Self:
        """A ``TTTensor`` or ``TTMatrix``, checked and on the host."""
        cores = [backend.to_host(backend.of(core).detach(core)) for core in train.factors]
        if not all(np.isfinite(core).all() for core in cores):
            raise ValueError("The model holds NaN or inf; expected finite values. Fit it again.")
        context = backend.host_context(np.result_type(*cores)).on_host()
        return cls.like(train, cores, context).moved(context)

    @classmethod
    def like(cls, train: Any, cores: Sequence[Tensor], context: Context) -> Self:
        """Unchecked `cores`, which carry the modes as those of a ``TTTensor`` or ``TTMatrix``."""
        return cls(cores, core_groups(len(train.shape), isinstance(train, TTMatrix)), context)

    @property
    def _axes(self) -> list[int]:
        """The place of each mode along the train."""
        return inverse([mode for group in self.groups for mode in group])

    @property
    def _sizes(self) -> list[int]:
        return [int(size) for core in self.cores for size in core.shape[1:-1]]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self._sizes[axis] for axis in self._axes)

    def moved(self, context: Context) -> Self:
        """This train, with its cores in `context`."""
        return replace(self, cores=[backend.move(c, context) for c in self.cores], context=context)

    def permuted(self, order: Sequence[int]) -> Self:
        """The model of the tensor with its modes in this order."""
        return replace(self, groups=[tuple(map(order.index, group)) for group in self.groups])

    def at(self, window: Sequence[slice]) -> Self:
        """The model of one block."""
        spans = [(slice(None), *(window[mode] for mode in group)) for group in self.groups]
        return replace(self, cores=[c[s] for c, s in zip(self.cores, spans, strict=True)])

    def mapped(self, function: Any) -> Self:
        """With ``function(matrix, mode)`` applied to each mode, as it would be to a factor."""
        cores = []
        for core, group in zip(self.cores, self.groups, strict=True):
            for axis, mode in enumerate(group, 1):
                fibres = np.moveaxis(core, axis, 0)
                matrix = function(fibres.reshape(len(fibres), -1), mode)
                core = np.moveaxis(matrix.reshape(-1, *fibres.shape[1:]), 0, axis)
            cores.append(np.ascontiguousarray(core))
        return replace(self, cores=cores)

    def norm(self) -> float:
        """The Frobenius norm, from one QR decomposition for each core."""
        rest = self.context.eye(1)
        for core in self.cores:
            rest = np.linalg.qr(chain([rest, core]), mode="r")
        return float(abs(rest[0, 0]))

    def to_tensor(self) -> Tensor:
        """The dense tensor, packed."""
        library, tensor = self.context.backend, chain(self.cores).reshape(self._sizes)
        return library.pack(library.tl.transpose(tensor, self._axes), self.context.dtype)


def is_train(value: Any) -> bool:
    """Whether `value` is one of TensorLy's two results in train form."""
    return isinstance(value, TTTensor | TTMatrix)
