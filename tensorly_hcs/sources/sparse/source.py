"""A sparse tensor. Its work follows the nonzeros, and is done on the CPU."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from ... import backend
from ...backend import HOST, Context, Tensor
from ...multilinear.products import inverse
from ..base import Progress, Source
from ..dense import DenseSource
from ..requests import (
    CoreProduct,
    Gram,
    LargestMagnitude,
    MergedProjection,
    Mttkrp,
    Projection,
    Request,
    SquaredDistance,
    SquaredNorm,
)
from .coo import CooTensor
from .csf import COPIES, CsfTensor
from .hashing import hash_coo

# A mode shorter than this makes a poor leaf: its fibres would hold a nonzero or two.
_SHORT_MODE = 8


class SparseSource(Source):
    """Sketches read the COO tensor as it is; exact products build one CSF tensor per order."""

    is_sparse = True

    def __init__(self, entries: CooTensor, results: Context) -> None:
        super().__init__(entries.shape, results, results.on_host())
        self.entries, self.n_stored = entries, len(entries.values)
        self._layouts: dict[tuple[Any, ...], CsfTensor] = {}

    def scaled(self, factor: float) -> Self:
        if factor == 1:
            return self
        entries = CooTensor(self.shape, self.entries.coords, self.entries.values * factor)
        source = type(self)(entries, self.results)
        source.scale = self.scale * factor
        return source

    @cached_property
    def _merged(self) -> CooTensor:
        return self.entries.merged()

    def nonzeros(self) -> CooTensor:
        return self.entries

    def _csf(self, *modes: int) -> CsfTensor:
        if modes not in self._layouts:
            self._layouts[modes] = CsfTensor(self._merged, modes)
        return self._layouts[modes]

    def scan(self, requests: Sequence[Request], progress: Progress = None) -> list[Any]:
        with np.errstate(all="ignore"):
            answers = [self._answer(request) for request in requests]
        if progress:
            progress(1.0)
        return answers

    def _answer(self, request: Request) -> Any:
        if isinstance(request, SquaredNorm):
            return HOST.squared_norm(np.ascontiguousarray(self._merged.values))
        if isinstance(request, LargestMagnitude):
            return float(abs(self.entries.values).max(initial=0))
        if isinstance(request, SquaredDistance | Gram | MergedProjection):
            return DenseSource(self.to_tensor()).scan([request])[0]
        shape = request.result_shape(self.shape)
        self.context.check_fits(shape, "A dense result", "Compress more modes.")
        if isinstance(request, Mttkrp):
            return self._mttkrp(request, shape[0])
        if isinstance(request, CoreProduct):
            return self._contract_core(request)
        if not any(map(backend.is_tensor, request.maps)):
            return hash_coo(self.entries, request.maps, shape)
        return self._project(request, shape)

    def _mttkrp(self, request: Mttkrp, n_rows: int) -> Tensor:
        # One CSF tensor serves every mode whose result is small enough for private copies.
        first = 0 if n_rows * COPIES * 4 <= self.n_stored else request.mode
        others = [mode for mode in range(len(self.shape)) if mode != first]
        others.sort(key=lambda mode: min(self.shape[mode], _SHORT_MODE))
        return self._csf(first, *others).mttkrp(request.factors, request.mode)

    def _project(self, request: Projection, shape: Sequence[int]) -> Tensor:
        maps = request.maps
        kept = [mode for mode, item in enumerate(maps) if item is None]
        *middle, leaf = (mode for mode, item in enumerate(maps) if item is not None)
        order = [*kept, *middle, leaf]
        flat = self._csf(*order).project([maps[mode].T for mode in middle], maps[leaf].T)
        return flat.reshape([shape[mode] for mode in order]).transpose(inverse(order))

    def _contract_core(self, request: CoreProduct) -> Tensor:
        maps, leaf = request.maps, request.mode
        kept = [mode for mode, item in enumerate(maps) if item is None and mode != leaf]
        middle = [mode for mode, item in enumerate(maps) if item is not None]
        core = HOST.pack(request.core.transpose(*kept, *middle, leaf), self.context.dtype).conj()
        csf = self._csf(*kept, *middle, leaf)
        return csf.contract_core([maps[k].T for k in middle], core.reshape(-1, core.shape[-1]))
