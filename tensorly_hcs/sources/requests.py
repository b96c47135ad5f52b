"""What an algorithm can ask of a source. Each answer can be put together from blocks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from .. import backend
from ..backend import Context, Tensor
from ..backend.hashing import ShiftedHash
from ..multilinear.models import Model
from ..multilinear.trains import TrainModel

#: A block's place in the whole tensor: one slice per mode, with start and stop.
Window = tuple[slice, ...]


def whole(shape: Sequence[int]) -> Window:
    """The window that covers `shape`."""
    return tuple(slice(0, size) for size in shape)


def shape_of(window: Window) -> tuple[int, ...]:
    """The shape of the block at `window`."""
    return tuple(span.stop - span.start for span in window)


@dataclass(frozen=True, eq=False)
class Projection:
    """Per mode, None or a map. The maps are all hashes, or all (rows, size) matrices."""

    maps: Sequence[Any]

    def result_shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        return tuple(
            size if item is None else item.shape[0] if backend.is_tensor(item) else item.n_buckets
            for size, item in zip(shape, self.maps, strict=True)
        )

    def target(self, window: Window) -> Window:
        """The part of the result that the block at `window` adds to."""
        spans = zip(window, self.maps, strict=True)
        return tuple(span if item is None else slice(None) for span, item in spans)


@dataclass(frozen=True, eq=False)
class MergedProjection:
    """One map on several modes, taken as one. Its rows come first, and then the other modes."""

    modes: Sequence[int]
    #: A tensor with a first mode for its rows and then one for each of `modes`, or a hash.
    map: Any
    #: The hash takes the sum of a cell's indices in `modes`, each times its stride.
    strides: Sequence[int]

    @classmethod
    def of(cls, shape: Sequence[int], modes: Sequence[int], item: Any) -> Self:
        """For a hash or a (rows, size) matrix of the modes' joint index, in C order."""
        sizes = [shape[mode] for mode in modes]
        strides = [math.prod(sizes[after:]) for after in range(1, len(sizes) + 1)]
        return cls(modes, item.reshape(-1, *sizes) if backend.is_tensor(item) else item, strides)

    def result_shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        rows = len(self.map) if backend.is_tensor(self.map) else self.map.n_buckets
        return rows, *(size for mode, size in enumerate(shape) if mode not in self.modes)

    def target(self, window: Window) -> Window:
        """The part of the result that the block at `window` adds to."""
        return slice(None), *(span for mode, span in enumerate(window) if mode not in self.modes)

    def at(self, window: Window) -> Self:
        """This request, restricted to the block at `window` as a tensor of its own."""
        spans = [window[mode] for mode in self.modes]
        if backend.is_tensor(self.map):
            return replace(self, map=self.map[(slice(None), *spans)])
        pairs = zip(spans, self.strides, strict=True)
        return replace(self, map=ShiftedHash(self.map, sum(s.start * step for s, step in pairs)))


@dataclass(frozen=True, eq=False)
class Mttkrp:
    """The unfolding along `mode` times the conjugate Khatri-Rao product of the other factors."""

    factors: Sequence[Tensor]
    mode: int

    def result_shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        return shape[self.mode], self.factors[self.mode - 1].shape[1]

    def target(self, window: Window) -> Window:
        """The part of the result that the block at `window` adds to."""
        return window[self.mode], slice(None)


@dataclass(frozen=True, eq=False)
class CoreProduct:
    """Apply matrices as a `Projection` does, then contract all modes but `mode` with the
    conjugate of `core`. The projection in between need not be formed.
    """

    maps: Sequence[Any]
    mode: int
    core: Tensor

    def result_shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        return shape[self.mode], self.core.shape[self.mode]

    def target(self, window: Window) -> Window:
        """The part of the result that the block at `window` adds to."""
        return window[self.mode], slice(None)

    def core_at(self, window: Window) -> Tensor:
        """The part of the core that the block at `window` meets."""
        spans = list(Projection(self.maps).target(window))
        spans[self.mode] = slice(None)
        return self.core[tuple(spans)]


@dataclass(frozen=True, eq=False)
class Gram:
    """The unfolding along `mode` times its adjoint. No block may cut that mode."""

    mode: int

    def result_shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        return shape[self.mode], shape[self.mode]

    def target(self, window: Window) -> Window:
        """The part of the result that the block at `window` adds to."""
        return slice(None), slice(None)


class SquaredNorm:
    """The sum of the squared magnitudes, as a float."""


@dataclass(frozen=True, eq=False)
class SquaredDistance:
    """The squared norm of the residual of `model`, summed cell by cell, as a float."""

    model: Model | TrainModel


class LargestMagnitude:
    """The largest absolute value, as a float: NaN if there is any NaN."""


TensorRequest = Projection | MergedProjection | Mttkrp | CoreProduct | Gram
Request = TensorRequest | SquaredNorm | SquaredDistance | LargestMagnitude


def moved(request: Request, context: Context) -> Request:
    """`request`, with its matrices in `context`."""

    def move(items: Sequence[Any]) -> list[Any]:
        return [backend.move(item, context) if backend.is_tensor(item) else item for item in items]

    if isinstance(request, Projection):
        return Projection(move(request.maps))
    if isinstance(request, MergedProjection):
        return replace(request, map=move([request.map])[0])
    if isinstance(request, CoreProduct):
        return CoreProduct(move(request.maps), request.mode, backend.move(request.core, context))
    if isinstance(request, Mttkrp):
        return Mttkrp(move(request.factors), request.mode)
    if isinstance(request, SquaredDistance):
        return SquaredDistance(request.model.moved(context))
    return request


def uncut_modes(requests: Sequence[Request]) -> list[int]:
    """The modes that every block must span whole."""
    return [request.mode for request in requests if isinstance(request, Gram)]


def restrict(requests: Sequence[Request], window: Window) -> list[Request]:
    """`requests`, restricted to the block at `window` as a tensor of its own."""
    # A map that requests share stays one object, so that its work can be shared too.
    known: dict[tuple[int, int], Any] = {}

    def part(item: Any, mode: int) -> Any:
        span = window[mode]
        if item is None:
            return None
        narrowed = item[:, span] if backend.is_tensor(item) else ShiftedHash(item, span.start)
        return known.setdefault((mode, id(item)), narrowed)

    def narrow(request: Request) -> Request:
        if isinstance(request, Projection):
            return Projection([part(item, mode) for mode, item in enumerate(request.maps)])
        if isinstance(request, MergedProjection):
            return request.at(window)
        if isinstance(request, CoreProduct):
            maps = [part(item, mode) for mode, item in enumerate(request.maps)]
            return CoreProduct(maps, request.mode, request.core_at(window))
        if isinstance(request, Mttkrp):
            pairs = zip(request.factors, window, strict=True)
            return Mttkrp([factor[span] for factor, span in pairs], request.mode)
        if isinstance(request, SquaredDistance):
            return SquaredDistance(request.model.at(window))
        return request

    return [narrow(request) for request in requests]
