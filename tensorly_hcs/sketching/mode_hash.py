"""The hash of one mode of an operator."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..backend.hashing import HashTable, Indices, buckets_of, mix, signs_of


class Digit(NamedTuple):
    """A range of indices, and the key from which their hashes are computed."""

    size: int
    key: int


@dataclass(frozen=True)
class ModeHash:
    """Independent, uniform buckets and signs for every index and repeat.

    A mode that came out of a Kronecker product has one digit per operand, the first one
    slowest. Their buckets add modulo `n_buckets` and their signs multiply.
    """

    n_buckets: int
    digits: tuple[Digit, ...]

    @property
    def size(self) -> int:
        return math.prod(digit.size for digit in self.digits)

    def lookup(self, indices: Indices, repeats: Indices) -> tuple[Indices, NDArray[np.int8]]:
        """Buckets and signs, each of shape (len(repeats), len(indices))."""
        *slower, fastest = self.digits
        if slower:
            indices, contexts = np.divmod(indices, fastest.size)
        words = mix(mix(fastest.key, repeats)[:, None], contexts if slower else indices)
        buckets, signs = buckets_of(words, self.n_buckets), signs_of(words)
        if not slower:
            return buckets, signs
        more_buckets, more_signs = ModeHash(self.n_buckets, tuple(slower)).lookup(indices, repeats)
        return (buckets + more_buckets) % self.n_buckets, signs * more_signs


@dataclass(frozen=True)
class RepeatHash:
    """One repeat of a `ModeHash`, in the form that sources take."""

    mode_hash: ModeHash
    repeat: int

    @property
    def n_buckets(self) -> int:
        return self.mode_hash.n_buckets

    def lookup(self, indices: Indices) -> HashTable:
        return HashTable(*self.mode_hash.lookup(indices, np.array([self.repeat])), self.n_buckets)
