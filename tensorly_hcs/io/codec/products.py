"""Mode products with the matrices of a basis, many of which are mostly zeros.

They need no compiled kernel, so that no file waits for Numba.
"""

import itertools
from typing import Any

import numpy as np

from ...backend.base import around
from .arrays import Array

# So many neighbouring rows of a wavelet matrix have their nonzeros in a third of its columns.
_BAND = 24
# The fibres that are gathered for those columns stay in the cache.
_PIECE = 1 << 18


def mode_product(tensor: Array, matrix: Any, mode: int, dtype: Any = None) -> Array:
    """By a dense or a sparse matrix. The result is in C order, and by default of the same type."""
    (before, size, after), rows = around(tensor.shape, mode), matrix.shape[0]
    matrix = matrix.astype(dtype or tensor.dtype, copy=False)
    stack = tensor.reshape(before, size, after)
    if not isinstance(matrix, np.ndarray):
        fibres = stack.transpose(1, 0, 2).reshape(size, before * after)
        product = (matrix @ fibres).reshape(rows, before, after).transpose(1, 0, 2)
    elif after == 1:
        product = stack[:, :, 0] @ matrix.T
    elif (
        min(rows, after) > _BAND
        and tensor.size > _PIECE
        and 3 * np.count_nonzero(matrix) < matrix.size
    ):
        product = _by_bands(stack, matrix)
    else:
        product = matrix @ stack
    shape = (*tensor.shape[:mode], rows, *tensor.shape[mode + 1 :])
    return np.ascontiguousarray(product).reshape(shape)


def _by_bands(stack: Array, matrix: Array) -> Array:
    (before, size, after), bands = stack.shape, []
    for start in range(0, len(matrix), _BAND):
        rows = slice(start, start + _BAND)
        columns: Any = np.flatnonzero(matrix[rows].any(0))
        if len(columns) and np.ptp(columns) < len(columns):  # A slice needs no copy.
            columns = slice(columns[0], columns[-1] + 1)
        bands.append((rows, columns, np.ascontiguousarray(matrix[rows, columns])))
    product = np.empty((before, len(matrix), after), matrix.dtype)
    slabs, width = max(1, _PIECE // (size * after)), _PIECE // size
    for slab, start in itertools.product(range(0, before, slabs), range(0, after, width)):
        window = np.s_[slab : slab + slabs, :, start : start + width]
        piece, out = np.asarray(stack[window], matrix.dtype), product[window]
        for rows, columns, band in bands:
            np.matmul(band, piece[:, columns], out=out[:, rows])
    return product
