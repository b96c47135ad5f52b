"""A vector, folded into a tensor: in order, shuffled by a formula, or sorted along diagonals."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import backend
from ..backend import Context, Tensor
from .base import Progress, Source
from .blocks import Totals, windows
from .layouts import Layout, RandomLayout, SortedLayout
from .requests import Request, shape_of

_BLOCK_ENTRIES = 1 << 18


class VectorSource(Source):
    """The tensor that a layout makes of a vector, put together block by block."""

    def __init__(self, vector: Tensor, layout: Layout, results: Context, context: Context) -> None:
        super().__init__(layout.shape, results, context)
        self._vector, self._layout = vector, layout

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
        entries = backend.move(self._vector, context)
        return context.backend.tl.index_update(folded, context.indices(positions), entries)

    def _read(self, start: int, stop: int) -> Tensor:
        context, end = self.context, max(start, min(stop, self._layout.length))
        if isinstance(self._layout, RandomLayout):
            indices = self._layout.indices(np.arange(start, end))
            entries = self._vector[backend.context(self._vector).indices(indices)]
        else:
            entries = self._vector[start:end]
        if end == stop:
            return entries
        padded, entries = context.zeros((stop - start,)), backend.move(entries, context)
        return context.backend.tl.index_update(padded, slice(end - start), entries)
