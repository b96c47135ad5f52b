"""A whole run of ALS or HALS for CP, on a small real tensor of any order.

It takes the steps of ``decomposition/_cp/als.py``, whose docstring has the formulas. On a small
core, the interpreter would take a hundred times as long. Matrices are laid out as `descent_kernel`
says.
"""

from typing import Any

import numpy as np

from .descent_kernel import descent_loop, fill, mix
from .jit import Indices, OutMatrix, OutVector, Vector, kernel
from .portable import DAMPING, FIXED, HALS_SWEEPS, NON_NEGATIVE, ROW_UNIT
from .registers import add_row, empty_sum, get, inlined, put, routine
from .simd_vectors import lane_sum, multiply_add

# So many rows of the right operand stay in the first-level cache.
_TERMS = 128


@routine
def _add_product(
    work: Any, out: int, n_rows: int, n_terms: int,
    left: Any, start: int, row_step: int, term_step: int, right: int,
) -> None:  # fmt: skip
    """Add a strided matrix of the flat array `left` times `right`, four rows at a time."""
    width, last = work.shape[1], n_rows - 1
    for begin in range(0, n_terms, _TERMS):
        end = min(begin + _TERMS, n_terms)
        for i in range(0, n_rows, 4):
            # Past the last row, that row is computed again, and stored with the same values.
            j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
            p, q = start + i * row_step, start + j * row_step
            r, s = start + k * row_step, start + m * row_step
            for near in range(0, width, 2 * ROW_UNIT):
                far = min(near + ROW_UNIT, width - ROW_UNIT)
                a, b = get(work, out + i, near), get(work, out + j, near)
                c, d = get(work, out + k, near), get(work, out + m, near)
                e, f = get(work, out + i, far), get(work, out + j, far)
                g, h = get(work, out + k, far), get(work, out + m, far)
                for term in range(begin, end):
                    x, y = get(work, right + term, near), get(work, right + term, far)
                    at = term * term_step
                    weight = left[np.uint64(p + at)]
                    a, e = multiply_add(weight, x, a), multiply_add(weight, y, e)
                    weight = left[np.uint64(q + at)]
                    b, f = multiply_add(weight, x, b), multiply_add(weight, y, f)
                    weight = left[np.uint64(r + at)]
                    c, g = multiply_add(weight, x, c), multiply_add(weight, y, g)
                    weight = left[np.uint64(s + at)]
                    d, h = multiply_add(weight, x, d), multiply_add(weight, y, h)
                put(work, out + i, near, a)
                put(work, out + j, near, b)
                put(work, out + k, near, c)
                put(work, out + m, near, d)
                put(work, out + i, far, e)
                put(work, out + j, far, f)
                put(work, out + k, far, g)
                put(work, out + m, far, h)


@routine
def _khatri_rao(work: Any, out: int, factors: int, sizes: Any, first: int, last: int) -> int:
    """The Khatri-Rao product of a range of the factors. Returns its number of rows."""
    fill(work, out, np.int64(1), np.float64(1))
    count = 1
    for mode in range(last):
        size = sizes[mode]
        if mode >= first:
            for row in range(count - 1, -1, -1):  # From the end, so that it can grow in place.
                for column in range(0, work.shape[1], ROW_UNIT):
                    line = get(work, out + row, column)
                    for i in range(size):
                        product = multiply_add(
                            line, get(work, factors + i, column), empty_sum(work)
                        )
                        put(work, out + row * size + i, column, product)
            count *= size
        factors += size
    return count


@routine
def _contract(
    work: Any, out: int, size: int, partial: int,
    before: int, n_before: int, after: int, n_after: int,
) -> None:  # fmt: skip
    """Contract a partial MTTKRP with the Khatri-Rao products on both sides of its mode."""
    for i in range(size):
        for column in range(0, work.shape[1], ROW_UNIT):
            total = empty_sum(work)
            for outer in range(n_before):
                part, fibre = empty_sum(work), partial + (outer * size + i) * n_after
                for inner in range(n_after):
                    line = get(work, after + inner, column)
                    part = multiply_add(get(work, fibre + inner, column), line, part)
                total = multiply_add(get(work, before + outer, column), part, total)
            put(work, out + i, column, total)


@routine
def _invert(work: Any, out: int, gram: int, rank: int) -> None:
    """Minus the inverse of a damped Gram matrix, by Gauss-Jordan elimination."""
    width = work.shape[1]
    mix(work, out, rank, gram, np.float64(0), gram)
    for k in range(rank):
        work[out + k, k] = work[out + k, k] * (1 + DAMPING) + 1e-250
    for k in range(rank):
        pivot = 1 / work[out + k, k]
        work[out + k, k] = -1.0
        for column in range(width):
            work[out + k, column] *= pivot
        for row in range(rank):
            if row != k:
                weight, work[out + row, k] = work[out + row, k], 0.0
                add_row(work, out + row, -weight, out + k, width)


