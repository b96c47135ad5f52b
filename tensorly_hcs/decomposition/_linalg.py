"""Leading singular vectors, by the cheapest route that keeps full accuracy."""

import math

import numpy as np

from .. import backend
from ..backend import Tensor
from ..sources.dense import multiply_modes

Generator = np.random.Generator

#: With no more rows or columns than this, singular vectors are exact and not iterated.
EXACT_SIZE = 64


def adjoint(matrix: Tensor) -> Tensor:
    """The conjugate transpose."""
    return matrix.conj().T


def squared_norm(tensor: Tensor) -> float:
    """The sum of the squared magnitudes."""
    library = backend.of(tensor)
    tensor = library.permute(tensor, library.storage_order(tensor))
    return float(library.squared_norm(library.pack(tensor, library.floating_dtype(tensor))))


def slab_energy(tensor: Tensor, mode: int, start: int, stop: int | None = None) -> float:
    """The squared norm of a range of indices of one mode."""
    return squared_norm(tensor[(slice(None),) * mode + (slice(start, stop),)])


def _top_eigenpairs(gram: Tensor, count: int) -> tuple[Tensor, Tensor, bool]:
    """The largest eigenpairs of a Gram matrix, and whether squaring left them accurate."""
    place = backend.place(gram)
    negated, vectors = place.backend.tl.eigh(-gram)
    values = -negated[:count]
    return values, vectors[:, :count], float(values[-1]) > place.epsilon**0.5 * float(values[0])


def _by_gram(tall: Tensor, values: Tensor, vectors: Tensor) -> Tensor:
    nearly = tall @ (vectors / values**0.5)
    # One Newton-Schulz step restores the orthogonality that the Gram matrix cost.
    identity = backend.place(tall).eye(len(values))
    return nearly @ (1.5 * identity - adjoint(nearly) @ nearly / 2)


def orthonormalise(tall: Tensor) -> Tensor:
    """A basis of the columns, however widely their sizes differ."""
    values, vectors, accurate = _top_eigenpairs(adjoint(tall) @ tall, tall.shape[1])
    return _by_gram(tall, values, vectors) if accurate else backend.api(tall).qr(tall)[0]


def left_vectors(tall: Tensor, count: int, generator: Generator) -> Tensor:
    """Up to `count` leading left singular vectors of a matrix with few columns."""
    count = min(count, *tall.shape)
    values, vectors, accurate = _top_eigenpairs(adjoint(tall) @ tall, count)
    if accurate:
        return _by_gram(tall, values, vectors)
    # Noise at rounding level turns null directions into dense random ones. Those see any
    # part of the data that a sketch has missed; the coordinate vectors of LAPACK do not.
    place = backend.place(tall)
    level = place.epsilon * math.sqrt(max(float(values[0]), 0) / math.prod(tall.shape)) or 1.0
    noisy = tall + level * place.normal(generator, tall.shape)
    return backend.api(tall).svd(noisy, full_matrices=False)[0][:, :count]


def extend(basis: Tensor, width: int, hint: Tensor | None, generator: Generator) -> Tensor:
    """Add orthonormal columns up to `width`, from what `hint` spans beyond `basis` if it can."""
    size, missing = basis.shape[0], width - basis.shape[1]
    if missing <= 0:
        return basis
    if hint is None or hint.shape[1] < width:
        hint = backend.place(basis).normal(generator, (size, missing))
    extra = left_vectors(hint - basis @ (adjoint(basis) @ hint), missing, generator)
    extra = left_vectors(extra - basis @ (adjoint(basis) @ extra), missing, generator)
    return backend.api(basis).concatenate([basis, extra], axis=1)


def _by_deflation(wide: Tensor, width: int, generator: Generator) -> Tensor:
    """Leading vectors of a matrix with few rows, from Gram matrices.

    Directions that squaring drowns are found again in the part of the matrix that they span.
    """
    place = backend.place(wide)
    found: list[Tensor] = []
    span, missing, floor = None, width, None
    while missing:
        negated, vectors = place.backend.tl.eigh(-(wide @ adjoint(wide)))
        largest = -float(negated[0])
        floor = (30 * place.epsilon) ** 2 * largest if floor is None else floor
        if not largest > floor:
            break
        count = min(
            missing, int(float((-negated > max(floor, place.epsilon**0.5 * largest)).sum()))
        )
        span = vectors if span is None else span @ vectors
        found.append(span[:, :count])
        if missing := missing - count:
            span, wide = span[:, count:], adjoint(vectors[:, count:]) @ wide
    if not found:
        return orthonormalise(place.normal(generator, (len(wide), width)))
    basis = found[0] if len(found) == 1 else place.backend.tl.concatenate(found, axis=1)
    return extend(basis, width, None, generator)


def _times_right_vectors(matrix: Tensor, guess: Tensor, generator: Generator) -> Tensor:
    """`matrix` times an orthonormal basis of the rows that `guess` mixes from it."""
    rows, width = multiply_modes(matrix, {0: adjoint(guess)}), guess.shape[1]
    values, vectors, accurate = _top_eigenpairs(rows @ adjoint(rows), width)
    if accurate:  # The long basis then need not be formed.
        return multiply_modes(matrix, {1: rows.conj()}) @ (vectors / values**0.5)
    return multiply_modes(matrix, {1: left_vectors(adjoint(rows), width, generator).T})


def leading_vectors(
    matrix: Tensor,
    width: int,
    generator: Generator,
    guess: Tensor | None = None,
    is_rough: bool = False,
) -> Tensor:
    """`width` orthonormal columns that start with the leading left singular vectors.

    A large matrix gets subspace iteration: from `guess`, which it never makes worse, or
    else from a random start. `is_rough` saves a step where more of them follow anyway.
    """
    rows, columns = matrix.shape
    small = max(EXACT_SIZE, 3 * width)
    if columns <= min(rows, small):
        return extend(left_vectors(matrix, width, generator), width, guess, generator)
    if rows <= small:
        return _by_deflation(matrix, width, generator)
    steps = 1 if (is_rough or guess is not None) and math.prod(matrix.shape) > 1 << 20 else 2
    if guess is None:
        guess = backend.place(matrix).normal(generator, (rows, width))
    for _ in range(steps):
        guess = left_vectors(_times_right_vectors(matrix, guess, generator), width, generator)
    return extend(guess, width, None, generator)


def pseudo_inverse(matrix: Tensor, cutoff: float | None = None) -> Tensor:
    """Directions below `cutoff` times the largest are dropped, by default those of rounding."""
    left, values, right = backend.api(matrix).svd(matrix, full_matrices=False)
    lost = values <= (cutoff or 30 * backend.place(matrix).epsilon) * values[0]
    return adjoint(right) @ (adjoint(left) * ((lost == 0) / (values + lost))[:, None])
