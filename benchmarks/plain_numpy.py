"""The strongest rivals on dense data: what one would write in NumPy, without any library."""

import math

import numpy as np
import scipy.linalg
from tensorly.cp_tensor import CPTensor
from tensorly.tt_tensor import TTTensor
from tensorly.tucker_tensor import TuckerTensor

MAX_SWEEPS = 300


def multiply(tensor, matrix, mode):
    """A mode product that copies nothing."""
    before, size = math.prod(tensor.shape[:mode]), tensor.shape[mode]
    if mode == tensor.ndim - 1:
        product = tensor.reshape(before, size) @ matrix.T
    else:
        product = matrix @ tensor.reshape(before, size, -1)
    return product.reshape(*tensor.shape[:mode], -1, *tensor.shape[mode + 1 :])


def leading(tensor, mode, rank):
    """Singular vectors from the smaller Gram matrix. Only a middle mode is copied."""
    size = tensor.shape[mode]
    is_last = mode == tensor.ndim - 1
    rows = tensor.reshape(-1, size).T if is_last else np.moveaxis(tensor, mode, 0).reshape(size, -1)
    if rank <= rows.shape[1] < size:
        return np.linalg.qr(rows @ leading(rows, 1, rank))[0]
    return scipy.linalg.eigh(rows @ rows.T, subset_by_index=(size - rank, size - 1))[1]


def st_hosvd(tensor, ranks):
    """The sequentially truncated HOSVD, by Gram matrices."""
    core, factors = tensor, {}
    # The outer modes need no copy. A very long one waits until the others have shrunk.
    outer, median = (0, tensor.ndim - 1), np.median(tensor.shape)
    for mode in sorted(
        range(tensor.ndim), key=lambda k: (tensor.shape[k] > 4 * median, k not in outer)
    ):
        factors[mode] = leading(core, mode, ranks[mode])
        core = multiply(core, factors[mode].T, mode)
    return TuckerTensor((core, [factors[mode] for mode in range(tensor.ndim)]))


def tucker(tensor, ranks, target, max_sweeps=MAX_SWEEPS):
    """ST-HOSVD, then HOOI with two large products a sweep, until the error is at most `target`."""
    core, factors = st_hosvd(tensor, ranks)
    needed, half = (1 - target**2) * np.vdot(tensor, tensor), tensor.ndim // 2

    def project(array, modes):
        for mode in modes:
            array = multiply(array, factors[mode].T, mode)
        return array

    first, last = list(range(half)), list(range(half, tensor.ndim))[::-1]
    for _ in range(max_sweeps):
        if np.vdot(core, core) >= needed:
            break
        for updated, held in (first, last), (last, first):
            shared = project(tensor, held)
            for mode in updated:
                partial = project(shared, [k for k in updated if k != mode])
                factors[mode] = leading(partial, mode, ranks[mode])
        core = project(partial, [mode])
    return TuckerTensor((core, factors))


def tt_svd(tensor, ranks):
    """The TT-SVD, by Gram matrices."""
    cores, rest = [], tensor.reshape(1, -1)
    for size, wanted in zip(tensor.shape[:-1], ranks[1:], strict=False):
        matrix = rest.reshape(len(rest) * size, -1)
        rank = min(wanted, *matrix.shape)
        # A step that drops nothing needs no product.
        basis = np.eye(rank) if rank == len(matrix) else leading(matrix, 0, rank)
        cores.append(basis.reshape(len(rest), size, rank))
        rest = matrix if rank == len(matrix) else basis.T @ matrix
    return TTTensor([*cores, rest[..., None]])


def khatri_rao(factors):
    product = factors[0]
    for factor in factors[1:]:
        product = (product[:, None] * factor).reshape(-1, factor.shape[1])
    return product


def parafac(tensor, rank, target, seed):
    """ALS from a random start, two large products a sweep, until the error is at most `target`."""
    generator, shape, order = np.random.default_rng(seed), tensor.shape, tensor.ndim
    factors = [generator.standard_normal((size, rank)) for size in shape]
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
                gram = math.prod(f.T @ f for k, f in enumerate(factors) if k != mode)
                factors[mode] = np.linalg.solve(gram, product.T).T
        if np.vdot(factors[mode], product) >= (1 - target**2) * total:
            break
    return CPTensor((None, factors))
