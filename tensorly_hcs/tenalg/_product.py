"""Which hash each mode of a product gets, and whether the operands' hashes allow it."""

import math
from collections.abc import Collection, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import backend
from .._checks import (
    RandomState,
    check_count,
    check_fits,
    check_sketch_shape,
    draw_seed,
    is_integer,
)
from ..backend import Context, Tensor
from ..backend.hashing import Indices, derive_key, mix_one
from ..backend.stacking import stacked
from ..sketching import batched
from ..sketching.mode_hash import Digit, ModeHash
from ..sketching.operator import HigherOrderCountSketch, prepare
from ..sketching.sketched import SketchedTensor, common_context
from ..sketching.vector import SketchedVector
from ..sources import Source
from ..sources.dense import DenseSource
from ..sources.sparse.coo import CooTensor
from ..sources.sparse.source import SparseSource
from ._network import Node, contract_network

#: An operand's number, and one of its modes.
Leg = tuple[int, int]
SketchShape = int | Sequence[int | None] | None
#: The keywords `sketch_shape`, `n_repeats` and `random_state`, in a form that `traceable` takes.
Options = tuple[Any, int | None, RandomState]


def is_exact(operands: Sequence[Any], options: Options) -> bool:
    """Whether a call asks for the exact product of plain tensors."""
    sketch_shape, n_repeats, random_state = options
    if sketch_shape is not None or any(isinstance(item, SketchedTensor) for item in operands):
        return False
    if n_repeats is not None or random_state is not None:
        raise ValueError(
            "n_repeats or random_state is given, but nothing is sketched. "
            "Pass sketch_shape= too, or drop them for the exact product."
        )
    return True


def small_operand(value: Any, name: str, shape: tuple[int, ...], context: Context) -> Tensor:
    """A plain tensor of a known shape on the device of `context`, in at least its precision."""
    value = backend.from_user(value if backend.is_tensor(value) else stacked(value, name))
    if tuple(value.shape) != shape:
        raise ValueError(f"{name} has shape {tuple(value.shape)}. Pass one of shape {shape}.")
    is_complex = backend.result_context(value, name).dtype.kind == "c"
    dtype = np.result_type(context.dtype, 1j if is_complex else 1)
    place = backend.context(value) if backend.of(value).via_host else context  # A tracer stays one.
    return backend.move(value, place.with_dtype(dtype))


