"""Sketches of vectors, which are folded into tensors so that the hashes stay small."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .. import backend
from .._checks import RandomState, as_list, check_choice, check_shape, draw_seed, is_integer
from ..backend import Tensor
from ..backend.base import CONTAINERS
from ..backend.compiler import uncompiled
from ..backend.hashing import Indices, derive_key
from ..multilinear.products import places_in
from ..sources import as_source
from ..sources.dense import DenseSource
from ..sources.layouts import Layout, RandomLayout, SortedLayout
from ..sources.sparse.coo import is_sparse
from ..sources.vector import VectorSource
from .mode_hash import TensorHash
from .operator import HigherOrderCountSketch
from .sketched import SketchedTensor

# Derives the shuffle's key from the seed. Hashes use their mode's number, which is smaller.
_SHUFFLE_LABEL = 1 << 32


class SketchedVector(SketchedTensor):
    """A sketch that is indexed as the vector was. Its operator takes the folded tensor."""

    def __init__(self, values: Tensor, operator: TensorHash, layout: Layout) -> None:
        super().__init__(values, operator)
        self._layout: Layout = layout

    @property
    def shape(self) -> tuple[int, ...]:
        return (self._layout.length,)

    @property
    def nbytes(self) -> int:
        return super().nbytes + self._layout.nbytes

    def _decode_all(self, estimator: str) -> Tensor:
        self._context.check_fits(self.shape, "The vector", "Use top_k() instead.")
        folded, length = super()._decode_all(estimator).reshape(-1), self._layout.length
        if type(self._layout) is Layout:
            return folded[:length]
        return folded[self._context.indices(self._layout.positions(np.arange(length)))]

    def _fold(self, indices: Indices) -> Indices:
        positions = self._layout.positions(indices[:, 0])
        return np.column_stack(np.unravel_index(positions, self._layout.shape))

    def _unfold(self, indices: Indices) -> Indices:
        return self._layout.indices(self._flatten(indices))[:, None]

    def _medians(self, indices: Indices) -> tuple[Indices, Tensor]:
        return super()._medians(indices[self._layout.is_occupied(self._flatten(indices))])

    def _flatten(self, indices: Indices) -> Indices:
        return np.asarray(np.ravel_multi_index(tuple(indices.T), self._layout.shape), np.int64)

    def _with_buckets(self, values: Tensor) -> "SketchedVector":
        return SketchedVector(values, self._operator, self._layout)

    def _plus(self, other: SketchedTensor) -> SketchedTensor:
        return self._map(lambda values: values + other._buckets)

    def _sketch_alike(self, vector: Any) -> SketchedTensor:
        """Another vector, sketched with this one's layout and hashes."""
        parts = _vector_parts(vector)
        if (shape := (sum(part.n_stored for part in parts),)) != self.shape:
            raise ValueError(
                f"The vectors have shapes {self.shape} and {shape}. Pass vectors of one length."
            )
        return _apply(self._operator, self._layout, parts)

    def __repr__(self) -> str:
        return super().__repr__().replace("(", f"(length={self._layout.length}, ", 1)


CONTAINERS[SketchedVector] = ("_values",)


