r"""Robust PCA of a tensor by TensorLy's augmented Lagrangian iteration, without its SVDs.

Each step shrinks the singular values of one tensor :math:`Y_k = D + L_k / \mu` for each mode. The
left singular vectors are enough for that, and come from the unfolding's Gram matrix. Multipliers
are kept over :math:`\mu`, and :math:`L_k` only within :math:`Y_k`. See Goldfarb and Qin (2014),
"Robust low-rank tensor recovery: models and algorithms".
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .. import backend
from ..backend import HOST, Tensor, to_host
from ..backend.base import DOUBLE
from ..backend.cpu import kernels, portable
from ..backend.cpu.threads import run_split
from ..multilinear.products import inverse

# So many entries of all arrays stay in the cache while they are updated.
_BLOCK = 1 << 13


@dataclass(frozen=True)
class RobustTask:
    """TensorLy's ``reg_E``, ``reg_J``, ``mu_init``, ``mu_max`` and ``learning_rate``."""

    sparse_weight: float
    nuclear_weight: float
    first_penalty: float
    largest_penalty: float
    growth: float


def _singular_pairs(tensor: Tensor, mode: int, threshold: float) -> tuple[Tensor, Tensor]:
    """The singular values of an unfolding that are above `threshold`, and their left vectors."""
    context = backend.context(tensor)
    gram = to_host(context.backend.gram(tensor, mode, DOUBLE[context.dtype]))
    if not gram.trace() > threshold**2:
        return np.zeros(0), gram[:, :0]
    squares, vectors = np.linalg.eigh(gram)
    precision = 2.0**-52 if context.backend is HOST else context.epsilon
    resolved = precision**0.5 * squares[-1]
    is_kept = squares > max(threshold**2, resolved)
    values, kept = np.sqrt(squares[is_kept]), vectors[:, is_kept]
    if threshold**2 >= resolved or is_kept.all():
        return values, kept
    # Squaring drowns the weak directions. They are found again in the part that they span.
    weak = vectors[:, ~is_kept]
    rest = context.backend.mode_product(tensor, context.tensor(weak.T), mode)
    more, turned = _singular_pairs(rest, mode, max(threshold, context.epsilon * values[-1]))
    return np.append(values, more), np.hstack([kept, weak @ turned])


def shrink_singular_values(tensor: Tensor, mode: int, threshold: float) -> Tensor:
    """A new packed tensor, whose unfolding along `mode` has its singular values lowered."""
    context, size = backend.context(tensor), tensor.shape[mode]
    library, others = context.backend, [k for k in range(tensor.ndim) if k != mode]
    if size**2 > math.prod(tensor.shape):  # The other side has the smaller Gram matrix.
        turned = library.pack(library.tl.transpose(tensor, [mode, *others]), context.dtype)
        shrunk = shrink_singular_values(turned.reshape(size, -1), 1, threshold)
        restored = library.tl.transpose(shrunk.reshape(turned.shape), inverse([mode, *others]))
        return library.pack(restored, context.dtype)
    values, vectors = _singular_pairs(tensor, mode, threshold)
    if not len(values):
        return context.zeros(tensor.shape)
    weighted = vectors * (1 - threshold / values)
    for matrix in (vectors.T, weighted) if 2 * len(values) < size else (weighted @ vectors.T,):
        tensor = library.mode_product(tensor, context.tensor(matrix), mode)
    return library.pack(tensor, context.dtype)


def robust_steps(
    data: Tensor, weights: Tensor, task: RobustTask
) -> Iterator[tuple[Tensor, Tensor, float, float]]:
    """At the start and after each step: the two parts, and how far the constraints are off.

    These are the norms of the residual, and of the largest gap between the low-rank part and one
    mode's copy of it. `weights` is packed like `data`, or None. The parts are overwritten.
    """
    context, penalty, size = backend.context(data), task.first_penalty, math.prod(data.shape)
    # Both unfoldings of a matrix have the same singular values, and so stay the same.
    modes, library = range(1 if data.ndim == 2 else data.ndim), context.backend
    state, shrunk = context.zeros((3 + len(modes), size)), list[Tensor]()
    low_rank, sparse, _, *shifted = (row.reshape(data.shape) for row in state)
    flat = [data.reshape(-1), context.zeros((0,)) if weights is None else weights.reshape(-1)]
    kernel = library is HOST and kernels.load("fit_kernels", "robust_step", context.dtype)
    update: Callable[..., None] = kernel or portable.robust_step
    block = _BLOCK if library is HOST else size

    def update_blocks(first: int, last: int) -> Tensor:
        squares = np.zeros(1 + len(modes))
        terms = task.sparse_weight / penalty, penalty / following
        for start in range(first * block, last * block, block):
            span = slice(start, start + block)
            stack = library.tl.stack([tensor[span] for tensor in shrunk])
            update(
                *(tensor[span] for tensor in flat), stack, data.ndim, *terms, state, start, squares
            )
        return squares

    yield low_rank, sparse, math.inf, math.inf
    while True:
        shrunk.clear()
        for mode in modes:
            threshold = task.nuclear_weight / penalty
            shrunk.append(shrink_singular_values(shifted[mode], mode, threshold).reshape(-1))
        following = min(penalty * task.growth, task.largest_penalty)
        residual, *gaps = np.sqrt(sum(run_split(update_blocks, -(-size // block), size)))
        penalty = following
        yield low_rank, sparse, residual, max(gaps)