class Product:
    """Assigns hashes to the operands of a product.

    The caller declares each mode as `free`, `batch` or `contract`. Then `sketches` hashes the
    plain operands to fit, and `finish` wraps the product of the buckets as a sketch.
    """

    def __init__(self, operands: Sequence[Any], options: Options) -> None:
        self.sketch_shape, n_repeats, random_state = options
        self._operands: list[Any] = [
            item if isinstance(item, SketchedTensor) else prepare(item) for item in operands
        ]
        self.shapes: list[tuple[int, ...]] = [item.shape for item in self._operands]
        self._hashes: dict[Leg, ModeHash | None] = {}
        self._seed = None if random_state is None else draw_seed(random_state)
        counts = set() if n_repeats is None else {check_count(n_repeats, "n_repeats")}
        #: The hash key of each free mode and contracted pair. A repeated one biases the product.
        self._used: list[int] = []
        self._taken: set[int] = set()
        self._spent: set[int] = set()
        for index, item in enumerate(self._operands):
            if isinstance(item, SketchedVector):
                raise TypeError(
                    f"Operand {index} is a folded or shuffled vector sketch, which has only sums "
                    "and inner products. Reshape the vector yourself and use sketch()."
                )
            if isinstance(item, SketchedTensor):
                counts.add(item.operator.n_repeats)
                self.spend(item._spent)
                for mode, mode_hash in enumerate(item.operator._hashes):
                    self._hashes[index, mode] = mode_hash
                    self._taken.update(_keys(mode_hash))
        if len(counts) > 1:
            raise ValueError(
                f"The operands have {' and '.join(map(str, sorted(counts)))} repeats; expected the "
                "same number. Sketch them all with one n_repeats."
            )
        self.n_repeats = counts.pop() if counts else 1
        self._result: list[tuple[int, ModeHash | None]] = []

    def spend(self, keys: Collection[int]) -> None:
        """Record hashes that this product, or an earlier one, contracts over."""
        self._used += keys
        self._spent.update(keys)

    def size(self, leg: Leg) -> int:
        return self.shapes[leg[0]][leg[1]]

    def wishes(self, order: int) -> list[Any]:
        """Per mode, the required bucket count, None for no hash, or a `Default` if any will do."""
        sketch_shape = self.sketch_shape
        has_plain = not all(isinstance(item, SketchedTensor) for item in self._operands)
        if sketch_shape is None or (is_integer(sketch_shape) and has_plain):
            count = None if sketch_shape is None else check_count(sketch_shape, "sketch_shape")
            return [Default(count)] * order
        return check_sketch_shape(sketch_shape, order)

    def _buckets(self, legs: Sequence[Leg], wish: Any) -> int | None:
        """The one bucket count that these modes have or are to get."""
        known = {leg: self._hashes[leg] for leg in legs if leg in self._hashes}
        if not known:
            count: int | None = wish.buckets if isinstance(wish, Default) else wish
            return count
        found = {leg: item.n_buckets if item else None for leg, item in known.items()}
        counts: set[int | None] = {*found.values(), *([] if isinstance(wish, Default) else [wish])}
        if len(counts) > 1:
            said = [f"{_name(leg)} has {count or 'no'} buckets" for leg, count in found.items()]
            said += [] if isinstance(wish, Default) else [f"sketch_shape asks for {wish}"]
            raise ValueError(
                f"The hashes do not match: {', '.join(said)}. Sketch these modes with the same "
                "size, or pass an operand as a plain tensor to have it hashed to fit."
            )
        return counts.pop()

    def _fresh(self, leg: Leg, buckets: int | None, label: int) -> ModeHash | None:
        """A hash that is independent of all others here, even if they came from the same seed."""
        if buckets is None:
            return None
        if self._seed is None:
            self._seed = draw_seed(None)
        key = derive_key(self._seed, label)
        while key in self._taken or key in self._spent:
            key = mix_one(key, 0)
        self._taken.add(key)
        return ModeHash(buckets, (Digit(self.size(leg), key),))

    def _check_sizes(self, legs: Sequence[Leg]) -> None:
        if len({self.size(leg) for leg in legs}) > 1:
            said = ", ".join(f"{_name(leg)} has size {self.size(leg)}" for leg in legs)
            raise ValueError(f"The shapes are not aligned: {said}. Pair modes of equal size.")

    def free(self, legs: Sequence[Leg], wish: Any) -> None:
        """The next mode of the result: one operand's, or the Kronecker product of several."""
        size = math.prod(map(self.size, legs))
        if len(legs) > 1:
            # An unhashed mode of size one changes no index.
            idle = [leg for leg in legs if self.size(leg) == 1 and self._hashes.get(leg) is None]
            self._hashes |= dict.fromkeys(idle[: len(legs) - 1])
            legs = [leg for leg in legs if leg not in idle[: len(legs) - 1]]
        buckets = self._buckets(legs, wish)
        digits: list[Digit] = []
        for leg in legs:
            if leg not in self._hashes:
                self._hashes[leg] = self._fresh(leg, buckets, len(self._result))
            if (mode_hash := self._hashes[leg]) is not None:
                digits += mode_hash.digits
        self._used += [digit.key for digit in digits]
        self._result.append((size, ModeHash(buckets, tuple(digits)) if buckets else None))

    def batch(self, legs: Sequence[Leg], wish: Any, is_hashed_later: bool = False) -> None:
        """The next mode of the result: a batch mode, whose index these modes share.

        Its buckets cannot be multiplied, but the caller may hash it in the finished product.
        """
        role = "A batched mode, or the columns of a Khatri-Rao product,"
        self.unhashed(legs, role)
        buckets = None if isinstance(wish, Default) else wish
        if buckets and not is_hashed_later:
            raise ValueError(
                f"{role} must be unhashed, but sketch_shape hashes it. Use None for that mode."
            )
        self._result.append((self.size(legs[0]), self._fresh(legs[0], buckets, len(self._result))))

    def unhashed(self, legs: Sequence[Leg], role: str) -> None:
        """Modes that share an index, in a way that hashing them would bias."""
        self._check_sizes(legs)
        if hashed := [_name(leg) for leg in legs if self._hashes.get(leg)]:
            raise ValueError(
                f"{role} must be unhashed, but {hashed[0]} is hashed. Use None for that mode, or "
                "pass that operand as a plain tensor."
            )
        self._hashes |= dict.fromkeys(legs)

    def contract(self, first: Leg, second: Leg, wish: Any = None) -> None:
        """Two modes that are summed over. Between plain operands, `wish` may hash them."""
        self._check_sizes([first, second])
        buckets = self._buckets([first, second], Default(None) if wish is None else wish)
        known = {self._hashes[leg] for leg in (first, second) if leg in self._hashes}
        if len(known) > 1:
            raise ValueError(
                f"{_name(first)} and {_name(second)} are contracted but have different hashes. "
                "Pass one operand as a plain tensor to have it hashed to fit, or sketch both with "
                "None for these modes. One operator for both serves only in an inner product."
            )
        shared = known.pop() if known else self._fresh(first, buckets, first[1])
        self._hashes[first] = self._hashes[second] = shared
        if not shared:
            self._drop_empty_indices([first, second])
        self.spend(_keys(shared))

    def _drop_empty_indices(self, legs: Sequence[Leg]) -> None:
        """Keep only those indices of contracted modes at which each sparse operand has entries."""
        items = [self._operands[index] for index, _ in legs]
        found = [
            item.entries.occupied(mode)
            for item, (_, mode) in zip(items, legs, strict=True)
            if isinstance(item, SparseSource)
        ]
        if not found or not all(isinstance(item, SparseSource | DenseSource) for item in items):
            return
        kept = np.union1d(np.intersect1d(found[0], found[-1]), [0])
        for item, (index, mode) in zip(items, legs, strict=True):
            narrowed = _at_indices(item, mode, kept)
            self._operands[index], self.shapes[index] = narrowed, narrowed.shape

    def sketches(self) -> list[SketchedTensor]:
        """All operands as sketches of one type. An axis of repeats may have length one."""
        if len(set(self._used)) < len(self._used):
            raise ValueError(
                "The operands share a hash where they need independent ones, as happens when they "
                "are made with one seed. The product would be biased. Pass all operands but one as "
                "plain tensors, or sketch each with its own random_state and with None for the "
                "contracted modes."
            )
        sketches = [self._sketch(index) for index in range(len(self._operands))]
        self.context: Context = common_context(sketches)
        return [sketch._map(self.context.tensor) for sketch in sketches]

    def _sketch(self, index: int) -> SketchedTensor:
        item, shape = self._operands[index], self.shapes[index]
        if isinstance(item, SketchedTensor):
            return item
        hashes = [self._hashes[index, mode] for mode in range(len(shape))]
        n_repeats = self.n_repeats if any(hashes) else 1
        operator = HigherOrderCountSketch._from_hashes(shape, hashes, n_repeats)
        if isinstance(item, DenseSource) and not any(hashes):
            values = item.to_tensor()
            if not item.context.backend.is_finite(values):
                item.check_finite()
            return SketchedTensor(backend.keep(values, item.results)[None], operator)
        return operator._apply(item)

    def contracted(
        self, labels: Sequence[Sequence[Hashable]], output: Sequence[Hashable]
    ) -> Tensor:
        """The buckets of a network with these labels on its modes, with the repeats first."""
        self.check_fits()
        nodes = []
        for sketch, modes in zip(self.sketches(), labels, strict=True):
            values = sketch._buckets
            nodes.append(
                Node(values[0], [*modes]) if len(values) == 1 else Node(values, [None, *modes])
            )
        if any(None in node.labels for node in nodes):
            return contract_network(nodes, [None, *output])
        return contract_network(nodes, output)[None]

    @property
    def is_scalar(self) -> bool:
        return not self._result

    @property
    def spent(self) -> frozenset[int]:
        return frozenset(self._spent)

    def operator(self) -> HigherOrderCountSketch:
        """The operator that decodes the result."""
        shape, hashes = [size for size, _ in self._result], [item for _, item in self._result]
        return HigherOrderCountSketch._from_hashes(shape, hashes, self.n_repeats)

    def check_fits(self) -> None:
        """Refuse a result that is larger than memory."""
        shape = (self.n_repeats, *self.operator().sketch_shape)
        check_fits(shape, 8, "The sketch of the product", "Hash more modes, to fewer buckets.")

    def finish(self, values: Tensor) -> Any:
        """The result with these buckets. A scalar is the mean of its repeats."""
        if self.is_scalar:
            return backend.to_user(values.mean())
        operator = self.operator()
        values = batched.repeated(values.reshape(-1, *operator.sketch_shape), self.n_repeats)
        return SketchedTensor(values, operator, self.spent)


class Default(NamedTuple):
    """A bucket count that applies only to modes that no sketched operand has hashed."""

    buckets: int | None


def _keys(mode_hash: ModeHash | None) -> list[int]:
    return [digit.key for digit in mode_hash.digits] if mode_hash else []


def _name(leg: Leg) -> str:
    return f"mode {leg[1]} of operand {leg[0]}"


def _at_indices(source: Any, mode: int, kept: Indices) -> Source:
    """A dense or sparse source with only these indices of `mode`."""
    if isinstance(source, DenseSource):
        where = (slice(None),) * mode + (backend.context(source.data).indices(kept),)
        return DenseSource(source.data[where], source.results, source.context)
    entries, inside = source.entries, np.isin(source.entries.coords[mode], kept)
    if not np.isfinite(entries.values).all():
        source.check_finite()
    entries = CooTensor(entries.shape, entries.coords[:, inside], entries.values[inside])
    return SparseSource(entries.restricted({mode: kept}), source.results)
