"""A vector, folded into a tensor: in order, shuffled by a formula, or sorted along diagonals."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import backend
from ..backend import Tensor
from ..backend.hashing import Indices
from ..backend.stacking import check_one_device
from ..multilinear.products import places_in
from .base import Progress, Source
from .blocks import Totals, windows
from .dense import DenseSource
from .layouts import Layout, RandomLayout, SortedLayout
from .requests import Request, shape_of

_BLOCK_ENTRIES = 1 << 18


class VectorSource(Source):
    """The tensor that a layout makes of a vector, put together block by block.

    The vector comes in parts, which are never joined as a whole.
    """

    def __init__(self, parts: Sequence[DenseSource], layout: Layout) -> None:
        check_one_device((part.results.device for part in parts), "u")
        # If one part is recorded, its library has to do the work for all.
        lead = max(parts, key=lambda part: part.context.backend is not backend.HOST)
        dtype = np.result_type(*(part.context.dtype for part in parts))
        super().__init__(
            layout.shape, lead.results.with_dtype(dtype), lead.context.with_dtype(dtype)
        )
        self._parts, self._layout = [part.data for part in parts], layout
        self._starts = np.cumsum([0, *map(len, self._parts)])

    def scan(self, requests: Sequence[Request], progress: Progress = None) -> list[Any]:
        totals = Totals(self.shape, requests, self.context, self.scale)
        folded = self._fold() if isinstance(self._layout, SortedLayout) else None
        start = 0
        for window in windows(self.shape, self.context.block_entries(_BLOCK_ENTRIES)):
            stop = start + math.prod(shape_of(window))
            block = self._read(start, stop) if folded is None else folded[start:stop]
            totals.add(block.reshape(shape_of(window)), window)
            start = stop
        return totals.answers()

    def _fold(self) -> Tensor:
        context, positions = self.context, self._layout.positions(np.arange(self._layout.length))
        folded = context.zeros((math.prod(self.shape),))
        entries = backend.move(self._slice(0, self._layout.length), context)
        return context.backend.tl.index_update(folded, context.indices(positions), entries)

    def _read(self, start: int, stop: int) -> Tensor:
        context, end = self.context, max(start, min(stop, self._layout.length))
        if end == start:
            return context.zeros((stop - start,))
        if isinstance(self._layout, RandomLayout):
            entries = self._gather(self._layout.indices(np.arange(start, end)))
        else:
            entries = self._slice(start, end)
        if end == stop:
            return entries
        padded, entries = context.zeros((stop - start,)), backend.move(entries, context)
        return context.backend.tl.index_update(padded, slice(end - start), entries)

    def _slice(self, start: int, stop: int) -> Tensor:
        first, last = np.searchsorted(self._starts, [start, stop - 1], "right") - 1
        offsets = {k: int(self._starts[k]) for k in range(first, last + 1)}
        return self._joined(
            [self._parts[k][max(0, start - at) : stop - at] for k, at in offsets.items()]
        )

    def _gather(self, indices: Indices) -> Tensor:
        if len(self._parts) == 1:
            return _take(self._parts[0], indices)
        owners = np.searchsorted(self._starts, indices, "right") - 1
        # NumPy sorts narrow integers by radix, many times faster.
        order = owners.astype(np.min_scalar_type(len(self._parts))).argsort(kind="stable")
        ends = np.bincount(owners, minlength=len(self._parts)).cumsum()
        groups = np.split((indices - self._starts[owners])[order], ends[:-1])
        return _take(self._joined(list(map(_take, self._parts, groups))), places_in(order))

    def _joined(self, pieces: Sequence[Tensor]) -> Tensor:
        if len(pieces) == 1:
            return pieces[0]
        moved = [backend.move(piece, self.context) for piece in pieces]
        return self.context.backend.tl.concatenate(moved, 0)


def _take(vector: Tensor, indices: Indices) -> Tensor:
    return vector[backend.context(vector).indices(indices)]
