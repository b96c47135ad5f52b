"""Data with missing cells, which a solver sees filled in by a model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from importlib import import_module
from operator import add
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .. import backend
from .._checks import check_unmasked, is_instance
from ..backend import HOST, Tensor
from ..backend.cpu.false_alarms import without_false_alarms
from ..backend.cpu.threads import run_split
from ..multilinear.models import Model
from ..multilinear.products import inverse
from . import as_array, as_source, in_safe_precision, wrap
from .base import Source
from .blocks import windows
from .chunked import chunk_shape, storage_order, stored_blocks
from .dense import DenseSource
from .gaps import Survey, survey_block
from .labelled import matched_mask
from .marked import HiddenGaps, is_marked
from .observed import ObservedCells
from .requests import SquaredNorm, Window, whole
from .sparse.coo import CooTensor, is_sparse

Result = TypeVar("Result")

# On the CPU a block of the model stays in the cache. A device wants few, large steps.
_CACHED_BLOCK, _LARGE_BLOCK = 1 << 17, 1 << 24


class MaskedData(ABC):
    """A tensor, and a mask of its shape that holds the weight of each cell: 0 if it is missing."""

    def __init__(self, data: Any, mask: Any, source: Source) -> None:
        """`source` wraps `data`. It gives the shape and the contexts, and is never scanned."""
        self._data, self._mask, self.unfilled = data, mask, source
        self.shape, self.results, self.context = source.shape, source.results, source.context
        #: The type of the user's data, which may be narrower than that of the work.
        self.dtype = source.context.dtype
        #: What weights are divided by for `fill`, where one of 1 stands for a full step.
        #: `survey` finds it.
        self.largest_weight = 1.0

    @abstractmethod
    def fill(self, model: Model, step: float = 1.0, scale: float = 1.0) -> tuple[Source, float]:
        """The model, plus `step` times its residual on the observed cells, as a source.

        Also returns the squared norm of `scale` times that residual. An earlier source is
        then no longer valid.
        """

    @abstractmethod
    def map_blocks(self, function: Callable[..., Result], with_data: bool) -> list[Result]:
        """One pass of ``function(window, mask)``, or of ``function(window, mask, data)``."""

    def survey(self) -> Survey:
        """One pass over the mask alone."""
        found: Survey = reduce(add, self.map_blocks(partial(_survey, self.shape), with_data=False))
        self.largest_weight = found.largest_weight
        return found

    def gather(self, skips_zeros: bool = False) -> ObservedCells:
        """One pass, for the observed cells in C order, however the data is stored."""
        gather = partial(_observed_in, skips_zeros)
        coords, values, weights = map(
            np.hstack, zip(*self.map_blocks(gather, with_data=True), strict=True)
        )
        listed = CooTensor(self.shape, coords, np.arange(len(values))).merged()
        entries = CooTensor(self.shape, listed.coords, values[listed.values])
        return ObservedCells(
            entries, None if weights.dtype == bool else weights[listed.values], self.results
        )


def loaded(mask: Any) -> Tensor:
    """A mask, or a block of one, as a tensor. What a masked array hides counts as missing."""
    if is_instance(mask, "dask.array", "Array"):
        mask = mask.compute()
    elif not backend.is_tensor(mask):
        mask = np.asanyarray(mask[whole(mask.shape)])
    return mask.filled(0) if isinstance(mask, np.ma.MaskedArray) else mask


def as_weights(mask: NDArray[Any]) -> NDArray[Any]:
    """Booleans, unless the mask holds fractions."""
    if mask.dtype == bool:
        return mask
    observed = np.asarray(mask != 0)
    if np.array_equal(observed, mask):
        return observed
    if mask.dtype.kind == "c" or not (mask.min() >= 0 and mask.max() <= 1):
        raise ValueError(
            "mask holds NaN or values outside 0 to 1; expected 1 for an observed cell, 0 for a "
            "missing one, or a weight in between. Divide weights by their largest."
        )
    return np.asarray(mask, float)


def host_weights(mask: Any) -> NDArray[Any]:
    return as_weights(backend.to_host(loaded(mask)))


def _survey(shape: Sequence[int], window: Window, mask: Any) -> Survey:
    return survey_block(shape, window, host_weights(mask))


def _observed_in(
    skips_zeros: bool, window: Window, mask: Any, data: Any
) -> tuple[NDArray[Any], ...]:
    """The coordinates, values and weights of the observed cells of a block."""
    weights = host_weights(mask)
    data = backend.to_host(data) if backend.is_tensor(data) and not np.ma.isMA(data) else data
    cells = np.nonzero(weights * (np.asarray(data) != 0) if skips_zeros else weights)
    values = data[cells]
    check_unmasked(values)
    corner = np.array([[span.start] for span in window])
    return np.array(cells) + corner, np.asarray(values), weights[cells]


class _InMemory(MaskedData):
    """Keeps one filled copy, in the data's own storage order.

    `Backend.blend` writes to views of it. A library without views works via the host.
    """

    def __init__(self, mask: Any, source: DenseSource) -> None:
        owner = backend.of(source.data)
        self._order = owner.storage_order(source.data)
        self._whole = host_weights(mask), source.data
        super().__init__(owner.tl.transpose(source.data, self._order), None, source)
        self._filled: Tensor = None

    def map_blocks(self, function: Callable[..., Result], with_data: bool) -> list[Result]:
        return [function(whole(self.shape), *self._whole[: 1 + with_data])]

    def _allocate(self) -> None:
        context, weights = self.context, self._whole[0].transpose(self._order)
        weights = weights if self.largest_weight == 1 else weights / self.largest_weight
        dtype = weights.dtype if weights.dtype == bool else np.finfo(context.dtype).dtype
        self._mask = backend.move(HOST.pack(weights, dtype), context.with_dtype(dtype))
        self._filled = context.zeros(self._data.shape)

    @property
    def _on_cpu(self) -> bool:
        return self.context.backend is HOST

    def fill(self, model: Model, step: float = 1.0, scale: float = 1.0) -> tuple[Source, float]:
        if self._filled is None:
            self._allocate()
        context, model = self.context, model.moved(self.context).permuted(self._order)
        blocks = list(windows(self._data.shape, _CACHED_BLOCK if self._on_cpu else _LARGE_BLOCK))

        def fill_blocks(first: int, last: int) -> float:
            loss = 0.0
            for window in blocks[first:last]:
                data = backend.of(self._data).pack(self._data[window], context.dtype)
                parts = backend.move(data, context), self._mask[window]
                fitted, out = model.at(window).to_tensor(), self._filled[window]
                loss += context.backend.blend(*parts, fitted, step, scale, out)
            return loss

        size = math.prod(self.shape) if self._on_cpu else 0
        loss = sum(run_split(fill_blocks, len(blocks), size))
        filled = context.backend.tl.transpose(self._filled, inverse(self._order))
        return DenseSource(filled, self.results, context).advised(ObservedCells.remedy), loss


@dataclass(frozen=True)
class _Filling:
    """Fills blocks on the host, as they are read."""

    model: Model
    step: float
    largest_weight: float
    is_residual: bool = False

    @without_false_alarms
    def __call__(self, data: Any, mask: Any, window: Window) -> Tensor:
        dtype, fitted = self.model.context.dtype, self.model.at(window).to_tensor()
        observed = np.ascontiguousarray(host_weights(mask))
        observed = observed if self.largest_weight == 1 else observed / self.largest_weight
        # Some file readers give masked arrays, whose hidden cells must not count as observed.
        if np.ma.is_masked(data):
            check_unmasked(data[observed != 0])
        data, out = HOST.pack(np.asarray(data), dtype), np.empty(fitted.shape, dtype)
        # The weights count once in a squared error, so the residual takes their roots.
        weights = observed**0.5 if self.is_residual and observed.dtype != bool else observed
        HOST.blend(data, weights, fitted, self.step, 1.0, out)
        return out - fitted if self.is_residual else out


class _Lazy(MaskedData):
    """Fills each block anew in every pass, and so holds nothing."""

    @abstractmethod
    def _mapped(self, filling: _Filling) -> Any:
        """The filled data, as something that `wrap` takes."""

    def fill(self, model: Model, step: float = 1.0, scale: float = 1.0) -> tuple[Source, float]:
        filling = _Filling(model.moved(self.context.on_host()), step, self.largest_weight)
        residual = wrap(self._mapped(replace(filling, step=1.0, is_residual=True)), self.results)
        loss = residual.scaled(scale).scan([SquaredNorm()])[0]
        return wrap(self._mapped(filling), self.results).advised(ObservedCells.remedy), loss


class _FilledArray:
    def __init__(self, data: Any, mask: Any, filling: _Filling) -> None:
        self._data, self._mask, self._filling = data, mask, filling
        self.shape, self.dtype = data.shape, filling.model.context.dtype
        self.chunks, self.storage_order = chunk_shape(data), storage_order(data)

    def __getitem__(self, window: Window) -> Tensor:
        return self._filling(self._data[window], self._mask[window], window)


class _ShownCells:
    """The mask of an array that marks its own gaps, times the user's if there is one."""

    def __init__(self, data: HiddenGaps, mask: Any) -> None:
        self._data, self._mask = data, mask
        self.shape, self.chunks = data.shape, data.chunks

    def __getitem__(self, window: Window) -> NDArray[Any]:
        shown = ~np.ma.getmaskarray(self._data[window])
        return shown if self._mask is None else shown * host_weights(self._mask[window])


