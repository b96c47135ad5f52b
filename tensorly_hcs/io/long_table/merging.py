"""The rows of a table, sorted and merged into the cells of a ``sparse.COO``."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pyarrow as pa
import sparse
from numpy.typing import NDArray

from ...sources.sparse.coo import CooTensor, starts_of_runs

# The temporary arrays for this many rows stay in the cache. Fresh memory costs more than sums do.
_BLOCK = 1 << 16


def merged(
    shape: tuple[int, ...],
    codes: Sequence[NDArray[Any]],
    numbers: NDArray[Any] | None,
    has_gaps: bool,
) -> Any:
    """Each cell's count of rows, or the sum of its `numbers`, or with `has_gaps` their mean."""
    count, as_means = len(codes[0]), has_gaps and numbers is not None
    values = np.ones(count) if numbers is None else numbers
    if count > _BLOCK and math.prod(shape) < 1 << 63:
        coords, totals = _merged_by_keys(shape, codes, values, as_means)
    else:
        rows = CooTensor(shape, np.array(codes, np.int64), values).sorted_by(range(len(shape)))
        starts = starts_of_runs(list(rows.coords), count)
        coords = rows.coords.take(starts[:-1], axis=1)
        totals = _totals(rows.values, starts, as_means)
    fill_value = np.nan if has_gaps else 0
    return sparse.COO(
        coords, totals, shape, sorted=True, has_duplicates=False, fill_value=fill_value
    )


def _totals(values: NDArray[Any], starts: NDArray[np.int64], as_means: bool) -> NDArray[Any]:
    """The sum or the mean of each run of `values`."""
    if len(starts) > len(values):
        return values
    sums = np.add.reduceat(values, starts[:-1], dtype=np.result_type(values, np.float64))
    return np.asarray(sums / np.diff(starts) if as_means else sums, values.dtype)


def _merged_by_keys(
    shape: tuple[int, ...], codes: Sequence[NDArray[Any]], values: NDArray[Any], as_means: bool
) -> tuple[NDArray[np.int64], NDArray[Any]]:
    """The distinct cells and their totals.

    A row's key holds the leading bits of its cell, and then its own number: NumPy sorts such
    integers several times faster than it finds an order. Each block then sorts by the other bits.
    """
    count, row_bits = len(values), len(values).bit_length()
    spare_bits = max(0, math.prod(shape).bit_length() + row_bits - 63)
    spare_mask = (1 << spare_bits) - 1
    keys, spare = np.empty(count, np.int64), np.empty(count, np.min_scalar_type(-spare_mask - 1))

    def pack(start: int) -> None:
        rows = slice(start, start + _BLOCK)
        cells = codes[0][rows].astype(np.int64)
        for size, column in zip(shape[1:], codes[1:], strict=True):
            cells = cells * size + column[rows]
        keys[rows] = cells >> spare_bits << row_bits | np.arange(start, start + len(cells))
        spare[rows] = cells & spare_mask

    def merge(block: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[Any]]:
        rows, cells = block & (1 << row_bits) - 1, block >> row_bits
        if spare_bits:
            cells = cells << spare_bits | spare.take(rows)
            order = cells.argsort(kind="stable")
            rows, cells = rows.take(order), cells.take(order)
        starts = starts_of_runs([cells], len(cells))
        distinct = cells.take(starts[:-1], out=block[: len(starts) - 1])
        return distinct, _totals(values.take(rows), starts, as_means)

    def unravel(cells: NDArray[np.int64], first: int) -> None:
        for mode in reversed(range(len(shape))):
            leading = cells // shape[mode]
            coords[mode, first : first + len(cells)] = cells - leading * shape[mode]
            cells = leading

    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        list(pool.map(pack, range(0, count, _BLOCK)))
        keys.partition(count // 2)
        list(pool.map(np.ndarray.sort, (keys[: count // 2], keys[count // 2 :])))
        # Blocks begin where the leading bits change, so that no cell is split.
        edges = np.unique(keys.searchsorted(keys[::_BLOCK] >> row_bits << row_bits))
        distinct, totals = zip(*pool.map(merge, np.split(keys, edges[1:])), strict=True)
        firsts = np.cumsum([0, *map(len, distinct)])
        coords = np.empty((len(shape), firsts[-1]), np.int64)
        list(pool.map(unravel, distinct, firsts))
    return coords, np.concatenate(totals)
