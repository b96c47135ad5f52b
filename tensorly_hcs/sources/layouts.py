"""Where the entries of a folded vector go. Saved sketches depend on this: never change it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend.hashing import Indices, mix

_ROUNDS = 4


@dataclass(frozen=True)
class Layout:
    """Entry i of the vector is entry i of the tensor in C order. The rest is zero."""

    length: int
    shape: tuple[int, ...]

    @property
    def nbytes(self) -> int:
        return 0

    def positions(self, indices: Indices) -> Indices:
        """Where entries of the vector lie in the flattened tensor."""
        return indices

    def is_occupied(self, positions: Indices) -> Any:
        """Which positions hold an entry, and no padding."""
        return positions < self.length

    def indices(self, positions: Indices) -> Indices:
        """Which entries lie at occupied positions."""
        return positions


@dataclass(frozen=True)
class RandomLayout(Layout):
    """A seeded permutation, computed from the index. It is part of the compatibility promise."""

    key: int

    @property
    def nbytes(self) -> int:
        return 8

    def positions(self, indices: Indices) -> Indices:
        return self._permute(indices, backwards=False)

    def indices(self, positions: Indices) -> Indices:
        return self._permute(positions, backwards=True)

    def _permute(self, values: Indices, backwards: bool) -> Indices:
        # Each round is a bijection on `bits`-bit words. Results beyond the length are permuted
        # again (cycle walking), which leaves a bijection on the indices.
        bits = max(2, (self.length - 1).bit_length())
        mask, half = (1 << bits) - 1, (bits + 1) // 2
        rounds = mix(self.key, np.arange(2 * _ROUNDS)).reshape(-1, 2).tolist()
        words = values.astype(np.uint64)
        for factor, offset in reversed(rounds) if backwards else rounds:
            if backwards:
                words ^= words >> half
                words -= offset
                words *= pow(factor | 1, -1, 1 << 64)
                words &= mask
            else:
                words *= factor | 1
                words += offset
                words &= mask
                words ^= words >> half
        result = words.view(np.int64)
        beyond = np.flatnonzero(result >= self.length)
        if len(beyond):
            result[beyond] = self._permute(result[beyond], backwards)
        return result


class SortedLayout(Layout):
    """Entries by falling magnitude along wrapped diagonals, up and down in turn.

    Entries of similar magnitude then share no fibre, and collide only if they do in every mode.
    """

    ranks: Indices

    def __init__(self, shape: tuple[int, ...], ranks: Indices) -> None:
        """`ranks` gives each entry's place in the order of falling magnitude."""
        super().__init__(len(ranks), shape)
        self.ranks = ranks.astype(np.min_scalar_type(len(ranks)), copy=False)

    @property
    def nbytes(self) -> int:
        return self.ranks.nbytes

    def __eq__(self, other: object) -> bool:
        same_kind = isinstance(other, SortedLayout) and self.shape == other.shape
        return same_kind and np.array_equal(self.ranks, getattr(other, "ranks", ()))

    def _diagonal_steps(self, diagonals: Indices, steps: Indices) -> Indices:
        return np.where(diagonals % 2, self.shape[0] - 1 - steps, steps)

    def _shift(self, flat: Indices, amounts: Indices) -> Indices:
        """Move flat indices of the modes after the first along all of those modes."""
        rest = self.shape[1:] or (1,)
        moved = [index + amounts for index in np.unravel_index(flat, rest)]
        return np.asarray(np.ravel_multi_index(moved, rest, mode="wrap"), np.int64)

    def positions(self, indices: Indices) -> Indices:
        diagonals, steps = np.divmod(self.ranks[indices].astype(np.int64), self.shape[0])
        first = self._diagonal_steps(diagonals, steps)
        return first * math.prod(self.shape[1:]) + self._shift(diagonals, first)

    def _ranks_at(self, positions: Indices) -> Indices:
        first, rest = np.divmod(positions, math.prod(self.shape[1:]))
        diagonals = self._shift(rest, -first)
        return diagonals * self.shape[0] + self._diagonal_steps(diagonals, first)

    def is_occupied(self, positions: Indices) -> Any:
        return self._ranks_at(positions) < self.length

    def indices(self, positions: Indices) -> Indices:
        wanted = self._ranks_at(positions)
        found = np.flatnonzero(np.isin(self.ranks, wanted))
        found = found[np.argsort(self.ranks[found])]
        return found[np.searchsorted(self.ranks[found], wanted)]
