"""A whole run of regularised ALS for CP, on few observed cells of a real tensor.

It takes the steps of `CellAls` in ``decomposition/_cp/cells.py``, whose module has the formulas.
"""

import math
from typing import Any

import numpy as np

from .cell_kernels import cp_value, refit_rows, row_buffers
from .descent_kernel import descent_loop
from .jit import CellTable, Indices, OutMatrix, OutVector, Vector, kernel
from .portable import FIXED, NON_NEGATIVE
from .registers import inlined, routine

_NORM, _SHARE, _MEAN = range(3)


@routine
def _take_moments(stack: Any, offsets: Any, mode: int, moments: Any) -> None:
    """Each column's norm, the share of that which is left without its mean, and that mean."""
    length = offsets[mode + 1] - offsets[mode]
    for column in range(moments.shape[2]):
        total = squares = 0.0
        for row in range(offsets[mode], offsets[mode + 1]):
            total += stack[row, column]
            squares += stack[row, column] * stack[row, column]
        in_mean = total * total / length / (squares + 1e-300)
        moments[mode, _NORM, column] = math.sqrt(squares)
        moments[mode, _SHARE, column] = math.sqrt(abs(1 - in_mean))
        moments[mode, _MEAN, column] = total / length


@routine
def _is_zero(moments: Any, mode: int) -> bool:
    total = 0.0
    for column in range(moments.shape[2]):
        total += moments[mode, _NORM, column]
    return total == 0


@routine
def _set_prior(moments: Any, mode: int, weight: Any, floor: Any, ridge: Any, pull: Any) -> None:
    order, is_zero = len(moments), _is_zero(moments, mode)
    for column in range(len(ridge)):
        others, other_shares = 1.0, 0.0
        for k in range(order):
            if k != mode:
                others *= moments[k, _NORM, column]
                other_shares += moments[k, _SHARE, column]
        size = math.inf if is_zero else others * moments[mode, _NORM, column]
        curvature = weight / order * others * others
        on_spread = curvature / max(size * (moments[mode, _SHARE, column] + 1e-300), floor)
        ridge[column] = on_spread + curvature * other_shares / max(size, floor)
        pull[column] = on_spread * moments[mode, _MEAN, column]


@routine
def _balance(stack: Any, offsets: Any, rules: Any, moments: Any) -> None:
    """Give a component's columns one length in all free factors."""
    for column in range(moments.shape[2]):
        logarithm, n_free = 0.0, 0
        for mode in range(len(rules)):
            if rules[mode] != FIXED:
                logarithm, n_free = logarithm + math.log(moments[mode, _NORM, column]), n_free + 1
        for mode in range(len(rules)):
            if rules[mode] != FIXED and moments[mode, _NORM, column] > 0:
                change = math.exp(logarithm / n_free) / moments[mode, _NORM, column]
                for row in range(offsets[mode], offsets[mode + 1]):
                    stack[row, column] *= change


@inlined
def _sweep(problem: Any, work: Any, error: Any, squared_norm: Any) -> Any:
    starts, indices, values, roots, offsets, modes, rules, regulariser = problem[0]
    stack, moments, ridge, pull, no_equations, buffers = problem[1]
    per_error, idle_share, resolution = regulariser[0], regulariser[1], regulariser[2]
    weight = per_error * math.sqrt(min(error + resolution, squared_norm))
    order, has_zero_factor = len(rules), False
    for mode in range(order):
        _take_moments(stack, offsets, mode, moments)
        has_zero_factor |= _is_zero(moments, mode)
    # A factor of zeros must be fitted first, or the others would become zeros too.
    for is_filled in range(1 - has_zero_factor, 2):
        for mode in modes:
            if is_filled or _is_zero(moments, mode):
                if weight:
                    _set_prior(moments, mode, weight, idle_share * weight, ridge, pull)
                refit_rows(
                    starts, indices, values, roots, stack, ridge, pull, rules[mode] == NON_NEGATIVE,
                    stack, no_equations, buffers, offsets[mode], offsets[mode + 1],
                )  # fmt: skip
                _take_moments(stack, offsets, mode, moments)
    error = spread = 0.0
    for cell in range(np.uint64(len(values) // order)):
        root = roots[cell] if len(roots) else 1
        misfit = (cp_value(indices, stack, cell) - values[cell]) * root
        error += misfit * misfit
    for column in range(len(ridge)):
        size, shares = 1.0, 0.0
        for mode in range(order):
            size *= moments[mode, _NORM, column]
            shares += moments[mode, _SHARE, column]
        spread += size * shares / order
    _balance(stack, offsets, rules, moments)
    if not per_error:
        return error, error, 1.0
    return error, math.sqrt(error) + per_error * spread, 2 * math.sqrt(error)


_loop = descent_loop(_sweep)


@kernel(vectorise=False)
def advance(
    starts: Indices, indices: CellTable, values: Vector, roots: Vector, offsets: Indices,
    modes: Indices, rules: Indices, regulariser: Vector,
    rank: int, settings: Vector, work: OutMatrix, progress: OutVector,
) -> None:  # fmt: skip
    """`Descent.advance` on the cells of `fit_rows`, listed once for each mode.

    A factor begins at its row of `offsets`. The free ones are updated in the order of `modes`.
    """
    count, moments = offsets[-1], np.empty((len(rules), 3, rank))
    data = starts, indices, values, roots, offsets, modes, rules, regulariser
    ridge, pull, buffers = np.zeros(rank), np.zeros(rank), row_buffers(work, rank)
    scratch = work[2 * count :], moments, ridge, pull, np.empty((0, 0, 0)), buffers
    _loop((data, scratch), count, settings, work, progress)
