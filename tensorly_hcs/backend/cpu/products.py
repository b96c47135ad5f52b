"""Matrix products that BLAS alone does slowly: thin ones, and stacks of small ones."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..base import around
from . import kernels
from .threads import PIECE_ENTRIES, blas_at_rest, is_blas_at_rest, run_split

# Below this, BLAS is as fast and Numba need not be loaded.
_MIN_ENTRIES = 1 << 18
# Above this, the arithmetic hides BLAS's packing: from 60 rows on, threaded BLAS ties or wins.
_MAX_ROWS = 48
# The kernel is kept in four cases, where it was often 1.2 times as fast as BLAS on two cores; see
# ``python -m benchmarks product``. 1: few entries after the mode, which gives BLAS tiny or
# transposed products. Seen with 1 and 3. The other cases need AVX-512: with AVX2, BLAS wins them.
_FEW_TRAILING = 64
# 2: few rows, and an array far beyond the cache.
_FEW_ROWS, _LARGE_BYTES = 32, 1 << 26
# 3: a long mode, whose matrix BLAS packs anew for every piece. Seen at 700, and not at 400.
_LONG_MODE = 512
# 4: slabs that take more multiplications than this, above which OpenBLAS packs its operands.
_SMALL_PRODUCT = 100**3
# Columns of a long row handled at a time: their share of the result stays in the cache.
_PANEL = 768
# BLAS does so many multiply-adds in the time that a kernel takes for one entry.
_WORK_PER_ENTRY = 16
# The entries of a block whose Gram matrix is taken while it is in the cache.
_GRAM_BLOCK = 1 << 17
# The cost that gives eight pieces: enough, where each piece holds a whole result of its own.
_FEW_PIECES = 1 << 21
# BLAS packs the matrix anew for each piece, which takes about this many fibres to pay.
_PIECE_FIBRES = 512


def stacked_matmul(left: NDArray[Any], right: NDArray[Any], out: Any = None) -> Any:
    """``left @ right``, with the threads sharing out the stack instead of each small product."""
    stack = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    if out is None:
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


def serves(dtype: np.dtype[Any], rows: int, entries: int) -> bool:
    """Whether `mode_product` is used instead of threaded BLAS, at these sizes."""
    if entries < _MIN_ENTRIES or dtype.kind != "f" or rows > _MAX_ROWS:
        return False
    return kernels.load("product_kernel", "add_products", dtype) is not None


def is_shared(entries: int, rows: int, converts: bool = False) -> bool:
    """Whether a product that the kernel does not serve must be shared out among our threads."""
    return (converts or is_blas_at_rest()) and entries * rows >= _MIN_ENTRIES * _WORK_PER_ENTRY


def mode_product(array: NDArray[Any], matrix: NDArray[Any], mode: int) -> Any:
    """Multiply `mode` of a C-contiguous array by a (rows, size) matrix of the same type."""
    from .emitter import HAS_AVX512

    before, size, after = around(array.shape, mode)
    is_bound_by_memory = len(matrix) <= _FEW_ROWS and array.nbytes > _LARGE_BYTES
    has_large_slabs = before > 1 and matrix.size * after > _SMALL_PRODUCT
    wins_with_avx512 = is_bound_by_memory or size > _LONG_MODE or has_large_slabs
    if after < _FEW_TRAILING or (HAS_AVX512 and wins_with_avx512):
        return thin_mode_product(array, matrix, mode)
    with blas_at_rest():
        return shared_mode_product(array, np.ascontiguousarray(matrix), mode)


def thin_mode_product(array: NDArray[Any], matrix: NDArray[Any], mode: int) -> NDArray[Any]:
    """`mode_product` by the compiled kernel."""
    from .emitter import VECTOR_BYTES

    kernel = kernels.load("product_kernel", "add_products", array.dtype)
    before, size, after = around(array.shape, mode)
    data, rows = array.reshape(before, size, after), len(matrix)
    # Up to eight rows, the time goes into reading the array and not into arithmetic.
    cost = array.size * max(1, rows // 8) // 2

    if after * array.itemsize < VECTOR_BYTES:
        # Too few trailing entries to fill a vector: fill it with the matrix's rows.
        out = np.zeros((before, after, rows), array.dtype)
        left, target = data.transpose(2, 0, 1), out.transpose(1, 0, 2)
        right = np.broadcast_to(np.ascontiguousarray(matrix.T), (after, size, rows))

        def multiply_fibres(first: int, last: int) -> None:
            span = slice(8 * first, 8 * last)
            kernel(left[:, span], right, target[:, span], 512, False)

        run_split(multiply_fibres, -(-before // 8), cost)
        out = np.ascontiguousarray(out.transpose(0, 2, 1))
    else:
        out = np.zeros((before, rows, after), array.dtype)
        left = np.broadcast_to(np.ascontiguousarray(matrix), (before, rows, size))
        panel = _PANEL * 8 // array.itemsize
        n_panels = -(-after // panel)

        def multiply_slabs(first: int, last: int) -> None:
            kernel(left[first:last], data[first:last], out[first:last], 64, True)

        def multiply_panels(first: int, last: int) -> None:
            for item in range(first, last):
                batch, column = item // n_panels, item % n_panels * panel
                window = np.s_[batch : batch + 1, :, column : column + panel]
                kernel(left[:1], data[window], out[window], 32, True)

        def multiply_terms(first: int, last: int) -> Any:
            part = np.zeros_like(out)
            kernel(left[:, :, first:last], data[:, first:last], part, 64, True)
            return part

        if after <= 2 * panel and before > 1:
            run_split(multiply_slabs, before, cost)
        elif after <= 2 * panel:
            # One tall matrix has too few panels for the threads, so they share out its rows.
            out += sum(run_split(multiply_terms, size, min(cost, _FEW_PIECES)))
        else:
            run_split(multiply_panels, before * n_panels, cost)
    return out.reshape(*array.shape[:mode], rows, *array.shape[mode + 1 :])


@np.errstate(all="ignore")
def shared_mode_product(array: NDArray[Any], matrix: NDArray[Any], mode: int) -> NDArray[Any]:
    """`mode_product` by BLAS, on a piece of the array for each thread."""
    before, size, after = around(array.shape, mode)
    data, cost = array.reshape(before, size, after), array.size * len(matrix) // _WORK_PER_ENTRY
    out = np.empty((before, len(matrix), after), array.dtype)

    def multiply_fibres(first: int, last: int) -> None:
        span = slice(first, last)
        if after == 1:
            np.matmul(data[span, :, 0], matrix.T, out=out[span, :, 0])
        elif before == 1:
            np.matmul(matrix, data[0, :, span], out=out[0, :, span])
        else:
            np.matmul(matrix, data[span], out=out[span])

    def multiply_terms(first: int, last: int) -> Any:
        terms, weights = data[:, first:last], matrix[:, first:last]
        return (terms[:, :, 0] @ weights.T)[:, :, None] if after == 1 else weights @ terms

    if size > max(before * after, 32 * len(matrix)):
        # As in an MTTKRP, the fibres are few and long, so the threads share out their entries.
        # The eight partial results take at most a quarter of the array's memory.
        out[:] = sum(run_split(multiply_terms, size, min(cost, _FEW_PIECES)))
    else:
        cost = min(cost, max(_FEW_PIECES, before * after // _PIECE_FIBRES * PIECE_ENTRIES))
        run_split(multiply_fibres, before if before > 1 or after == 1 else after, cost)
    return out.reshape(*array.shape[:mode], len(matrix), *array.shape[mode + 1 :])


@np.errstate(all="ignore")
def shared_gram(array: NDArray[Any], mode: int, precision: np.dtype[Any]) -> NDArray[Any]:
    """The Gram matrix of an unfolding of a C-contiguous array, which is copied only in blocks.

    Each block is multiplied in `precision`, and the blocks are summed in double precision.
    """
    before, size, after = around(array.shape, mode)
    data, columns = array.reshape(before, size, after), max(_GRAM_BLOCK // size, size)
    slabs = max(1, columns // after)
    blocks = list(itertools.product(range(0, before, slabs), range(0, after, columns)))

    def add_blocks(first: int, last: int) -> Any:
        total = np.zeros((size, size), np.promote_types(array.dtype, float))
        for slab, column in blocks[first:last]:
            block = data[slab : slab + slabs, :, column : column + columns]
            fibres = block.transpose(1, 0, 2).astype(precision, "C" if after > 1 else "K", copy=False)
            rows = fibres.reshape(size, -1)
            total += rows @ rows.conj().T
        return total

    cost = min(array.size * size // _WORK_PER_ENTRY, _FEW_PIECES)
    with blas_at_rest():
        total = sum(run_split(add_blocks, len(blocks), cost))
    return np.asarray(total, np.promote_types(array.dtype, precision))
