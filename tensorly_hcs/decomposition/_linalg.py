"""Leading singular vectors, by the cheapest route that keeps full accuracy.

Only products with a large matrix run on its device. All that is small, the results included,
is on the host, where a step costs no launch and LAPACK is at hand.
"""

import math
from collections.abc import Sequence

import numpy as np

from .. import backend
from ..backend import HOST, Tensor, to_host
from ..backend.base import DOUBLE, SINGLE
from ..multilinear.products import multiply_modes, unfolding
from . import _tuning as tuning

Generator = np.random.Generator
#: Orthonormal columns for each of some modes.
Bases = dict[int, Tensor]


def adjoint(matrix: Tensor) -> Tensor:
    """The conjugate transpose."""
    return matrix.conj().T


def squared_norm(tensor: Tensor) -> float:
    """The sum of the squared magnitudes."""
    library = backend.of(tensor)
    tensor = library.tl.transpose(tensor, library.storage_order(tensor))
    return float(library.squared_norm(library.pack(tensor, library.floating_dtype(tensor))))


def slab_energy(tensor: Tensor, mode: int, start: int, stop: int | None = None) -> float:
    """The squared norm of a range of indices of one mode."""
    return squared_norm(tensor[(slice(None),) * mode + (slice(start, stop),)])


def peak_phases(matrix: Tensor) -> Tensor:
    """The sign of each column's largest entry, or of the first of several that tie in rounding."""
    sizes = abs(matrix)
    rows = (sizes >= sizes.max(0) * (1 - np.finfo(sizes.dtype).eps ** 0.5)).argmax(0)
    peaks = matrix[rows, np.arange(len(rows))]
    return np.sign(peaks) + (peaks == 0)


