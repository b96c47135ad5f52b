"""New samples as rows of one factor of a fitted model, and back."""

from dataclasses import replace
from functools import reduce
from operator import mul
from typing import Any

import numpy as np

from ... import backend
from ..._checks import check_fits, check_mode
from ...backend import Tensor
from ...backend.base import along
from ...backend.compiler import uncompiled
from ...backend.cpu.false_alarms import without_false_alarms
from ...multilinear.models import CPModel, Model, TuckerModel, as_model
from ...multilinear.products import inverse, multiply_modes
from ...sources import Source, as_array, as_source, in_safe_precision
from ...sources.advice import how_to_mask
from ...sources.completion import as_observed, is_completion
from ...sources.gradients import warn_of_cut_gradients
from ...sources.labelled import Labels, is_labelled
from ...sources.masked import as_masked, has_hidden_cells
from ...sources.observed import ObservedCells, RowEquations, stacked
from ...sources.observed_tucker import ModeProducts
from ...sources.requests import CoreProduct, Mttkrp
from ...sources.sparse.coo import CooTensor
from .._arguments import given_tensor
from .._cp.factors import column_norms, gram, normalise, unit_columns
from .._linalg import adjoint, least_squares_rows, pseudo_inverse
from .sample_masks import in_fitted_order, shared_by_samples


@uncompiled
@without_false_alarms
def rows_of(
    fitted: Any,
    samples: Any,
    mode: Any,
    labels: Labels | None,
    masks: tuple[Any, Any],
    is_non_negative: bool,
) -> Tensor:
    """The rows for the factor of `mode` that fit `samples` best, from one pass over them.

    `labels` are those of the fitted data, and `masks` those of the fitted data and of the samples.
    """
    model = as_model(fitted)
    mode = check_mode(mode, len(model.shape))
    samples, mask = in_fitted_order(samples, masks[1], labels, mode)
    _check_shape(tuple(as_array(samples).shape), model.shape, mode)
    has_own_gaps = is_completion(samples, None) or has_hidden_cells(samples)
    if masks[0] is not None and masks[1] is None:
        shared = shared_by_samples(masks[0], model.shape, labels, mode, has_own_gaps)
        mask = shared if mask is None else mask if shared is None else mask * shared
    has_gaps = mask is not None or has_own_gaps
    source = _observed_cells(samples, mask) if has_gaps else as_source(samples)
    warn_of_cut_gradients(tensor=samples, decomposition_=fitted)
    dtype = source.results.dtype
    dtype = np.result_type(dtype, 1j) if model.context.dtype.kind == "c" else dtype
    results = source.results.with_dtype(dtype)
    if isinstance(source, ObservedCells):
        rows = _rows_on_cells(model, source, mode, is_non_negative)
    else:
        source = in_safe_precision(samples, as_source(samples, dtype=dtype))
        source = source if source.is_sparse else source.advised(how_to_mask(samples))
        model = model.moved(source.context.on_host())
        if isinstance(model, CPModel):
            rows = _cp_rows(model, source, mode, is_non_negative)
        else:
            rows = _tucker_rows(model, source, mode)
    with np.errstate(over="ignore"):
        rows = backend.move(np.ascontiguousarray(backend.to_host(rows)), results)
    if not results.backend.is_finite(rows):
        raise ValueError(
            f"Samples with entries as large as {source.largest_magnitude():.3g} overflow "
            f"{results.dtype} on this model. Scale them as the fitted data was scaled."
        )
    return rows


def _check_shape(found: tuple[int, ...], fitted: tuple[int, ...], mode: int) -> None:
    expected = [-1 if k == mode else size for k, size in enumerate(fitted)]
    if [-1 if k == mode else size for k, size in enumerate(found)] != expected:
        layout = ", ".join("n_samples" if size < 0 else str(size) for size in expected)
        raise ValueError(
            f"The samples have shape {found}; expected ({layout}). "
            "Pass the mode along which they lie, and keep that axis even for one sample."
        )


