"""Matrix products that BLAS alone does slowly: thin ones, and stacks of small ones."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..base import around
from . import kernels
from .threads import PIECE_ENTRIES, blas_at_rest, is_blas_at_rest, run_split

# Below this, BLAS is as fast and Numba need not be loaded.
_MIN_ENTRIES = 1 << 18
# BLAS has routines of its own for a mode this short, and they beat the kernel.
_SHORT_MODE = 32
# The kernel wins up to so many rows, and so many entries after the mode: with AVX2, and with
# AVX-512. Beyond, the arithmetic hides BLAS's packing. See ``python -m benchmarks product``.
_MAX_ROWS, _MAX_TRAILING = (48, 256), (63, 1536)
# BLAS does so many multiply-adds in the time that a kernel takes for one entry.
_WORK_PER_ENTRY = 32
# The entries of a block whose Gram matrix is taken while it is in the cache.
_GRAM_BLOCK = 1 << 18
# The cost that gives eight pieces: enough, where each piece holds a whole result of its own.
_FEW_PIECES = 1 << 21
# BLAS packs the matrix anew for each piece, which takes about this many fibres to pay.
_PIECE_FIBRES = 512

Multiply = Callable[[NDArray[Any], NDArray[Any], NDArray[Any]], None]


def stacked_matmul(left: NDArray[Any], right: NDArray[Any]) -> Any:
    """``left @ right``, with the threads sharing out the stack instead of each small product."""
    stack = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    out = np.empty((*stack, left.shape[-2], right.shape[-1]), np.result_type(left, right))
    work = out.size * left.shape[-1]
    if len(out) < 4 or work < _MIN_ENTRIES:
        return np.matmul(left, right, out=out)

    def multiply(first: int, last: int) -> None:
        operands = [item if len(item) == 1 else item[first:last] for item in (left, right)]
        with np.errstate(all="ignore"):
            np.matmul(operands[0], operands[1], out=out[first:last])

    with blas_at_rest():
        run_split(multiply, len(out), work // 16)
    return out


def _cost(entries: int, rows: int) -> int:
    """The work of a product, for `run_split`. With few rows, the time goes into reading."""
    return entries * max(rows, _WORK_PER_ENTRY // 2) // _WORK_PER_ENTRY


def is_shared(entries: int, rows: int, converts: bool = False) -> bool:
    """Whether a product is shared out among our threads, since BLAS cannot use its own."""
    return (converts or is_blas_at_rest()) and _cost(entries, rows) >= _MIN_ENTRIES


def multiplier(array: NDArray[Any], rows: int, mode: int) -> Multiply | None:
    """What multiplies the pieces of this mode product; None if it is best left whole to BLAS."""
    _, size, after = around(array.shape, mode)
    is_large = array.size >= _MIN_ENTRIES and size > _SHORT_MODE and array.dtype.kind == "f"
    may_win = is_large and rows <= max(_MAX_ROWS) and after <= max(_MAX_TRAILING)
    if may_win and kernels.load("product_kernel", "add_products", array.dtype):
        from .emitter import HAS_AVX512

        if rows <= _MAX_ROWS[HAS_AVX512] and after <= _MAX_TRAILING[HAS_AVX512]:
            return by_kernel
    return by_blas if is_shared(array.size, rows) else None


def by_blas(matrix: NDArray[Any], data: NDArray[Any], out: NDArray[Any]) -> None:
    """``out[b] = matrix @ data[b]``."""
    if data.shape[2] == 1:
        np.matmul(data[:, :, 0], matrix.T, out=out[:, :, 0])
    else:
        np.matmul(matrix, data, out=out)


def by_kernel(matrix: NDArray[Any], data: NDArray[Any], out: NDArray[Any]) -> None:
    """``out[b] = matrix @ data[b]``, by the compiled kernel."""
    from .emitter import VECTOR_BYTES

    kernel = kernels.load("product_kernel", "add_products", data.dtype)
    (before, size, after), rows = data.shape, len(matrix)
    if after * data.itemsize < VECTOR_BYTES:
        # Too few trailing entries to fill a vector: fill it with the matrix's rows.
        turned = np.zeros((after, before, rows), data.dtype)
        right = np.broadcast_to(np.ascontiguousarray(matrix.T), (after, size, rows))
        kernel(data.transpose(2, 0, 1), right, turned, 512, False)
        out[:] = turned.transpose(1, 2, 0)
    else:
        out[:] = 0
        kernel(np.broadcast_to(matrix, (before, rows, size)), data, out, 64, True)


@np.errstate(all="ignore")
def mode_product(array: NDArray[Any], matrix: NDArray[Any], mode: int, multiply: Multiply) -> Any:
    """Multiply `mode` of a C-contiguous array by a (rows, size) matrix, a piece for each thread."""
    (before, size, after), rows = around(array.shape, mode), len(matrix)
    data, out = array.reshape(before, size, after), np.empty((before, rows, after), array.dtype)
    matrix = matrix if after == 1 else np.ascontiguousarray(matrix)
    cost = _cost(array.size, rows)

    def multiply_fibres(first: int, last: int) -> None:
        window = np.s_[first:last] if before > 1 else np.s_[:, :, first:last]
        multiply(matrix, data[window], out[window])

    def multiply_terms(first: int, last: int) -> Any:
        multiply(matrix[:, first:last], data[:, first:last], part := np.empty_like(out))
        return part

    with blas_at_rest():
        if size > max(before * after, 32 * rows):
            # As in an MTTKRP, the fibres are few and long, so the threads share out their entries.
            # The eight partial results take at most a quarter of the array's memory.
            out[:] = sum(run_split(multiply_terms, size, min(cost, _FEW_PIECES)))
        else:
            cost = min(cost, max(_FEW_PIECES, before * after // _PIECE_FIBRES * PIECE_ENTRIES))
            run_split(multiply_fibres, before if before > 1 else after, cost)
    return out.reshape(*array.shape[:mode], rows, *array.shape[mode + 1 :])


@np.errstate(all="ignore")
def shared_gram(array: NDArray[Any], mode: int, precision: np.dtype[Any]) -> NDArray[Any]:
    """The Gram matrix of an unfolding of a C-contiguous array, which is copied only in blocks.

    Each block is multiplied in `precision`, and the blocks are summed in double precision.
    """
    before, size, after = around(array.shape, mode)
    data, columns = array.reshape(before, size, after), max(_GRAM_BLOCK // size, 2 * size)
    slabs = max(1, columns // after)
    layout: Any = "C" if before > 1 and after > 1 else "K"  # An outer mode needs no reordering.
    blocks = list(itertools.product(range(0, before, slabs), range(0, after, columns)))

    def add_blocks(first: int, last: int) -> Any:
        total = np.zeros((size, size), np.promote_types(array.dtype, float))
        for slab, column in blocks[first:last]:
            block = data[slab : slab + slabs, :, column : column + columns]
            rows = np.asarray(block.transpose(1, 0, 2), precision, layout).reshape(size, -1)
            total += rows @ rows.conj().T
        return total

    cost = min(_cost(array.size, size), _FEW_PIECES)
    with blas_at_rest():
        total = sum(run_split(add_blocks, len(blocks), cost))
    return np.asarray(total, np.promote_types(array.dtype, precision))