class _OnDisk(_Lazy):
    def _mapped(self, filling: _Filling) -> Any:
        return _FilledArray(self._data, self._mask, filling)

    def map_blocks(self, function: Callable[..., Result], with_data: bool) -> list[Result]:
        arrays = [self._mask, self._data][: 1 + with_data]
        parts = stored_blocks(arrays[-1])
        return [function(window, *(array[window] for array in arrays)) for window in parts]


def _fill_chunk(data: Any, mask: Any, filling: Any, block_info: Any = None) -> Tensor:
    if 0 in data.shape:
        return np.empty(data.shape, filling.model.context.dtype)
    return filling(data, mask, tuple(slice(*span) for span in block_info[0]["array-location"]))


def _chunked_like(data: Any, mask: Any) -> Any:
    """`mask` as a Dask array with the chunks of `data`."""
    import dask.array

    if isinstance(mask, dask.array.Array):
        return mask.rechunk(data.chunks)
    if backend.is_tensor(mask):
        return dask.array.from_array(backend.to_host(mask), data.chunks)
    # Not every file reader may be called from several threads.
    stored = dask.array.from_array(mask, data.chunks, lock=True, meta=np.ndarray)
    return dask.array.ma.filled(stored, 0)


class _OnDask(_Lazy):
    def __init__(self, data: Any, mask: Any, source: Source) -> None:
        super().__init__(data, _chunked_like(data, mask), source)

    def map_blocks(self, function: Callable[..., Result], with_data: bool) -> list[Result]:
        import dask

        from .dask_array import delayed_chunks

        tasks = [
            dask.delayed(function)(tuple(slice(*span) for span in bounds), *chunks)
            for bounds, *chunks in delayed_chunks(*[self._mask, self._data][: 1 + with_data])
        ]
        return list(dask.compute(*tasks))

    def _mapped(self, filling: _Filling) -> Any:
        import dask

        meta = np.empty((0,) * len(self.shape), self.context.dtype)
        shared = dask.delayed(filling, traverse=False)
        return self._data.map_blocks(_fill_chunk, self._mask, shared, meta=meta, dtype=meta.dtype)