def _cp_rows(model: CPModel, source: Source, mode: int, is_non_negative: bool) -> Tensor:
    factors = list(model.factors)
    factors[mode] = model.weights[None]
    sizes, units = normalise(factors)
    phases, units[mode] = units[mode], model.context.zeros((source.shape[mode], len(sizes)))
    product = backend.to_host(source.scan([Mttkrp(units, mode)])[0])
    overlap = reduce(mul, (gram(unit) for k, unit in enumerate(units) if k != mode))
    rows = least_squares_rows(overlap, product, is_non_negative)
    return rows * phases.conj() / (sizes + (sizes == 0))


def _tucker_rows(model: TuckerModel, source: Source, mode: int) -> Tensor:
    # With orthonormal bases and rows, no condition number is squared.
    pairs = {k: np.linalg.qr(factor) for k, factor in enumerate(model.factors) if k != mode}
    core = multiply_modes(model.core, {k: pair[1] for k, pair in pairs.items()})
    axes = [mode, *pairs]
    core = core.transpose(axes)
    dual = adjoint(pseudo_inverse(core.reshape(len(core), -1))).reshape(core.shape)
    maps = [adjoint(pairs[k][0]) if k in pairs else None for k in range(len(axes))]
    return source.scan([CoreProduct(maps, mode, dual.transpose(inverse(axes)))])[0]


def _observed_cells(samples: Any, mask: Any) -> ObservedCells:
    if is_completion(samples, mask):
        return as_observed(samples, mask)
    return as_masked(samples, mask).gather()


def _rows_on_cells(model: Model, cells: ObservedCells, mode: int, is_non_negative: bool) -> Tensor:
    cells.check_finite()
    dtype = np.result_type(cells.context.dtype, model.context.dtype)
    entries = CooTensor(cells.shape, cells.coords, cells.values.astype(dtype, copy=False))
    cells = ObservedCells(entries, cells.weights, cells.results)
    replace(
        cells.survey, is_seen=[seen | (k != mode) for k, seen in enumerate(cells.survey.is_seen)]
    ).check()
    model = model.moved(cells.context)
    # Of columns with unit length, the normal equations cannot overflow.
    factors = [unit_columns(factor) for factor in model.factors]
    norms = [column_norms(factor) for factor in model.factors]
    rank = len(norms[mode])
    factors[mode], norms[mode] = cells.context.zeros((cells.shape[mode], rank)), np.ones(rank)
    if isinstance(model, CPModel):
        sizes = model.weights * reduce(mul, norms)
        layout, stack = cells.layout(mode), stacked(factors)
    else:
        core = model.core * reduce(mul, (along(n, k, len(norms)) for k, n in enumerate(norms)))
        sizes, products = abs(core).max(), ModeProducts(cells, core.shape, mode)
        layout, stack = products.layout(), products.design(core / (sizes or 1), factors)
    sides = RowEquations(layout, stack, np.zeros(rank), np.zeros(rank)).sides()
    rows = least_squares_rows(*sides, is_non_negative)
    return rows / (sizes + (sizes == 0))


@uncompiled
@without_false_alarms
def samples_of(fitted: Any, rows: Any, mode: Any) -> Tensor:
    """The tensor of the model with `rows` as its factor of `mode`."""
    model, rows = as_model(fitted), as_array(rows.data if is_labelled(rows) else rows, "rows")
    mode = check_mode(mode, len(model.shape))
    rank = model.factors[mode].shape[1]
    if len(rows.shape) != 2 or rows.shape[1] != rank or not rows.shape[0]:
        raise ValueError(
            f"rows has shape {tuple(rows.shape)}; expected (n_samples, {rank}) for mode {mode}. "
            "Pass what transform returned, and the same mode."
        )
    warn_of_cut_gradients(rows=rows, decomposition_=fitted)
    context = backend.result_context(rows, "rows") if backend.is_tensor(rows) else model.context
    context = model.context.with_dtype(np.result_type(context.dtype, model.context.dtype))
    model = model.moved(context)
    factors = list(model.factors)
    factors[mode] = given_tensor(rows, "rows", tuple(rows.shape), context)
    model = replace(model, factors=factors)
    check_fits(model.shape, context.dtype.itemsize, "The dense tensor", "Pass fewer rows.")
    return backend.to_user(model.to_tensor())
