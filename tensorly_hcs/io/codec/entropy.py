"""Arrays of whole numbers through the range coder of ``constriction``.

That coder needs each number's probabilities, and this module estimates them. An array is coded in
interlaced passes, so that most numbers have known neighbours. Those, and a stored profile of each
mode, give a number's expected magnitude. Numbers that expect alike share a table of counts.

The reader must arrive at the very same tables on any machine. So they come from sums, products and
quotients alone, in a fixed order: never from a logarithm, a reduction or BLAS.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, reduce
from typing import Any

import constriction
import numpy as np

from .arrays import Array, cropped, padded, pieces

_models = constriction.stream.model

# A token stands for a magnitude below 8, or for the three leading bits of a larger one.
_TOKENS = np.arange(240)
_LOW_BITS = np.maximum(_TOKENS // 4 - 1, 0)
_LEAST = np.ldexp(_TOKENS - 4.0 * _LOW_BITS, _LOW_BITS).astype(np.float32)
# A context is a half octave of the expected magnitude, from 2^-14 on: the leading bits of a float.
_FIRST_CONTEXT, _CONTEXTS = 2 * (127 - 14), np.arange(128, dtype=np.uint8)
# A level of a profile costs a few bits, so it must serve this many numbers.
_PER_LEVEL = 128
# The first guess at a context's table weighs as much as so many numbers that were seen.
_FIRST_GUESS = 100
# Bits that are coded as one uniform symbol.
_WORD = 16


def _along(mode: int, span: slice) -> tuple[slice, ...]:
    return (*[slice(None)] * mode, span)


@cache
def _first_counts() -> Array:
    """For each context, a distribution like the geometric one, with a longer tail."""
    means = (_CONTEXTS.astype(np.int32) + _FIRST_CONTEXT) << 22 | 1 << 21
    mean = means.view(np.float32).astype(float)[:, None]
    tail = 1 / (1 + (_LEAST[1:].astype(float) - 1) / (8 * mean + 4))
    for _ in range(3):
        tail = tail * tail
    at_least = np.hstack([np.ones_like(mean), mean / (1 + mean) * tail, np.zeros_like(mean)])
    return np.asarray(_FIRST_GUESS * (at_least[:, :-1] - at_least[:, 1:]) + 2.0**-12)


def _group_starts(shape: Sequence[int]) -> list[Array]:
    """For each mode, the first index of each run of slices that share a level."""
    return [np.arange(0, size, -(-_PER_LEVEL * size // math.prod(shape))) for size in shape]


def _levels(sums: Sequence[Array], shape: Sequence[int]) -> Array:
    """In half octaves, the profiles whose outer product has these slice `sums` of magnitudes."""
    size, levels = math.prod(shape), []
    for totals, starts in zip(sums, _group_starts(shape), strict=True):
        counts = np.diff(starts, append=len(totals)) * (size / len(totals))
        means = np.maximum(np.add.reduceat(totals, starts), 0.5) / counts
        levels.append(np.log2(means / (totals.sum() / size) ** (1 - 1 / len(shape))))
    return np.asarray(np.rint(2 * np.concatenate(levels)))


def _profiles(levels: Array, shape: Sequence[int]) -> list[Array]:
    halves, starts = np.clip(levels, -128, 127).astype(int), _group_starts(shape)
    sizes = np.ldexp(1 + (halves & 1) / 2, halves >> 1).astype(np.float32)
    parts = np.split(sizes, np.cumsum([len(item) for item in starts[:-1]]))
    return [
        np.repeat(part, np.diff(first, append=size))
        for part, first, size in zip(parts, starts, shape, strict=True)
    ]


def _neighbours(known: Array, mode: int, count: int, is_split: bool) -> Array:
    """Sums along `mode`: of the two sides of `count` new slices, or with the weights 1, 2, 1."""
    later, earlier = _along(mode, slice(1, None)), _along(mode, slice(known.shape[mode] - 1))
    sums: Array = known[_along(mode, slice(count))] * np.float32(1 if is_split else 2)
    sums[earlier] += known[later]
    if not is_split:
        sums[later] += known[earlier]
    return sums


def _passes(
    magnitudes: Array, profiles: list[Array], mode: int = 0
) -> Iterator[tuple[Array, Array]]:
    """Views that cover `magnitudes`, each with the magnitudes that it expects.

    A view must be filled before the next is taken. The even slices of a mode come first, in
    passes of their own, and then the odd ones.
    """
    order, count = magnitudes.ndim, magnitudes.shape[mode] // 2
    if magnitudes.size == 1:
        yield magnitudes, reduce(np.multiply, profiles)
        return
    even, odd = magnitudes[_along(mode, np.s_[::2])], magnitudes[_along(mode, np.s_[1::2])]
    of_even, of_odd = profiles.copy(), profiles.copy()
    of_even[mode], of_odd[mode] = profiles[mode][::2], profiles[mode][1::2]
    yield from _passes(even, of_even, (mode + 1) % order)
    if count:
        found, weight = even, np.float32(2.0 ** (order - 2))
        for axis in mode, *(axis for axis in range(order) if axis != mode):
            found = _neighbours(found, axis, odd.shape[axis], axis == mode)
            of_even[axis] = _neighbours(of_even[axis], 0, odd.shape[axis], axis == mode)
        # The profiles' guess, times the ratio by which the neighbours exceed theirs.
        found += weight
        found /= reduce(np.multiply.outer, of_even) + weight
        found *= reduce(np.multiply.outer, of_odd)
        yield odd, found


def _groups(expected: Array, parts: Iterable[Array]) -> Iterator[tuple[int, Array, Array]]:
    """Each context of each piece of a pass: with that piece's part, and its places there."""
    for sizes, piece in zip(pieces(expected), parts, strict=True):
        octaves = (sizes.view(np.int32) >> 22) - _FIRST_CONTEXT
        contexts = np.clip(octaves, 0, len(_CONTEXTS) - 1).astype(np.uint8)
        positions, start = np.argsort(contexts, kind="stable"), 0
        ends = np.searchsorted(contexts.take(positions), _CONTEXTS, "right")
        for context, end in enumerate(ends.tolist()):
            if end > start:
                yield context, piece, positions[start:end]
            start = end


