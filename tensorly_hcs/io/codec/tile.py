"""A tile as it is stored: a model, corrections to single cells, and gaps."""

import itertools
import lzma
import math
import struct
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ...sources.requests import Window, shape_of
from .arrays import Array, cropped, padded
from .entropy import Reader, Writer
from .quantised import QuantisedTucker

_STEP = struct.Struct("<d")
_LZMA: dict[str, Any] = {
    "format": lzma.FORMAT_RAW,
    "filters": [{"id": lzma.FILTER_LZMA2, "dict_size": 1 << 20}],
}


class Sections(NamedTuple):
    """The bytes of a tile, in the order of the file."""

    model: bytes = b""
    corrections: bytes = b""
    gaps: bytes = b""


def tile_counts(shape: Sequence[int], tile_shape: Sequence[int]) -> list[int]:
    """The number of tiles along each mode."""
    return [-(-size // side) for size, side in zip(shape, tile_shape, strict=True)]


def tile_windows(shape: Sequence[int], tile_shape: Sequence[int]) -> list[Window]:
    """The tiles in C order. The last ones along a mode may be shorter."""
    spans = (
        [slice(start, min(start + side, size)) for start in range(0, size, side)]
        for size, side in zip(shape, tile_shape, strict=True)
    )
    return list(itertools.product(*spans))


def limits_of(dtype: np.dtype[Any]) -> tuple[float, float]:
    """The least and the greatest value of `dtype` that a float can stand for."""
    if dtype.kind == "f":
        return -float(np.finfo(dtype).max), float(np.finfo(dtype).max)
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return float(low), float(high) if float(high) <= high else math.nextafter(high, 0)


def cast(values: Array, dtype: np.dtype[Any]) -> Array:
    """The nearest values of `dtype`. `values` is overwritten."""
    if dtype.kind != "f":
        np.rint(values, out=values)
    return np.asarray(np.clip(values, *limits_of(dtype), out=values), dtype)


def corrections_to_bytes(counts: Array, step: float) -> bytes:
    if not (kept := cropped(counts)).size:
        return b""
    writer = Writer()
    writer.array(kept, counts.shape)
    return _STEP.pack(step) + writer.to_bytes()


def gaps_to_bytes(gaps: Array | None) -> bytes:
    """One bit for each cell. A mode along which nothing changes, as on land, is stored once."""
    if gaps is None:
        return b""
    for mode in range(gaps.ndim):
        first = gaps.take([0], mode)
        gaps = first if (gaps == first).all() else gaps
    bits = np.concatenate([np.equal(gaps.shape, 1), gaps.ravel()])
    return lzma.compress(np.packbits(bits).tobytes(), **_LZMA)


def _corrections_from_bytes(data: bytes, shape: Sequence[int]) -> Array:
    if len(data) < _STEP.size or not math.isfinite(step := _STEP.unpack_from(data)[0]):
        raise ValueError("its corrections have no finite step")
    return np.asarray(step * padded(Reader(data[_STEP.size :]).array(shape), shape))


def _gaps_from_bytes(data: bytes, shape: Sequence[int]) -> Array:
    try:
        packed = lzma.LZMADecompressor(**_LZMA).decompress(data, math.prod(shape) // 8 + 16)
    except lzma.LZMAError as error:
        raise ValueError(f"its gaps cannot be read: {error}") from error
    bits, order = np.unpackbits(np.frombuffer(packed, np.uint8)).view(bool), len(shape)
    stored = [1 if is_same else size for is_same, size in zip(bits[:order], shape, strict=True)]
    return np.broadcast_to(bits[order : order + math.prod(stored)].reshape(stored), shape)


@dataclass(frozen=True, eq=False)
class Tile:
    """The cells of one window."""

    model: QuantisedTucker
    #: The tile's first cell within its model, which may be one that all tiles share.
    corner: Sequence[int]
    corrections: Array | None
    gaps: Array | None

    @classmethod
    def from_sections(
        cls, sections: Sections, window: Window, shared: QuantisedTucker | None
    ) -> Self:
        (model, corrections, gaps), shape = sections, shape_of(window)
        return cls(
            shared or QuantisedTucker.from_bytes(model, shape),
            [span.start if shared else 0 for span in window],
            _corrections_from_bytes(corrections, shape) if corrections else None,
            _gaps_from_bytes(gaps, shape) if gaps else None,
        )

    def _modelled(self, rows: Sequence[Array], averaged: Collection[int] = ()) -> Array:
        shifted = [indices + start for indices, start in zip(rows, self.corner, strict=True)]
        return self.model.values(shifted, averaged)

    @np.errstate(all="ignore")  # Only a faulty file overflows.
    def values(self, rows: Sequence[Array], dtype: np.dtype[Any]) -> Array:
        """The cells at these rising `rows` of each mode, whatever the gaps hold."""
        block = self._modelled(rows)
        if self.corrections is not None:
            block += self.corrections[cross(rows)]
        return cast(block, dtype)

    @np.errstate(all="ignore")
    def sums(
        self, shape: Sequence[int], modes: tuple[int, ...], dtype: np.dtype[Any], saturates: bool
    ) -> tuple[Array, Any]:
        """The sums of the observed cells over `modes`, which get length 1, and their numbers."""
        rows, count = list(map(np.arange, shape)), math.prod(shape[mode] for mode in modes)
        if self.corrections is None and self.gaps is None and not saturates:
            return self._modelled(rows, modes) * count, count
        observed = np.ones(shape, bool) if self.gaps is None else ~self.gaps
        sums = self.values(rows, dtype).sum(modes, float, keepdims=True, where=observed)
        return sums, observed.sum(modes, keepdims=True)


def cross(rows: Sequence[Array]) -> tuple[Any, ...]:
    """The index of the block at rising `rows`. Slices are far faster, where they serve."""
    if all(indices[-1] - indices[0] == len(indices) - 1 for indices in rows):
        return tuple(slice(indices[0], indices[-1] + 1) for indices in rows)
    return np.ix_(*rows)
