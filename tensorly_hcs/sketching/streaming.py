"""A sketch of data that is seen once, block by block."""

import copy
import math
import os
import threading
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from .. import backend
from .._checks import RandomState, as_list, check_count, draw_seed, format_bytes, is_integer
from ..backend import Context, Tensor
from ..backend.compiler import uncompiled
from ..backend.hashing import EvenHash, derive_key
from ..sources import Source, as_source
from ..sources.advice import Summary
from ..sources.blocks import Block
from ..sources.gradients import warn_of_cut_gradients
from ..sources.labelled import Labels, labels_of, matched
from ..sources.requests import Projection, Window, restrict, whole
from .sizes import CORE_LAYERS, FACTOR_LAYERS, StreamSizes, plan_stream, sketch_shape

_DTYPES = ("float32", "float64", "complex64", "complex128")
# These derive the hash keys from the seed, independent of an operator's with the same seed.
_FACTOR_LABEL, _CORE_LABEL, _SPARE_LABEL = (1 << 33) + 0, (1 << 33) + 1, (1 << 33) + 2
# A block is refused unless its sketch times this is finite, so that later sums do not overflow.
_HEADROOM = 1e6
# Threads hash their blocks side by side, and take turns only to add them.
_adding = threading.Lock()
# Appends are serialised, since a block's offset is the end of the one before. Locks cannot be
# pickled, so each stream's lock is kept here.
_appending: "WeakKeyDictionary[StreamingSketch, threading.Lock]" = WeakKeyDictionary()


def _drop_locks() -> None:
    # A forked child inherits the locks, but not the threads that would release them.
    global _adding
    _adding = threading.Lock()
    _appending.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_drop_locks)