def _tokens_of(magnitudes: Array) -> Array:
    tokens = np.minimum(magnitudes, 8).astype(np.int32)
    large = np.flatnonzero(tokens == 8)
    fractions, octaves = np.frexp(magnitudes[large])
    tokens[large] = (8 * fractions).astype(np.int32) + 4 * (octaves - 3)
    return np.asarray(tokens)


def _words(n_bits: Array) -> Iterator[tuple[int, Array, Array]]:
    """For each word of some numbers: its shift, the numbers that have it, and its sizes there."""
    for shift in range(0, int(n_bits.max(initial=0)), _WORD):
        having = np.flatnonzero(n_bits > shift)
        yield shift, having, (1 << np.minimum(n_bits[having] - shift, _WORD)).astype(np.int32)


class Writer:
    """Codes numbers and arrays, one after another."""

    def __init__(self) -> None:
        self._coder = constriction.stream.queue.RangeEncoder()

    def to_bytes(self) -> bytes:
        return bytes(self._coder.get_compressed().astype("<u4"))

    def _bits(self, values: Array, n_bits: Array) -> None:
        for shift, having, sizes in _words(n_bits):
            words = (values[having] >> shift) & (sizes - 1)
            self._coder.encode(words.astype(np.int32), _models.Uniform(), sizes)

    def number(self, value: int, most: int) -> None:
        """A number from 0 to `most`."""
        self._bits(np.array([value]), np.array([most.bit_length()]))

    def array(self, values: Array, room: Sequence[int]) -> None:
        """Whole numbers as floats, without trailing slices of zeros, in a shape within `room`."""
        for size, most in zip(values.shape, room, strict=True):
            self.number(size, most)
        if not values.size:
            return
        magnitudes, is_negative, large = np.zeros(values.shape, np.float32), [], []
        for piece, rounded in zip(pieces(values), pieces(magnitudes), strict=True):
            nonzero = np.flatnonzero(piece != 0)
            sizes = abs(listed := piece[nonzero])
            rounded[nonzero] = _LEAST[_tokens_of(sizes)]
            is_negative.append(listed < 0)
            large.append(sizes[sizes >= 8])
        self.number(largest := int(_tokens_of(magnitudes.max().reshape(1))[0]), len(_TOKENS) - 1)
        modes = set(range(values.ndim))
        sums = [magnitudes.sum(tuple(modes - {mode})).astype(float) for mode in sorted(modes)]
        levels = _levels(sums, values.shape)
        if len(levels) > values.ndim:
            self.array(cropped(np.diff(levels, prepend=0)), levels.shape)
        else:
            self._bits(levels.astype(int) + 128, np.full(len(levels), 8))
        counts = _first_counts()[:, : largest + 1].copy()
        for view, expected in _passes(magnitudes, _profiles(levels, values.shape)):
            tokens = map(_tokens_of, pieces(view))
            for context, piece, positions in _groups(expected, tokens):
                symbols = piece.take(positions)
                self._coder.encode(symbols, _models.Categorical(counts[context], perfect=False))
                counts[context] += np.bincount(symbols, minlength=largest + 1)
        signs = np.packbits(np.concatenate(is_negative))
        self.number(is_signed := bool(signs.any()), 1)
        if is_signed:
            self._coder.encode(signs.astype(np.int32), _models.Uniform(256))
        for sizes in large:
            self._bits(sizes.astype(np.int64), _LOW_BITS[_tokens_of(sizes)])


