"""Leading singular vectors, by the cheapest route that keeps full accuracy.

Only products with a large matrix run on its device. All that is small, the results included,
is on the host, where a step costs no launch and LAPACK is at hand.
"""

import math
from collections.abc import Sequence

import numpy as np

from .. import backend
from ..backend import Tensor, to_host
from ..multilinear.products import multiply_modes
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


def _top_eigenpairs(gram: Tensor, count: int) -> tuple[Tensor, Tensor, bool]:
    """The largest eigenpairs of a Gram matrix, and whether squaring left them accurate."""
    values, vectors = eigenpairs(gram)
    is_accurate = values[count - 1] > np.finfo(values.dtype).eps ** 0.5 * values[0]
    return values[:count], vectors[:, :count], bool(is_accurate)


def _by_gram(tall: Tensor, values: Tensor, vectors: Tensor) -> Tensor:
    nearly = tall @ (vectors / values**0.5)
    # One Newton-Schulz step restores the orthogonality that the Gram matrix cost.
    identity = np.eye(len(values), dtype=tall.dtype)
    return nearly @ (1.5 * identity - adjoint(nearly) @ nearly / 2)


def orthonormalise(tall: Tensor) -> Tensor:
    """A basis of the columns, however widely their sizes differ."""
    tall = to_host(tall)
    values, vectors, accurate = _top_eigenpairs(adjoint(tall) @ tall, tall.shape[1])
    return _by_gram(tall, values, vectors) if accurate else np.linalg.qr(tall)[0]


def left_vectors(tall: Tensor, count: int, generator: Generator) -> Tensor:
    """Up to `count` leading left singular vectors of a matrix with few columns."""
    tall, count = to_host(tall), min(count, *tall.shape)
    values, vectors, accurate = _top_eigenpairs(adjoint(tall) @ tall, count)
    if accurate:
        return _by_gram(tall, values, vectors)
    # Noise at rounding level turns null directions into dense random ones. Those see any
    # part of the data that a sketch has missed; the coordinate vectors of LAPACK do not.
    context = backend.context(tall)
    level = context.epsilon * math.sqrt(max(float(values[0]), 0) / math.prod(tall.shape)) or 1.0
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
        values, vectors = eigenpairs(backend.of(rest).contract_others(rest, rest, 0))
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
    values, vectors, accurate = _top_eigenpairs(
        backend.of(rows).contract_others(rows, rows, 0), count
    )
    if not accurate:
        return multiply_modes(matrix, {1: left_vectors(adjoint(rows), count, generator).T})
    product = to_host(multiply_modes(matrix, {1: rows.conj()})) - shift * values[-1] * guess
    return product @ (vectors / values**0.5)  # The long basis need not be formed.


def is_exact_cheaper(shape: Sequence[int], count: int, steps: int) -> bool:
    """Whether a Gram matrix serves better than so many steps of subspace iteration."""
    short, long = sorted(shape)
    exact_cost = short**2 * long / 2 + tuning.EIGH_COST * short**3
    is_cheap = exact_cost <= tuning.EXACT_WORTH * steps * 2 * short * long * count
    return is_cheap or short <= max(tuning.EXACT_SIZE, 3 * count)


def leading_vectors(
    matrix: Tensor,
    count: int,
    generator: Generator,
    guess: Tensor | None = None,
    gram_size: int = 0,
    is_last_visit: bool = False,
) -> Tensor:
    """`count` orthonormal columns that start with the leading left singular vectors.

    A large matrix gets subspace iteration: from `guess`, which it never makes worse, or
    else from a random start. A side of up to `gram_size` never counts as large. One step from
    `guess` is enough where later sweeps refine the result, which they do not after a last visit.
    """
    rows, columns = matrix.shape
    is_hurried = guess is not None and not is_last_visit
    steps = 1 if is_hurried and rows * columns > tuning.SMALL_ENTRIES else 2
    if min(rows, columns) <= gram_size or is_exact_cheaper(matrix.shape, count, steps):
        if columns <= rows:
            return extend(left_vectors(matrix, count, generator), count, guess, generator)
        return _by_deflation(matrix, count, generator)
    shifts = [0 if guess is None else 0.5, 0.5][:steps]
    if guess is None:
        guess = backend.context(matrix).on_host().normal(generator, (rows, count))
    for shift in shifts:
        guess = left_vectors(_power_step(matrix, guess, shift, generator), count, generator)
    return extend(guess, count, None, generator)


def pseudo_inverse(matrix: Tensor, cutoff: float | None = None) -> Tensor:
    """Directions below `cutoff` times the largest are dropped, by default those of rounding."""
    return np.linalg.pinv(matrix, cutoff or tuning.ROUNDING * backend.context(matrix).epsilon)