@routine
def _descend(work: Any, factor: int, length: int, excess: int, gram: int, rank: int) -> None:
    """HALS, given the `excess` of ``factor @ gram`` over the MTTKRP, which is kept up to date."""
    for _ in range(HALS_SWEEPS):
        for k in range(rank):
            inverse = 1 / work[gram + k, k]
            inverse = inverse if 0 < inverse < np.inf else 0.0  # A subnormal has no finite inverse.
            for row in range(length):
                old = work[factor + row, k]
                new = max(old - work[excess + row, k] * inverse, 0.0)
                work[factor + row, k] = new
                add_row(work, excess + row, new - old, gram + k, work.shape[1])


@routine
def _inner_product(work: Any, first: int, second: int, count: int) -> Any:
    total = empty_sum(work)
    for row in range(count):
        for column in range(0, work.shape[1], ROW_UNIT):
            line = get(work, first + row, column)
            total = multiply_add(line, get(work, second + row, column), total)
    return lane_sum(total)


@inlined
def _sweep(problem: Any, work: Any, last_error: Any, squared_norm: Any) -> Any:
    flat, data, bases, sizes, lengths, rules, cut, rank, places = problem
    trial, lowered, grams, gram, inverse = places[0], places[1], places[2], places[3], places[4]
    partial, before, after, product, excess = places[5], places[6], places[7], places[8], places[9]
    order, width, zero, one = len(sizes), work.shape[1], np.int64(0), np.int64(1)
    nought, change = np.float64(0), 0.0
    # The first round only brings the Gram matrices and the lowered factors up to date.
    for is_update in range(2):
        factor, small, basis = trial, lowered, zero
        for mode in range(order):
            size, length = sizes[mode], lengths[mode]
            first, last = (zero, cut) if mode < cut else (cut, order)
            if is_update and mode == first:
                others = (cut, order) if mode < cut else (zero, cut)
                n_terms = _khatri_rao(work, before, lowered, sizes, others[0], others[1])
                n_rows = len(data) // n_terms
                steps = (n_terms, one) if mode < cut else (one, n_rows)
                fill(work, partial, n_rows, nought)
                _add_product(work, partial, n_rows, n_terms, data, zero, steps[0], steps[1], before)
            is_free = is_update and rules[mode] != FIXED
            if is_free:
                n_before = _khatri_rao(work, before, lowered, sizes, first, mode)
                n_after = _khatri_rao(work, after, lowered, sizes, mode + 1, last)
                target = excess if len(bases) else product
                _contract(work, target, size, partial, before, n_before, after, n_after)
                if len(bases):
                    fill(work, product, length, nought)
                    _add_product(work, product, length, size, bases, basis, size, one, excess)
                fill(work, gram, rank, np.float64(1))
                for other in range(order):
                    for row in range(rank if other != mode else 0):
                        for column in range(0, width, ROW_UNIT):
                            line = get(work, grams + other * rank + row, column)
                            line = multiply_add(
                                line, get(work, gram + row, column), empty_sum(work)
                            )
                            put(work, gram + row, column, line)
                fill(work, excess, length, nought)
                for row in range(length):
                    add_row(work, excess + row, np.float64(-1), product + row, width)
                    for column in range(rank if rules[mode] == NON_NEGATIVE else 0):
                        work[factor + row, column] = max(work[factor + row, column], 0.0)
                _add_product(work, excess, length, rank, flat, factor * width, width, one, gram)
                if rules[mode] == NON_NEGATIVE:
                    _descend(work, factor, length, excess, gram, rank)
                else:  # Damping only the correction biases no solution.
                    _invert(work, inverse, gram, rank)
                    _add_product(
                        work, factor, length, rank, flat, excess * width, width, one, inverse
                    )
            if is_free or not is_update:
                own = grams + mode * rank
                fill(work, own, rank, nought)
                _add_product(work, own, rank, length, flat, factor * width, one, width, factor)
                if len(bases):
                    fill(work, small, size, nought)
                    _add_product(work, small, size, length, bases, basis, one, size, factor)
                else:
                    mix(work, small, size, factor, nought, factor)
                if is_free:
                    fitted = _inner_product(work, own, gram, rank)
                    change = fitted - 2 * _inner_product(work, factor, product, length)
            factor, small, basis = factor + length, small + size, basis + length * size
    return squared_norm + change, squared_norm + change, 1.0


_loop = descent_loop(_sweep)


@kernel()
def advance(
    data: Vector, bases: Vector, sizes: Indices, lengths: Indices, rules: Indices, cut: int,
    places: Indices, rank: int, settings: Vector, work: OutMatrix, progress: OutVector,
    flat: Vector,
) -> None:  # fmt: skip
    """`Descent.advance` on `data`, which has the shape `sizes`.

    It is a core if there are `bases`, each with as many rows as its factor has. `flat` is a
    view of `work`. ``CompiledAls`` says what the other arguments hold.
    """
    problem = flat, data, bases, sizes, lengths, rules, cut, rank, places
    _loop(problem, places[0] // 2, settings, work, progress)
