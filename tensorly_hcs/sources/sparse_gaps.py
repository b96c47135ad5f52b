"""A large sparse tensor with few gaps. Filled in by a model, it is still sparse."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..backend import HOST, Context
from ..multilinear.entries import entries_at, squared_norm_of
from ..multilinear.models import CPModel, Model
from .base import Source
from .gaps import Survey
from .masked import MaskedData, Result
from .observed import ObservedCells
from .sparse.coo import CooTensor
from .sparse.csf import Array
from .sparse.source import SparseSource


class SparseWithGaps(MaskedData):
    """Every cell that is not listed is an observed zero."""

    def __init__(self, entries: CooTensor, weights: Array, results: Context) -> None:
        """`entries` are the nonzeros and the gaps, each once and with its weight."""
        wide = results.with_dtype(entries.values.dtype)
        super().__init__(entries, weights, SparseSource(entries, wide))
        self.entries, self.weights, self.dtype = entries, weights, results.dtype

    def fill(self, model: Model, step: float = 1.0, scale: float = 1.0) -> tuple[Source, float]:
        """The step is always 1: a longer one would change the zeros, and gain next to nothing."""
        entries, weights, model = self._data, self._mask, model.moved(self.context)
        fitted = entries_at(model, entries.coords)
        residual = np.where(weights > 0, entries.values, fitted) - fitted
        if isinstance(model, CPModel):
            model = replace(model, weights=model.weights * scale)
        else:
            model = replace(model, core=model.core * scale)
        on_zeros = max(0.0, squared_norm_of(model) - float(HOST.squared_norm(fitted * scale)))
        loss = on_zeros + float(HOST.squared_norm(residual * (scale * weights**0.5)))
        values = np.where(weights == 1, entries.values, fitted + weights * residual)
        filled = SparseSource(replace(entries, values=values), self.results)
        return filled.advised(ObservedCells.remedy), loss

    def survey(self) -> Survey:
        size, gaps = math.prod(self.shape), self._data.coords[:, self._mask == 0]
        pairs = zip(gaps, self.shape, strict=True)
        is_seen = [np.bincount(indices, minlength=n) < float(size // n) for indices, n in pairs]
        n_cells, covered = size - gaps.shape[1], np.full(len(self.shape), float(size))
        # In integers, since a float of a huge size would not show a few gaps.
        weight = size - math.ceil((1 - self._mask).sum())
        return Survey(n_cells, weight, is_seen, covered, covered)

    def map_blocks(self, function: Callable[..., Result], with_data: bool) -> list[Result]:
        self.context.check_fits(self.shape, "The dense tensor", "Use a part of the tensor.")
        data, mask = self.context.zeros(self.shape), np.ones(self.shape)
        data[*self._data.coords], mask[*self._data.coords] = self._data.values, self._mask
        return [function(tuple(slice(0, size) for size in self.shape), mask, data)]
