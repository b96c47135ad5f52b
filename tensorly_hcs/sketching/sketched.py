"""A sketch, and what can be read from it."""

import math
from collections.abc import Callable, Sequence
from itertools import starmap
from numbers import Number
from typing import Any

import numpy as np

from .. import backend
from .._checks import check_choice, check_count, format_bytes
from ..backend import Context, Tensor
from ..backend.base import CONTAINERS, along
from ..backend.compiler import traceable, uncompiled
from ..backend.hashing import Indices
from ..backend.stacking import stacked
from ..sources import as_source
from ..sources.blocks import windows
from ..sources.requests import Window
from . import batched
from .batched import Matrices
from .heavy import HeavySearch
from .mode_hash import TensorHash

# The number of estimates, over all repeats, that are decoded at a time.
DECODE_ENTRIES = 1 << 20
# Indices are 64-bit. A mode of a Kronecker product may be longer, and is addressable up to here.
_MAX_INDEX = (1 << 63) - 1
_ESTIMATORS = ("median", "mean")


class SketchedTensor:
    """The sketch of a tensor, as made by :func:`sketch` or a :class:`HigherOrderCountSketch`.

    Decoding is not decompression: it recovers heavy entries, norms and inner products, but
    each decoded entry of a dense tensor carries noise from all that share its bucket.

    Sketches of one operator can be added and subtracted, and any sketch scaled by a number.
    """

    # Makes ``numpy.float64(2) * sketch`` call `__rmul__`.
    __array_ufunc__ = None
    #: How a vector was folded, if it was.
    _layout: Any = None
    #: The working memory of one decoded estimate, in entries.
    _cost_per_entry: Any = 1

    def __init__(
        self, values: Tensor, operator: TensorHash, spent: frozenset[int] = frozenset()
    ) -> None:
        self._values, self._operator = values, operator
        #: The keys of hashes that earlier products contracted over. Reusing one biases a product.
        self._spent = spent

    @property
    @traceable
    def values(self) -> Tensor:
        """The buckets, of shape (n_repeats, \\*sketch_shape)."""
        return backend.to_user(self._buckets)

    @traceable
    def with_values(self, values: Any) -> "SketchedTensor":
        """A sketch with this one's hashes and shuffle, and other buckets.

        It makes a sketch again of :attr:`values` that were summed or sent elsewhere.

        Parameters
        ----------
        values : tensor of shape (n_repeats, \\*sketch_shape)
            Made with the same hashes, which cannot be checked. It is copied.
        """
        source, operator = as_source(values, keep_grad=True), self._operator
        if source.shape != (expected := (operator.n_repeats, *operator.sketch_shape)):
            raise ValueError(
                f"values has shape {source.shape}; expected {expected}, with the repeats first. "
                "Pass the values of a sketch with the same sizes, in the shape that they had."
            )
        copied = source.context.backend.tl.copy(source.to_tensor())
        source.check_sums(copied)
        return self._with_buckets(backend.keep(copied, source.results))

    def _with_buckets(self, values: Tensor) -> "SketchedTensor":
        return SketchedTensor(values, self._operator, self._spent)

    @property
    def _buckets(self) -> Tensor:
        """`values`, in the library that computes with them."""
        return self._values

    @property
    def operator(self) -> TensorHash:
        """The :class:`HigherOrderCountSketch` whose hashes decode it."""
        return self._operator

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the tensor that was sketched."""
        return self._operator.shape

    @property
    def nbytes(self) -> int:
        """The memory of the buckets and the hashes, over all repeats."""
        return int(self._values.nbytes) + self._operator.nbytes

    @property
    def _context(self) -> Context:
        return backend.context(self._values)

    @traceable
    def to_tensor(self, estimator: str = "median") -> Tensor:
        """Decode every entry.

        Parameters
        ----------
        estimator : "median" or "mean"
            How repeats are combined. The median resists collisions with heavy entries.
        """
        check_choice(estimator, "estimator", _ESTIMATORS)
        return backend.to_user(self._decode_all(estimator))

    def _decode_all(self, estimator: str) -> Tensor:
        context, operator = self._context, self._operator
        context.check_fits(self.shape, "The decoded tensor", "Use entries() instead.")
        values, out = self._buckets, context.zeros(operator.shape)
        step = max(1, context.block_entries(DECODE_ENTRIES) // operator.n_repeats)
        update = context.backend.tl.index_update
        for window in windows(operator.shape, step):
            out = update(out, window, self._decode_window(values, window, estimator))
        return out

    def _decode_window(self, values: Tensor, window: Window, estimator: str) -> Tensor:
        """The estimates of the block at `window`."""
        context, order, estimates = self._context, len(window), []
        tables = [
            self._operator._locate(mode, np.arange(span.start, span.stop))
            for mode, span in enumerate(window)
        ]
        tables = [(context.indices(buckets), context.tensor(signs)) for buckets, signs in tables]
        # The modes that shrink come first, so nothing in between outgrows the block.
        modes = sorted(range(order), key=lambda k: tables[k][0].shape[1] / values.shape[k + 1])
        for repeat in range(self._operator.n_repeats):
            block = values[repeat]
            for mode in modes:
                buckets, signs = tables[mode]
                block = block[(slice(None),) * mode + (buckets[repeat],)]
                block = block * along(signs[repeat], mode, order)
            estimates.append(block)
        estimates = context.backend.tl.stack(estimates, -1)  # Frees the list's blocks.
        return combine_repeats(estimates, estimator)

    @traceable
    def entries(self, indices: Any, estimator: str = "median") -> Tensor:
        """Decode chosen entries.

        Parameters
        ----------
        indices : array of int, of shape (n_entries, order)
            One row per entry. Negative indices count from the end.
        estimator : "median" or "mean"
            How repeats are combined. The median resists collisions with heavy entries.
        """
        check_choice(estimator, "estimator", _ESTIMATORS)
        indices = self._fold(check_indices(indices, self.shape))
        return backend.to_user(self._decode_entries(indices, estimator))

    @uncompiled
    def top_k(self, k: int) -> tuple[Tensor, Tensor]:
        """The `k` entries whose median estimates are largest in magnitude.

        It needs memory for the sketch and the result, not for the tensor.

        Parameters
        ----------
        k : int
            The number of entries.

        Returns
        -------
        indices : tensor of int, of shape (k, order)
            The largest entry first.
        values : tensor of shape (k,)
        """
        if check_count(k, "k") > math.prod(self.shape):
            raise ValueError(
                f"k is {k}, but the tensor has {math.prod(self.shape)} entries. Lower it."
            )
        searched = self._map(lambda part: backend.from_user(backend.of(part).detach(part)))
        indices = HeavySearch(self._operator, searched._buckets, searched._medians, int(k)).run()
        found = self._context.indices(self._unfold(indices))
        return backend.to_user(found), backend.to_user(self._decode_entries(indices, "median"))

    def _medians(self, indices: Indices) -> tuple[Indices, Tensor]:
        """The `indices` that are not a folded vector's padding, and their median estimates."""
        return indices, self._decode_entries(indices, "median")

    def _fold(self, indices: Indices) -> Indices:
        """Indices of the folded tensor, for those of the input. They differ for a vector."""
        return indices

    def _unfold(self, indices: Indices) -> Indices:
        """The inverse of `_fold`."""
        return indices

    def _decode_entries(self, indices: Indices, estimator: str) -> Tensor:
        context, cost = self._context, self._operator.n_repeats * self._cost_per_entry
        step = max(1, context.block_entries(DECODE_ENTRIES) // cost)
        out, update = context.zeros((len(indices),)), context.backend.tl.index_update
        for start in range(0, len(indices), step):
            columns = indices[start : start + step].T
            buckets, signs = zip(*starmap(self._operator._locate, enumerate(columns)), strict=True)
            found = self._gather([context.indices(item) for item in buckets])
            estimates = found * context.tensor(np.prod(signs, axis=0, dtype=np.int8))
            out = update(out, slice(start, start + step), combine_repeats(estimates.T, estimator))
        return out

    def _gather(self, buckets: list[Tensor]) -> Tensor:
        """The values at these (n_repeats, n_entries) buckets, one tensor of them per mode."""
        repeats = self._context.indices(np.arange(self._operator.n_repeats)[:, None])
        return self._values[(repeats, *buckets)]

    @traceable
    def norm(self) -> Tensor:
        """An estimate of the Frobenius norm, whose square is unbiased.

        For a product over a hashed mode it is biased, since the noise adds to the norm.
        """
        return backend.to_user(self._norm())

    def _norm(self) -> Tensor:
        unit = magnitude(self._values)
        squares = (abs(self._values / unit) ** 2).sum()
        return unit * (squares / self._operator.n_repeats) ** 0.5

    def _map(self, function: Callable[[Tensor], Tensor]) -> "SketchedTensor":
        """A sketch of this class, with `function` applied to each stored tensor."""
        return self._with_buckets(function(self._values))

    def _inner(self, other: "SketchedTensor") -> Tensor:
        """Each repeat's sum of products of buckets."""
        left, right = self._values, other._buckets
        return (left.reshape(len(left), 1, -1) @ right.reshape(len(right), -1, 1))[:, 0, 0]

    def _contract_rows(self, rows: Sequence[Tensor | None]) -> Tensor:
        """`batched.contract_rows` of the buckets, with at most one mode left."""
        return batched.contract_rows(self._values, rows)

    def _multiply(
        self, matrices: Matrices, dropped: list[int], operator: TensorHash, spent: frozenset[int]
    ) -> "SketchedTensor":
        """The buckets times a matrix per repeat. The `dropped` modes get one row, and vanish."""
        copy = backend.api(self._values).copy
        values = batched.multiply_modes(self._values, matrices) if matrices else copy(self._values)
        values = batched.repeated(values.reshape(-1, *operator.sketch_shape), operator.n_repeats)
        return SketchedTensor(values, operator, spent)

    def _scaled(self, factor: Any) -> "SketchedTensor":
        return self._map(lambda values: values * factor)

    def _plus(self, other: "SketchedTensor") -> "SketchedTensor":
        total = self._buckets + other._buckets
        return SketchedTensor(total, self._operator, self._spent | other._spent)

    @traceable
    def __add__(self, other: Any) -> "SketchedTensor":
        if not isinstance(other, SketchedTensor):
            raise TypeError(
                f"A {type(other).__name__} cannot be added to a sketch. "
                "Sketch it first, with this sketch's operator."
            )
        check_same_hashes(self, other)
        convert = common_context([self, other]).tensor
        return self._map(convert)._plus(other._map(convert))

    def __radd__(self, other: Any) -> "SketchedTensor":
        # The built-in sum starts from 0.
        return self if isinstance(other, int) and other == 0 else self.__add__(other)

    def __sub__(self, other: Any) -> "SketchedTensor":
        return self.__add__(-other if isinstance(other, SketchedTensor) else other)

    def __neg__(self) -> "SketchedTensor":
        return self._scaled(-1)

    @traceable
    def __mul__(self, factor: Any) -> "SketchedTensor":
        factor = backend.from_user(factor)
        if isinstance(factor, np.generic | np.ndarray) and factor.ndim == 0:
            factor = factor.item()  # A NumPy scalar would widen float32.
        if not (isinstance(factor, Number) or (backend.is_tensor(factor) and factor.ndim == 0)):
            raise TypeError(
                f"A sketch cannot be multiplied by a {type(factor).__name__}; expected a number. "
                "For products of tensors, use tensorly_hcs.tenalg."
            )
        return self._scaled(factor)

    __rmul__ = __mul__

    @traceable
    def __truediv__(self, divisor: Any) -> "SketchedTensor":
        return self.__mul__(1 / backend.from_user(divisor))

    def __repr__(self) -> str:
        details = f"dtype={self._context.dtype}, {format_bytes(self.nbytes)}"
        return f"{type(self).__name__}({self._operator._describe()}, {details})"


CONTAINERS[SketchedTensor] = ("_values",)


def combine_repeats(estimates: Tensor, estimator: str) -> Tensor:
    """One estimate from the repeats along the last axis."""
    if estimator == "mean" or estimates.shape[-1] == 1:
        return estimates.mean(-1)
    return backend.of(estimates).median(estimates)


def magnitude(tensor: Tensor) -> Tensor:
    """A positive scalar to divide by before squaring, so that no square overflows."""
    largest = abs(backend.of(tensor).detach(tensor)).max()
    return largest + (largest == 0)


def check_same_hashes(first: SketchedTensor, second: SketchedTensor) -> None:
    """Refuse sketches whose buckets do not correspond."""
    if first.operator != second.operator or first._layout != second._layout:
        raise ValueError(
            f"The sketches have different hashes or shuffles: {first!r} and {second!r}. Use one "
            "operator, or the same sizes and the same random_state, for both. A sorted shuffle "
            "differs from vector to vector: use shuffle='random'."
        )


def common_context(sketches: Sequence[SketchedTensor]) -> Context:
    """The one library and device of some sketches, with the type that holds them all."""
    contexts = [sketch._context for sketch in sketches]
    if all(context == contexts[0] for context in contexts[1:]):
        return contexts[0]
    # Beside a tracer, sketches that were kept on the host become constants.
    is_traced = any(context.backend.via_host for context in contexts)
    places = [item for item in contexts if not (is_traced and item.backend is backend.HOST)]
    found = sorted({f"{place.backend.name} on {place.device or 'cpu'}" for place in places})
    if len(found) > 1:
        raise TypeError(
            f"The operands are in different places: {' and '.join(found)}. "
            "Make them under one backend, on one device."
        )
    return places[0].with_dtype(np.result_type(*(context.dtype for context in contexts)))


def check_indices(indices: Any, shape: tuple[int, ...]) -> Indices:
    """Rows of indices on the host, counted from the front."""
    indices = indices if backend.is_tensor(indices) else stacked(indices, "indices")
    given: Indices = backend.to_host(indices)
    if given.ndim == 1 and (len(shape) == 1 or given.size == 0):
        given = given.reshape(-1, len(shape))
    if given.ndim != 2 or given.shape[1] != len(shape):
        raise ValueError(
            f"indices has shape {given.shape}; expected (n_entries, {len(shape)}). "
            "Pass one row per entry."
        )
    if given.size and given.dtype.kind not in "iu":
        raise TypeError(f"indices has dtype {given.dtype}; expected integers. Convert it to int.")
    sizes = np.array([min(size, _MAX_INDEX) for size in shape], np.int64)
    outside = ((given < np.where(sizes < _MAX_INDEX, -sizes, 0)) | (given >= sizes)).any(axis=1)
    if outside.any():
        raise IndexError(
            f"The index {tuple(given[outside][0].tolist())} lies outside the shape {shape}. "
            "Pass indices of the original tensor, counted from 0."
        )
    return given.astype(np.int64) % sizes
