"""A matrix product for one huge and one thin operand, read where they lie.

BLAS first copies both operands into packed panels. With a few dozen columns that copy
costs more than the arithmetic. This kernel holds a tile of the result in vector
registers and prefetches the huge operand instead.
"""

from typing import Any

import numba
import numpy as np
from numba.core import cgutils

from .emitter import CACHE_LINE, HAS_AVX2, HAS_AVX512, I64, VECTOR_BYTES, Emitter
from .jit import OutCube, StridedCube, intrinsic, kernel

# Three quarters of the registers hold the tile.
TILE_ROWS = 8 if HAS_AVX512 else 4
TILE_VECTORS = 3


def _emit_tile(emit: Emitter, height: int, width: int, arguments: list[Any]) -> None:
    """Add the product of `height` rows and `width` vectors of columns to the result."""
    builder = emit.builder
    left, left_row, left_step, right, right_step, out, out_row = arguments[:7]
    rows, columns, depth, ahead, ahead_step, ahead_gap = arguments[7:]
    masks = [None] * (width - 1) + [emit.lanes_below(columns, width - 1)]
    last = builder.sub(rows, I64(1))
    # Rows past the end repeat the last one, and are not stored.
    exists = [builder.icmp_signed("<", I64(row), rows) for row in range(height)]
    clamped = [builder.select(exists[row], I64(row), last) for row in range(height)]
    starts = [emit.step(left, row, left_row) for row in clamped]
    totals = [[cgutils.alloca_once_value(builder, emit.type(None)) for _ in masks] for _ in starts]
    with cgutils.for_range(builder, depth) as loop:
        upcoming = emit.step(ahead, loop.index, ahead_step)
        for vector in range(width):
            emit.prefetch(emit.step(upcoming, I64(vector), ahead_gap))
        line = emit.step(right, loop.index, right_step)
        vectors = [emit.load(line, vector, mask) for vector, mask in enumerate(masks)]
        for start, row_totals in zip(starts, totals, strict=True):
            scalar = emit.broadcast(emit.step(start, loop.index, left_step))
            for values, total in zip(vectors, row_totals, strict=True):
                builder.store(emit.multiply_add(scalar, values, builder.load(total)), total)
    for row in range(height):
        with builder.if_then(exists[row]):
            line = emit.step(out, I64(row), out_row)
            for vector, mask in enumerate(masks):
                previous, total = emit.load(line, vector, mask), builder.load(totals[row][vector])
                emit.store(builder.fadd(previous, total), line, vector, mask)


@intrinsic
def _tile(typing_context: Any, like: Any, arguments: Any) -> Any:
    """Run the smallest tile that covers the rows and columns, in the element type of `like`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit = Emitter(context, builder, like)
        unpacked = cgutils.unpack_tuple(builder, values[1])
        rows, columns = unpacked[7:9]
        done = builder.append_basic_block("done")
        for height in (TILE_ROWS // 2, TILE_ROWS):
            for width in range(1, TILE_VECTORS + 1):
                covers_rows = builder.icmp_signed("<=", rows, I64(height))
                covers_columns = builder.icmp_signed("<=", columns, I64(width * emit.lanes))
                with builder.if_then(builder.and_(covers_rows, covers_columns)):
                    _emit_tile(emit, height, width, unpacked)
                    builder.branch(done)
        builder.branch(done)
        builder.position_at_end(done)
        return context.get_dummy_value()

    return numba.void(like, arguments), generate


# The tile needs masked vector loads and fused multiply-add. Other processors use BLAS.
@kernel(supported=HAS_AVX2)
def add_products(
    left: StridedCube, right: StridedCube, out: OutCube, slab: int, right_is_huge: bool
) -> None:
    """``out[b] += left[b] @ right[b]``, `slab` terms of the sum at a time.

    The last axes of `right` and `out` must be contiguous.
    """
    n_batches, n_rows, n_columns = out.shape
    n_terms, size = left.shape[2], out.itemsize
    tile_columns = TILE_VECTORS * VECTOR_BYTES // size
    row_tiles, column_tiles = -(-n_rows // TILE_ROWS), -(-n_columns // tile_columns)
    _, left_row, left_step = left.strides
    right_step, out_row = right.strides[1], out.strides[1]
    # The huge operand is in the outer loop, so that it leaves memory once.
    n_outer, n_inner = (column_tiles, row_tiles) if right_is_huge else (row_tiles, column_tiles)
    # While one slab of a huge right operand is used, the next is fetched in storage order.
    lines, gap = (1, 0) if row_tiles >= TILE_VECTORS else (TILE_VECTORS, CACHE_LINE)
    for batch in range(n_batches):
        out_start = np.int64(out.ctypes.data) + batch * out.strides[0]
        for term in range(0, n_terms, slab):
            left_start = np.int64(left.ctypes.data) + batch * left.strides[0] + term * left_step
            right_start = np.int64(right.ctypes.data) + batch * right.strides[0] + term * right_step
            upcoming = right_start + min(slab, n_terms - term) * right_step
            for outer in range(n_outer):
                for inner in range(n_inner):
                    row = (inner if right_is_huge else outer) * TILE_ROWS
                    column = (outer if right_is_huge else inner) * tile_columns
                    left_tile = left_start + row * left_row
                    right_tile = right_start + column * size
                    if right_is_huge:
                        ahead, ahead_step, ahead_gap = upcoming, lines * CACHE_LINE, gap
                        upcoming += slab * ahead_step
                    else:
                        ahead = left_tile + TILE_ROWS * left_row
                        ahead_step, ahead_gap = TILE_ROWS * left_step, 0
                    _tile(
                        out,
                        (
                            left_tile, left_row, left_step,
                            right_tile, right_step,
                            out_start + row * out_row + column * size, out_row,
                            min(TILE_ROWS, n_rows - row),
                            min(tile_columns, n_columns - column),
                            min(slab, n_terms - term),
                            ahead, ahead_step, ahead_gap,
                        ),
                    )  # fmt: skip