@uncompiled
def sketch_vector(
    u: Any,
    sketch_shape: int | Sequence[int | None],
    *,
    shape: Sequence[int] | None = None,
    shuffle: str | None = None,
    n_repeats: int = 1,
    random_state: RandomState = None,
) -> SketchedTensor:
    """Fold a vector into a tensor in C order, and sketch that.

    Parameters
    ----------
    u : vector, or list of tensors
        Of any length. It is padded with zeros as it is read. A list, such as a model's gradients,
        stands for its tensors' entries in C order, one tensor after the other. They are not joined.
    sketch_shape : int or sequence of int or None
        Buckets per mode. One integer, without `shape`, gives the classic count sketch.
    shape : sequence of int, optional
        The shape to fold into. By default it has nearly equal sides.
    shuffle : None, "random" or "sorted"
        Heavy entries in one fibre collide often, and shuffling spreads them. "random" is a
        seeded permutation that needs no table. "sorted" lays the entries along diagonals by
        falling magnitude; it keeps a table as long as `u`, which ``nbytes`` counts.
    n_repeats : int
        The number of independent sketches.
    random_state : None, int, RandomState or Generator
        Seeds the hashes and the shuffle. Sketches that are to be added need the same seed.

    Returns
    -------
    SketchedTensor
        Of the shape of `u`, and indexed like it.

    Examples
    --------
    >>> import numpy as np
    >>> import tensorly_hcs as hcs
    >>> u = np.zeros(100_003)
    >>> u[[5, 70_000]] = 2.0, -3.0
    >>> indices, values = hcs.sketch_vector(u, (16, 16), n_repeats=7, random_state=0).top_k(2)
    >>> indices.tolist(), values.tolist()
    ([[70000], [5]], [-3.0, 2.0])
    """
    check_choice(shuffle, "shuffle", (None, "random", "sorted"))
    parts = _vector_parts(u)
    length = sum(part.n_stored for part in parts)
    if shape is None:
        counts = [sketch_shape] if is_integer(sketch_shape) else sketch_shape
        shape = _even_sides(length, len(as_list(counts, "sketch_shape", "one size per mode")))
    shape = check_shape(shape)
    if math.prod(shape) < length:
        raise ValueError(
            f"shape {shape} has {math.prod(shape)} entries, but the vector has {length}. "
            "Pass a larger shape, or none."
        )
    seed = draw_seed(random_state)
    operator = HigherOrderCountSketch(shape, sketch_shape, n_repeats=n_repeats, random_state=seed)
    if shuffle == "sorted":
        layout: Layout = SortedLayout(shape, _ranks(parts))
    elif shuffle == "random":
        layout = RandomLayout(length, shape, derive_key(seed, _SHUFFLE_LABEL))
    else:
        layout = Layout(length, shape)
    return _apply(operator, layout, parts)


def _vector_parts(vector: Any) -> list[DenseSource]:
    """The one vector, or the flattened tensors of a list."""
    vector = list(vector) if isinstance(vector, Iterator) else vector
    is_list = isinstance(vector, list | tuple)
    if not (is_list and any(backend.is_tensor(item) and item.ndim for item in vector)):
        return [_vector_source(vector)]
    for index, item in enumerate(vector):
        if not backend.is_tensor(item) or is_sparse(item):
            raise TypeError(
                f"u[{index}] is {'sparse' if is_sparse(item) else f'a {type(item).__name__}'}; "
                "expected a dense tensor. Convert it, or pass zeros for a missing gradient."
            )
    filled = [item for item in vector if 0 not in item.shape] or vector[:1]
    return [_vector_source(item.reshape(-1)) for item in filled]


def _vector_source(vector: Any) -> DenseSource:
    source = as_source(vector, keep_grad=True)
    if len(source.shape) != 1:
        raise ValueError(
            f"u has shape {source.shape}; expected a vector. Flatten it, or use sketch()."
        )
    if not isinstance(source, DenseSource):
        raise TypeError(
            f"u is a {type(vector).__name__}; expected a dense array or a memory map. "
            "Load it, or reshape it and use sketch()."
        )
    return source


def _apply(operator: TensorHash, layout: Layout, parts: Sequence[DenseSource]) -> SketchedTensor:
    is_folded = layout != Layout(layout.length, (layout.length,))
    source = VectorSource(parts, layout) if is_folded or len(parts) > 1 else parts[0]
    sketch: SketchedTensor = operator._apply(source)
    return SketchedVector(sketch._values, operator, layout) if is_folded else sketch


def _even_sides(length: int, order: int) -> list[int]:
    sides = []
    for remaining in range(order, 0, -1):
        root = max(1, math.ceil(length ** (1 / remaining) - 1e-9))
        sides.append(root if remaining > 1 else length)
        length = -(-length // sides[-1])
    return sides


def _ranks(parts: Sequence[DenseSource]) -> Indices:
    """Each entry's place in the order of falling magnitude."""
    vectors = (part.to_tensor() for part in parts)
    magnitudes = np.concatenate([backend.to_host(abs(backend.of(v).detach(v))) for v in vectors])
    return places_in(np.argsort(-magnitudes, kind="stable"))
