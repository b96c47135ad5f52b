"""A dense array in memory, of any layout and type, which is never copied as a whole."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from .. import backend
from ..backend import Context, Tensor
from ..multilinear.mttkrp import mttkrps
from .base import Progress, Source
from .blocks import Totals, windows
from .requests import (
    MergedProjection,
    Mttkrp,
    Projection,
    Request,
    SquaredNorm,
    TensorRequest,
    Window,
    uncut_modes,
    whole,
)

# Blocks that are converted stay in the last-level cache, and small beside the input.
_CONVERTED_ENTRIES = (1 << 17, 1 << 21)
# Blocks that are used in place only have to bound the intermediate results.
_IN_PLACE_ENTRIES = 1 << 24
# The fastest axis is cut no finer than this, or reading it would waste cache lines.
_MIN_RUN = 512


class DenseSource(Source):
    """A NumPy array, or a tensor of the active backend."""

    def __init__(
        self, tensor: Tensor, results: Context | None = None, context: Context | None = None
    ) -> None:
        """Without `results`, all work and results stay where `tensor` is."""
        if results is None:
            results = context = backend.context(tensor)
        super().__init__(tensor.shape, results, context)
        if self.context.backend is backend.HOST:
            view = backend.of(tensor).host_view(tensor)
            tensor = tensor if view is None else view
        owner = backend.of(tensor)
        self.data, self._order = tensor, owner.storage_order(tensor)
        self._stored = owner.tl.transpose(tensor, self._order)
        is_local = owner is self.context.backend
        self._packed = is_local and owner.is_packed(self._stored, self.context.dtype)

    @property
    def is_used_as_is(self) -> bool:
        return self._packed and self.scale == 1

    def scan(self, requests: Sequence[Request], progress: Progress = None) -> list[Any]:
        totals = Totals(self.shape, requests, self.context, self.scale)
        for window in self._windows(requests):
            block = self.data[window]
            totals.add(block, window)
            if progress:
                progress(math.prod(block.shape) / math.prod(self.shape))
        return totals.answers()

    def _windows(self, requests: Sequence[Request]) -> Iterable[Window]:
        size, (fewest, most) = math.prod(self.shape), _CONVERTED_ENTRIES
        # The blocks' answers are added in place, and a plain total cannot take in a subclass.
        if size <= self.context.block_entries(fewest) or backend.is_watched(self.data):
            return [whole(self.shape)]
        if uncut := uncut_modes(requests):
            others = [mode for mode in self._order if mode not in uncut]
            return windows(self.shape, max(fewest, min(most, size // 4)), split_order=others)
        main = [request for request in requests if not isinstance(request, SquaredNorm)]
        if self.is_used_as_is and all(isinstance(request, TensorRequest) for request in main):
            if len(main) <= 1 and all(self._is_one_step(request) for request in main):
                return [whole(self.shape)]
            return windows(self.shape, _IN_PLACE_ENTRIES, split_order=self._order)
        # Blocks cut along the modes that a projection keeps add to separate parts of it.
        kept = [
            mode
            for mode in self._order
            if all(r.maps[mode] is None for r in main if isinstance(r, Projection))
        ]
        return windows(
            self.shape,
            max(fewest, min(most, size // 32)),
            split_order=kept + [mode for mode in self._order if mode not in kept],
            units=[_MIN_RUN if mode == self._order[-1] else 1 for mode in range(len(self.shape))],
        )

    def _is_one_step(self, request: Request) -> bool:
        """Whether one kernel call answers `request` without a large intermediate result."""
        if not isinstance(request, Projection):
            return isinstance(request, Mttkrp | MergedProjection)
        matrices = sum(backend.is_tensor(item) for item in request.maps)
        # The hash table of a very long mode could take more memory than the data.
        return matrices == 1 or (matrices == 0 and max(self.shape) <= _IN_PLACE_ENTRIES)

    def to_tensor(self) -> Tensor:
        return self.data if self.is_used_as_is else super().to_tensor()

    def mttkrps(
        self, factors: Sequence[Tensor], modes: Sequence[int]
    ) -> Iterator[tuple[int, Tensor]]:
        if not self.is_used_as_is:
            yield from super().mttkrps(factors, modes)
            return
        order, upload = self._order, self.context.tensor
        stored, axes = [upload(factors[k]) for k in order], [order.index(mode) for mode in modes]
        for axis, product in mttkrps(self.context.backend, self._stored, stored, axes):
            yield order[axis], product
            stored[axis] = upload(factors[order[axis]])