def _is_masked_dask(tensor: Any) -> bool:
    is_dask = is_instance(tensor, "dask.array", "Array")
    return is_dask and isinstance(tensor._meta, np.ma.MaskedArray)


def has_masked_chunks(tensor: Any) -> bool:
    """Whether `tensor` is read in masked blocks, which may or may not hide anything."""
    return _is_masked_dask(tensor) or is_marked(tensor) or isinstance(tensor, HiddenGaps)


def has_hidden_cells(tensor: Any) -> bool:
    """Whether `tensor` hides something. On Dask or in a file, that takes a pass."""
    if _is_masked_dask(tensor):
        return bool(import_module("dask.array").ma.getmaskarray(tensor).any().compute())
    if has_masked_chunks(tensor):
        hiding = as_array(tensor)
        return any(np.ma.is_masked(hiding[window]) for window in stored_blocks(hiding))
    return isinstance(tensor, np.ma.MaskedArray) and bool(np.ma.is_masked(tensor))


def as_masked(tensor: Any, mask: Any) -> MaskedData:
    """Check a tensor and its mask. Cells that a masked array hides are missing too."""
    tensor, mask = as_array(tensor), matched_mask(mask, tensor)
    if mask is not None:
        mask = broadcast_mask(mask, tensor)
        # A sparse mask comes here only if it lists the gaps, and the tensor is dense anyway.
        mask = mask.todense() if is_sparse(mask) else mask
    is_dask = is_instance(tensor, "dask.array", "Array")
    if isinstance(tensor, HiddenGaps):
        mask = _ShownCells(tensor, mask)
    elif has_masked_chunks(tensor) or has_hidden_cells(tensor):
        masked: Any = import_module("dask.array").ma if is_dask else np.ma
        shown, tensor = ~masked.getmaskarray(tensor), masked.getdata(tensor)
        if mask is not None:
            mask = _chunked_like(tensor, mask) if is_dask else backend.to_host(loaded(mask))
        mask = shown if mask is None else shown * mask
    source = as_source(tensor)
    safe = in_safe_precision(tensor, source)
    if isinstance(safe, DenseSource):
        data: MaskedData = _InMemory(mask, safe)
    else:
        data = (_OnDask if is_dask else _OnDisk)(tensor, mask, safe)
    data.dtype = source.context.dtype
    return data


