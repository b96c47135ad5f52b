"""New samples as rows of one factor of a fitted model, and back."""

from dataclasses import replace
from functools import reduce
from operator import mul
from typing import Any

import numpy as np

from ... import backend
from ..._checks import check_fits, check_mode
from ...backend import Tensor
from ...backend.cpu.false_alarms import without_false_alarms
from ...multilinear.models import CPModel, as_model
from ...multilinear.products import inverse, multiply_modes
from ...sources import as_array, as_source, in_safe_precision
from ...sources.gradients import warn_of_cut_gradients
from ...sources.labelled import Labels, is_labelled, matched
from ...sources.requests import CoreProduct, Mttkrp
from .._arguments import given_tensor
from .._common.linalg import adjoint, pseudo_inverse
from .._cp.factors import gram, normalise


@without_false_alarms
def rows_of(fitted: Any, samples: Any, mode: Any, labels: Labels | None) -> Tensor:
    """The rows for the factor of `mode` that fit `samples` best, from one pass over them.

    `labels` are those of the fitted data.
    """
    model = as_model(fitted)
    mode = check_mode(mode, len(model.shape))
    samples = matched(samples, labels, mode)
    source = as_source(samples)
    expected = [-1 if k == mode else size for k, size in enumerate(model.shape)]
    if [-1 if k == mode else size for k, size in enumerate(source.shape)] != expected:
        layout = ", ".join("n_samples" if size < 0 else str(size) for size in expected)
        raise ValueError(
            f"The samples have shape {source.shape}; expected ({layout}). "
            "Pass the mode along which they lie, and keep that axis even for one sample."
        )
    warn_of_cut_gradients(tensor=samples, decomposition_=fitted)
    if model.context.dtype.kind == "c":
        source = as_source(samples, dtype=np.result_type(source.context.dtype, 1j))
    results, source = source.results, in_safe_precision(samples, source)
    context = source.context.on_host()
    model = model.moved(context)
    if isinstance(model, CPModel):
        factors = list(model.factors)
        factors[mode] = model.weights[None]
        sizes, units = normalise(factors)
        phases, units[mode] = units[mode], context.zeros((source.shape[mode], len(sizes)))
        product = backend.to_host(source.scan([Mttkrp(units, mode)])[0])
        overlap = reduce(mul, (gram(unit) for k, unit in enumerate(units) if k != mode))
        rows = product @ pseudo_inverse(overlap) * phases.conj() / (sizes + (sizes == 0))
    else:
        # With orthonormal bases and rows, no condition number is squared.
        pairs = {k: np.linalg.qr(factor) for k, factor in enumerate(model.factors) if k != mode}
        core = multiply_modes(model.core, {k: pair[1] for k, pair in pairs.items()})
        axes = [mode, *pairs]
        core = context.backend.tl.transpose(core, axes)
        dual = adjoint(pseudo_inverse(core.reshape(len(core), -1))).reshape(core.shape)
        dual = context.backend.tl.transpose(dual, inverse(axes))
        maps = [adjoint(pairs[k][0]) if k in pairs else None for k in range(len(axes))]
        (rows,) = source.scan([CoreProduct(maps, mode, dual)])
    with np.errstate(over="ignore"):
        rows = backend.move(np.ascontiguousarray(backend.to_host(rows)), results)
    if not results.backend.is_finite(rows):
        raise ValueError(
            f"Samples with entries as large as {source.largest_magnitude():.3g} overflow "
            f"{results.dtype} on this model. Scale them as the fitted data was scaled."
        )
    return rows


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
