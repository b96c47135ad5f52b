"""A Tucker model in whole numbers: its bytes, and its values."""

import math
import struct
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from .arrays import Array, cropped, padded
from .bases import Kind, basis, kinds_for
from .entropy import Reader, Writer
from .products import mode_product

#: The most entries of a tile, a core or a factor. It bounds what a file can make a reader allocate.
MOST_ENTRIES = 1 << 23
_SCALES = struct.Struct("<dd")


def unit_columns(matrix: Array) -> Array:
    """`matrix` with columns of length one, or zero."""
    return np.asarray(matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1))


@dataclass(frozen=True, eq=False)
class QuantisedTucker:
    """The tensor ``offset + step * core``, with a factor applied to each mode.

    A factor is the first vectors of a fixed basis, or that basis times a learned matrix.
    """

    shape: tuple[int, ...]
    offset: float
    step: float
    core: Array
    kinds: Sequence[Kind]
    #: For each mode, None or whole numbers. Only the direction of each column counts.
    learned: Sequence[Array | None]

    @classmethod
    def constant(cls, shape: tuple[int, ...], value: float) -> Self:
        order = len(shape)
        return cls(shape, value, 0.0, np.zeros([0] * order), [Kind.CELLS] * order, [None] * order)

    @cached_property
    def factors(self) -> list[Any]:
        found = []
        modes = zip(self.kinds, self.shape, self.core.shape, self.learned, strict=True)
        for kind, size, rank, learned in modes:
            vectors = basis(kind, size).synthesis
            found.append(vectors[:, :rank] if learned is None else vectors @ unit_columns(learned))
        return found

    def values(
        self, rows: Sequence[Any] = (), averaged: Collection[int] = (), dtype: Any = np.float64
    ) -> Array:
        """The block at some `rows` of each mode, or all. The `averaged` modes get length 1."""
        matrices = {}
        for mode, factor in enumerate(self.factors):
            chosen = factor[rows[mode]] if rows else factor
            matrices[mode] = chosen.mean(0).reshape(1, -1) if mode in averaged else chosen
        if not self.core.size:
            return np.full([matrix.shape[0] for matrix in matrices.values()], self.offset, dtype)
        block = self.core
        # The products that shrink the core most come first.
        for mode in sorted(matrices, key=lambda k: matrices[k].shape[0] / self.core.shape[k]):
            block = mode_product(block, matrices[mode], mode, dtype)
        block *= self.step
        block += self.offset
        return block

    def to_bytes(self) -> bytes:
        writer = Writer()
        writer.array(self.core, self.shape)
        for kind, learned in zip(self.kinds, self.learned, strict=True):
            writer.number(kind, max(Kind))
            writer.number(learned is not None, 1)
            if learned is not None:
                writer.array(cropped(learned), learned.shape)
        return _SCALES.pack(self.offset, self.step) + writer.to_bytes()

    @classmethod
    def from_bytes(cls, data: bytes, shape: tuple[int, ...]) -> Self:
        if len(data) < _SCALES.size or not np.isfinite(scales := _SCALES.unpack_from(data)).all():
            raise ValueError("a model has no finite offset and step")
        reader = Reader(data[_SCALES.size :])
        core, kinds, learned = reader.array(shape, MOST_ENTRIES), [], []
        for room in zip(shape, core.shape, strict=True):
            kinds.append(Kind(reader.number(max(Kind))))
            is_learned = reader.number(1)
            n_entries = math.prod(room) if is_learned else 0
            if kinds[-1] not in kinds_for(room[0]) or max(room[0], n_entries) > MOST_ENTRIES:
                raise ValueError(f"it promises a factor of shape {room}")
            learned.append(padded(reader.array(room), room) if is_learned else None)
        return cls(shape, scales[0], scales[1], core, kinds, learned)
