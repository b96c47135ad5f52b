"""Hash functions of an index. They are part of the compatibility promise: never change them."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.int64]
Words = NDArray[np.uint64]

# The constants of SplitMix64 (Steele, Lea and Flood, 2014).
_STEP = np.uint64(0x9E3779B97F4A7C15)
_FIRST = np.uint64(0xBF58476D1CE4E5B9)
_SECOND = np.uint64(0x94D049BB133111EB)


def mix(keys: Any, counters: Any) -> Words:
    """A well-mixed 64-bit word for each pair of key and counter, with broadcasting."""
    steps = (np.array(counters, np.uint64, ndmin=1) + np.uint64(1)) * _STEP
    words: Words = np.asarray(keys, np.uint64) + steps
    words ^= words >> 30
    words *= _FIRST
    words ^= words >> 27
    words *= _SECOND
    words ^= words >> 31
    return words


@lru_cache(maxsize=1024)
def derive_key(seed: int, *labels: int) -> int:
    """The key of an independent stream of words, named by `labels`."""
    key = int(mix(seed, 0)[0])
    for label in labels:
        key = int(mix(key, label)[0])
    return key


def buckets_of(words: Words, n_buckets: int) -> Indices:
    """A uniform bucket from the upper 63 bits."""
    return (words >> 1).astype(np.int64) % n_buckets


def signs_of(words: Words) -> NDArray[np.int8]:
    """A sign from the lowest bit."""
    return (1 - 2 * (words & 1).astype(np.int8)).astype(np.int8, copy=False)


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
