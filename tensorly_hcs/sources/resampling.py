"""A choice of a tensor's samples, as halves and the bootstrap need it."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..backend import Tensor, to_host
from ..backend.base import along
from ..backend.hashing import Indices
from ..multilinear.products import multiply_modes
from .base import Progress, Source
from .compressed import CompressedSource
from .dense import DenseSource
from .observed import ObservedCells
from .requests import Request
from .sparse.coo import CooTensor
from .sparse.source import SparseSource


def resampled(source: Source, mode: int, indices: Indices, sizes: Tensor = None) -> Source:
    """A copy of the slices at the sorted `indices` of `mode`, each times its entry of `sizes`.

    Indices may repeat. Dense data is loaded.
    """
    sizes = np.ones(len(indices)) if sizes is None else sizes
    sizes = sizes.astype(np.finfo(source.context.dtype).dtype)
    if isinstance(source, CompressedSource):
        bases = list(source.bases)
        bases[mode], triangle = np.linalg.qr(bases[mode][indices] * sizes[:, None])
        core = np.ascontiguousarray(multiply_modes(source.core, {mode: triangle}))
        return CompressedSource(core, bases, source.results)
    if not source.is_sparse:
        chosen = to_host(source.to_tensor()).take(indices, mode)
        chosen *= along(sizes, mode, chosen.ndim)
        return DenseSource(chosen)
    entries = source.nonzeros()
    cells = _chosen_cells(entries, mode, indices)
    values = entries.values[cells.values] * sizes[cells.coords[mode]]
    if isinstance(source, ObservedCells):
        weights = None if source.weights is None else source.weights[cells.values]
        return source.like(CooTensor(cells.shape, cells.coords, values), weights)
    return SparseSource(CooTensor(cells.shape, cells.coords, values), source.results)


def _chosen_cells(entries: CooTensor, mode: int, indices: Indices) -> CooTensor:
    """The cells of the chosen slices in C order. Each value is a position among `entries`."""
    own = entries.coords[mode]
    counts = np.bincount(indices, minlength=entries.shape[mode])
    positions = np.repeat(np.arange(len(own)), counts[own])
    coords = entries.coords.take(positions, axis=1)
    coords[mode] = (counts.cumsum() - counts)[coords[mode]]
    shape = (*entries.shape[:mode], len(indices), *entries.shape[mode + 1 :])
    if counts.max() == 1:
        return CooTensor(shape, coords, positions)
    coords[mode] += np.arange(len(positions)) - positions.searchsorted(positions)
    return CooTensor(shape, coords, positions).sorted_by(range(mode + 1))


class ResampledView(Source):
    """`resampled` without the copy. It gives the MTTKRPs that ALS needs, and nothing else."""

    def __init__(self, source: Source, mode: int, indices: Indices, sizes: Tensor) -> None:
        shape = (*source.shape[:mode], len(indices), *source.shape[mode + 1 :])
        super().__init__(shape, source.results, source.context)
        self._source, self._mode, self._indices = source, mode, indices
        self._sizes = sizes.astype(source.context.dtype)[:, None]

    def scan(self, requests: Sequence[Request], progress: Progress = None) -> list[Any]:
        raise NotImplementedError

    def mttkrps(
        self, factors: Sequence[Tensor], modes: Sequence[int]
    ) -> Iterator[tuple[int, Tensor]]:
        def of_source(mode: int) -> Tensor:
            if mode != self._mode:
                return factors[mode]
            rows = np.zeros((self._source.shape[mode], factors[mode].shape[1]), self._sizes.dtype)
            np.add.at(rows, self._indices, factors[mode] * self._sizes)
            return rows

        spread = list(map(of_source, range(len(factors))))
        for mode, product in self._source.mttkrps(spread, modes):
            yield (
                mode,
                to_host(product)[self._indices] * self._sizes if mode == self._mode else product,
            )
            spread[mode] = of_source(mode)
