"""Arrays in files that mark their own missing cells, as those of NetCDF do."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .requests import Window

GapFinder = Callable[[NDArray[Any]], NDArray[np.bool_]]

_FINDER = "_hcs_find_gaps"


def mark_gaps(array: Any, find_gaps: GapFinder) -> None:
    """Record how to tell the gaps in a block of `array`, whose class and slices stay the same."""
    vars(array)[_FINDER] = find_gaps


def is_marked(array: Any) -> bool:
    """Whether `mark_gaps` was called on `array`. It may still have none."""
    return _FINDER in getattr(array, "__dict__", ())


def marks_of(array: Any) -> dict[str, GapFinder]:
    """What `mark_gaps` recorded, as the state of a pickle."""
    return {_FINDER: vars(array)[_FINDER]} if is_marked(array) else {}


class HiddenGaps:
    """A marked array, read in blocks that are masked at its gaps."""

    def __init__(self, array: Any) -> None:
        self._array, self._find_gaps = array, vars(array)[_FINDER]
        self.shape, self.ndim, self.dtype = array.shape, array.ndim, array.dtype
        self.chunks, self.storage_order = array.chunks, getattr(array, "storage_order", None)
        self._last: tuple[Window, Any] | None = None

    def __getitem__(self, window: Window) -> Any:
        # A pass asks for each block twice in a row: for its values, and for its mask.
        last = self._last
        if last is None or last[0] != window:
            block = np.asarray(self._array[window])
            self._last = last = window, np.ma.array(block, mask=self._find_gaps(block))
        return last[1]


def check_no_gaps(block: Any) -> None:
    """Refuse a block of `HiddenGaps` where complete data is needed."""
    if np.ma.is_masked(block):
        raise ValueError(
            "The file marks some cells of the tensor as missing; expected complete data. Use "
            "a function that takes missing cells, such as tucker, parafac, rank_sweep or "
            "transform, or load the values with tensor[...] and replace their NaN or markers."
        )
