"""Answer requests block by block."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np

from .. import backend
from ..backend import Context, Tensor
from ..backend.cpu.hashing import count_sketch
from ..backend.hashing import HashTable
from ..multilinear.mttkrp import mttkrps
from ..multilinear.products import inverse
from .requests import (
    CoreProduct,
    Gram,
    LargestMagnitude,
    MergedProjection,
    Mttkrp,
    Projection,
    Request,
    SquaredDistance,
    SquaredNorm,
    TensorRequest,
    Window,
    moved,
)


def windows(
    shape: Sequence[int],
    max_entries: int,
    *,
    split_order: Sequence[int] | None = None,
    units: Sequence[int] | None = None,
) -> Iterator[Window]:
    """Cover `shape` with blocks, cutting axes in `split_order` at multiples of `units`."""
    block = list(shape)
    for axis in range(len(shape)) if split_order is None else split_order:
        unit = units[axis] if units else 1
        fitting = max_entries // (math.prod(block) // block[axis])
        if fitting >= block[axis]:
            break
        block[axis] = min(block[axis], max(unit, fitting // unit * unit))
    starts = [range(0, size, step) for size, step in zip(shape, block, strict=True)]
    for corner in itertools.product(*starts):
        yield tuple(
            slice(start, min(start + step, size))
            for start, step, size in zip(corner, block, shape, strict=True)
        )


class Block:
    """One block, contiguous in its storage order, with the partial results that requests share."""

    def __init__(
        self,
        data: Tensor,
        window: Window,
        context: Context,
        scale: float = 1.0,
        uses: Counter[tuple[int, int]] | None = None,
    ) -> None:
        """`uses` counts the projections that apply each map, by its mode and identity."""
        owner = backend.of(data)
        self._order = owner.storage_order(data)
        data = owner.pack(owner.tl.transpose(data, self._order), context.dtype)
        self._data = backend.move(data if scale == 1 else data * scale, context)
        self._window_by_mode = window
        self._window = [window[mode] for mode in self._order]
        self._context, self._library = context, context.backend
        self._uses = uses or Counter()
        self._squared_norm: Any = None
        self._tables: dict[tuple[int, int], HashTable] = {}
        self._first_steps: dict[tuple[int, int], Tensor] = {}

    def add_to(self, total: Tensor, target: Window, request: TensorRequest) -> Tensor:
        """`total`, which may be overwritten, with this block's share added at `target`."""
        # NumPy and PyTorch add into the view, and then find that there is nothing to copy.
        return self._library.tl.index_update(total, target, self.answer(request, total[target]))

    def answer(self, request: Request, out: Tensor | None = None) -> Any:
        """This block's share of the answer, plus `out` if given, which may be overwritten."""
        if isinstance(request, SquaredNorm):
            if self._squared_norm is None:
                self._squared_norm = self._library.squared_norm(self._data)
            return self._squared_norm
        if isinstance(request, LargestMagnitude):
            return abs(self._data).max()
        if isinstance(request, SquaredDistance):
            fitted = request.model.permuted(self._order).at(self._window).to_tensor()
            return self._library.squared_norm(self._data - fitted)
        if isinstance(request, Projection):
            return self._project([request.maps[mode] for mode in self._order], out)
        if isinstance(request, MergedProjection):
            return self._project_merged(request.at(self._window_by_mode), out)
        if isinstance(request, Mttkrp):
            return _add(out, self._mttkrp(request))
        if isinstance(request, Gram):
            axis = self._order.index(request.mode)
            return _add(out, self._library.gram(self._data, axis))
        return _add(out, self._contract_core(request))

    def _contract_core(self, request: CoreProduct) -> Tensor:
        core = request.core_at(self._window_by_mode)
        projection = self.answer(Projection(request.maps))
        return self._library.contract_others(projection, core, request.mode)

    def _project_merged(self, request: MergedProjection, out: Tensor | None) -> Tensor:
        library, order, transpose = self._library, self._order, self._library.tl.transpose
        sizes = dict(zip(order, self._data.shape, strict=True))
        merged = [mode for mode in order if mode in request.modes]
        kept = [mode for mode in order if mode not in request.modes]
        # Where the merged modes are stored first or last, the block is a matrix as it lies.
        side = int(order[0] in kept)
        halves = (kept, merged) if side else (merged, kept)
        data = transpose(self._data, [order.index(mode) for half in halves for mode in half])
        matrix = library.pack(data, self._context.dtype).reshape(
            [math.prod(sizes[mode] for mode in half) for half in halves]
        )
        places = [request.modes.index(mode) for mode in merged]
        if backend.is_tensor(request.map):
            weights = transpose(request.map, [0, *(place + 1 for place in places)])
            product = library.mode_product(matrix, weights.reshape(len(weights), -1), side)
        else:
            steps = [np.arange(sizes[request.modes[k]]) * request.strides[k] for k in places]
            table = request.map.lookup(np.ravel(reduce(np.add.outer, steps)))
            product, self._squared_norm = library.hash_modes(
                matrix, [None, table] if side else [table, None]
            )
        product = (product.T if side else product).reshape(-1, *(sizes[mode] for mode in kept))
        return _add(out, transpose(product, [0, *(kept.index(k) + 1 for k in sorted(kept))]))

    def _mttkrp(self, request: Mttkrp) -> Tensor:
        spans = zip(self._order, self._window, strict=True)
        factors = [request.factors[mode][span] for mode, span in spans]
        axis = self._order.index(request.mode)
        return next(mttkrps(self._library, self._data, factors, [axis]))[1]

    def _table(self, item: Any, axis: int) -> HashTable:
        if (axis, id(item)) not in self._tables:
            span = self._window[axis]
            self._tables[axis, id(item)] = item.lookup(np.arange(span.start, span.stop))
        return self._tables[axis, id(item)]

    def _project(self, maps: Sequence[Any], out: Tensor | None) -> Tensor:
        library, tensor = self._library, self._data
        if len(maps) == 1 and library is backend.HOST and (key := getattr(maps[0], "word_key", 0)):
            out = self._context.zeros([maps[0].n_buckets]) if out is None else out
            if count_sketch(tensor, key, self._window[0].start, out):
                return out
        target = None if out is None else library.tl.transpose(out, self._order)
        steps: dict[int, Any] = {
            axis: item[:, self._window[axis]]
            if backend.is_tensor(item)
            else self._table(item, axis)
            for axis, item in enumerate(maps)
            if item is not None
        }
        costs = {axis: _priority(step, axis, tensor.shape) for axis, step in steps.items()}
        # A step that shrinks the block, and that other projections take too, is done once.
        sharers = {
            axis: max(1, self._uses[self._order[axis], id(maps[axis])])
            if costs[axis] < 0.5 and not (isinstance(step, HashTable) and axis == len(maps) - 1)
            else 1
            for axis, step in steps.items()
        }
        if not steps:
            tensor = _add(target, tensor) if target is not None else library.tl.copy(tensor)
        elif max(sharers.values()) == 1 and all(
            isinstance(step, HashTable) and len(step.buckets) == 1 for step in steps.values()
        ):
            tensor = self._hash(tensor, steps, target)
        else:
            # Stacked hashes go one mode at a time: z of them on N modes at once cost z^N per entry.
            axes = sorted(steps, key=lambda axis: (-sharers[axis], costs[axis]))
            for axis in axes[:-1]:
                shared = (axis, id(maps[axis]))
                if axis != axes[0]:
                    tensor = self._apply(tensor, steps[axis], axis, None)
                    continue
                if shared not in self._first_steps:
                    self._first_steps[shared] = self._apply(tensor, steps[axis], axis, None)
                tensor = self._first_steps[shared]
            tensor = self._apply(tensor, steps[axes[-1]], axes[-1], target)
        return library.tl.transpose(tensor, inverse(self._order))

    def _apply(self, tensor: Tensor, step: Any, axis: int, out: Tensor | None) -> Tensor:
        if isinstance(step, HashTable):
            return self._hash(tensor, {axis: step}, out)
        return _add(out, self._library.mode_product(tensor, step, axis))

    def _hash(self, tensor: Tensor, tables: dict[int, HashTable], out: Tensor | None) -> Tensor:
        per_axis = [tables.get(axis) for axis in range(len(self._order))]
        hashed, squared_norm = self._library.hash_modes(tensor, per_axis, out)
        if tensor is self._data and self._squared_norm is None:
            self._squared_norm = squared_norm
        return hashed


