"""A CP model from one eigenvalue problem: the direct trilinear decomposition (DTLD).

It costs about one sweep on the core. See Sanchez and Kowalski (1990), "Tensorial resolution: a
direct trilinear decomposition".
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...backend import Tensor, to_host
from .._common.linalg import Generator, pseudo_inverse


def algebraic_starts(
    tensor: Tensor, rank: int, data_shape: Sequence[int], generator: Generator
) -> list[list[NDArray[Any]]]:
    """The directions of the components: exact without noise, however unequal they are.

    `tensor` is a compression whose axes are singular vectors, in order. Two mixtures of its
    slices over the longest two modes are A D B' and A E B', with diagonal D and E. So A holds the
    eigenvectors of the one times the other's inverse. That gives one start; or none, if those
    modes are shorter than the rank or there is a single slice.
    """
    first, *others = modes = sorted(range(len(data_shape)), key=lambda mode: -data_shape[mode])
    core = to_host(tensor[(slice(rank),) * len(modes)]).transpose(modes)
    if core.shape[:2] != (rank, rank) or math.prod(core.shape[2:]) < 2:
        return []
    slices = core.reshape(rank, rank, -1)
    mixtures = slices @ generator.standard_normal((slices.shape[2], 2))
    values, vectors = np.linalg.eig(mixtures[..., 0] @ pseudo_inverse(mixtures[..., 1]))
    if core.dtype.kind != "c":
        # Noise can turn two real eigenvectors into a complex pair with the same span.
        vectors = np.where(values.imag < 0, vectors.imag, vectors.real)
    # With A divided out, each slice along the first mode is one component of the others.
    components = (pseudo_inverse(vectors) @ core.reshape(rank, -1)).reshape(core.shape)
    factors = {first: vectors}
    for axis, mode in enumerate(others, 1):
        fibres = np.moveaxis(components, axis, 1).reshape(rank, core.shape[axis], -1)
        factors[mode] = _leading_vectors(fibres).T
    pairs = [(factors[mode], size) for mode, size in enumerate(tensor.shape)]
    return [[np.pad(factor, [(0, size - len(factor)), (0, 0)]) for factor, size in pairs]]


def _leading_vectors(matrices: NDArray[Any]) -> NDArray[Any]:
    """The first left singular vector of each matrix in a stack, at the cost of its short side."""
    if matrices.shape[1] > matrices.shape[2]:
        return np.linalg.svd(matrices, full_matrices=False)[0][..., 0]
    return np.linalg.eigh(matrices @ matrices.conj().swapaxes(1, 2))[1][..., -1]
