"""Hash any modes of an array, by merging them into the three axes of the kernel."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ..base import around
from ..hashing import HashTable
from . import kernels
from .threads import PIECE_ENTRIES, run_split

# Rough costs of building one entry of a merged table and of visiting one row, relative to adding
# one number to the bucket of its column.
_TABLE_ENTRY_COST = 20
_ROW_COST = 12
# Rows up to this length are added to their buckets in storage order, without sorting them.
_NARROW = 64
# The table of a vector this short costs less than loading another kernel.
_SHORT_VECTOR = 1 << 13
# Typical sizes of the last-level cache, and of half of the L2 cache.
_CACHE_BYTES = 1 << 24
_SUMS_BYTES = 1 << 19


@lru_cache(maxsize=256)
def _cuts(shape: tuple[int, ...], buckets: tuple[int | None, ...]) -> tuple[int, int]:
    """The modes at which the kernel's middle axis and its columns start, at the least cost."""

    def cost(cuts: tuple[int, ...]) -> int:
        middle, last = cuts
        outer, inner = math.prod(shape[:middle]), math.prod(shape[middle:last])
        total = _TABLE_ENTRY_COST * (outer + inner) + _ROW_COST * outer * inner
        if any(buckets[last:]):
            sums = math.prod(min(n, m or n) for n, m in zip(shape[:last], buckets, strict=False))
            total += (sums + _TABLE_ENTRY_COST) * math.prod(shape[last:])
        return total

    middle, last = min(combinations_with_replacement(range(len(shape) + 1), 2), key=cost)
    return middle, last


def _merge(shape: Sequence[int], tables: Sequence[HashTable | None]) -> HashTable:
    """The table of several neighbouring modes, taken as one in C order."""
    merged = None
    for size, table in zip(shape or (1,), tables or (None,), strict=True):
        if table is None:
            table = HashTable(np.arange(size)[None], np.ones((1, size), np.int8), size)
        if merged is not None:
            layers = len(merged.buckets) * len(table.buckets)
            buckets = merged.buckets[:, None, :, None] * table.n_buckets + table.buckets[:, None]
            signs = merged.signs[:, None, :, None] * table.signs[:, None]
            n_buckets = merged.n_buckets * table.n_buckets
            table = HashTable(buckets.reshape(layers, -1), signs.reshape(layers, -1), n_buckets)
        merged = table
    assert merged is not None
    return merged


def _by_bucket(table: HashTable, dtype: np.dtype[Any]) -> tuple[NDArray[Any], ...]:
    """The table as a CSR matrix: where each bucket's members start, the members, their signs."""
    buckets = table.buckets.reshape(-1)
    # NumPy sorts narrow integers by radix, many times faster.
    order = buckets.astype(np.min_scalar_type(table.n_buckets)).argsort(kind="stable")
    starts = np.zeros(table.n_buckets + 1, np.int64)
    np.add.accumulate(np.bincount(buckets, minlength=table.n_buckets), out=starts[1:])
    members = order if len(table.buckets) == 1 else order % table.buckets.shape[1]
    return starts, members, table.signs.take(order).astype(dtype)


def _by_index(table: HashTable | None, dtype: np.dtype[Any]) -> tuple[NDArray[Any], ...]:
    """Each index's bucket and sign, per layer. Without a table, both have zero layers."""
    if table is None:
        return np.empty((0, 0), np.int64), np.empty((0, 0), dtype)
    return np.ascontiguousarray(table.buckets), table.signs.astype(dtype, order="C")


def _streams_pay(
    data: NDArray[Any], outer: HashTable, inner: HashTable, columns: HashTable
) -> bool:
    """Whether the kernel that reads slabs side by side applies, and is the faster one."""
    n_slabs, n_rows, n_columns = data.shape
    return (
        data.nbytes > _CACHE_BYTES
        and len(inner.buckets) == len(columns.buckets) == 1
        and 8 <= outer.n_buckets <= n_slabs // 3
        and inner.n_buckets <= n_rows
        and inner.n_buckets * n_columns * data.itemsize <= _SUMS_BYTES
    )


def hash_modes(
    array: NDArray[Any], tables: Sequence[HashTable | None], out: NDArray[Any] | None
) -> tuple[NDArray[Any], float | None]:
    """`Backend.hash_modes` for a C-contiguous floating array."""
    buckets = tuple(None if table is None else table.n_buckets for table in tables)
    if out is None or not out.flags.c_contiguous:
        result = np.zeros([m or n for n, m in zip(array.shape, buckets, strict=True)], array.dtype)
    else:
        result = out
    if array.dtype.kind == "c":
        # Real and imaginary parts are one more unhashed mode.
        array = array.view(array.real.dtype).reshape(*array.shape, 2)
        tables, buckets = [*tables, None], (*buckets, None)

    first, last, dtype, squared_norm = tables[0], tables[-1], array.dtype, None
    rows_only = not any(buckets[1:]) and 1 < array[0].size <= _NARROW
    columns_only = not any(buckets[:-1]) and array.size >= 16 * array.shape[-1]
    if first and rows_only and (scatter := kernels.load("matrix_kernels", "scatter_rows", dtype)):
        rows, target = array.reshape(len(array), -1), result.view(dtype).reshape(len(result), -1)
        scatter(rows, first.buckets, first.signs, target)
    elif last and columns_only and (add := kernels.load("matrix_kernels", "gather_columns", dtype)):
        rows, target = array.reshape(-1, array.shape[-1]), result.reshape(-1, last.n_buckets)
        groups, cost = _by_bucket(last, dtype), array.size * len(last.buckets)
        run_split(lambda a, b: add(rows[a:b], *groups, target[a:b]), len(rows), cost)
    else:
        squared_norm = _add_hashed(array, tables, buckets, result)
    if out is not None and result is not out:
        out += result
        result = out
    return result, squared_norm