def _priority(step: Any, axis: int, shape: Sequence[int]) -> float:
    """Lowest for the step that should come first: the one that shrinks the tensor most."""
    if not isinstance(step, HashTable):
        return float(step.shape[0] / shape[axis])
    # A hash of the fastest axis does not vectorise, so it waits for a smaller tensor.
    return step.n_buckets / shape[axis] * (4 if axis == len(shape) - 1 else 1)


def _add(out: Tensor | None, value: Tensor) -> Tensor:
    if out is None:
        return value
    out += value  # In place only where the library allows it.
    return out


def _as_float(value: Any) -> float:
    if isinstance(value, float):
        return value
    library = backend.of(value)
    return float(library.detach(value)) if library.has_values(value) else 1.0


def combine(request: Request, total: Any, share: Any) -> Any:
    """Fold a block's share into the running answer to a request for a float."""
    if total is None:
        return share
    if isinstance(request, SquaredNorm | SquaredDistance):
        return total + share
    return float(np.maximum(_as_float(total), _as_float(share)))


class Totals:
    """Accumulates the answers to some requests over the blocks of a tensor."""

    def __init__(
        self, shape: Sequence[int], requests: Sequence[Request], context: Context, scale: float
    ) -> None:
        self._shape, self._context, self._scale = shape, context, scale
        if context.backend is not backend.HOST:
            requests = [moved(request, context) for request in requests]
        self._requests = requests
        self._uses = Counter(
            (mode, id(item))
            for request in requests
            if isinstance(request, Projection)
            for mode, item in enumerate(request.maps)
        )
        self._totals: list[Any] = [None] * len(requests)

    def add(self, data: Tensor, window: Window) -> None:
        """Add the contribution of the block at `window`."""
        # Overflow and NaN are found in the answers, and reported with their cause.
        with np.errstate(all="ignore"):
            block = Block(data, window, self._context, self._scale, self._uses)
            for index, request in enumerate(self._requests):
                total = self._totals[index]
                if not isinstance(request, TensorRequest):
                    total = combine(request, total, block.answer(request))
                elif tuple(data.shape) == self._shape:
                    total = block.answer(request)
                else:
                    if total is None:
                        total = self._zeros(request, data)
                    total = block.add_to(total, request.target(window), request)
                self._totals[index] = total

    def _zeros(self, request: TensorRequest, data: Tensor) -> Tensor:
        shape = request.result_shape(self._shape)
        if not isinstance(request, Projection | MergedProjection):
            return self._context.zeros(shape)
        # Laid out like the data, so that the kernels can add in place.
        order = backend.of(data).storage_order(data)
        if isinstance(request, MergedProjection):
            kept = [mode for mode in range(len(order)) if mode not in request.modes]
            axes = (kept.index(mode) + 1 if mode in kept else 0 for mode in order)
            order = list(dict.fromkeys(axes))
        zeros = self._context.zeros([shape[mode] for mode in order])
        return self._context.backend.tl.transpose(zeros, inverse(order))

    def answers(self) -> list[Any]:
        """The finished answers."""
        return [
            total if isinstance(request, TensorRequest) else _as_float(total)
            for request, total in zip(self._requests, self._totals, strict=True)
        ]