def eigenpairs(gram: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of a Hermitian matrix, the largest first.

    LAPACK's signs can flip with the last digit of the input, and would send a seeded search
    along another path. So they are fixed.
    """
    negated, vectors = np.linalg.eigh(-to_host(gram))
    return -negated, vectors / peak_phases(vectors)


def _top_eigenpairs(gram: Tensor, start: Tensor | None) -> tuple[Tensor, Tensor]:
    """`eigenpairs`, or those within a block Krylov space that is three times as wide as `start`.

    In a sweep of HOOI they serve as well as exact ones, even from a random start.
    """
    if start is None:
        return eigenpairs(gram)
    blocks = [np.linalg.qr(gram @ start)[0]]
    for _ in range(2):
        product = gram @ blocks[-1]
        blocks.append(product - blocks[0] @ (adjoint(blocks[0]) @ product))
    span = np.linalg.qr(np.hstack(blocks))[0]
    values, vectors = eigenpairs(adjoint(span) @ (gram @ span))
    return values, span @ vectors


def _right_pairs(
    tall: Tensor, count: int, start: Tensor | None = None
) -> tuple[Tensor, Tensor] | None:
    """The leading singular values and right vectors, unless squaring leaves them inaccurate."""
    context = backend.context(tall).on_host()
    gram = to_host(backend.of(tall).gram(tall, 1, DOUBLE[context.dtype])).T
    values, vectors = _top_eigenpairs(gram, start)
    if not values[count - 1] > np.finfo(values.dtype).eps ** 0.5 * values[0]:
        return None
    return (values[:count] ** 0.5).astype(context.dtype), context.tensor(vectors[:, :count])


def _by_gram(tall: Tensor, sizes: Tensor, vectors: Tensor) -> Tensor:
    nearly = multiply_modes(tall, {1: (vectors / sizes).T})
    # One Newton-Schulz step restores the orthogonality that the Gram matrix cost.
    identity = np.eye(len(sizes), dtype=tall.dtype)
    return multiply_modes(nearly, {1: 1.5 * identity - HOST.gram(nearly, 1) / 2})


def orthonormalise(tall: Tensor) -> Tensor:
    """A basis of the columns, however widely their sizes differ."""
    tall = to_host(tall)
    pairs = _right_pairs(tall, tall.shape[1])
    return _by_gram(tall, *pairs) if pairs else np.linalg.qr(tall)[0]


def left_vectors(
    tall: Tensor, count: int, generator: Generator, start: Tensor | None = None
) -> Tensor:
    """Up to `count` leading left singular vectors of a matrix with few columns.

    With a `start` for the right vectors, they are approximate.
    """
    tall, count = to_host(tall), min(count, *tall.shape)
    if pairs := _right_pairs(tall, count, start):
        return _by_gram(tall, *pairs)
    # Noise at rounding level turns null directions into dense random ones. Those see any
    # part of the data that a sketch has missed; the coordinate vectors of LAPACK do not.
    context = backend.context(tall)
    level = context.epsilon * math.sqrt(squared_norm(tall) / tall.size) or 1.0
    noisy = tall + level * context.normal(generator, tall.shape)
    vectors = np.linalg.svd(noisy, full_matrices=False)[0][:, :count]
    return vectors / peak_phases(vectors)


def extend(basis: Tensor, count: int, hint: Tensor | None, generator: Generator) -> Tensor:
    """Add orthonormal columns up to `count`, from what `hint` spans beyond `basis` if it can."""
    size, missing = basis.shape[0], count - basis.shape[1]
    if missing <= 0:
        return basis
    if hint is None or hint.shape[1] < count:
        hint = backend.context(basis).normal(generator, (size, missing))
    extra = left_vectors(hint - basis @ (adjoint(basis) @ hint), missing, generator)
    extra = left_vectors(extra - basis @ (adjoint(basis) @ extra), missing, generator)
    return np.hstack([basis, extra])


def _by_deflation(wide: Tensor, count: int, generator: Generator) -> Tensor:
    """Leading vectors of a matrix with few rows, from Gram matrices.

    Directions that squaring drowns are found again in the part of the matrix that they span.
    """
    context, size = backend.context(wide).on_host(), len(wide)
    found: list[Tensor] = []
    rest, span, missing = wide, None, count
    while missing:
        values, vectors = eigenpairs(backend.of(rest).gram(rest, 0))
        largest = float(values[0])
        if span is None:
            floor = (tuning.ROUNDING * context.epsilon) ** 2 * largest
            drops_nothing = (
                values[min(count, size - 1)] < tuning.ROUNDING * context.epsilon * largest
            )
        if not largest > floor:
            break
        n_found = min(missing, int((values > max(floor, context.epsilon**0.5 * largest)).sum()))
        span = vectors if span is None else span @ vectors
        found.append(span[:, :n_found])
        if missing := missing - n_found:
            others = backend.move(adjoint(vectors[:, n_found:]), backend.context(wide))
            span, rest = span[:, n_found:], others @ rest
    if not found:
        return orthonormalise(context.normal(generator, (size, count)))
    basis = found[0] if len(found) == 1 else np.hstack(found)
    if drops_nothing:
        # A weak eigenvector leaks up to epsilon^(3/4) of the matrix, which is then all of the
        # error. One product with the matrix itself brings it back into the span.
        rows = multiply_modes(wide, {0: adjoint(basis)})
        basis = np.linalg.qr(to_host(multiply_modes(wide, {1: rows.conj()})))[0]
        basis = basis / peak_phases(basis)
    return extend(basis, count, None, generator)


def _power_step(matrix: Tensor, guess: Tensor, shift: float, generator: Generator) -> Tensor:
    """`matrix` times an orthonormal basis of the rows that `guess` mixes from it.

    The step lowers all squared singular values by `shift` times the least one that an orthonormal
    `guess` has found. A shift of one half doubles the rate of convergence on a flat spectrum, and
    is the largest that cannot favour a null direction.
    """
    rows, count = multiply_modes(matrix, {0: adjoint(guess)}), guess.shape[1]
    if not (pairs := _right_pairs(adjoint(rows), count)):
        return multiply_modes(matrix, {1: left_vectors(adjoint(rows), count, generator).T})
    sizes, vectors = pairs
    product = to_host(multiply_modes(matrix, {1: rows.conj()})) - shift * sizes[-1] ** 2 * guess
    return product @ (vectors / sizes)  # The long basis need not be formed.


def _by_cheapest_gram(
    tensor: Tensor, mode: int, count: int, generator: Generator, start: Tensor | None
) -> Tensor:
    """Leading vectors of a wide unfolding, in the least precision that resolves what they drop."""
    context, size = backend.context(tensor), tensor.shape[mode]
    double, is_on_host = DOUBLE[context.dtype], context.backend is HOST
    precisions = [double if is_on_host else context.dtype]
    fewest = max(tuning.SMALL_ENTRIES, tuning.WIDE * size**2 if context.dtype == double else 0)
    if is_on_host and tensor.size > fewest:
        precisions.insert(0, SINGLE[double])
    for precision in precisions if count < size else ():
        gram, limits = to_host(context.backend.gram(tensor, mode, precision)), np.finfo(precision)
        if limits.tiny**0.5 < gram.trace().real < limits.max**0.5:
            values, vectors = _top_eigenpairs(gram.astype(double), start)
            if values[count] > tuning.ROUNDING * limits.eps * values[0]:
                return vectors[:, :count].astype(context.dtype)
    return _by_deflation(unfolding(tensor, mode), count, generator)


def is_gram_cheaper(shape: Sequence[int], count: int, steps: int, eigh_size: int) -> bool:
    """Whether a Gram matrix and an `eigh` serve better than so many steps of subspace iteration."""
    short, long = sorted(shape)
    saving = 4 if long > tuning.WIDE * short else 2  # By symmetry, and by single precision.
    gram_cost = short**2 * long / saving + tuning.EIGH_COST * eigh_size**3
    is_cheap = gram_cost <= tuning.EXACT_WORTH * steps * 2 * short * long * count
    return is_cheap or short <= max(tuning.EXACT_SIZE, 3 * count)


def leading_vectors(
    tensor: Tensor,
    count: int,
    generator: Generator,
    guess: Tensor | None = None,
    gram_size: int = 0,
    mode: int = 0,
    steps: int = tuning.CAREFUL_STEPS,
) -> Tensor:
    """`count` orthonormal columns that start with an unfolding's leading left singular vectors.

    They are exact if a side is short, or at most `gram_size`. Otherwise they are iterated from
    `guess` or from a random start: on a Gram matrix if that is worth so many `steps` of subspace
    iteration, and else by up to two such steps.
    """
    rows, size = tensor.shape[mode], math.prod(tensor.shape)
    columns, host = size // rows, backend.context(tensor).on_host()
    # A Krylov space of 3 `count` vectors costs as much as an `eigh` of 4.
    if min(rows, columns) <= max(gram_size, tuning.EXACT_SIZE, 4 * count):
        start = None
    elif is_gram_cheaper((rows, columns), count, steps, 4 * count):
        start = host.normal(generator, (min(rows, columns), count)) if guess is None else guess
    else:
        matrix, shifts = unfolding(tensor, mode), [0 if guess is None else 0.5, 0.5][:steps]
        guess = host.normal(generator, (rows, count)) if guess is None else guess
        for shift in shifts:
            guess = left_vectors(_power_step(matrix, guess, shift, generator), count, generator)
        return extend(guess, count, None, generator)
    if rows < columns:
        return _by_cheapest_gram(tensor, mode, count, generator, start)
    tall = to_host(unfolding(tensor, mode))
    if start is not None and guess is not None:
        start = adjoint(multiply_modes(tall, {0: adjoint(guess)}))
    return extend(left_vectors(tall, count, generator, start), count, guess, generator)


def pseudo_inverse(matrix: Tensor, cutoff: float | None = None) -> Tensor:
    """Directions below `cutoff` times the largest are dropped, by default those of rounding."""
    return np.linalg.pinv(matrix, cutoff or tuning.ROUNDING * backend.context(matrix).epsilon)


def least_squares_rows(gram: Tensor, product: Tensor, is_non_negative: bool) -> Tensor:
    """The exact rows of ``rows @ gram = product``, with one `gram` for all or one for each."""
    inverse = pseudo_inverse(gram)
    rows = product @ inverse if gram.ndim == 2 else (product[:, None] @ inverse)[:, 0]
    if not is_non_negative:
        return rows
    from scipy.optimize import nnls

    # A root of the Gram matrix stands in for the design, and has the same minimum.
    values, vectors = np.linalg.eigh(gram)
    roots = (vectors * abs(values[..., None, :]) ** 0.5).swapaxes(-1, -2)
    roots = np.broadcast_to(roots, (len(rows), *gram.shape[-2:]))
    for index in np.flatnonzero((rows < 0).any(1)):
        rows[index] = nnls(roots[index], roots[index] @ rows[index])[0]
    return rows
