"""The hash functions of an operator: of one mode, and of all modes together."""

import ast
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import starmap
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .._checks import check_count, check_fits, check_mode
from ..backend.compiler import uncompiled
from ..backend.hashing import HashTable, Indices, Words, buckets_of, mix, mix_one, signs_of


class Digit(NamedTuple):
    """A range of indices, and the key from which their hashes are computed."""

    size: int
    key: int

    def repeat_keys(self, repeats: range) -> Words:
        """The key of each repeat, as a column."""
        if len(repeats) == 1:
            return np.array([[mix_one(self.key, repeats.start)]], np.uint64)
        return mix(self.key, np.arange(repeats.start, repeats.stop))[:, None]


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

    def lookup(self, indices: Indices, repeats: range) -> tuple[Indices, NDArray[np.int8]]:
        """Buckets and signs, each of shape (len(repeats), len(indices))."""
        *slower, fastest = self.digits
        if slower:
            indices, contexts = np.divmod(indices, fastest.size)
        words = mix(fastest.repeat_keys(repeats), contexts if slower else indices)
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

    @property
    def word_key(self) -> int | None:
        """The key that `mix` turns into each index's bucket and sign, if one key does."""
        first, *others = self.mode_hash.digits
        return None if others else mix_one(first.key, self.repeat)

    def lookup(self, indices: Indices) -> HashTable:
        repeats = range(self.repeat, self.repeat + 1)
        return HashTable(*self.mode_hash.lookup(indices, repeats), self.n_buckets)


def tables_of(hashes: Sequence[ModeHash | None], repeat: int) -> list[HashTable | None]:
    """One repeat's table for all indices of each hashed mode."""
    return [RepeatHash(h, repeat).lookup(np.arange(h.size)) if h else None for h in hashes]


class TensorHash(ABC):
    """What a sketch needs of its operator: a `ModeHash` per mode, or None for an unhashed one."""

    # jax.jit refers weakly to the function that it is given.
    __slots__ = ("__weakref__", "_code", "_hashes", "_n_repeats", "_shape")
    _hashes: tuple[ModeHash | None, ...]
    _n_repeats: int
    _shape: tuple[int, ...]

    @classmethod
    def _from_hashes(
        cls, shape: Sequence[int], hashes: Sequence[ModeHash | None], n_repeats: int
    ) -> Self:
        operator = cls.__new__(cls)
        operator._set(shape, hashes, n_repeats)
        return operator

    def _set(self, shape: Sequence[int], hashes: Sequence[ModeHash | None], n_repeats: int) -> None:
        self._shape, self._hashes = tuple(map(int, shape)), tuple(hashes)
        self._n_repeats = n_repeats
        plain = [item and (item.n_buckets, list(map(tuple, item.digits))) for item in hashes]
        #: The operator as one string, by which ``torch.compile`` tells it from others.
        self._code = repr((self._shape, plain, n_repeats))

    @classmethod
    def _from_code(cls, code: str) -> Self:
        shape, plain, n_repeats = ast.literal_eval(code)
        hashes = [item and ModeHash(item[0], tuple(starmap(Digit, item[1]))) for item in plain]
        return cls._from_hashes(shape, hashes, n_repeats)

    def __setstate__(self, state: Any) -> None:
        # A subclass may have a dictionary beside the slots. Earlier releases had no `_code`.
        for name, value in ((state[0] or {}) | state[1]).items():
            setattr(self, name, value)
        self._set(self._shape, self._hashes, self._n_repeats)

    def _for_factor(self, mode: int, rank: int, n_repeats: int) -> Self:
        """The operator that hashes the rows of a factor matrix as this one hashes `mode`."""
        return self._from_hashes((self._shape[mode], rank), (self._hashes[mode], None), n_repeats)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the tensors that it takes."""
        return self._shape

    @property
    def sketch_shape(self) -> tuple[int, ...]:
        """The shape of one repeat of a sketch. An unhashed mode has its own size."""
        modes = zip(self._shape, self._hashes, strict=True)
        return tuple(size if item is None else item.n_buckets for size, item in modes)

    @property
    def n_repeats(self) -> int:
        """The number of independent sketches."""
        return self._n_repeats

    @property
    def nbytes(self) -> int:
        """The memory that the hashes take: one 64-bit key per hashed mode and repeat."""
        return 8 * self._n_repeats * sum(len(item.digits) for item in self._hashes if item)

    @uncompiled
    def matrix(self, mode: int, repeat: int = 0) -> NDArray[np.float64]:
        """:math:`S_k` of one repeat, as a dense NumPy array of shape (buckets, size)."""
        mode = check_mode(mode, len(self._shape))
        if (number := check_count(repeat, "repeat", minimum=0)) >= self._n_repeats:
            raise ValueError(
                f"repeat is {repeat}, but there are {self._n_repeats} repeats. "
                f"Pass one of 0 to {self._n_repeats - 1}."
            )
        size, item = self._shape[mode], self._hashes[mode]
        check_fits((self.sketch_shape[mode], size), 8, "The matrix", "Apply the operator instead.")
        if item is None:
            return np.eye(size)
        return RepeatHash(item, number).lookup(np.arange(size)).matrix(np.float64)

    @abstractmethod
    def __call__(self, tensor: Any) -> Any:
        """The sketch of `tensor`."""

    @abstractmethod
    def _apply(self, source: Any) -> Any:
        """The sketch of a checked source or model."""

    def _locate(self, mode: int, indices: Indices) -> tuple[Indices, NDArray[np.int8]]:
        """The buckets and signs of some indices of a mode, one row per repeat."""
        item, count = self._hashes[mode], self._n_repeats
        if item is None:
            return np.tile(indices, (count, 1)), np.ones((count, len(indices)), np.int8)
        return item.lookup(indices, range(count))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TensorHash) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> tuple[Any, ...]:
        return self._shape, self._hashes, self._n_repeats

    def _describe(self) -> str:
        buckets = tuple(item and item.n_buckets for item in self._hashes)
        return f"shape={self._shape}, sketch_shape={buckets}, n_repeats={self._n_repeats}"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._describe()})"