def count_sketch(vector: NDArray[Any], key: int, start: int, out: NDArray[Any]) -> bool:
    """Add a vector's entries, numbered from `start`, to the buckets that `mix` with `key` gives.

    It needs no table. Returns False, and does nothing, if the kernel cannot serve.
    """
    is_served = vector.dtype.kind == "f" and len(vector) > _SHORT_VECTOR and out.flags.c_contiguous
    if not (kernel := is_served and kernels.load("matrix_kernels", "count_sketch", vector.dtype)):
        return False
    signed_key = np.uint64(key).astype(np.int64)

    def add_piece(first: int, last: int) -> NDArray[Any]:
        kernel(vector[first:last], signed_key, start + first, sums := np.zeros_like(out))
        return sums

    # Each piece has buckets of its own, which must be few beside its entries.
    n_pieces = min(8, len(vector) // max(PIECE_ENTRIES // 2, 4 * len(out)))
    if n_pieces < 2:
        kernel(vector, signed_key, start, out)
    else:
        out += sum(run_split(add_piece, len(vector), n_pieces * PIECE_ENTRIES))
    return True


def unhash(array: NDArray[Any], table: HashTable, mode: int) -> NDArray[Any]:
    """The adjoint of hashing one mode by one layer: each index gets its bucket, with its sign."""
    (before, count, after), size = around(array.shape, mode), table.buckets.shape[1]
    signed = np.concatenate([rows := array.reshape(before, count, after), -rows], axis=1)
    slots = table.buckets[0] + count * (table.signs[0] < 0)
    out = np.empty((before, size, after), array.dtype)

    def copy_rows(first: int, last: int) -> None:
        # Unless it may clip the indices, `take` writes to a buffer first.
        if before > 1:
            signed[first:last].take(slots, 1, out[first:last], "clip")
        else:
            signed.take(slots[first:last], 1, out[:, first:last], "clip")

    run_split(copy_rows, before if before > 1 else size, out.size)
    return out.reshape(*array.shape[:mode], size, *array.shape[mode + 1 :])


def _add_hashed(
    array: NDArray[Any],
    tables: Sequence[HashTable | None],
    buckets: tuple[int | None, ...],
    result: NDArray[Any],
) -> float | None:
    """Add the sketch of a real array to `result`. The kernels also give its squared norm."""
    shape, dtype = array.shape, array.dtype
    middle, last = _cuts(shape, buckets)
    outer = _merge(shape[:middle], tables[:middle])
    inner = _merge(shape[middle:last], tables[middle:last])
    columns = _merge(shape[last:], tables[last:]) if any(buckets[last:]) else None
    data = array.reshape(outer.buckets.shape[1], inner.buckets.shape[1], -1)
    target = result.view(dtype).reshape(outer.n_buckets, inner.n_buckets, -1)
    reads = len(outer.buckets) * len(inner.buckets)
    streams = columns is not None and _streams_pay(data, outer, inner, columns)
    kernel = kernels.load("hash_kernel", "stream_slabs" if streams else "gather_rows", dtype)
    if kernel is None:
        _add_sparse_products(data, _merge(data.shape[:2], [outer, inner]), columns, target)
        return None
    per_bucket = 1 if streams else inner.n_buckets
    if streams:
        rest = [part[0] for table in (inner, columns) for part in _by_index(table, dtype)]
    else:
        rest = [*_by_bucket(inner, dtype), *_by_index(columns, dtype)]
    starts, members, signs = _by_bucket(outer, dtype)
    arguments = (data, starts, members, signs, *rest, target)
    # A block of few slabs leaves most outer buckets empty, so only the others go to the threads.
    filled = [*(starts[1:] > starts[:-1]).nonzero()[0].tolist(), outer.n_buckets]

    def work(*span: int) -> float:
        first, last = (filled[at // per_bucket] * per_bucket + at % per_bucket for at in span)
        return float(kernel(*arguments, first, last))

    squares = run_split(work, (len(filled) - 1) * per_bucket, array.size * reads // 2)
    return sum(squares) / reads


@np.errstate(all="ignore")
def _add_sparse_products(
    data: NDArray[Any], rows: HashTable, columns: HashTable | None, out: NDArray[Any]
) -> None:
    """The portable path: ``out += rows @ data @ columns.T``, with the first two axes merged."""

    def as_matrix(table: HashTable) -> Any:
        shape = table.n_buckets, table.buckets.shape[1]
        return csr_array(_by_bucket(table, data.dtype)[::-1], shape)

    left, right = as_matrix(rows), None if columns is None else as_matrix(columns)
    data, out = data.reshape(-1, data.shape[2]), out.reshape(-1, out.shape[2])
    step = max(1, _SUMS_BYTES // 2 // data[0].nbytes)  # SciPy copies the sums to transpose them.

    def add_rows(first: int, last: int) -> None:
        for start in range(first, last, step):
            block = slice(start, min(last, start + step))
            sums = left[block] @ data
            out[block] += sums if right is None else (right @ sums.T).T

    run_split(add_rows, len(out), max(len(data), len(out)) * data.shape[1])
