"""Data with missing cells, which a solver sees filled in by a model."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

import numpy as np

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
from .chunked import chunk_shape, stored_blocks
from .dense import DenseSource
from .labelled import matched_mask
from .requests import SquaredNorm, Window, whole
from .sparse.coo import is_sparse

# On the CPU a block of the model stays in the cache. A device wants few, large steps.
_CACHED_BLOCK, _LARGE_BLOCK = 1 << 17, 1 << 24


class MaskedData(ABC):
    """A tensor, and a mask of its shape that is true where a cell is observed."""

    def __init__(self, data: Any, mask: Any, source: Source) -> None:
        """`source` wraps `data`. It gives the shape and the contexts, and is never scanned."""
        self._data, self._mask, self.unfilled = data, mask, source
        self.shape, self.results, self.context = source.shape, source.results, source.context
        #: The type of the user's data, which may be narrower than that of the work.
        self.dtype = source.context.dtype

    @abstractmethod
    def fill(self, model: Model, step: float = 1.0, scale: float = 1.0) -> tuple[Source, float]:
        """The model, plus `step` times its residual on the observed cells, as a source.

        Also returns the squared norm of `scale` times that residual. An earlier source is
        then no longer valid.
        """

    @abstractmethod
    def count(self) -> float:
        """The number of observed cells."""


def _advised(filled: Source) -> Source:
    filled.remedy = "They lie in cells that count as observed. Make mask 0 there too."
    return filled


def _loaded(mask: Any) -> Tensor:
    """A mask, or a block of one, as a tensor. What a masked array hides counts as missing."""
    if is_instance(mask, "dask.array", "Array"):
        mask = mask.compute()
    elif not backend.is_tensor(mask):
        mask = np.asanyarray(mask[whole(mask.shape)])
    return mask.filled(0) if isinstance(mask, np.ma.MaskedArray) else mask


def _as_booleans(mask: Tensor) -> Tensor:
    if str(mask.dtype).endswith("bool"):
        return mask
    observed = mask != 0
    if bool((observed * (mask != 1)).sum()):
        raise ValueError(
            "mask holds values other than 0 and 1; expected 1 for an observed cell and 0 for a "
            "missing one. Pass booleans: weights and NaN are not supported."
        )
    return observed


class _InMemory(MaskedData):
    """Keeps one filled copy, in the data's own storage order.

    `Backend.blend` writes to views of it. A library without views works via the host.
    """

    def __init__(self, mask: Any, source: DenseSource) -> None:
        context, owner = source.context, backend.of(source.data)
        self._order = owner.storage_order(source.data)
        mask = _as_booleans(_loaded(mask))
        flags = context.with_dtype(bool)
        mask = context.backend.tl.transpose(backend.move(mask, flags), self._order)
        data = owner.tl.transpose(source.data, self._order)
        super().__init__(data, context.backend.pack(mask, flags.dtype), source)
        self._filled = context.zeros(self._data.shape)

    def count(self) -> float:
        return float(np.count_nonzero(self._mask) if self._on_cpu else self._mask.sum())

    @property
    def _on_cpu(self) -> bool:
        return self.context.backend is HOST

    def fill(self, model: Model, step: float = 1.0, scale: float = 1.0) -> tuple[Source, float]:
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
        return _advised(DenseSource(filled, self.results, context)), loss


@dataclass(frozen=True)
class _Filling:
    """Fills blocks on the host, as they are read."""

    model: Model
    step: float
    is_residual: bool = False

    @without_false_alarms
    def __call__(self, data: Any, mask: Any, window: Window) -> Tensor:
        dtype, fitted = self.model.context.dtype, self.model.at(window).to_tensor()
        observed = _as_booleans(np.ascontiguousarray(backend.to_host(_loaded(mask))))
        # Some file readers give masked arrays, whose hidden cells must not count as observed.
        if np.ma.is_masked(data):
            check_unmasked(data[observed])
        data, out = HOST.pack(np.asarray(data), dtype), np.empty(fitted.shape, dtype)
        HOST.blend(data, observed, fitted, self.step, 1.0, out)
        return out - fitted if self.is_residual else out


class _Lazy(MaskedData):
    """Fills each block anew in every pass, and so holds nothing."""

    @abstractmethod
    def _mapped(self, filling: _Filling) -> Any:
        """The filled data, as something that `wrap` takes."""

    def count(self) -> float:
        parts = stored_blocks(self._mask)
        return sum(float(_as_booleans(_loaded(self._mask[window])).sum()) for window in parts)

    def fill(self, model: Model, step: float = 1.0, scale: float = 1.0) -> tuple[Source, float]:
        filling = _Filling(model.moved(self.context.on_host()), step)
        residual = wrap(self._mapped(replace(filling, step=1.0, is_residual=True)), self.results)
        loss = residual.scaled(scale).scan([SquaredNorm()])[0]
        return _advised(wrap(self._mapped(filling), self.results)), loss


class _FilledArray:
    def __init__(self, data: Any, mask: Any, filling: _Filling) -> None:
        self._data, self._mask, self._filling = data, mask, filling
        self.shape, self.dtype = data.shape, filling.model.context.dtype
        self.chunks = chunk_shape(data)

    def __getitem__(self, window: Window) -> Tensor:
        return self._filling(self._data[window], self._mask[window], window)


class _OnDisk(_Lazy):
    def _mapped(self, filling: _Filling) -> Any:
        return _FilledArray(self._data, self._mask, filling)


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

    def count(self) -> float:
        return float((self._mask != 0).sum().compute())

    def _mapped(self, filling: _Filling) -> Any:
        import dask

        meta = np.empty((0,) * len(self.shape), self.context.dtype)
        shared = dask.delayed(filling, traverse=False)
        return self._data.map_blocks(_fill_chunk, self._mask, shared, meta=meta, dtype=meta.dtype)


def has_masked_chunks(tensor: Any) -> bool:
    """Whether `tensor` is a Dask array of masked arrays, which may or may not hide anything."""
    is_dask = is_instance(tensor, "dask.array", "Array")
    return is_dask and isinstance(tensor._meta, np.ma.MaskedArray)


def has_hidden_cells(tensor: Any) -> bool:
    """Whether `tensor` is a masked array that hides something. On Dask, that takes a pass."""
    if has_masked_chunks(tensor):
        return bool(import_module("dask.array").ma.getmaskarray(tensor).any().compute())
    return isinstance(tensor, np.ma.MaskedArray) and bool(np.ma.is_masked(tensor))


def as_masked(tensor: Any, mask: Any) -> MaskedData:
    """Check a tensor and its mask. Cells that a masked array hides are missing too."""
    tensor, mask = as_array(tensor), matched_mask(mask, tensor)
    if is_sparse(tensor) or is_sparse(getattr(tensor, "_meta", None)):
        raise ValueError(
            "mask is not supported for a sparse tensor, whose unstored cells count as zeros. "
            "Drop it, or make the tensor dense."
        )
    if mask is not None:
        mask = _broadcast(_check_mask(mask, tuple(tensor.shape)), tensor)
    is_dask = is_instance(tensor, "dask.array", "Array")
    if has_masked_chunks(tensor) or has_hidden_cells(tensor):
        masked: Any = import_module("dask.array").ma if is_dask else np.ma
        shown, tensor = ~masked.getmaskarray(tensor), masked.getdata(tensor)
        if mask is not None:
            mask = _chunked_like(tensor, mask) if is_dask else backend.to_host(_loaded(mask))
        mask = shown if mask is None else shown * mask
    source = as_source(tensor)
    safe = in_safe_precision(tensor, source)
    if isinstance(safe, DenseSource):
        data: MaskedData = _InMemory(mask, safe)
    else:
        data = (_OnDask if is_dask else _OnDisk)(tensor, mask, safe)
    data.dtype = source.context.dtype
    return data


def _broadcast(mask: Any, tensor: Any) -> Any:
    """`mask` at the shape of `tensor`, without a copy of that size."""
    if tuple(mask.shape) == tuple(tensor.shape):
        return mask
    mask = backend.to_host(_loaded(mask))
    mask = mask.reshape((1,) * (len(tensor.shape) - mask.ndim) + mask.shape)
    if not is_instance(tensor, "dask.array", "Array"):
        return np.broadcast_to(mask, tensor.shape)
    import dask.array

    chunks = [sizes if n > 1 else 1 for sizes, n in zip(tensor.chunks, mask.shape, strict=True)]
    return dask.array.broadcast_to(dask.array.from_array(mask, chunks), tensor.shape, tensor.chunks)


def _check_mask(mask: Any, shape: tuple[int, ...]) -> Any:
    mask = as_array(mask, "mask")
    if is_sparse(mask):
        raise TypeError("mask is sparse; expected a dense array. Make it dense.")
    pairs = zip(reversed(mask.shape), reversed(shape), strict=False)
    if len(mask.shape) > len(shape) or any(size not in (1, full) for size, full in pairs):
        raise ValueError(
            f"mask has shape {tuple(mask.shape)}; expected the tensor's, {shape}, or one that "
            "broadcasts to it. Give it size 1 in the modes along which it is the same."
        )
    if isinstance(mask.dtype, np.dtype) and mask.dtype.kind not in "biuf":
        raise TypeError(f"mask has dtype {mask.dtype}; expected booleans. Convert it to bool.")
    if backend.is_tensor(mask):
        backend.result_context(mask, "mask")
        return _loaded(mask)
    return import_module("dask.array").ma.filled(mask, 0) if has_masked_chunks(mask) else mask