class StreamingSketch(Summary):
    """A summary of a tensor that arrives in blocks, from which Tucker and CP can be fitted.

    Pass it to :func:`~tensorly_hcs.decomposition.tucker` or
    :func:`~tensorly_hcs.decomposition.parafac` at any time, with any rank up to its own.
    Sketches with equal arguments and seed add up with ``+``, wherever they were made.

    Parameters
    ----------
    shape : sequence of int or None
        The shape of the whole tensor. One entry may be None: that mode grows.
    rank : int or sequence of int
        The highest Tucker rank that can be recovered.
    max_bytes : int, optional
        A cap on ``nbytes``, within which the most accurate sizes are chosen. With a growing
        mode, a block that would take the sketch beyond it is refused.
    dtype : "float64", "float32", "complex128" or "complex64"
        The type in which blocks are added.
    random_state : None, int, RandomState or Generator
        Seeds the hashes. Sketches that are to be added need the same seed.

    Examples
    --------
    >>> import tensorly as tl
    >>> import tensorly_hcs as hcs
    >>> data = tl.random.random_tucker((90, 80, 70), [3] * 3, full=True, random_state=0)
    >>> stream = hcs.StreamingSketch((None, 80, 70), 3, random_state=0)
    >>> for start in range(0, 90, 10):
    ...     stream.update(data[start : start + 10])
    >>> hcs.estimate_error(stream, hcs.decomposition.tucker(stream, 3)) < 1e-10
    True
    """

    _labels: Labels | None = None
    _refusal = (
        "a StreamingSketch, which has not kept its cells; expected an array. "
        "Pass the data itself. Streams are joined with +."
    )

    def __init__(
        self,
        shape: Sequence[int | None],
        rank: int | Sequence[int],
        *,
        max_bytes: int | None = None,
        dtype: Any = "float64",
        random_state: RandomState = None,
    ) -> None:
        declared = _check_stream_shape(shape)
        ranks = as_list([rank] * len(declared) if is_integer(rank) else rank, "rank", "integers")
        if len(ranks) != len(declared):
            raise ValueError(
                f"rank has {len(ranks)} entries, but there are {len(declared)} modes. "
                "Pass one rank per mode, or one integer for all."
            )
        ranks = [
            min(check_count(r, "rank"), size or r) for r, size in zip(ranks, declared, strict=True)
        ]
        if isinstance(max_bytes, float | np.floating) and math.isfinite(max_bytes):
            max_bytes = int(max_bytes)
        max_bytes = None if max_bytes is None else check_count(max_bytes, "max_bytes")
        name = str(getattr(dtype, "__name__", dtype)).removeprefix("torch.")
        name = {"float": "float64", "complex": "complex128"}.get(name, name)
        if name not in _DTYPES:
            raise ValueError(f"dtype is {dtype!r}. Pass one of {', '.join(_DTYPES)}.")
        context = backend.working_context(backend.host_context(name))
        sizes = plan_stream(declared, ranks, context.dtype.itemsize, max_bytes)
        self._set_up(declared, tuple(map(int, ranks)), sizes, draw_seed(random_state), max_bytes)
        context.check_fits([sizes.entries(self._shape)], "The sketch", "Set max_bytes.")
        self._parts = [context.zeros(sketch_shape(self._shape, buckets)) for buckets in sizes.all]

    def _state(self) -> tuple[dict[str, Any], list[Tensor]]:
        """All that a saved file needs: plain values, and the sketches."""
        values = {
            "declared_shape": self._declared,
            "shape": self._shape,
            "rank": self._ranks,
            "buckets": self._sizes.all,
            "seed": self._seed,
            "max_bytes": self._max_bytes,
        }
        return values, self._sketches()

    @classmethod
    def _from_state(
        cls, values: dict[str, Any], read: Callable[[int, tuple[int, ...]], Tensor]
    ) -> "StreamingSketch":
        """The inverse of `_state`. `read` gives a sketch by its number and expected shape."""
        # The sizes are read, not planned again: a later release may plan differently.
        *factors, core, spare = map(tuple, values["buckets"])
        stream, sizes = cls.__new__(cls), StreamSizes(tuple(factors), core, spare)
        declared, ranks = tuple(values["declared_shape"]), tuple(values["rank"])
        stream._set_up(declared, ranks, sizes, values["seed"], values["max_bytes"])
        stream._shape = tuple(values["shape"])
        parts = [read(k, sketch_shape(stream._shape, item)) for k, item in enumerate(sizes.all)]
        context = backend.working_context(backend.context(parts[0]))
        stream._parts = [backend.move(part, context) for part in parts]
        return stream

    def _set_up(
        self,
        declared: tuple[int | None, ...],
        ranks: tuple[int, ...],
        sizes: StreamSizes,
        seed: int,
        max_bytes: int | None,
    ) -> None:
        self._declared, self._ranks, self._sizes = declared, ranks, sizes
        self._seed, self._max_bytes = seed, max_bytes
        self._shape = tuple(size or 0 for size in declared)
        roles = [(_FACTOR_LABEL, FACTOR_LAYERS)] * len(declared)
        roles += [(_CORE_LABEL, CORE_LAYERS), (_SPARE_LABEL, 1)]
        # Equal hashes are one object, so that a block is hashed with each of them once.
        known: dict[EvenHash, EvenHash] = {}

        def mode_hash(label: int, layers: int, mode: int, count: int) -> EvenHash:
            item = EvenHash(derive_key(seed, label, mode), count // layers, layers)
            return known.setdefault(item, item)

        self._requests = [
            Projection(
                [count and mode_hash(*role, mode, count) for mode, count in enumerate(buckets)]
            )
            for role, buckets in zip(roles, sizes.all, strict=True)
        ]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the tensor, with a growing mode as long as it has become."""
        return self._shape

    @property
    def rank(self) -> tuple[int, ...]:
        """The highest Tucker rank that can be recovered."""
        return self._ranks

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        return sum(int(part.nbytes) for part in self._parts)

    @property
    def _context(self) -> Context:
        return backend.context(self._parts[-1])

    @property
    def _core_hashes(self) -> Sequence[Any]:
        return self._requests[-2].maps

    @property
    def _spare(self) -> tuple[Tensor, Sequence[Any]]:
        """The held-out sketch for error estimates, and its hashes."""
        return self._parts[-1], self._requests[-1].maps

    def _sketches(self) -> list[Tensor]:
        """The sketches, without the capacity that is reserved for the growing mode."""
        window = whole(self._shape)
        return [part[r.target(window)] for r, part in zip(self._requests, self._parts, strict=True)]

    @uncompiled
    def update(self, block: Any, offset: Sequence[int] | None = None) -> None:
        """Add a block to the tensor. If it is refused, the sketch stays as it was.

        Parameters
        ----------
        block : tensor
            Dense, sparse or on disk, with as many modes as the whole. Blocks may come in any
            order, and where they overlap they add up.
        offset : sequence of int, optional
            The index of its first corner. By default the origin, or along a growing mode,
            the current end. Threads that append take turns, in no fixed order.
        """
        source = as_source(matched(block, self._labels), dtype=self._context.dtype)
        warn_of_cut_gradients(block=block)
        appends = offset is None and None in self._declared
        with _appending.setdefault(self, threading.Lock()) if appends else nullcontext():
            self._take(source, offset)
            self._labels = self._labels or labels_of(block, with_coordinates=False)

    def _take(self, source: Source, offset: Sequence[int] | None) -> None:
        window = self._window(source.shape, offset)
        # A mode that hashing would lengthen, such as a slab's thin one, is hashed while adding.
        early, late = [], []
        for request in self._requests:
            pairs = zip(request.maps, source.shape, strict=True)
            split = [
                (item, None) if item and item.n_buckets < n else (None, item) for item, n in pairs
            ]
            early.append(Projection([first for first, _ in split]))
            late.append(Projection([second for _, second in split]))
        shares = source.scan(restrict(early, window))
        for share in shares:
            source.check_sums(share, _HEADROOM)
        self._add(shares, window, late)

    def _window(self, shape: Sequence[int], offset: Any) -> Window:
        declared = self._declared
        if len(shape) != len(declared):
            raise ValueError(
                f"The block has shape {tuple(shape)}; expected {len(declared)} modes. "
                "Give a single slice a mode of size one, as in block[None]."
            )
        if offset is None:
            offset = [0 if size else end for size, end in zip(declared, self._shape, strict=True)]
        given = as_list(offset, "offset", "one index per mode")
        corner = [check_count(item, "An offset", minimum=0) for item in given]
        window = tuple(slice(start, start + n) for start, n in zip(corner, shape, strict=False))
        beyond = (size and span.stop > size for size, span in zip(declared, window, strict=True))
        if len(corner) != len(shape) or any(beyond):
            raise ValueError(
                f"A block of shape {tuple(shape)} at offset {tuple(corner)} does not lie within "
                f"{declared}. Pass one offset per mode, and a block that fits."
            )
        return window

    def _add(self, shares: Sequence[Tensor], window: Window, hashes: Sequence[Projection]) -> None:
        """Apply the remaining `hashes` to a block's partial sketches, and add them."""
        with _adding:
            shape = tuple(map(max, self._shape, (span.stop for span in window)))
            # The sketches move to the block's device, so that GPU data is added there.
            context = backend.context(shares[-1])
            parts = [backend.move(part, context) for part in self._parts]
            if None in self._declared:
                mode = self._declared.index(None)
                parts[mode] = self._with_room(parts[mode], mode, shape)
            for k, (share, rest) in enumerate(zip(shares, hashes, strict=True)):
                target = self._requests[k].target(window)
                parts[k] = Block(share, window, context).add_to(parts[k], target, rest)
            self._parts, self._shape = parts, shape

    def _with_room(self, part: Tensor, mode: int, shape: tuple[int, ...]) -> Tensor:
        """The growing mode's sketch, enlarged geometrically if `shape` does not fit in it."""
        length, context = shape[mode], backend.context(part)
        if length <= part.shape[mode]:
            return part
        sizes = list(sketch_shape(shape, self._sizes.factors[mode]))
        sizes[mode] = max(length, part.shape[mode] * 5 // 4)
        if self._max_bytes is not None:
            row = math.prod(sizes) // sizes[mode]
            unused = self._max_bytes // context.dtype.itemsize - self._sizes.entries(shape)
            most = length + unused // row
            if most < length:
                raise ValueError(
                    f"Mode {mode} would grow to {length}, but max_bytes={self._max_bytes} holds "
                    f"only {most}. Start a new sketch, or give the mode's full size in shape."
                )
            sizes[mode] = min(sizes[mode], most)
        context.check_fits(sizes, "The growing sketch", "Check the block's offset.")
        return context.backend.tl.index_update(context.zeros(sizes), whole(part.shape), part)

    def __copy__(self) -> "StreamingSketch":
        twin = StreamingSketch.__new__(StreamingSketch)
        vars(twin).update(vars(self), _parts=list(map(self._context.backend.tl.copy, self._parts)))
        return twin

    def _identity(self) -> tuple[Any, ...]:
        return self._declared, self._ranks, self._sizes, self._seed, self._context.dtype

    def __add__(self, other: Any) -> "StreamingSketch":
        if not isinstance(other, StreamingSketch):
            raise TypeError(
                f"A {type(other).__name__} cannot be added with +. Pass it to update()."
            )
        if other._identity() != self._identity():
            raise ValueError(
                f"The sketches have different hashes: {self!r} and {other!r}. Make both with the "
                "same shape, rank, max_bytes, dtype and integer random_state."
            )
        total = copy.copy(self)
        done = [Projection([None] * len(self._shape))] * len(self._requests)
        total._add(other._sketches(), whole(other.shape), done)
        return total

    def __radd__(self, other: Any) -> "StreamingSketch":
        # The built-in sum starts from 0.
        return copy.copy(self) if isinstance(other, int) and other == 0 else self.__add__(other)

    def __repr__(self) -> str:
        details = f"rank={self._ranks}, dtype={self._context.dtype}, {format_bytes(self.nbytes)}"
        growing = (
            f", growing in mode {self._declared.index(None)}" if None in self._declared else ""
        )
        return f"StreamingSketch(shape={self._shape}{growing}, {details})"


def _check_stream_shape(shape: Any) -> tuple[int | None, ...]:
    sizes = as_list(shape, "shape", "one size per mode")
    if len(sizes) < 2 or sizes.count(None) > 1:
        raise ValueError(
            f"shape is {tuple(sizes)}; expected at least two modes, of which at most one grows. "
            "Give the size of all others."
        )
    return tuple(None if n is None else check_count(n, f"shape[{k}]") for k, n in enumerate(sizes))
