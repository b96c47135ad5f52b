"""Find the largest decoded entries without decoding them all.

Indices are chosen one mode at a time. The largest bucket that a partial index can still
reach bounds each repeat's estimate, so most partial indices are dropped early.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .. import backend
from ..backend import Tensor
from ..backend.hashing import Indices
from .mode_hash import TensorHash

# The number of buckets, over all repeats, that are looked up in one step.
_STEP_ENTRIES = 1 << 17

#: Given candidate indices, returns the valid ones and their median estimates.
Decode = Callable[[Indices], tuple[Indices, Tensor]]


class HeavySearch:
    """Branch and bound for the `count` entries whose medians are largest in magnitude."""

    def __init__(self, operator: TensorHash, buckets: Tensor, decode: Decode, count: int) -> None:
        self._operator, self._decode, self._count = operator, decode, count
        self._context = backend.context(buckets)
        library = self._context.backend
        peaks = [abs(buckets)]
        if self._context.dtype.kind == "c":
            # Real and imaginary medians may come from different repeats.
            peaks[0] = peaks[0] * math.sqrt(2)
        while len(peaks[0].shape) > 2:
            peaks.insert(0, library.tl.max(peaks[0], axis=-1))
        self._peaks = [level.reshape(level.shape[0], -1) for level in peaks]
        self._best = np.empty((0, len(peaks)), np.int64)
        self._sizes = np.empty(0)

    def run(self) -> Indices:
        """The operator's indices of those entries, the largest first."""
        cells = np.zeros((self._operator.n_repeats, 1), np.int64)
        self._descend(np.empty((1, 0), np.int64), cells, np.full(1, np.inf))
        return self._best

    @property
    def _threshold(self) -> float:
        return float(self._sizes[-1]) if len(self._sizes) == self._count else -1.0

    def _descend(self, prefixes: Indices, cells: Indices, bounds: Tensor) -> None:
        operator, mode = self._operator, prefixes.shape[1]
        if mode == len(operator.shape):
            for batch in self._batches(bounds, _STEP_ENTRIES):
                self._offer(prefixes[batch])
            return
        size, step = operator.shape[mode], max(1, _STEP_ENTRIES // operator.n_repeats)
        for start in range(0, size, step):
            indices = np.arange(start, min(size, start + step))
            buckets = operator._locate(mode, indices)[0]
            for batch in self._batches(bounds, step // len(indices)):
                reached = cells[:, batch, None] * operator.sketch_shape[mode] + buckets[:, None, :]
                reached = reached.reshape(operator.n_repeats, -1)
                limits = self._bound(mode, reached)
                alive = np.flatnonzero(limits > self._threshold)
                parents, children = np.divmod(alive, len(indices))
                extended = np.column_stack([prefixes[batch[parents]], indices[children]])
                self._descend(extended, reached[:, alive], limits[alive])

    def _batches(self, bounds: Tensor, most: int) -> Iterator[Indices]:
        """Candidates by falling bound, in batches that start small to prune early."""
        order, length = np.argsort(-bounds, kind="stable"), 1
        while len(order) and bounds[order[0]] > self._threshold:
            batch, order = order[:length], order[length:]
            yield batch[bounds[batch] > self._threshold]
            length = min(most, 8 * length)

    def _bound(self, mode: int, cells: Indices) -> Tensor:
        context, n_repeats = self._context, len(cells)
        reached = self._peaks[mode][context.indices(np.arange(n_repeats)), context.indices(cells.T)]
        return backend.to_host(context.backend.tl.sort(reached, axis=-1)[:, n_repeats // 2])

    def _offer(self, indices: Indices) -> None:
        indices, medians = self._decode(indices)
        sizes = np.concatenate([self._sizes, backend.to_host(abs(medians))])
        keep = np.argsort(-sizes, kind="stable")[: self._count]
        self._best, self._sizes = np.concatenate([self._best, indices])[keep], sizes[keep]
