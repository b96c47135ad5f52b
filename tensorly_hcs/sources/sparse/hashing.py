"""Hash sparse entries into a dense sketch, at a cost that follows their number."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...backend.cpu.threads import run_split
from ...backend.hashing import IndexHash, Indices
from .coo import CooTensor
from .csf import in_copies

# Entries whose codes stay in the cache.
_BLOCK = 1 << 15


def hash_entries(
    entries: CooTensor, hashes: Sequence[IndexHash | None], shape: Sequence[int]
) -> NDArray[Any]:
    """The sketch of `shape` under one hash, or None, per mode."""
    from ...backend.cpu.sparse_kernels import SIGN_BITS, scatter

    count, dtype, size = len(entries.values), entries.values.dtype, math.prod(shape)

    def encode(mode: int, indices: Indices) -> Indices:
        """Per layer, this mode's share of the flat bucket and of the sign."""
        step, item = math.prod(shape[mode + 1 :]) << SIGN_BITS, hashes[mode]
        if item is None:
            return indices[None] * step
        table = item.lookup(indices)
        return table.buckets * step + (table.signs < 0)

    def tabulate(mode: int) -> Indices:
        length = entries.shape[mode]
        return np.hstack(run_split(lambda a, b: encode(mode, np.arange(a, b)), length, 8 * length))

    # A mode that is longer than the list of entries is hashed entry by entry, without a table.
    short = [mode for mode, length in enumerate(entries.shape) if length <= count]
    long = [mode for mode, length in enumerate(entries.shape) if length > count]
    tables = [tabulate(mode) for mode in short]
    table = np.concatenate([np.empty(0, np.int64), *(item.ravel() for item in tables)])
    offsets = itertools.accumulate((item.size for item in tables), initial=0)
    layers = [
        range(start, start + item.size, item.shape[1])
        for start, item in zip(offsets, tables, strict=False)
    ]
    choices = [np.array(choice, np.int64) for choice in itertools.product(*layers)]
    kernel, modes = scatter(dtype), np.array(short, np.int64)

    def add_entries(out: NDArray[Any], first: int, end: int) -> None:
        for start in range(first, end, _BLOCK):
            block = slice(start, min(end, start + _BLOCK))
            coords, values = entries.coords[:, block], entries.values[block]
            for parts in itertools.product(*(encode(mode, coords[mode]) for mode in long)):
                for starts in choices:
                    kernel(
                        coords,
                        values,
                        sum(parts, np.zeros(len(values), np.int64)),
                        modes,
                        starts,
                        table,
                        out,
                    )

    cost = count * len(choices) if size <= count else 0
    return in_copies([size], count, add_entries, dtype, cost).reshape(shape)
