"""Hash a COO tensor into a dense sketch, at a cost that follows the number of nonzeros."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...backend.cpu import kernels, portable
from ...backend.cpu.threads import run_split
from ...backend.hashing import IndexHash, Indices
from .coo import CooTensor
from .csf import in_copies

# Nonzeros hashed at a time, so that their codes stay in the cache.
_BLOCK = 1 << 15


def hash_coo(
    coo: CooTensor, hashes: Sequence[IndexHash | None], shape: Sequence[int]
) -> NDArray[Any]:
    """The sketch of `shape` under one hash, or None, per mode."""
    count, dtype, size = len(coo.values), coo.values.dtype, math.prod(shape)

    def encode(mode: int, indices: Indices) -> Indices:
        """Per layer, this mode's term in the codes of `indices`; see `SIGN_BITS`."""
        step, item = math.prod(shape[mode + 1 :]) << portable.SIGN_BITS, hashes[mode]
        if item is None:
            return indices[None] * step
        table = item.lookup(indices)
        return table.buckets * step + (table.signs < 0)

    def tabulate(mode: int) -> Indices:
        length = coo.shape[mode]
        return np.hstack(run_split(lambda a, b: encode(mode, np.arange(a, b)), length, 8 * length))

    # A mode with more indices than there are nonzeros is hashed without a look-up table.
    short = [mode for mode, length in enumerate(coo.shape) if length <= count]
    long = [mode for mode, length in enumerate(coo.shape) if length > count]
    tables = [tabulate(mode) for mode in short]
    table = np.concatenate([np.empty(0, np.int64), *(item.ravel() for item in tables)])
    offsets = itertools.accumulate((item.size for item in tables), initial=0)
    layers = [
        range(start, start + item.size, item.shape[1])
        for start, item in zip(offsets, tables, strict=False)
    ]
    choices = [np.array(choice, np.int64) for choice in itertools.product(*layers)]
    scatter = kernels.load("sparse_kernels", "scatter", dtype) or portable.scatter
    modes = np.array(short, np.int64)

    def add_nonzeros(out: NDArray[Any], first: int, end: int) -> None:
        for start in range(first, end, _BLOCK):
            block = slice(start, min(end, start + _BLOCK))
            coords, values = coo.coords[:, block], coo.values[block]
            for parts in itertools.product(*(encode(mode, coords[mode]) for mode in long)):
                for starts in choices:
                    codes = sum(parts, np.zeros(len(values), np.int64))
                    scatter(coords, values, codes, modes, starts, table, out)

    cost = count * len(choices) if size <= count else 0
    return in_copies([size], count, add_nonzeros, dtype, cost).reshape(shape)
