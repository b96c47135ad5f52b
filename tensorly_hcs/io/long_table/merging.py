"""The rows of a table, sorted and merged into the cells of a ``sparse.COO``."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import sparse
from numpy.typing import NDArray

from ...sources.sparse.coo import CooTensor, starts_of_runs


def merged(
    shape: tuple[int, ...],
    codes: Sequence[NDArray[Any]],
    numbers: NDArray[Any] | None,
    has_gaps: bool,
) -> Any:
    """Each cell's count of rows, or the sum of its `numbers`, or with `has_gaps` their mean."""
    count = len(codes[0])
    values = np.ones(count) if numbers is None else numbers
    if math.prod(shape) << count.bit_length() < 1 << 64:
        coords, totals, starts = _sorted_as_keys(shape, codes, values)
    else:
        rows = CooTensor(shape, np.array(codes, np.int64), values).sorted_by(range(len(shape)))
        starts = starts_of_runs(list(rows.coords), count)
        coords, totals = rows.coords.take(starts[:-1], axis=1), rows.values
    if len(starts) <= count:
        totals = np.add.reduceat(totals, starts[:-1], dtype=np.result_type(totals, np.float64))
        if has_gaps and numbers is not None:
            totals /= np.diff(starts)
    return sparse.COO(
        coords,
        totals.astype(values.dtype, copy=False),
        shape,
        sorted=True,
        has_duplicates=False,
        fill_value=np.nan if has_gaps else 0,
    )


def _sorted_as_keys(
    shape: tuple[int, ...], codes: Sequence[NDArray[Any]], values: NDArray[Any]
) -> tuple[NDArray[np.int64], NDArray[Any], NDArray[np.int64]]:
    """The distinct cells, the sorted values, and where those of each cell start.

    Each row's cell and number share one integer, since NumPy sorts those several times faster
    than it finds an order.
    """
    count, bits = len(values), len(values).bit_length()
    cells = codes[0].astype(np.int64)
    for size, column in zip(shape[1:], codes[1:], strict=True):
        cells *= size
        cells += column
    keys = cells.view(np.uint64)
    keys <<= bits
    keys |= np.arange(count, dtype=np.uint64)
    keys.sort()
    values = values.take(cells & ((1 << bits) - 1))
    keys >>= bits
    starts = starts_of_runs([cells], count)
    coords = np.empty((len(shape), len(starts) - 1), np.int64)
    cells.take(starts[:-1], out=coords[-1], mode="clip")  # The default mode would copy `out`.
    for mode in range(len(shape) - 1, 0, -1):
        np.floor_divide(coords[mode], shape[mode], out=coords[mode - 1])
        coords[mode] -= coords[mode - 1] * shape[mode]
    return coords, values, starts
