"""Leading singular vectors, by the cheapest route that keeps full accuracy."""

import math

import numpy as np

from .. import backend
from ..backend import Tensor
from ..sources.dense import multiply_modes

Generator = np.random.Generator


def adjoint(matrix: Tensor) -> Tensor:
    """The conjugate transpose."""
    return matrix.conj().T


def squared_norm(tensor: Tensor) -> float:
    """The sum of the squared magnitudes."""
    library = backend.of(tensor)
    tensor = library.permute(tensor, library.storage_order(tensor))
    return float(library.squared_norm(library.pack(tensor, library.floating_dtype(tensor))))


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


def leading_vectors(
    matrix: Tensor, width: int, generator: Generator, guess: Tensor | None = None
) -> Tensor:
    """`width` orthonormal columns that start with the leading left singular vectors.

    A large matrix gets subspace iteration: from `guess`, which it never makes worse, or
    else from a random start.
    """
    rows, columns = matrix.shape
    small = max(64, 3 * width)
    if columns <= min(rows, small):
        return extend(left_vectors(matrix, width, generator), width, guess, generator)
    steps = 1 if guess is not None and math.prod(matrix.shape) > 1 << 20 else 2
    if rows <= small:
        _, guess, accurate = _top_eigenpairs(matrix @ adjoint(matrix), width)
        if accurate:
            return guess
        steps = 2
    elif guess is None:
        guess = backend.place(matrix).normal(generator, (rows, width))
    for _ in range(steps):
        coefficients = multiply_modes(matrix, {0: adjoint(guess)})
        right = left_vectors(adjoint(coefficients), width, generator)
        guess = left_vectors(multiply_modes(matrix, {1: right.T}), width, generator)
    return extend(guess, width, None, generator)
