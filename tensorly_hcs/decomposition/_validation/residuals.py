"""What a CP model leaves of the data, without forming either."""

import math
from collections.abc import Sequence
from functools import partial, reduce
from operator import mul
from typing import Any, NamedTuple

import numpy as np

from ...backend import Tensor, to_host
from ...multilinear.entries import entries_at, squared_norm_of
from ...multilinear.models import CPModel, TuckerModel
from ...sources.blocks import windows
from ...sources.masked import host_weights
from ...sources.observed import ObservedCells
from ...sources.requests import Projection, Window
from ...sources.sparse.coo import CooTensor
from ...sources.sparse.source import SparseSource
from ...sources.sparse_gaps import SparseWithGaps
from .. import _tuning as tuning
from .._cp.factors import gram, unit_peak
from .._data import Data


class SliceSums(NamedTuple):
    """For each index of one mode, sums over the observed cells of its slice."""

    squared_residuals: Tensor
    #: The number of cells, or the sum of their weights.
    weights: Tensor


def slice_sums(data: Data, model: CPModel, scale: float) -> list[SliceSums]:
    """One pass, for the residual times `scale`. Dense `data` must have a mask, if only of ones."""
    if isinstance(data.masked, SparseWithGaps):
        return _of_listed_cells(model, scale, data.masked.entries, data.masked.weights, True)
    if data.masked:
        totals = [SliceSums(np.zeros(size), np.zeros(size)) for size in data.shape]
        for parts in data.masked.map_blocks(partial(_of_block, model, scale), with_data=True):
            for window, sums in parts:
                for total, span, (squares, weights) in zip(totals, window, sums, strict=True):
                    total.squared_residuals[span] += squares
                    total.weights[span] += weights
        return totals
    cells = data.source
    if isinstance(cells, ObservedCells):
        weights = None if cells.weights is None else cells.weights * cells.weight_unit
        return _of_listed_cells(model, scale, cells.nonzeros(), weights, False)
    return _of_listed_cells(model, scale, cells.nonzeros().merged(), None, True)


def _of_block(
    model: CPModel, scale: float, window: Window, mask: Any, block: Any
) -> list[tuple[Window, list[SliceSums]]]:
    """In pieces, since the block may be all of the data."""
    found, modes = [], range(len(window))
    for piece in windows(block.shape, tuning.CHEAP_ENTRIES):
        spans = zip(window, piece, strict=True)
        place = tuple(slice(a.start + b.start, a.start + b.stop) for a, b in spans)
        weights, values = host_weights(mask[piece]), block[piece]
        values = np.ma.getdata(values) if isinstance(values, np.ndarray) else to_host(values)
        residual = np.where(weights, values - model.at(place).to_tensor(), 0)
        squares = abs(residual * scale) ** 2 * weights
        others = [tuple(k for k in modes if k != mode) for mode in modes]
        found.append((place, [SliceSums(squares.sum(axes), weights.sum(axes)) for axes in others]))
    return found


def _of_listed_cells(
    model: CPModel, scale: float, entries: CooTensor, weights: Tensor, has_zeros: bool
) -> list[SliceSums]:
    """If the tensor `has_zeros`, all other cells are observed, and the model is their error."""
    weights = np.ones(len(entries.values)) if weights is None else weights
    fitted = entries_at(model, entries.coords)
    squares = abs(np.where(weights, entries.values - fitted, 0) * scale) ** 2 * weights
    if has_zeros:
        squares, weights = squares - abs(fitted * scale) ** 2, weights - 1
    factors = [model.factors[0] * (model.weights * scale), *model.factors[1:]]
    grams, found = list(map(gram, factors)), []
    for mode, (factor, indices) in enumerate(zip(factors, entries.coords, strict=True)):
        sums: list[Tensor] = [
            np.bincount(indices, terms, len(factor)) for terms in (squares, weights)
        ]
        if has_zeros:
            others = reduce(mul, grams[:mode] + grams[mode + 1 :])
            on_all = ((factor @ others) * factor.conj()).sum(1).real
            n_cells = float(math.prod(entries.shape) // len(factor))
            sums = [np.maximum(sums[0] + on_all, 0), sums[1] + n_cells]
        found.append(SliceSums(*sums))
    return found


class CoreFit(NamedTuple):
    """What the best Tucker core :math:`G` for a CP model's factors shows; NaN if it is huge."""

    #: :math:`100 (1 - \|G - I\|^2 / R)`, for the superdiagonal core :math:`I` of CP.
    consistency: float = math.nan
    #: What :math:`G` takes off the squared error, as a share of the model's squared norm.
    gain: float = math.nan


def core_fits(data: Data, models: Sequence[CPModel]) -> list[CoreFit]:
    """One pass, unless gaps must be filled from each model. The weights go to the first factor.

    See Bro and Kiers (2003), "A new efficient method for determining the number of components in
    PARAFAC models".
    """
    order = len(data.shape)
    factors = {
        index: [model.factors[0] * model.weights, *model.factors[1:]]
        for index, model in enumerate(models)
        if len(model.weights) ** order <= tuning.PROJECTION_ENTRIES
    }
    tensor = data.source.context.on_host().tensor
    inverses = {k: Projection([tensor(np.linalg.pinv(f)) for f in fs]) for k, fs in factors.items()}
    if data.masked:
        cores = [data.masked.fill(models[k])[0].scan([item])[0] for k, item in inverses.items()]
    elif data.is_cell_list:
        cores = [_core_of_cells(data.source, factors[k], item) for k, item in inverses.items()]
    else:
        cores = data.source.scan(list(inverses.values())) if inverses else []
    fits = [CoreFit()] * len(models)
    for index, core in zip(inverses, cores, strict=True):
        excess = np.array(to_host(core), np.result_type(data.context.dtype, float))
        excess[np.diag_indices(len(excess), order)] -= 1
        units = [unit_peak(factor) for factor in factors[index]]
        model = CPModel.of_factors(units)
        gain = squared_norm_of(TuckerModel(excess, units, model.context))
        consistency = 100 * (1 - float(np.vdot(excess, excess).real) / len(excess))
        fits[index] = CoreFit(consistency, gain / (squared_norm_of(model) or 1))
    return fits


def _core_of_cells(cells: ObservedCells, factors: Sequence[Tensor], inverses: Projection) -> Tensor:
    """Filled from the model, the tensor is that model plus a sparse residual."""
    residual = cells.values - entries_at(CPModel.of_factors(factors), cells.coords)
    residual = residual if cells.weights is None else residual * cells.weights
    source = SparseSource(CooTensor(cells.shape, cells.coords, residual), cells.context)
    own = CPModel.of_factors(list(map(np.matmul, inverses.maps, factors)))
    return own.to_tensor() + source.scan([inverses])[0]
