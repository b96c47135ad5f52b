"""MTTKRP on a packed tensor, without an unfolding.

The modes are cut into a left and a right group. One matrix product contracts a whole
group, and what remains is small and serves every mode of the other group.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

from ..backend import Backend, Tensor


@lru_cache(maxsize=256)
def balanced_cut(shape: tuple[int, ...]) -> int:
    """How many modes go to the left group, so that both groups are small."""
    return min(range(1, len(shape)), key=lambda k: math.prod(shape[:k]) + math.prod(shape[k:]))


def khatri_rao_rows(factors: Sequence[Tensor]) -> Tensor:
    """The conjugate transpose of the Khatri-Rao product: one row per component."""
    rows = factors[0].conj().T
    for factor in factors[1:]:
        rows = (rows[:, :, None] * factor.conj().T[:, None, :]).reshape(len(rows), -1)
    return rows


def _finish(partial: Tensor, factors: Sequence[Tensor], position: int) -> Tensor:
    """Contract all modes of a group but one, out of a (rank, group entries) matrix."""
    rank = len(partial)
    if position + 1 < len(factors):
        after = khatri_rao_rows(factors[position + 1 :])
        partial = partial.reshape(rank, -1, after.shape[1]) @ after[:, :, None]
    if position > 0:
        before = khatri_rao_rows(factors[:position])
        partial = before[:, None, :] @ partial.reshape(rank, before.shape[1], -1)
    return partial.reshape(rank, -1).T


def mttkrps(
    library: Backend, tensor: Tensor, factors: Sequence[Tensor], modes: Sequence[int]
) -> Iterator[tuple[int, Tensor]]:
    """Yield each of `modes` with its MTTKRP, from `factors` as they are at that moment."""
    cut, order = balanced_cut(tuple(tensor.shape)), len(tensor.shape)
    matrix = tensor.reshape(math.prod(tensor.shape[:cut]), -1)
    for first, last in ((0, cut), (cut, order)):
        wanted = [mode for mode in range(first, last) if mode in modes]
        if not wanted:
            continue
        if first == 0:
            partial = library.mode_product(matrix, khatri_rao_rows(factors[cut:]), 1).T
        else:
            partial = library.mode_product(matrix, khatri_rao_rows(factors[:cut]), 0)
        for mode in wanted:
            yield mode, _finish(partial, factors[first:last], mode - first)
