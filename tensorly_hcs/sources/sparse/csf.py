"""The compressed sparse fibre (CSF) format, and the exact products over it."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...backend.cpu import kernels, portable
from ...backend.cpu.threads import run_split
from .coo import CooTensor, starts_of_runs

Array = NDArray[Any]

#: Where threads would add to the same rows, they add to at most this many private copies.
COPIES = 4
_CACHE_LINE = 64
# Entries per block of a partial projection that is contracted block by block.
_BLOCK_ENTRIES = 1 << 16


def aligned_zeros(shape: Sequence[int], dtype: np.dtype[Any]) -> Array:
    """Zeros that start on a cache line, so that a row of a factor straddles as few as it can."""
    n_bytes = math.prod(shape) * dtype.itemsize
    raw = np.zeros(n_bytes + _CACHE_LINE, np.uint8)
    return raw[-raw.ctypes.data % _CACHE_LINE :][:n_bytes].view(dtype).reshape(shape)


def in_copies(
    shape: Sequence[int],
    length: int,
    run: Callable[[Array, int, int], None],
    dtype: np.dtype[Any],
    cost: int,
) -> Array:
    """Split ``range(length)`` among threads that add to private copies, and sum the copies."""

    def work(first: int, last: int) -> Array:
        out = aligned_zeros(shape, dtype)
        run(out, length * first // COPIES, length * last // COPIES)
        return out

    first, *others = run_split(work, COPIES, cost)
    for other in others:
        first += other
    return first


def stack_of_middles(factors: Sequence[Array], dtype: np.dtype[Any]) -> tuple[Array, Array]:
    """The middle modes' factors in one matrix, and their shapes, as the kernel takes them."""
    shapes = np.array([factor.shape for factor in factors], np.int64).reshape(-1, 2)
    if len(factors) == 1:
        return np.ascontiguousarray(factors[0]), shapes
    stack = np.empty((shapes[:, 0].sum(), shapes[:, 1].max(initial=0)), dtype)
    for factor, stop in zip(factors, shapes[:, 0].cumsum(), strict=True):
        stack[stop - len(factor) : stop, : factor.shape[1]] = factor
    return stack, shapes


