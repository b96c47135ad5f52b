"""The coordinate (COO) format, taken from any of the sparse libraries."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import backend
from ..._checks import is_instance
from ...backend.cpu import kernels
from ...backend.hashing import Indices

# Up to this many nonzeros, NumPy sorts them in less time than Numba takes to load.
_FEW = 1 << 12
# No array as long as a mode is allocated if the mode has this many indices per nonzero.
_LONG = 16


def is_sparse(value: Any) -> bool:
    """Whether `value` is a sparse array of ``sparse``, SciPy or PyTorch."""
    if is_instance(value, "torch", "Tensor"):
        return bool(value.layout != sys.modules["torch"].strided)
    kinds = ("sparse", "SparseArray"), ("scipy.sparse", "sparray"), ("scipy.sparse", "spmatrix")
    return any(is_instance(value, *kind) for kind in kinds)


def starts_of_runs(columns: Sequence[Indices], count: int) -> Indices:
    """0, the positions at which any of `columns` changes its value, and `count`."""
    changes = np.zeros(count + 1, bool)
    changes[[0, -1]] = True
    for column in columns:
        changes[1:-1] |= column[1:] != column[:-1]
    return np.flatnonzero(changes)


@dataclass(frozen=True, eq=False)
class CooTensor:
    """Coordinates within `shape`, and their values. Duplicates add."""

    shape: tuple[int, ...]
    coords: Indices  # (order, count)
    values: NDArray[Any]

    @classmethod
    def of(cls, tensor: Any, dtype: np.dtype[Any]) -> "CooTensor":
        """A sparse array in COO format, checked, and copied only if its types require it."""
        if (fill := getattr(tensor, "fill_value", 0)) != 0:
            raise ValueError(
                f"The sparse tensor has fill value {fill}; expected 0, since only the stored "
                "entries are read. Pass tensor.todense(), or build it with fill_value=0."
            )
        return cls.stored(tensor, dtype)

    @classmethod
    def stored(cls, tensor: Any, dtype: np.dtype[Any]) -> "CooTensor":
        """The stored entries of a sparse array in COO format, whatever its fill value."""
        if is_instance(tensor, "torch", "Tensor"):
            coords, values = _from_torch(tensor)
        else:
            listed = tensor.asformat("coo")
            coords, values = listed.coords, listed.data
        shape = tuple(map(int, tensor.shape))
        coords = np.asarray(coords, np.int64).reshape(len(shape), -1)
        # The kernels trust these indices, and not every library checks them.
        for mode, size in enumerate(shape):
            if coords.size and int(coords[mode].view(np.uint64).max()) >= size:
                raise ValueError(
                    f"The sparse tensor has an index outside 0 to {size - 1} in mode {mode}. "
                    "Check how it was built."
                )
        return cls(shape, coords, np.asarray(values, dtype))

    def sorted_by(self, modes: Sequence[int]) -> "CooTensor":
        """Sorted stably by these modes, of which the first is the most significant."""
        coords, values = self.coords, self.values
        for mode in reversed(modes):
            size = self.shape[mode]
            counting_pays = len(values) > _FEW and size <= _LONG * len(values)
            if counting_pays and (sort := kernels.load("sparse_kernels", "sort_by", coords.dtype)):
                unsorted, coords = coords, np.empty(coords.shape, np.int64)
                order = np.empty(len(values), np.int64)
                sort(unsorted, mode, size, coords, order)
            else:
                order = np.argsort(coords[mode], kind="stable")
                coords = coords.take(order, axis=1)
            values = values.take(order)
        return CooTensor(self.shape, coords, values)

    def merged(self) -> "CooTensor":
        """In C order, and without duplicates."""
        increasing = np.zeros(max(0, len(self.values) - 1), bool)
        for column in self.coords[::-1]:
            increasing &= column[1:] >= column[:-1]
            increasing |= column[1:] > column[:-1]
        if increasing.all():
            return self
        ordered = self.sorted_by(range(len(self.shape)))
        coords, values = ordered.coords, ordered.values
        starts = starts_of_runs(list(coords), len(values))[:-1]
        if len(starts) < len(values):
            coords, values = coords.take(starts, axis=1), np.add.reduceat(values, starts)
        return CooTensor(self.shape, coords, values)

    def occupied(self, mode: int) -> Indices:
        """The indices of `mode` that have an entry, in order."""
        if self.shape[mode] > _LONG * len(self.values):
            ordered = np.sort(self.coords[mode])
            return ordered[starts_of_runs([ordered], len(ordered))[:-1]]
        present = np.zeros(self.shape[mode], bool)
        present[self.coords[mode]] = True
        return np.flatnonzero(present)

    def restricted(self, kept: dict[int, Indices]) -> "CooTensor":
        """Shrink modes to their `kept` indices, which are sorted and cover all nonzeros."""
        shape, coords = list(self.shape), self.coords.copy()
        for mode, indices in kept.items():
            if self.shape[mode] > _LONG * len(self.values):
                coords[mode] = np.searchsorted(indices, coords[mode])
            else:
                positions = np.empty(self.shape[mode], np.int64)
                positions[indices] = np.arange(len(indices))
                coords[mode] = positions[coords[mode]]
            shape[mode] = len(indices)
        return CooTensor(tuple(shape), coords, self.values)

    def to_coo(self) -> Any:
        """As a ``sparse.COO``, which cannot sort by itself beyond 2^63 entries."""
        import sparse

        coo = self.merged()
        return sparse.COO(coo.coords, coo.values, self.shape, sorted=True, has_duplicates=False)


def distinct_cells(shape: Sequence[int], coords: Indices) -> tuple[Indices, Indices]:
    """The distinct columns of `coords` in C order, and which of them each column is."""
    count = coords.shape[1]
    ordered = CooTensor(tuple(shape), coords, np.arange(count)).sorted_by(range(len(shape)))
    starts, labels = starts_of_runs(list(ordered.coords), count), np.empty(count, np.int64)
    labels[ordered.values] = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    return ordered.coords.take(starts[:-1], axis=1), labels


def _from_torch(tensor: Any) -> tuple[NDArray[Any], NDArray[Any]]:
    tensor = tensor.detach()
    tensor = tensor if tensor.is_sparse else tensor.to_sparse_coo()
    # The underscored accessors are the only ones that take an uncoalesced tensor.
    coords, values = (
        backend.of(tensor).to_host(part) for part in (tensor._indices(), tensor._values())
    )
    if values.ndim > 1:  # A hybrid tensor stores a dense block per index.
        entry, *inner = np.nonzero(values)
        coords, values = np.vstack([coords[:, entry], *inner]), values[(entry, *inner)]
    return coords, values