def broadcast_mask(mask: Any, tensor: Any) -> Any:
    """`mask`, checked and at the shape of `tensor`, without a copy of that size."""
    mask = check_mask(mask, tuple(tensor.shape))
    if tuple(mask.shape) == tuple(tensor.shape):
        return mask
    if is_instance(mask, "sparse", "SparseArray"):
        return mask.asformat("coo").broadcast_to(tuple(tensor.shape))
    mask = backend.to_host(loaded(mask))
    mask = mask.reshape((1,) * (len(tensor.shape) - mask.ndim) + mask.shape)
    if not is_instance(tensor, "dask.array", "Array"):
        return np.broadcast_to(mask, tensor.shape)
    import dask.array

    chunks = [sizes if n > 1 else 1 for sizes, n in zip(tensor.chunks, mask.shape, strict=True)]
    return dask.array.broadcast_to(dask.array.from_array(mask, chunks), tensor.shape, tensor.chunks)


def check_mask(mask: Any, shape: tuple[int, ...]) -> Any:
    """`mask` as an array that suits a tensor of this shape."""
    mask = as_array(mask, "mask")
    pairs = zip(reversed(mask.shape), reversed(shape), strict=False)
    if len(mask.shape) > len(shape) or any(size not in (1, full) for size, full in pairs):
        raise ValueError(
            f"mask has shape {tuple(mask.shape)}; expected the tensor's, {shape}, or one that "
            "broadcasts to it. Give it size 1 in the modes along which it is the same."
        )
    if isinstance(mask.dtype, np.dtype) and mask.dtype.kind not in "biuf":
        raise TypeError(f"mask has dtype {mask.dtype}; expected booleans. Convert it to bool.")
    if backend.is_tensor(mask) and not is_sparse(mask):
        backend.result_context(mask, "mask")
        return loaded(mask)
    return import_module("dask.array").ma.filled(mask, 0) if _is_masked_dask(mask) else mask
