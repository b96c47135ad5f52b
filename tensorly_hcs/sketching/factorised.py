"""Sketches of Tucker and CP tensors, which hash the factors and stay factorised."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import reduce
from operator import mul
from typing import Any, Self

import numpy as np

from .. import backend
from ..backend import Context, Tensor
from ..backend.base import CONTAINERS
from ..backend.cpu.false_alarms import without_false_alarms
from . import batched
from .batched import Matrices, swap
from .mode_hash import TensorHash
from .sketched import SketchedTensor, magnitude


class _Factorised(SketchedTensor, ABC):
    """A core or weights, and hashed factors. Every part has a leading axis of repeats."""

    def __init__(
        self,
        centre: Tensor,
        factors: Sequence[Tensor],
        operator: TensorHash,
        spent: frozenset[int] = frozenset(),
    ) -> None:
        self._centre, self._factors = centre, tuple(factors)
        self._operator, self._spent = operator, spent

    @property
    def factors(self) -> list[Tensor]:
        """The hashed factors, each of shape (n_repeats, buckets, rank)."""
        return list(map(self._for_user, self._factors))

    def _for_user(self, part: Tensor) -> Tensor:
        return backend.to_user(batched.repeated(part, self._operator.n_repeats))

    @property
    @without_false_alarms
    def _buckets(self) -> Tensor:
        """The buckets as a dense tensor, which is formed on each access."""
        shape = (self._operator.n_repeats, *self._operator.sketch_shape)
        remedy = "Use its norm, entries and products, which stay factorised."
        self._context.check_fits(shape, "The dense sketch", remedy)
        return batched.repeated(self._expand(), self._operator.n_repeats)

    @abstractmethod
    def _expand(self) -> Tensor:
        """The dense buckets."""

    @abstractmethod
    def _combine_rows(self, rows: Sequence[Tensor | None]) -> Tensor:
        """`batched.contract_rows` of the core."""

    @property
    def nbytes(self) -> int:
        """The memory of the parts and the hashes, over all repeats."""
        parts = (self._centre, *self._factors)
        return sum(int(part.nbytes) for part in parts) + self._operator.nbytes

    @property
    def _context(self) -> Context:
        return backend.context(self._centre)

    @property
    def _cost_per_entry(self) -> int:
        return math.prod(self._centre.shape[2:]) + sum(f.shape[2] for f in self._factors)

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        factors = [function(factor) for factor in self._factors]
        return type(self)(function(self._centre), factors, self._operator, self._spent)

    def _scaled(self, factor: Any) -> Self:
        centre = self._centre * factor
        factors = [backend.context(centre).tensor(item) for item in self._factors]
        return type(self)(centre, factors, self._operator, self._spent)

    @without_false_alarms
    def _gather(self, buckets: list[Tensor]) -> Tensor:
        repeats = self._context.indices(np.arange(self._operator.n_repeats)[:, None])
        rows = [f[repeats % f.shape[0], b] for f, b in zip(self._factors, buckets, strict=True)]
        return self._combine_rows(rows)[:, :, 0]

    def _contract_rows(self, rows: Sequence[Tensor | None]) -> Tensor:
        pairs = list(zip(rows, self._factors, strict=True))
        result = self._combine_rows([None if row is None else row @ f for row, f in pairs])
        kept = [factor for row, factor in pairs if row is None]
        return result @ swap(kept[0]) if kept else result

    def _multiply(
        self, matrices: Matrices, dropped: list[int], operator: TensorHash, spent: frozenset[int]
    ) -> SketchedTensor:
        factors = [matrices[k] @ f if k in matrices else f for k, f in enumerate(self._factors)]
        centre = self._absorb({mode: factors[mode] for mode in dropped})
        kept = [factor for mode, factor in enumerate(factors) if mode not in dropped]
        return type(self)(centre, kept, operator, spent)

    @abstractmethod
    def _absorb(self, rows: Matrices) -> Tensor:
        """The core or weights, contracted with the one-row factors of these modes."""

    @without_false_alarms
    def _norm(self) -> Tensor:
        unit = self._map(lambda part: part / magnitude(part))
        squares = abs(unit._inner(unit._map(lambda part: part.conj())).mean())
        return reduce(mul, map(magnitude, (self._centre, *self._factors))) * squares**0.5

    def _plus(self, other: SketchedTensor) -> SketchedTensor:
        if not isinstance(other, _Factorised):
            return super()._plus(other)
        if not isinstance(other, type(self)):
            pairs = zip(self._factors, other._factors, strict=True)
            core = math.prod(first.shape[2] + second.shape[2] for first, second in pairs)
            if core < math.prod(self._operator.sketch_shape):
                return self._as_tucker()._plus(other._as_tucker())
            return super()._plus(other)
        factors = [_join(*pair, axis=2) for pair in zip(self._factors, other._factors, strict=True)]
        centre = self._join_centres(other)
        return type(self)(centre, factors, self._operator, self._spent | other._spent)

    @abstractmethod
    def _as_tucker(self) -> "SketchedTuckerTensor":
        """This sketch as a sketched Tucker tensor."""

    @abstractmethod
    def _join_centres(self, other: Self) -> Tensor:
        """The core or weights of a sum."""


def _join(first: Tensor, second: Tensor, axis: int) -> Tensor:
    n_repeats = max(first.shape[0], second.shape[0])
    parts = [batched.repeated(part, n_repeats) for part in (first, second)]
    return backend.api(first).concatenate(parts, axis=axis)


class SketchedTuckerTensor(_Factorised):
    """The sketch of a ``TuckerTensor``: its core, with each factor hashed.

    It is a :class:`SketchedTensor` whose norm, entries, inner products, mode products and
    sums with its own kind never form the buckets. :func:`sketch` makes it.
    """

    @property
    def core(self) -> Tensor:
        """The core, of shape (n_repeats, \\*ranks)."""
        return self._for_user(self._centre)

    def _expand(self) -> Tensor:
        return batched.multiply_modes(self._centre, dict(enumerate(self._factors)))

    def _combine_rows(self, rows: Sequence[Tensor | None]) -> Tensor:
        return batched.contract_rows(self._centre, rows)

    def _absorb(self, rows: Matrices) -> Tensor:
        ranks = [rank for mode, rank in enumerate(self._centre.shape[1:]) if mode not in rows]
        return batched.multiply_modes(self._centre, rows).reshape(-1, *ranks)

    def _inner(self, other: SketchedTensor) -> Tensor:
        if isinstance(other, SketchedCPTensor):
            return other._inner(self)
        matrices = dict(enumerate(map(swap, self._factors)))
        if isinstance(other, SketchedTuckerTensor):
            matrices = {mode: matrices[mode] @ factor for mode, factor in enumerate(other._factors)}
            products = self._centre * batched.multiply_modes(other._centre, matrices)
        else:
            products = self._centre * batched.multiply_modes(other._buckets, matrices)
        return products.reshape(products.shape[0], -1).sum(1)

    def _as_tucker(self) -> "SketchedTuckerTensor":
        return self

    def _join_centres(self, other: Self) -> Tensor:
        (count, *ranks), (other_count, *more) = self._centre.shape, other._centre.shape
        sizes = [first + second for first, second in zip(ranks, more, strict=True)]
        core = self._context.zeros((max(count, other_count), *sizes))
        update = backend.api(core).index_update
        core = update(core, (slice(None), *(slice(rank) for rank in ranks)), self._centre)
        return update(core, (slice(None), *(slice(rank, None) for rank in ranks)), other._centre)


class SketchedCPTensor(_Factorised):
    """The sketch of a ``CPTensor``: its weights, with each factor hashed.

    It is a :class:`SketchedTensor` whose norm, entries, inner products, mode products and
    sums with its own kind never form the buckets. :func:`sketch` makes it.
    """

    @property
    def weights(self) -> Tensor:
        """The weights, of shape (n_repeats, rank)."""
        return self._for_user(self._centre)

    def _expand(self) -> Tensor:
        *leading, last = self._factors
        rows = self._centre[:, None, :]
        for factor in leading:
            rows = rows[:, :, None, :] * factor[:, None, :, :]
            rows = rows.reshape(rows.shape[0], -1, rows.shape[3])
        return (rows @ swap(last)).reshape(-1, *self._operator.sketch_shape)

    def _combine_rows(self, rows: Sequence[Tensor | None]) -> Tensor:
        given = [row for row in rows if row is not None]
        terms = reduce(mul, given, self._centre[:, None, :])
        return terms if len(given) < len(rows) else terms.sum(2)[:, :, None]

    def _absorb(self, rows: Matrices) -> Tensor:
        return reduce(mul, (row[:, 0] for row in rows.values()), self._centre)

    def _inner(self, other: SketchedTensor) -> Tensor:
        terms = other._contract_rows([swap(factor) for factor in self._factors])
        return (terms[:, :, 0] * self._centre).sum(1)

    def _as_tucker(self) -> SketchedTuckerTensor:
        (count, rank), order = self._centre.shape, len(self._factors)
        core = self._context.zeros((count, *[rank] * order))
        diagonal = (slice(None), *[self._context.indices(np.arange(rank))] * order)
        core = backend.api(core).index_update(core, diagonal, self._centre)
        return SketchedTuckerTensor(core, self._factors, self._operator, self._spent)

    def _join_centres(self, other: Self) -> Tensor:
        return _join(self._centre, other._centre, axis=1)


CONTAINERS[SketchedTuckerTensor] = CONTAINERS[SketchedCPTensor] = ("_centre", "_factors")
