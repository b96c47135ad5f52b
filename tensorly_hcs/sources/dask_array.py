"""A Dask array: one task per chunk, and a tree that adds up their shares."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import dask
import numpy as np

from ..backend import Context
from ..backend.cpu.threads import single_threaded
from .base import Progress, Source
from .blocks import combine
from .requests import Request, TensorRequest, Window, restrict, shape_of, uncut_modes
from .sparse.coo import CooTensor, is_sparse

_FAN_IN = 4

#: The smallest window that holds some chunks, and their share of each answer.
Shares = tuple[Window, list[Any]]
Wrap = Callable[[Any, Context], Source]


class _Job:
    """What every task needs. Dask sends it to each worker once, and does not look inside."""

    def __init__(
        self, requests: Sequence[Request], context: Context, scale: float, wrap: Wrap
    ) -> None:
        self.requests, self.context, self.scale, self.wrap = requests, context, scale, wrap


def delayed_chunks(*arrays: Any) -> Iterator[tuple[Any, ...]]:
    """For arrays that are chunked alike, the bounds of each block with entries, and its chunks."""
    edges = (itertools.pairwise(itertools.accumulate(n, initial=0)) for n in arrays[0].chunks)
    chunks = (array.to_delayed().flat for array in arrays)
    blocks = zip(itertools.product(*edges), *chunks, strict=True)
    return (block for block in blocks if all(start < stop for start, stop in block[0]))


def _scan_chunk(job: _Job, bounds: Sequence[Sequence[int]], chunk: Any) -> Shares:
    window = tuple(slice(*span) for span in bounds)
    with single_threaded():
        source = job.wrap(chunk, job.context).scaled(job.scale)
        return window, source.scan(restrict(job.requests, window))


def _merge(job: _Job, *parts: Shares) -> Shares:
    spans = zip(*(window for window, _ in parts), strict=True)
    hull = tuple(slice(min(s.start for s in axis), max(s.stop for s in axis)) for axis in spans)
    totals: list[Any] = [None] * len(job.requests)
    for window, shares in parts:
        pairs = zip(window, hull, strict=True)
        inside = tuple(slice(s.start - h.start, s.stop - h.start) for s, h in pairs)
        for index, request in enumerate(job.requests):
            if not isinstance(request, TensorRequest):
                totals[index] = combine(request, totals[index], shares[index])
                continue
            if totals[index] is None:
                # Always a new array: Dask may hand the parts out again after losing a worker.
                totals[index] = job.context.zeros(request.result_shape(shape_of(hull)))
            with np.errstate(all="ignore"):
                totals[index][request.target(inside)] += shares[index]
    return hull, totals


class DaskSource(Source):
    """Runs on the user's scheduler. Workers compute in NumPy, and only answers come back."""

    is_resident = False

    def __init__(self, array: Any, results: Context, wrap: Wrap) -> None:
        """`wrap` makes a source of one chunk."""
        super().__init__(array.shape, results, results.on_host())
        self._array, self._wrap, self.is_sparse = array, wrap, is_sparse(array._meta)

    @property
    def block_shape(self) -> tuple[int, ...]:
        return () if self.is_sparse else tuple(self._array.chunksize)

    def nonzeros(self) -> CooTensor:
        return self._wrap(self._array.compute(), self.context).scaled(self.scale).nonzeros()

    def scan(self, requests: Sequence[Request], progress: Progress = None) -> list[Any]:
        job = dask.delayed(_Job(requests, self.context, self.scale, self._wrap), traverse=False)
        array = self._array
        if uncut := uncut_modes(requests):
            array = array.rechunk({k: -1 if k in uncut else "auto" for k in range(array.ndim)})
        scan_chunk, merge = dask.delayed(_scan_chunk), dask.delayed(_merge)
        level = [scan_chunk(job, *block) for block in delayed_chunks(array)]
        while len(level) > 1:
            level = [merge(job, *level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)]
        answers: list[Any] = level[0].compute()[1]
        if progress:
            progress(1.0)
        return answers
