"""An open compressed file: its checked header, and its tiles, which are decoded on demand."""

import io
import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..._checks import check_fits
from ...backend.cpu.false_alarms import without_false_alarms
from ...backend.cpu.threads import run_side_by_side
from ...sources.requests import Window
from ..archive import damaged
from ..handle import Handle, Origin
from ..limits import check_declared
from . import container
from .arrays import Array
from .indexing import rows_of
from .quantised import MOST_ENTRIES, QuantisedTucker
from .tile import Sections, Tile, cross, tile_counts, tile_windows

_DTYPES = {np.dtype(code).name for code in "?bBhHiIqQefd"}
# The shared model's section comes first, and then so many for each tile. The last holds its gaps.
_PER_TILE = len(Sections._fields)
# Decoded tiles are kept up to so many entries: 537 MB if no core is smaller than its tile.
_KEPT_ENTRIES = 1 << 26
# A smaller file is read at once and closed, so that even Windows lets it be replaced.
_SMALL_FILE = 1 << 24


def _opened(path: Path) -> BinaryIO:
    return io.BytesIO(path.read_bytes()) if path.stat().st_size < _SMALL_FILE else path.open("rb")


@contextmanager
def refusing(path: Path) -> Iterator[None]:
    """Blame the file for what goes wrong in decoding it."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (KeyError, IndexError, TypeError, ValueError, OverflowError, RecursionError) as error:
        raise damaged(path, f"{type(error).__name__}: {error}") from error


def _whole_numbers(values: Any) -> tuple[int, ...]:
    if not all(type(value) is int and value >= 0 for value in values):
        raise ValueError("a size is no whole number")
    return tuple(values)


def _sections(handle: Handle, offsets: Sequence[int]) -> Any:
    with handle.opened() as file:
        file.seek(offsets[0])
        return tuple(file.read(stop - start) for start, stop in itertools.pairwise(offsets))


def _decoded(
    path: Path,
    handle: Handle,
    offsets: Sequence[int],
    windows: Sequence[Window],
    shared: QuantisedTucker | None,
    number: int,
) -> Tile:
    first = 1 + _PER_TILE * number
    sections = Sections(*_sections(handle, offsets[first : first + _PER_TILE + 1]))
    with refusing(path):
        return Tile.from_sections(sections, windows[number], shared)


class CompressedFile:
    """Nothing is allocated on the header's word that the file's own length does not bound."""

    def __init__(self, origin: Origin, verify: bool) -> None:
        path, handle = origin.path, Handle(origin, _opened)
        with handle.opened() as file:
            header, end = container.read_header(file, path, verify)
        with refusing(path):
            self.shape, self.tile_shape = map(_whole_numbers, (header["shape"], header["tile"]))
            lengths = _whole_numbers(header["lengths"])
            offsets = list(itertools.accumulate(lengths, initial=container.START))
            self._check_layout(len(lengths), offsets[-1], end)
            if header["dtype"] not in _DTYPES:
                raise ValueError(f"its dtype is {header['dtype']!r}")
            self.cell_dtype, self.has_gaps = (
                np.dtype(header["dtype"]),
                any(lengths[_PER_TILE::_PER_TILE]),
            )
            self.saturates = bool(header.get("saturates"))
            names = "max_error", "rmse", "atol"
            self.errors = dict(zip(names, map(float, header["errors"]), strict=True))
            self.labels, (model,) = header.get("labels"), _sections(handle, offsets[:2])
            shared = QuantisedTucker.from_bytes(model, self.shape) if model else None
        self.windows = tile_windows(self.shape, self.tile_shape)
        self.dtype = self.cell_dtype
        if self.has_gaps and self.dtype.kind != "f":  # Integers have no NaN.
            self.dtype = np.promote_types(self.dtype, np.float32)
        self._n_kept = n_kept = _KEPT_ENTRIES // math.prod(self.tile_shape)
        # Not a method, whose cache would keep this object, and so its file, alive.
        self.tile = lru_cache(n_kept)(
            partial(_decoded, path, handle, offsets, self.windows, shared)
        )

    def _check_layout(self, n_sections: int, promised_end: int, end: int) -> None:
        check_declared(self.shape)
        if not 0 < math.prod(self.tile_shape) <= MOST_ENTRIES:
            raise ValueError(f"it promises tiles of shape {self.tile_shape}")
        if n_sections != 1 + _PER_TILE * math.prod(tile_counts(self.shape, self.tile_shape)):
            raise ValueError(f"it promises the shape {self.shape}, which its tiles do not fill")
        if promised_end != end:
            raise ValueError(f"its sections end at byte {end}, and not at {promised_end}")

    def decode_ahead(self) -> None:
        """Decode all tiles now, if they can all be kept."""
        if len(self.windows) <= self._n_kept:
            run_side_by_side(self.tile, range(len(self.windows)))

    @without_false_alarms
    def select(self, selection: Any) -> Any:
        """The cells at a NumPy index."""
        rows, within = rows_of(selection, self.shape)
        shape, counts = list(map(len, rows)), tile_counts(self.shape, self.tile_shape)
        check_fits(shape, self.dtype.itemsize, "The block", "Read a smaller part of the array.")
        block = np.empty(shape, self.dtype)

        def fill(runs: Sequence[tuple[int, slice, Array]]) -> None:
            place, window, local = zip(*runs, strict=True)
            tile = self.tile(int(np.ravel_multi_index(place, counts)))
            block[window] = tile.values(local, self.cell_dtype)
            if tile.gaps is not None:
                np.copyto(block[window], np.nan, where=tile.gaps[cross(local)])

        run_side_by_side(fill, list(itertools.product(*map(_runs, rows, self.tile_shape))))
        return block[within]


def _runs(indices: Array, side: int) -> list[tuple[int, slice, Array]]:
    """For each tile along a mode: its place, its part of `indices`, and those within it."""
    places, starts = np.unique(indices // side, return_index=True)
    spans = itertools.starmap(slice, itertools.pairwise([*starts, len(indices)]))
    return [(k, span, indices[span] - k * side) for k, span in zip(places, spans, strict=True)]
