"""The strongest rivals on dense data: what one would write in NumPy, without any library."""

import math
import statistics

import numpy as np
import scipy.linalg
from tensorly.cp_tensor import CPTensor
from tensorly.tt_tensor import TTTensor
from tensorly.tucker_tensor import TuckerTensor

from .harness import one_threaded_blas

MAX_SWEEPS = 300
#: The ways to start CP. Each is the fastest on some tensor.
STARTS = "normal", "uniform", "svd"


def multiply(tensor, matrix, mode):
    """A mode product that copies nothing."""
    before, size = math.prod(tensor.shape[:mode]), tensor.shape[mode]
    if mode == tensor.ndim - 1:
        product = tensor.reshape(before, size) @ matrix.T
    else:
        product = matrix @ tensor.reshape(before, size, -1)
    return product.reshape(*tensor.shape[:mode], -1, *tensor.shape[mode + 1 :])


def whole_eigh(gram, rank):
    """The leading eigenvectors by NumPy, which can only find all of them."""
    return np.linalg.eigh(gram)[1][:, -rank:].copy()


def partial_eigh(gram, rank):
    """The leading eigenvectors alone, by SciPy."""
    wanted = len(gram) - rank, len(gram) - 1
    with one_threaded_blas():
        return scipy.linalg.eigh(gram, subset_by_index=wanted, check_finite=False)[1]


EIGENSOLVERS = whole_eigh, partial_eigh


def leading(tensor, mode, rank, eigh):
    """Singular vectors from the smaller Gram matrix. Only a middle mode is copied."""
    size = tensor.shape[mode]
    is_last = mode == tensor.ndim - 1
    rows = tensor.reshape(-1, size).T if is_last else np.moveaxis(tensor, mode, 0).reshape(size, -1)
    if rank <= rows.shape[1] < size:
        vectors = rows @ eigh(rows.T @ rows, rank)
        lengths = np.linalg.norm(vectors, axis=0)
        # The vectors are orthogonal already, unless the Gram matrix has lost the weakest.
        is_sound = lengths.min() > np.finfo(rows.dtype).eps ** 0.25 * lengths.max()
        return vectors / lengths if is_sound else np.linalg.qr(vectors)[0]
    return eigh(rows @ rows.T, rank)


def truncated_modes(tensor, ranks):
    """The modes that lose anything. The others need neither a factor nor a product."""
    return [mode for mode, size in enumerate(tensor.shape) if ranks[mode] < size]


def st_hosvd(tensor, ranks, eigh=whole_eigh):
    """The sequentially truncated HOSVD, by Gram matrices."""
    core, factors = tensor, {}
    # The outer modes need no copy. A very long one waits until the others have shrunk.
    outer, long = (0, tensor.ndim - 1), 4 * statistics.median(tensor.shape)
    modes = truncated_modes(tensor, ranks)
    for mode in sorted(modes, key=lambda k: (tensor.shape[k] > long, k not in outer)):
        factors[mode] = leading(core, mode, ranks[mode], eigh)
        core = multiply(core, factors[mode].T, mode)
    shape = enumerate(tensor.shape)
    return TuckerTensor((core, [factors[k] if k in factors else np.eye(n) for k, n in shape]))


def tucker(tensor, ranks, target, max_sweeps=MAX_SWEEPS, eigh=whole_eigh):
    """ST-HOSVD, then HOOI with two large products a sweep, until the error is at most `target`."""
    core, factors = st_hosvd(tensor, ranks, eigh)
    needed, modes = (1 - target**2) * np.vdot(tensor, tensor), truncated_modes(tensor, ranks)

    def project(array, modes):
        for mode in modes:
            array = multiply(array, factors[mode].T, mode)
        return array

    first, last = modes[: len(modes) // 2], modes[len(modes) // 2 :][::-1]
    for _ in range(max_sweeps):
        if np.vdot(core, core) >= needed:
            break
        for updated, held in (first, last), (last, first):
            shared = project(tensor, held)
            for mode in updated:
                partial = project(shared, [k for k in updated if k != mode])
                factors[mode] = leading(partial, mode, ranks[mode], eigh)
        core = project(partial, [mode])
    return TuckerTensor((core, factors))


def tt_svd(tensor, ranks, eigh=whole_eigh):
    """The TT-SVD, by Gram matrices."""
    cores, rest = [], tensor.reshape(1, -1)
    for size, wanted in zip(tensor.shape[:-1], ranks[1:], strict=False):
        matrix = rest.reshape(len(rest) * size, -1)
        rank = min(wanted, *matrix.shape)
        # A step that drops nothing needs no product.
        is_whole = rank == len(matrix)
        basis = np.eye(rank, dtype=tensor.dtype) if is_whole else leading(matrix, 0, rank, eigh)
        cores.append(basis.reshape(len(rest), size, rank))
        rest = matrix if is_whole else basis.T @ matrix
    return TTTensor([*cores, rest[..., None]])


def khatri_rao(factors):
    product = factors[0]
    for factor in factors[1:]:
        product = (product[:, None] * factor).reshape(-1, factor.shape[1])
    return product


def first_factors(tensor, rank, seed, start):
    generator = np.random.default_rng(seed)
    draw = generator.random if start == "uniform" else generator.standard_normal
    factors = [draw((size, rank)) for size in tensor.shape]
    if start == "svd":
        for mode in range(1, tensor.ndim):  # The first factor is solved for before it is used.
            count = min(rank, tensor.shape[mode])
            factors[mode][:, :count] = leading(tensor, mode, count, whole_eigh)
    return factors


def parafac(tensor, rank, target, seed, start="normal"):
    """ALS with two large products a sweep, until the error is at most `target`."""
    shape, order, factors = tensor.shape, tensor.ndim, first_factors(tensor, rank, seed, start)
    grams = [factor.T @ factor for factor in factors]
    cut = min(range(1, order), key=lambda k: math.prod(shape[:k]) + math.prod(shape[k:]))
    matrix, total = tensor.reshape(math.prod(shape[:cut]), -1), np.vdot(tensor, tensor)
    first, last = list(range(cut)), list(range(cut, order))
    for _ in range(MAX_SWEEPS):
        for updated, held, unfolding in (first, last, matrix.T), (last, first, matrix):
            shared = khatri_rao([factors[k] for k in held]).T @ unfolding
            shared = shared.reshape(rank, *(shape[k] for k in updated))
            for mode in updated:
                others = [x for k in updated if k != mode for x in (factors[k], [k, order])]
                product = np.einsum(shared, [order, *updated], *others, [mode, order])
                # For many rows, a product with the small inverse is faster than `solve`.
                factors[mode] = product @ np.linalg.inv(math.prod(grams[:mode] + grams[mode + 1 :]))
                grams[mode] = factors[mode].T @ factors[mode]
        if np.vdot(factors[mode], product) >= (1 - target**2) * total:
            break
    return CPTensor((None, factors))
