r"""The sequentially truncated higher-order SVD (ST-HOSVD).

Mode by mode, take the leading left singular vectors :math:`U_k` of the unfolding, and replace the
tensor with :math:`X \times_k U_k^H`. The squared error is the sum of what each step drops, and
at most :math:`N` times the least possible one.

The first mode costs a few products with the data, or its Gram matrix; the others work on what is
left. See Vannieuwenhoven, Vandebril and Meerbergen (2012), "A new truncation strategy for the
higher-order singular value decomposition".
"""

from collections.abc import Callable, Mapping, Sequence

from ...backend import Tensor
from ...multilinear.products import multiply_modes, step_priority, unfolding
from .._common.linalg import Bases, Generator, adjoint, leading_vectors


def st_hosvd_by(
    find_basis: Callable[[Tensor, int], Tensor | None], tensor: Tensor, modes: Sequence[int]
) -> tuple[Tensor, Bases]:
    """The core and the bases that ``find_basis(unfolding, mode)`` gives, until it gives None."""
    bases = {}
    for mode in modes:
        if (basis := find_basis(unfolding(tensor, mode), mode)) is None:
            break
        bases[mode], tensor = basis, multiply_modes(tensor, {mode: adjoint(basis)})
    return tensor, bases


def st_hosvd(
    tensor: Tensor, ranks: Mapping[int, int], generator: Generator, gram_size: int = 0
) -> tuple[Tensor, Bases]:
    """The core and the bases at these ranks. Modes up to `gram_size` are solved exactly."""

    def find_basis(matrix: Tensor, mode: int) -> Tensor:
        return leading_vectors(matrix, ranks[mode], generator, gram_size=gram_size)

    def priority(mode: int) -> float:
        size, rank = tensor.shape[mode], ranks[mode]
        # The basis takes a Gram matrix or four products, whichever costs less.
        return step_priority(min(size / 2, 4 * rank) + rank, rank / size)

    # Among equals, a mode whose unfolding needs no copy comes first.
    last = len(tensor.shape) - 1
    modes = sorted(ranks, key=lambda k: (priority(k), 0 < k < last))
    return st_hosvd_by(find_basis, tensor, modes)


def leading_corner(core: Tensor, ranks: Mapping[int, int]) -> Tensor:
    """The part of an oversampled core that belongs to the first `ranks` basis vectors."""
    return core[tuple(slice(ranks.get(mode)) for mode in range(len(core.shape)))]