class Reader:
    """Reads what a `Writer` wrote, by the same calls. Raises ValueError on what none can write."""

    def __init__(self, data: bytes) -> None:
        words = np.frombuffer(data, "<u4").astype(np.uint32)
        self._coder = constriction.stream.queue.RangeDecoder(words)

    def _decode(self, *arguments: Any) -> Array:
        try:
            return np.asarray(self._coder.decode(*arguments))
        except AssertionError as error:
            raise ValueError("its numbers cannot be decoded") from error

    def _bits(self, n_bits: Array) -> Array:
        values = np.zeros(len(n_bits), np.int64)
        for shift, having, sizes in _words(n_bits):
            values[having] |= self._decode(_models.Uniform(), sizes).astype(np.int64) << shift
        return values

    def number(self, most: int) -> int:
        value = int(self._bits(np.array([most.bit_length()]))[0])
        if value > most:
            raise ValueError(f"it holds the number {value} where at most {most} can be")
        return value

    def array(self, room: Sequence[int], most_entries: float = math.inf) -> Array:
        shape = [self.number(most) for most in room]
        if math.prod(shape) > most_entries:
            raise ValueError(f"it promises an array of shape {tuple(shape)}")
        if 0 in shape:
            return np.zeros(shape)
        largest = max(1, self.number(len(_TOKENS) - 1))
        n_levels = sum(map(len, _group_starts(shape)))
        if n_levels > len(shape):
            levels = np.cumsum(padded(self.array([n_levels]), [n_levels]))
        else:
            levels = self._bits(np.full(n_levels, 8)) - 128
        magnitudes, counts = np.zeros(shape, np.float32), _first_counts()[:, : largest + 1].copy()
        for view, expected in _passes(magnitudes, _profiles(levels, shape)):
            in_pass = np.empty(view.size, np.float32)
            for context, piece, positions in _groups(expected, pieces(in_pass)):
                table = _models.Categorical(counts[context], perfect=False)
                symbols = self._decode(table, len(positions))
                piece[positions] = _LEAST.take(symbols)
                counts[context] += np.bincount(symbols, minlength=largest + 1)
            view[...] = in_pass.reshape(view.shape)
        count = int(np.count_nonzero(magnitudes))
        signs = self._decode(_models.Uniform(256), -(-count // 8) * self.number(1))
        is_negative = padded(np.unpackbits(signs.astype(np.uint8))[:count], [count])
        values = np.zeros(shape)
        for piece, rounded in zip(pieces(values), pieces(magnitudes), strict=True):
            nonzero = np.flatnonzero(rounded != 0)
            sizes = rounded[nonzero].astype(float)
            large = np.flatnonzero(sizes >= 8)
            sizes[large] += self._bits(_LOW_BITS[_tokens_of(sizes[large])])
            own, is_negative = np.split(is_negative, [len(sizes)])
            piece[nonzero] = sizes * (1 - 2.0 * own)
        return values
