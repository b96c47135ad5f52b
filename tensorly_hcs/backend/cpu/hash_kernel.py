"""Hash all three axes of an array in one read.

The axes are called outer, middle and columns; a slab is the matrix at one outer index. Input rows
with the same outer and middle buckets are summed first, with SIMD instructions, and only their sum
has its columns hashed entry by entry. Each thread owns some output rows. The two kernels differ in
the order in which they visit the input rows. The last axes of their arrays must be contiguous.
"""

from typing import Any

import numba
import numpy as np
from numba.core import cgutils

from .emitter import I64, Emitter
from .jit import IndexTable, Indices, Matrix, OutCube, StridedCube, Vector, intrinsic, kernel

# Columns summed at a time, so that the running sum stays in the first-level cache.
_STRIP = 2048
# Rows added in one loop: their loads overlap, and the sum is loaded and stored once for all.
_BUNDLE = 4
# Length of the queue of row addresses, from which the next rows are prefetched.
_QUEUE = 512
# How far ahead of the loads a slab is prefetched.
_AHEAD_BYTES = 2048
# Wider vectors are slower here: the work is bound by memory.
_VECTOR_BYTES = 32


def _emit_bundle(emit: Emitter, n_rows: int, arguments: list[Any], squares: Any) -> None:
    builder = emit.builder
    total, addresses, signs, _, shift, width = arguments
    size = I64(emit.element_bytes)

    def row_start(row: int) -> Any:
        pointer = builder.inttoptr(emit.step(addresses, I64(row), I64(8)), I64.as_pointer())
        return builder.add(builder.load(pointer), shift)

    starts = [row_start(row) for row in range(2 * n_rows)]
    factors = [emit.broadcast(emit.step(signs, I64(row), size)) for row in range(n_rows)]

    def add_vector(column: Any, mask: Any) -> None:
        target = emit.step(total, column, size)
        value, square = emit.load(target, 0, mask), emit.type(None)
        for row, factor in enumerate(factors):
            emit.prefetch(emit.step(starts[n_rows + row], column, size))
            entries = emit.load(emit.step(starts[row], column, size), 0, mask)
            value = emit.multiply_add(factor, entries, value)
            square = emit.multiply_add(entries, entries, square)
        emit.store(value, target, 0, mask)
        builder.store(builder.fadd(builder.load(squares), square), squares)

    rest = builder.and_(width, I64(emit.lanes - 1))
    whole = builder.sub(width, rest)
    with cgutils.for_range_slice(builder, I64(0), whole, I64(emit.lanes)) as (column, _):
        add_vector(column, None)
    with builder.if_then(builder.icmp_signed(">", rest, I64(0))):
        add_vector(whole, emit.lanes_below(rest, 0))


