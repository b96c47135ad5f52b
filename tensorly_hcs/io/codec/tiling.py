"""The input of ``compress``, read tile by tile wherever it is."""

import math
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ... import backend
from ..._checks import is_instance
from ...backend.cpu.threads import run_side_by_side, single_threaded
from ...sources import as_array
from ...sources.chunked import chunk_shape
from ...sources.gradients import warn_of_cut_gradients
from ...sources.labelled import matched_mask
from ...sources.masked import broadcast_mask, host_weights
from ...sources.requests import whole
from ...sources.sparse.coo import is_sparse
from ..limits import MAX_ORDER
from .arrays import Array
from .bases import LONGEST, Kind
from .tile import tile_counts, tile_windows

Result = TypeVar("Result")
#: Takes a tile's values, and its gaps or None.
Job = Callable[[Array, Array | None], Result]

# A thread holds about eight arrays of a tile's size. Smaller tiles would repeat more factors.
_TILE_ENTRIES = 6_000_000
# A cut through stored chunks has them read again, so such a mode counts as this much shorter.
_CHUNK_CUT = 8
# A file with no more bytes is read once, and kept for the further passes.
_LOADED_BYTES = 1 << 27
# The tiles whose results are awaited together.
_BATCH = 32


def _tile_shape(shape: tuple[int, ...], chunks: Any) -> list[int]:
    """Nearly equal tiles, from cuts through the longest side."""
    counts = tile_counts(shape, [int(LONGEST[Kind.WAVELETS])] * len(shape))
    while math.prod(sides := tile_counts(shape, counts)) > _TILE_ENTRIES:
        pairs = zip(sides, chunks or [1] * len(shape), strict=True)
        lengths = [(side - 1) / (_CHUNK_CUT if side <= chunk else 1) for side, chunk in pairs]
        counts[lengths.index(max(lengths))] += 1
    return sides


def _on_host(block: Any) -> Any:
    if isinstance(block, np.ndarray) or not backend.is_tensor(block):
        return block
    return backend.to_host(backend.of(block).detach(block))


class _Cells(NamedTuple):
    """What is known of the blocks before they are read."""

    dtype: np.dtype[Any]
    #: The values that stand for a gap.
    markers: list[Any]


def _run(job: Job[Result], cells: _Cells, block: Any, mask: Any) -> Result:
    if block.dtype.newbyteorder("=") != cells.dtype:
        raise TypeError(
            f"A part of the tensor has dtype {block.dtype}; expected {cells.dtype}, as its first "
            "cell has. Convert it with astype."
        )
    values = np.ascontiguousarray(np.ma.getdata(block), cells.dtype)
    gaps = np.ma.getmask(block) | (np.isnan(values) if values.dtype.kind == "f" else False)
    for marker in cells.markers:
        gaps = gaps | (values == marker)
    if mask is not None:
        if (observed := host_weights(mask)).dtype != bool:
            raise ValueError(
                "mask holds fractions; expected 1 for an observed cell and 0 for a missing one, "
                "since a file keeps no weights. Pass mask > 0."
            )
        gaps = gaps | ~observed
    with np.errstate(under="ignore"):
        return job(values, gaps if gaps.any() else None)


def _run_on_dask(job: Job[Result], cells: _Cells, block: Any, mask: Any) -> Result:
    with single_threaded():
        return _run(job, cells, block, mask)


class Tiling:
    """A checked tensor and its mask."""

    def __init__(self, tensor: Any, mask: Any, verbose: bool) -> None:
        warn_of_cut_gradients(tensor=tensor)
        self.data, self.verbose = as_array(tensor), verbose
        self.shape = _checked_shape(self.data)
        mask = None if mask is None else broadcast_mask(matched_mask(mask, tensor), self.data)
        self._mask = mask.todense() if is_sparse(mask) else mask
        self._is_dask = is_instance(self.data, "dask.array", "Array")
        is_tensor, self._reading = backend.is_tensor(self.data), threading.Lock()
        self.dtype = _checked_dtype(self.data)
        self._cells = _Cells(self.dtype, _markers(tensor))
        self.n_bytes = math.prod(self.shape) * self.dtype.itemsize
        if self.n_bytes <= _LOADED_BYTES and not (is_tensor or self._is_dask):
            self.data = np.asanyarray(self.data[whole(self.shape)])
        self.tile_shape = _tile_shape(self.shape, chunk_shape(self.data))
        self.windows = tile_windows(self.shape, self.tile_shape)

    def map(self, name: str, jobs: Mapping[int, Job[Result]]) -> Iterator[Result]:
        """Run each job on the tile of its number, and yield the results in order."""
        from tqdm.auto import tqdm

        numbers = list(jobs)
        with tqdm(desc=name, total=len(jobs), unit="tile", disable=not self.verbose) as bar:

            def run(number: int) -> Result:
                with self._reading:  # Not every file reader may be called from several threads.
                    block, mask = self._parts(number)
                result = _run(jobs[number], self._cells, _on_host(block), mask)
                bar.update()
                return result

            for start in range(0, len(numbers), _BATCH):
                batch = numbers[start : start + _BATCH]
                if self._is_dask:
                    import dask

                    task = dask.delayed(_run_on_dask)
                    results = dask.compute(
                        *(task(jobs[k], self._cells, *self._parts(k)) for k in batch)
                    )
                    bar.update(len(batch))
                else:
                    results = run_side_by_side(run, batch)
                yield from results

    def _parts(self, number: int) -> tuple[Any, Any]:
        window = self.windows[number]
        return self.data[window], None if self._mask is None else self._mask[window]


def _checked_shape(data: Any) -> tuple[int, ...]:
    if is_sparse(data) or is_sparse(getattr(data, "_meta", None)):
        raise TypeError(
            "The tensor is sparse; expected a dense one, since every cell is coded. Pass "
            "tensor.todense(), or decompose it with tucker and save the model."
        )
    if not (1 <= len(data.shape) <= MAX_ORDER and all(size > 0 for size in data.shape)):
        raise ValueError(
            f"The tensor has shape {tuple(data.shape)}; expected 1 to {MAX_ORDER} modes of known "
            "sizes above 0. Check how it was sliced, or on Dask call compute_chunk_sizes()."
        )
    return tuple(map(int, data.shape))


def _checked_dtype(data: Any) -> np.dtype[Any]:
    """The type of the cells as they are read. A packed NetCDF variable declares another."""
    first = data[whole([1] * len(data.shape))]
    first = first.compute() if is_instance(first, "dask.array", "Array") else _on_host(first)
    dtype: np.dtype[Any] = np.asarray(first).dtype
    if dtype.kind not in "biuf" or dtype.itemsize > 8:
        remedy = "Compress .real and .imag apart" if dtype.kind == "c" else "Convert it"
        raise TypeError(
            f"The tensor has dtype {dtype}; expected real numbers of up to 64 bits. {remedy}."
        )
    return dtype.newbyteorder("=")


def _markers(tensor: Any) -> list[Any]:
    """The values by which an array that was not decoded marks its gaps, as NetCDF does."""
    attrs = getattr(tensor, "attrs", {})
    declared = (np.ravel(attrs.get(name, ())) for name in ("_FillValue", "missing_value"))
    return [value for values in declared if values.dtype.kind in "iuf" for value in values]