class CsfTensor:
    """Nonzeros sorted by `modes`. Those that differ only in the last, the leaf, form a fibre."""

    def __init__(self, coo: CooTensor, modes: Sequence[int]) -> None:
        # `coo` is merged and in C order, so a trailing run of rising modes needs no sorting.
        unsorted = max((k + 1 for k in range(len(modes) - 1) if modes[k] > modes[k + 1]), default=0)
        coo = coo.sorted_by(modes[:unsorted])
        self._modes, self._shape = list(modes), [coo.shape[mode] for mode in modes]
        *upper, leaves = (coo.coords[mode] for mode in modes)
        self._starts = starts_of_runs(upper, len(leaves))
        #: Each fibre's indices in all modes but the leaf.
        self._coords = np.empty((len(upper), len(self._starts) - 1), np.int64)
        for column, per_fibre in zip(upper, self._coords, strict=True):
            column.take(self._starts[:-1], out=per_fibre, mode="clip")
        self._nonzeros = np.ascontiguousarray(leaves), np.ascontiguousarray(coo.values)
        self._count, self._dtype = len(leaves), coo.values.dtype
        self._in_copies = partial(in_copies, dtype=self._dtype, cost=8 * self._count)
        self._rows: dict[int, tuple[Array, Array]] = {}

    def _group(self, n_kept: int) -> tuple[Array, Array]:
        """With `n_kept` modes flattened into rows: the occupied rows, and their first fibres."""
        if n_kept not in self._rows:
            flat = self._coords[0]
            for position in range(1, n_kept):
                flat = flat * self._shape[position] + self._coords[position]
            starts = starts_of_runs([flat], len(flat))
            self._rows[n_kept] = flat[starts[:-1]], starts
        return self._rows[n_kept]

    def _by_rows(self, n_kept: int, run: Callable[[int, int], None], cost: int) -> None:
        """Give the threads ranges of rows that hold about equally many nonzeros."""
        edges = self._starts[self._group(n_kept)[1]]
        run_split(lambda *span: run(*edges.searchsorted(span)), self._count, self._count * cost)

    def mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        """The unfolding along `mode`, times the conjugate Khatri-Rao product of other factors."""
        target, last = self._modes.index(mode), len(self._modes) - 1
        others = [position for position in range(last) if position != target]
        packed = [np.ascontiguousarray(factors[self._modes[k]].conj()) for k in others]
        shape = self._shape[target], factors[mode - 1].shape[1]
        ones = np.ones((1, shape[1]), self._dtype)
        leaf = ones if target == last else factors[self._modes[last]].conj()
        if leaf.size < self._count:
            leaf, unaligned = aligned_zeros(leaf.shape, self._dtype), leaf
            leaf[:] = unaligned
        compiled = kernels.load("sparse_kernels", "mttkrp", self._dtype)
        addresses = np.array([item.ctypes.data for item in packed], np.int64)
        run = partial(
            compiled or portable.mttkrp, self._coords, self._starts, *self._nonzeros,
            np.array(others, np.int64), addresses if compiled else packed,
            -1 if target == last else target, np.ascontiguousarray(leaf),
        )  # fmt: skip
        if target > 0:
            return self._in_copies(shape, self._coords.shape[1], run)
        out, starts = aligned_zeros(shape, self._dtype), self._group(1)[1]
        self._by_rows(1, lambda first, stop: run(out, starts[first], starts[stop]), 4)
        return out

    def _prepare(
        self, middle: Sequence[Array], is_adjoint: bool
    ) -> Callable[[Array, int, Array, Array], None]:
        """The projection, or its adjoint, as a function of a range of the rows of `_group`."""
        kernel = kernels.load("sparse_kernels", "project", self._dtype) or portable.project
        n_kept = len(self._coords) - len(middle)
        stacked, shapes = stack_of_middles(middle, self._dtype)
        starts = self._group(n_kept)[1]
        shared = self._coords[n_kept:], self._starts, *self._nonzeros, stacked, shapes

        def run(slots: Array, first: int, operand: Array, out: Array) -> None:
            """Work on the rows from `first` on, which have these `slots` in the core or result."""
            kernel(slots, starts[first:], *shared, operand, out, is_adjoint)

        return run

    def _by_blocks(
        self, shape: Sequence[int], width: int, run: Callable[[Array, int, Array], None]
    ) -> Array:
        """Add up ``run(out, first, indices)`` over blocks of the first mode's occupied indices."""
        rows, step = self._group(1)[0], max(1, _BLOCK_ENTRIES // width)

        def work(out: Array, first: int, last: int) -> None:
            for start in range(first, last, step):
                run(out, start, rows[start : min(last, start + step)])

        return self._in_copies(shape, len(rows), work)

    def project(self, middle: Sequence[Array], leaf: Array) -> Array:
        """The product of the last modes with (size, rank) factors, flattened in C order."""
        n_kept, leaf = len(self._coords) - len(middle), np.ascontiguousarray(leaf)
        # With no mode kept, BLAS does the first one: it is many times faster per fibre.
        inner = middle if n_kept else middle[1:]
        run, rank = self._prepare(inner, is_adjoint=False), leaf.shape[1]
        width = math.prod(factor.shape[1] for factor in inner)
        if n_kept:
            rows = self._group(n_kept)[0]
            out = np.zeros((math.prod(self._shape[:n_kept]) * width, rank), self._dtype)
            self._by_rows(n_kept, lambda a, b: run(rows[a:b], a, leaf, out), 4 + width // 2)
            return out

        def add_block(core: Array, first: int, indices: Array) -> None:
            block = np.zeros((len(indices) * width, rank), self._dtype)
            run(np.arange(len(indices)), first, leaf, block)
            core += middle[0][indices].T @ block.reshape(len(indices), -1)

        return self._by_blocks((middle[0].shape[1], width * rank), width * rank, add_block)

    def contract_core(self, middle: Sequence[Array], core: Array) -> Array:
        """Contract all modes but the leaf with `core`, a matrix with the leaf's rank as columns."""
        n_kept, shape = len(self._coords) - len(middle), (self._shape[-1], core.shape[1])
        run = self._prepare(middle if n_kept else middle[1:], is_adjoint=True)
        if n_kept:
            rows = self._group(n_kept)[0]
            return self._in_copies(shape, len(rows), lambda out, a, b: run(rows[a:b], a, core, out))
        unfolded = core.reshape(middle[0].shape[1], -1)

        def add_block(out: Array, first: int, indices: Array) -> None:
            block = (middle[0][indices] @ unfolded).reshape(-1, shape[1])
            run(np.arange(len(indices)), first, block, out)

        return self._by_blocks(shape, unfolded.shape[1], add_block)