@intrinsic
def _add_bundle(typing_context: Any, like: Any, arguments: Any) -> Any:
    """Add signed rows to a sum, prefetch as many more, and return the added rows' squared norm."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit = Emitter(context, builder, like, _VECTOR_BYTES)
        unpacked = cgutils.unpack_tuple(builder, values[1])
        squares = cgutils.alloca_once_value(builder, emit.type(None))
        for n_rows in range(1, _BUNDLE + 1):
            with builder.if_then(builder.icmp_signed("==", unpacked[3], I64(n_rows))):
                _emit_bundle(emit, n_rows, unpacked, squares)
        return emit.sum(builder.load(squares))

    return like.dtype(like, arguments), generate


@kernel()
def gather_rows(
    data: StridedCube,
    outer_starts: Indices, outer_members: Indices, outer_signs: Vector,
    middle_starts: Indices, middle_members: Indices, middle_signs: Vector,
    column_buckets: IndexTable, column_signs: Matrix,
    out: OutCube, first_row: int, last_row: int,
) -> float:  # fmt: skip
    """Add to a range of rows of `out`, and return the sum of the squares that were read.

    Each output row fetches its input rows from wherever they lie.
    """
    n_columns, n_middle, size = data.shape[2], out.shape[1], data.itemsize
    hash_columns, strip = column_buckets.shape[0] > 0, np.zeros(_STRIP, data.dtype)
    addresses, signs = np.zeros(_QUEUE + _BUNDLE, np.int64), np.zeros(_QUEUE, data.dtype)
    squares = 0.0
    # A cursor lists the input rows ahead of their use, so that they can be prefetched.
    listed_row, listed_rank, head, tail = first_row, 0, 0, 0
    for out_row in range(first_row, last_row):
        outer, middle = out_row // n_middle, out_row % n_middle
        n_outer_members = outer_starts[outer + 1] - outer_starts[outer]
        remaining = n_outer_members * (middle_starts[middle + 1] - middle_starts[middle])
        out_start = np.int64(out.ctypes.data) + outer * out.strides[0] + middle * out.strides[1]
        while remaining > 0:
            count = min(remaining, _QUEUE // 2)
            if tail - head < count + _BUNDLE and listed_row < last_row:
                for k in range(tail - head):
                    addresses[k], signs[k] = addresses[head + k], signs[head + k]
                head, tail = 0, tail - head
                while tail < _QUEUE and listed_row < last_row:
                    a, b = listed_row // n_middle, listed_row % n_middle
                    first, n_members = middle_starts[b], middle_starts[b + 1] - middle_starts[b]
                    n_rows = (outer_starts[a + 1] - outer_starts[a]) * n_members
                    i = outer_starts[a] + listed_rank // max(n_members, 1)
                    j = first + listed_rank % max(n_members, 1)
                    while listed_rank < n_rows and tail < _QUEUE:
                        addresses[tail] = (
                            np.int64(data.ctypes.data)
                            + outer_members[i] * data.strides[0]
                            + middle_members[j] * data.strides[1]
                        )
                        signs[tail] = outer_signs[i] * middle_signs[j]
                        tail, listed_rank, j = tail + 1, listed_rank + 1, j + 1
                        if j == first + n_members:
                            i, j = i + 1, first
                    if listed_rank == n_rows:
                        listed_row, listed_rank = listed_row + 1, 0
            for column in range(0, n_columns, _STRIP):
                width = min(_STRIP, n_columns - column)
                total = np.int64(strip.ctypes.data) if hash_columns else out_start + column * size
                for k in range(head, head + count, _BUNDLE):
                    queued = np.int64(addresses.ctypes.data) + k * 8
                    weights = np.int64(signs.ctypes.data) + k * size
                    n_added, shift = min(_BUNDLE, head + count - k), column * size
                    squares += _add_bundle(out, (total, queued, weights, n_added, shift, width))
                if hash_columns:
                    target = _pointer(out, out_start)
                    for layer in range(column_buckets.shape[0]):
                        for c in range(width):
                            at = np.uint64(column + c)
                            target[column_buckets[layer, at]] += column_signs[layer, at] * strip[c]
                    for c in range(width):
                        strip[c] = 0
            head, remaining = head + count, remaining - count
    return squares


@kernel()
def stream_slabs(
    data: StridedCube,
    outer_starts: Indices, outer_members: Indices, outer_signs: Vector,
    middle_buckets: Indices, middle_signs: Vector,
    column_buckets: Indices, column_signs: Vector,
    out: OutCube, first_slab: int, last_slab: int,
) -> float:  # fmt: skip
    """Add to a range of slabs of `out`, and return the sum of the squares that were read.

    The slabs of a bucket are read side by side in storage order, which memory serves faster
    than scattered rows. That needs several slabs per bucket, and `sums` must fit in the cache.
    """
    _, n_rows, n_columns = data.shape
    slab_step, row_step, _ = data.strides
    sums = np.zeros((out.shape[1], n_columns), data.dtype)
    addresses, signs = np.zeros(2 * _BUNDLE, np.int64), np.zeros(_BUNDLE, data.dtype)
    squares = 0.0
    for outer in range(first_slab, last_slab):
        first, n_members = outer_starts[outer], outer_starts[outer + 1] - outer_starts[outer]
        n_bundles = -(-n_members // _BUNDLE)
        for bundle in range(n_bundles):
            start = first + n_members * bundle // n_bundles
            count = first + n_members * (bundle + 1) // n_bundles - start
            for k in range(count):
                addresses[k] = np.int64(data.ctypes.data) + outer_members[start + k] * slab_step
                addresses[count + k] = addresses[k] + _AHEAD_BYTES
            for row in range(n_rows):
                for k in range(count):
                    signs[k] = outer_signs[start + k] * middle_signs[row]
                total = np.int64(sums.ctypes.data) + middle_buckets[row] * sums.strides[0]
                queued, weights = np.int64(addresses.ctypes.data), np.int64(signs.ctypes.data)
                bundle_rows = (total, queued, weights, count, row * row_step, n_columns)
                squares += _add_bundle(out, bundle_rows)
        for middle in range(out.shape[1] if n_members else 0):
            offset = outer * out.strides[0] + middle * out.strides[1]
            target = _pointer(out, np.int64(out.ctypes.data) + offset)
            for c in range(n_columns):
                target[column_buckets[c]] += column_signs[c] * sums[middle, c]
                sums[middle, c] = 0
    return squares


@intrinsic
def _pointer(typing_context: Any, like: Any, address: Any) -> Any:
    """A pointer to the element type of `like`, which indexes without stride arithmetic."""
    pointer_type = numba.types.CPointer(like.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[1], context.get_value_type(pointer_type))

    return pointer_type(like, address), generate
