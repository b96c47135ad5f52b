"""How the gaps of a tensor lie: how many there are, and whether they are whole fibres or slices."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import warn
from ..backend.hashing import Indices
from .requests import Window


@dataclass(frozen=True)
class Survey:
    """What a mask shows. The surveys of its blocks add up to that of the whole."""

    n_cells: int
    #: The sum of the mask, which is below `n_cells` if it holds fractions.
    weight: float
    #: For each mode, whether each of its slices has an observed cell.
    is_seen: Sequence[NDArray[np.bool_]]
    #: For each mode, the cells in all fibres along it that have an observed one; and how many
    #: that would be if the cells were missing at random.
    covered: NDArray[np.float64]
    covered_by_chance: NDArray[np.float64]
    largest_weight: float = 1.0

    def __add__(self, other: "Survey") -> "Survey":
        return Survey(
            self.n_cells + other.n_cells,
            self.weight + other.weight,
            [first | second for first, second in zip(self.is_seen, other.is_seen, strict=True)],
            self.covered + other.covered,
            self.covered_by_chance + other.covered_by_chance,
            max(self.largest_weight, other.largest_weight),
        )

    @property
    def size(self) -> int:
        """The number of all cells."""
        return math.prod(map(len, self.is_seen))

    def fibre_modes(self) -> list[int]:
        """The modes along which the gaps are nearer to whole fibres than to single cells.

        Two modes are always left, since nothing can be said of a missing slice.
        """
        room = self.covered_by_chance - self.n_cells
        wholeness = (self.covered_by_chance - self.covered) / np.where(room > 1, room, np.inf)
        ranked = np.argsort(-wholeness, kind="stable")[:-2]
        return [int(mode) for mode in ranked if wholeness[mode] > 0.5]

    def check(self) -> None:
        """Refuse a tensor without any observed cell, and warn of slices without one."""
        if not self.n_cells:
            raise ValueError(
                "Every cell is masked; expected some observed ones. "
                "Pass a mask that is 1 where the tensor is observed."
            )
        empty = {mode: np.flatnonzero(~seen) for mode, seen in enumerate(self.is_seen)}
        if found := [
            f"{len(indices)} of mode {mode} (the first at index {indices[0]})"
            for mode, indices in empty.items()
            if len(indices)
        ]:
            warn(
                f"Some slices have no observed cell: {', and '.join(found)}. The model can only "
                "guess at them. Drop them, or ignore their rows of the factors."
            )


def _survey(
    n_cells: int, weight: float, is_seen: Sequence[NDArray[np.bool_]], n_fibres: Sequence[int]
) -> Survey:
    """`n_fibres` counts those with an observed cell. Empty slices are left out of the account."""
    sizes = np.array([max(1, seen.sum()) for seen in is_seen], float)
    with np.errstate(divide="ignore"):  # All may be observed.
        chance = -np.expm1(sizes * np.log1p(-n_cells / sizes.prod()))
    return Survey(n_cells, weight, is_seen, sizes * n_fibres, sizes.prod() * chance)


def survey_block(shape: Sequence[int], window: Window, mask: NDArray[Any]) -> Survey:
    """The survey of the block at `window` of a mask of this `shape`."""
    is_observed = mask if mask.dtype == bool else mask != 0
    modes, n_cells = range(mask.ndim), int(np.count_nonzero(is_observed))
    fibres: list[Any] = [is_observed.any(mode, keepdims=True) for mode in modes]
    is_seen = [np.zeros(size, bool) for size in shape]
    for mode in modes:
        is_seen[mode][window[mode]] = fibres[mode - 1].any(tuple(set(modes) - {mode}))
    weight = n_cells if mask.dtype == bool else float(mask.sum(dtype=float))
    survey = _survey(n_cells, weight, is_seen, list(map(np.count_nonzero, fibres)))
    return replace(survey, largest_weight=float(mask.max()))


def fibre_keys(sizes: Sequence[int], coords: Indices) -> NDArray[np.uint64]:
    """The flat index of each cell. Beyond 2^64 it wraps around, and then is seldom shared."""
    keys = np.zeros(coords.shape[1], np.uint64)
    for size, indices in zip(sizes, coords, strict=True):
        keys = keys * np.uint64(size | 1) + indices.astype(np.uint64)
    return keys


def survey_cells(shape: Sequence[int], coords: Indices) -> Survey:
    """The survey of a list of distinct cells."""
    is_seen, n_fibres = [np.zeros(size, bool) for size in shape], []
    for mode, indices in enumerate(coords):
        is_seen[mode][indices] = True
        keys = np.sort(fibre_keys([*shape[:mode], *shape[mode + 1 :]], np.delete(coords, mode, 0)))
        n_fibres.append(1 + int(np.count_nonzero(keys[1:] != keys[:-1])))
    return _survey(coords.shape[1], coords.shape[1], is_seen, n_fibres)
