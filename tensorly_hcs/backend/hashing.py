"""Hash functions of an index. They are part of the compatibility promise: never change them."""

from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.int64]
Words = NDArray[np.uint64]

# The constants of SplitMix64 (Steele, Lea and Flood, 2014).
_CONSTANTS = 0x9E3779B97F4A7C15, 30, 0xBF58476D1CE4E5B9, 27, 0x94D049BB133111EB, 31
# NumPy converts a scalar operand at every use, which takes longer than to mix a short array.
_CONSTANT_ARRAYS = tuple(np.array(constant, np.uint64) for constant in _CONSTANTS)
_ONE, _INT8_ONE = np.array(1, np.uint64), np.array(1, np.int8)
_LOW_64_BITS = (1 << 64) - 1


def mix(keys: Any, counters: Any) -> Words:
    """A well-mixed 64-bit word for each pair of key and counter, with broadcasting."""
    step, first_shift, first_factor, second_shift, second_factor, last_shift = _CONSTANT_ARRAYS
    steps = (np.array(counters, np.uint64, ndmin=1) + _ONE) * step
    words: Words = np.asarray(keys, np.uint64) + steps
    words ^= words >> first_shift
    words *= first_factor
    words ^= words >> second_shift
    words *= second_factor
    words ^= words >> last_shift
    return words


def mix_one(key: int, counter: int) -> int:
    """`mix` of one pair. Python's integers do that many times faster than arrays."""
    step, first_shift, first_factor, second_shift, second_factor, last_shift = _CONSTANTS
    word = (int(key) + (int(counter) + 1) * step) & _LOW_64_BITS
    word = ((word ^ word >> first_shift) * first_factor) & _LOW_64_BITS
    word = ((word ^ word >> second_shift) * second_factor) & _LOW_64_BITS
    return word ^ word >> last_shift


@lru_cache(maxsize=1024)
def derive_key(seed: int, *labels: int) -> int:
    """The key of an independent stream of words, named by `labels`."""
    return reduce(mix_one, labels, mix_one(seed, 0))


def buckets_of(words: Words, n_buckets: int) -> Indices:
    """A uniform bucket from the upper 63 bits."""
    return (words >> _ONE).view(np.int64) % n_buckets


def signs_of(words: Words) -> NDArray[np.int8]:
    """A sign from the lowest bit: 1 for an even word, and -1 for an odd one."""
    odd = words.astype(np.int8) & _INT8_ONE
    return -odd | _INT8_ONE


class HashTable(NamedTuple):
    """Where some indices of a mode go. Each layer sends every index to one signed bucket."""

    buckets: Indices  # (n_layers, n_indices)
    signs: NDArray[np.int8]  # (n_layers, n_indices)
    n_buckets: int

    def matrix(self, dtype: Any) -> NDArray[Any]:
        """The table as a dense (n_buckets, n_indices) matrix."""
        matrix = np.zeros((self.n_buckets, self.buckets.shape[1]), dtype)
        matrix[self.buckets, np.arange(self.buckets.shape[1])] = self.signs
        return matrix


class IndexHash(Protocol):
    """A sparse linear map on one mode, computed from the index and never stored."""

    @property
    def n_buckets(self) -> int:
        """The size of the mode after hashing."""

    def lookup(self, indices: Indices) -> HashTable:
        """The buckets and signs of `indices`."""


@dataclass(frozen=True)
class EvenHash:
    """A hash that fills its buckets evenly, and so keeps a subspace better than a random one.

    Each round of consecutive indices visits every bucket once, from a random one on. Layers
    have buckets of their own, and advance at different rates: two indices that collide in one
    layer are apart in the next, unless they are about ``layer_size**2`` or more apart.
    """

    key: int
    layer_size: int
    n_layers: int = 1
    #: The number of consecutive indices that share a bucket. Their signs are independent.
    run: int = 1

    @property
    def n_buckets(self) -> int:
        return self.layer_size * self.n_layers

    @cached_property
    def _keys(self) -> Words:
        return mix(self.key, np.arange(3 * self.n_layers)).reshape(3, self.n_layers, 1)

    def lookup(self, indices: Indices) -> HashTable:
        round_keys, layer_keys, sign_keys = self._keys
        size, layers = self.layer_size, np.arange(self.n_layers)[:, None]
        rounds, contexts = np.divmod(indices // self.run, size)
        shifts = buckets_of(mix(round_keys[0], rounds), size) + layers * (rounds % size)
        shifts += buckets_of(mix(layer_keys, rounds // size), size)
        buckets = (contexts + shifts) % size + size * layers
        return HashTable(buckets, signs_of(mix(sign_keys, indices)), self.n_buckets)


@dataclass(frozen=True)
class ShiftedHash:
    """The hash for a block that starts at index `offset` of the mode."""

    inner: IndexHash
    offset: int

    @property
    def n_buckets(self) -> int:
        return self.inner.n_buckets

    def lookup(self, indices: Indices) -> HashTable:
        return self.inner.lookup(indices + self.offset)
