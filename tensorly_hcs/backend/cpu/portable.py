"""NumPy and SciPy stand-ins for the kernels of the same names, whose docstrings apply.

A block of CSF fibres is a CSR matrix with one row per fibre, so the sparse products are SciPy's.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array

#: A nonzero's code is ``flat bucket << SIGN_BITS``, plus the number of its negative signs.
SIGN_BITS = 7
#: Added to the diagonal of a row's normal equations, as a share of it, in case they are singular.
DAMPING = 1e-12
#: What the ALS kernel does with a mode's factor.
FIXED, UNCONSTRAINED, NON_NEGATIVE = range(3)
#: The kernels take factors whose rows are padded to a multiple of so many entries.
ROW_UNIT = 4
#: Passes over the columns of a non-negative factor. They cost little beside its MTTKRP.
HALS_SWEEPS = 4
#: Passes over the entries of a non-negative row. They cost little beside its Gram matrix.
ROW_SWEEPS = 10
#: Passes over the entries of a row of rates. They cost little beside gathering its cells.
POISSON_PASSES = 2
#: A Newton step leaves at least this share of an entry, since it overshoots on the way down.
LEAST_STEP = 0.2
#: An eigenvalue below this share of the trace is rounding.
EMPTY_DIRECTION = 1e-14
# Entries in the dense temporaries of one block of fibres, which then stay in the cache.
_BLOCK_ENTRIES = 1 << 17


@np.errstate(all="ignore")
def descend(columns: Any, products: Any, gram: Any, n_sweeps: int, first: int, last: int) -> None:
    block = columns[:, first:last]
    for column in np.flatnonzero(gram.diagonal() > 0).tolist() * n_sweeps:
        slope = products[column, first:last] - gram[:, column] @ block
        np.maximum(block[column] + slope / gram[column, column], 0, out=block[column])


def unimodal_regression(
    columns: Any, weights: Any, is_non_negative: bool, fits: Any, sides: Any
) -> None:
    """Plain loops, which the kernel of this name compiles."""
    length = columns.shape[1]
    for column in range(len(columns)):
        # From either end, pool adjacent violators. For each prefix, keep the mean, weight and
        # start of its last pool, and the weighted sum of squares that its isotonic fit explains.
        for side in range(2):
            means, totals = sides[4 * side], sides[4 * side + 1]
            starts, explained = sides[4 * side + 2], sides[4 * side + 3]
            explained[0] = 0.0
            for end in range(1, length + 1):
                at, start = length - end if side else end - 1, end - 1
                mean, total = columns[column, at], weights[column, at]
                while start > 0 and means[start] >= mean:
                    total += totals[start]
                    mean += (means[start] - mean) * (totals[start] / total)
                    start = int(starts[start])
                means[end], totals[end], starts[end] = mean, total, start
                level = max(mean, 0.0) if is_non_negative else mean
                explained[end] = explained[start] + total * level * level
        peak = 0
        for cut in range(1, length + 1):
            if sides[3, cut] + sides[7, length - cut] > sides[3, peak] + sides[7, length - peak]:
                peak = cut
        for side in range(2):
            end = length - peak if side else peak
            while end > 0:
                mean, start = sides[4 * side, end], int(sides[4 * side + 2, end])
                level = max(mean, 0.0) if is_non_negative else mean
                for index in range(start, end):
                    fits[column, length - 1 - index if side else index] = level
                end = start


def scatter(
    coords: Any, values: Any, codes: Any, modes: Any, starts: Any, table: Any, out: Any
) -> None:
    for mode, start in zip(modes, starts, strict=True):
        codes += table[start:].take(coords[mode])
    np.add.at(out, codes >> SIGN_BITS, values * (1 - 2 * (codes & 1).astype(np.int8)))


def _blocks(fibre_starts: Any, first: int, last: int, width: int) -> Iterator[tuple[Any, ...]]:
    """Each block's range of fibres, its range of nonzeros, and its CSR row pointers."""
    step = max(1, _BLOCK_ENTRIES // width)
    for start in range(first, last, step):
        stop = min(last, start + step)
        starts = fibre_starts[start : stop + 1]
        yield slice(start, stop), slice(starts[0], starts[-1]), starts - starts[0]


def _gather(matrix: Any, values: Any, indices: Any, starts: Any) -> Any:
    """A CSR matrix times `matrix`."""
    return csr_array((values, indices, starts), (len(starts) - 1, len(matrix))) @ matrix


def _spread(out: Any, lines: Any, values: Any, indices: Any, starts: Any) -> None:
    """Add the transpose of a CSR matrix times `lines` to `out`, within the rows that it spans."""
    rows: Any = slice(indices.min(), indices.max() + 1)
    slots = indices - rows.start
    if rows.stop - rows.start > len(indices):  # Most of those rows get nothing.
        rows, slots = np.unique(indices, return_inverse=True)
    out[rows] += csc_array((values, slots, starts), (slots.max() + 1, len(lines))) @ lines


def mttkrp(
    fibre_coords: Any, fibre_starts: Any, leaves: Any, values: Any, others: Any, factors: Any,
    target: int, leaf_factor: Any, out: Any, first: int, last: int,
) -> None:  # fmt: skip
    """Takes the `factors` themselves, where the kernel takes their addresses."""
    for fibres, nonzeros, starts in _blocks(fibre_starts, first, last, out.shape[1]):
        block, count = (values[nonzeros], leaves[nonzeros], starts), len(starts) - 1
        lines = leaf_factor.repeat(count, axis=0) if target < 0 else _gather(leaf_factor, *block)
        for other, factor in zip(others, factors, strict=True):
            lines *= factor.take(fibre_coords[other, fibres], axis=0)
        if target >= 0:
            block = np.ones(count, out.dtype), fibre_coords[target, fibres], np.arange(count + 1)
        _spread(out, lines, *block)


def project(
    rows: Any, row_starts: Any, middles: Any, fibre_starts: Any, leaves: Any, values: Any,
    stacked: Any, shapes: Any, given: Any, out: Any, is_adjoint: bool,
) -> None:  # fmt: skip
    factors, width = np.split(stacked, shapes[:-1, 0].cumsum()), shapes[:, 1].prod()
    span = row_starts[0], row_starts[len(rows)]
    for fibres, nonzeros, starts in _blocks(fibre_starts, *span, width + out.shape[1]):
        weights = np.ones((len(starts) - 1, 1), out.dtype)
        for indices, factor, rank in zip(middles[:, fibres], factors, shapes[:, 1], strict=False):
            weights = (weights[:, :, None] * factor[indices, None, :rank]).reshape(len(indices), -1)
        owners = row_starts.searchsorted(np.arange(fibres.start, fibres.stop), "right") - 1
        slots = rows[owners, None] * width + np.arange(width)
        by_row = weights.ravel(), slots.ravel(), width * np.arange(len(starts))
        by_leaf = values[nonzeros], leaves[nonzeros], starts
        source, target = (by_row, by_leaf) if is_adjoint else (by_leaf, by_row)
        _spread(out, _gather(given, *source), *target)


def cp_values(indices: Any, stack: Any, out: Any, first: int, last: int) -> None:
    step = max(1, _BLOCK_ENTRIES // stack.shape[1])
    for start in range(first, last, step):
        cells = slice(start, min(last, start + step))
        out[cells] = stack[indices[cells].T].prod(0).sum(1)


def fit_rates(
    starts: Any, indices: Any, counts: Any, stack: Any, exposures: Any, floors: Any,
    is_cautious: bool, factor: Any, first: int, last: int,
) -> None:  # fmt: skip
    rows, cells, rank = factor[first:last], slice(starts[first], starts[last]), factor.shape[1]
    owners = np.repeat(np.arange(len(rows)), np.diff(starts[first : last + 1]))
    designs = stack[indices[cells, 1:].T, :rank].prod(0).T.copy()
    rates = np.einsum("rc,cr->c", designs, rows[owners])
    for k in list(range(rank)) * (1 if is_cautious else POISSON_PASSES):
        old, shares = rows[:, k].copy(), designs[k] / rates
        slope, curvature = (
            np.bincount(owners, counts[cells] * shares**n, len(old)) for n in (1, 2)
        )
        cost = exposures[first:last, k] if len(exposures) > 1 else exposures[0, k]
        with np.errstate(all="ignore"):
            step = (slope - cost) / curvature * np.maximum(slope / cost, 1)
            new = np.maximum(old + step, LEAST_STEP * old)
            new = np.where(is_cautious | (curvature == 0), old * slope / cost, new)
        rows[:, k] = np.where(cost > 0, np.maximum(new, floors[k]), old)
        rates += 0 if is_cautious else (rows[:, k] - old)[owners] * designs[k]


def fit_rows(
    starts: Any, indices: Any, values: Any, roots: Any, stack: Any, ridge: Any, pull: Any,
    is_non_negative: bool, factor: Any, equations: Any, first: int, last: int,
) -> None:  # fmt: skip
    rank = len(ridge)
    step = max(1, _BLOCK_ENTRIES // rank**2)
    for top in range(first, last, step):
        rows = factor[top : min(last, top + step), :rank]
        both = np.zeros((len(rows), rank, rank + 1), stack.dtype)
        for row, (start, stop) in enumerate(pairwise(starts[top : top + len(rows) + 1])):
            design = stack[indices[start:stop, 1:].T, :rank].prod(0)
            design = np.column_stack([design, values[start:stop]])
            design = design * roots[start:stop, None] if len(roots) else design
            both[row] = design[:, :rank].conj().T @ design
        both += np.column_stack([np.diag(ridge), pull])
        grams, sides = both[..., :rank], both[..., rank]
        diagonals = grams.diagonal(axis1=1, axis2=2).real
        if len(equations):
            equations[top : top + len(rows)] = both.conj().swapaxes(1, 2)
        elif is_non_negative:
            np.maximum(rows, 0, out=rows)
            safe = np.where(diagonals > 0, diagonals, np.inf)
            for k in list(range(rank)) * ROW_SWEEPS:
                slopes = sides[:, k] - (grams[:, k] * rows).sum(1)
                rows[:, k] = np.maximum(rows[:, k] + slopes / safe[:, k], 0)
        else:
            damped = grams + (DAMPING * diagonals + 1e-250)[:, None] * np.eye(rank)
            rows += np.linalg.solve(damped, sides[..., None] - grams @ rows[..., None])[..., 0]


def project_slices(
    grams: Any, scores: Any, mixing: Any, shared: Any, out: Any, first: int, last: int
) -> None:
    targets = (mixing * scores[first:last, None]) @ shared.T
    products = targets @ grams[first:last]
    values, vectors = np.linalg.eigh(products @ targets.swapaxes(1, 2))
    values[values <= EMPTY_DIRECTION * values.sum(1, keepdims=True)] = np.inf
    out[first:last] = (vectors / np.sqrt(values[:, None])) @ vectors.swapaxes(1, 2) @ products


def robust_step(
    data: Any, weights: Any, shrunk: Any, order: int, threshold: float, ratio: float,
    state: Any, start: int, squares: Any,
) -> None:  # fmt: skip
    """It serves a GPU's tensors too."""
    block = state[:, start : start + len(data)]
    block[3:] -= block[0]
    rest = data + block[2]
    block[0] = (rest - block[1] + order // len(shrunk) * (shrunk - block[3:]).sum(0)) / (order + 1)
    rest, limit = rest - block[0], threshold * weights if len(weights) else threshold
    clipped, gaps = rest.clip(-limit, limit), block[0] - shrunk
    squares += [float((row * row).sum()) for row in (clipped - block[2], *gaps)]
    block[1], block[2] = rest - clipped, clipped * ratio
    block[3:] = block[0] + (block[3:] + gaps) * ratio
