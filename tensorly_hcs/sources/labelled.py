"""xarray's arrays: matched to one another by name, and left in their file if they have one."""

import multiprocessing
import os
import sys
import threading
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import is_instance, warn
from .requests import Window

# A fork waits for a read to end. Otherwise xarray's own locks would stay held in the child.
_READING = threading.RLock()
# A parent's files are never closed in a child: another thread may have left one in mid-read.
_INHERITED: list[Any] = []


def _forget_inherited_files() -> None:
    """Have xarray reopen the files that it reads. A child shares their position with its parent."""
    # xarray has no public way to do this.
    with suppress(KeyError, AttributeError, TypeError, ValueError):
        files = sys.modules["xarray.backends.file_manager"].FILE_CACHE._cache
        for key in list(files):
            _, arguments, mode, *_ = key
            if mode == "r" and any(isinstance(a, str) and os.path.isfile(a) for a in arguments):
                _INHERITED.append(files.pop(key))


def _after_fork_in_child() -> None:
    _READING.release()
    _forget_inherited_files()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_READING.acquire,
        after_in_parent=_READING.release,
        after_in_child=_after_fork_in_child,
    )
    if multiprocessing.parent_process():  # The fork may have come before this import.
        _forget_inherited_files()


def is_labelled(value: Any) -> bool:
    """Whether `value` is an array with named dimensions."""
    return is_instance(value, "xarray", "DataArray") or is_instance(value, "xarray", "Variable")


@dataclass(frozen=True, eq=False)
class Labels:
    """The names of a tensor's modes, and the pandas index of each mode that has coordinates."""

    dims: tuple[Hashable, ...]
    indexes: Mapping[Hashable, Any] = field(default_factory=dict)


def labels_of(value: Any, *, with_coordinates: bool = True) -> Labels | None:
    """The labels of `value`, or None for an array without any."""
    if not is_labelled(value):
        return None
    # Coordinates that xarray computes on demand have no pandas index.
    indexes = getattr(value, "xindexes", {}) if with_coordinates else {}
    dims = [dim for dim in value.dims if hasattr(indexes.get(dim), "index")]
    return Labels(tuple(value.dims), {dim: indexes[dim].to_pandas_index() for dim in dims})


class FileArray:
    """A variable in a file, read block by block as if it had these dimensions and this shape."""

    def __init__(self, variable: Any, dims: Sequence[Hashable], shape: Sequence[int]) -> None:
        self._variable, self._dims = variable, tuple(dims)
        self.shape, self.ndim, self.dtype = tuple(shape), len(shape), variable.dtype
        stored = variable.encoding.get("preferred_chunks", {})
        self.chunks = tuple(stored.get(dim, 1) for dim in dims)

    def __getitem__(self, window: Window) -> NDArray[Any]:
        spans = dict(zip(self._dims, window, strict=True))
        shape = [len(range(size)[span]) for size, span in zip(self.shape, window, strict=True)]
        # Loaded first: a lazy transposition would build an index for every cell.
        with _READING:
            block = self._variable.isel(spans, missing_dims="ignore").compute()
        return np.asarray(block.set_dims(self._dims, shape).data)


def _is_in_file(variable: Any) -> bool:
    # xarray has no public way to ask this, and `data` would load the file to answer.
    is_wrapped = is_instance(variable._data, "xarray.core.indexing", "ExplicitlyIndexed")
    return is_wrapped and not variable._in_memory


def _laid_out(value: Any, dims: Sequence[Hashable], shape: Sequence[int]) -> Any:
    """The data of `value`, transposed and broadcast to `dims` without being read or copied."""
    variable = getattr(value, "variable", value)
    # A vector is sketched by gathering its entries, so it must be in memory.
    if len(dims) > 1 and _is_in_file(variable):
        return FileArray(variable, dims, shape)
    return variable.data if variable.dims == tuple(dims) else variable.set_dims(dims, shape).data


def unlabelled(value: Any) -> Any:
    """The data of a labelled array."""
    return _laid_out(value, value.dims, value.shape)


def _renamed(value: Any, labels: Labels, name: str) -> Any:
    """`value` with no dimension that `labels` lack. One of another name counts by its position."""
    foreign = {dim: axis for axis, dim in enumerate(value.dims) if dim not in labels.dims}
    if not foreign:
        return value
    if value.ndim != len(labels.dims) or any(
        labels.dims[axis] in value.dims for axis in foreign.values()
    ):
        raise ValueError(
            f"{name} has dimensions {value.dims}; expected those of {labels.dims}. "
            f"Rename {', '.join(map(repr, foreign))} with .rename, or pass its .data to match "
            "by position."
        )
    plain = getattr(value, "variable", value).copy(deep=False)
    plain.dims = [labels.dims[foreign[dim]] if dim in foreign else dim for dim in value.dims]
    return plain


def positions_of(own: Any, wanted: Any) -> NDArray[np.intp]:
    """Where each `wanted` coordinate lies among its `own`, or -1 if it does not lie there once."""
    if {own.dtype, wanted.dtype} == {np.dtype(np.float32), np.dtype(np.float64)}:
        # Files store one grid in either precision.
        own, wanted = own.astype(np.float32), wanted.astype(np.float32)
    if own.equals(wanted):
        return np.arange(len(own))
    return np.asarray(own.get_indexer(wanted) if own.is_unique else np.full(len(wanted), -1))


def _in_order_of(value: Any, labels: Labels) -> tuple[Any, list[Hashable]]:
    """`value` at the coordinates of `labels`, and the dimensions in which it lacks some."""
    own = labels_of(value)
    assert own is not None
    found = {
        dim: positions_of(index, labels.indexes[dim])
        for dim, index in own.indexes.items()
        if dim in labels.indexes
    }
    for dim, positions in found.items():
        # One at a time, since sparse arrays take no more.
        is_in_order = np.array_equal(positions, np.arange(value.sizes[dim]))
        if positions.min(initial=0) >= 0 and not is_in_order:
            value = value.isel({dim: positions})
    return value, [dim for dim, positions in found.items() if positions.min(initial=0) < 0]


def matched_mask(mask: Any, tensor: Any) -> Any:
    """`mask` cell for cell like `tensor`: by name if both are labelled, or else as it is."""
    labels = labels_of(tensor)
    if labels is None or not is_labelled(mask):
        return mask
    mask, unmatched = _in_order_of(mask, labels)
    if unmatched:
        dim = unmatched[0]
        raise ValueError(
            f"The coordinates of mask along {dim!r} do not match the tensor's; expected each of "
            f"those once. Use mask.reindex_like(tensor, fill_value=False) to count the cells that "
            f"it lacks as missing, or mask.drop_vars({dim!r}) to match by position."
        )
    mask = _renamed(mask, labels, "mask")
    for dim, size in mask.sizes.items():
        if size != tensor.sizes[dim]:
            raise ValueError(
                f"mask has length {size} along {dim!r}; expected the tensor's, "
                f"{tensor.sizes[dim]}. Pass one value per index, or a mask without that dimension."
            )
    if tensor.chunks:
        # Dask would copy a mask that is already broadcast, at the size of the tensor.
        chunks = dict(zip(labels.dims, tensor.chunks, strict=True))
        mask = getattr(mask, "variable", mask).chunk({dim: chunks[dim] for dim in mask.dims})
    return _laid_out(mask, labels.dims, tensor.shape)


def matched(tensor: Any, labels: Labels | None, free_mode: int | None = None) -> Any:
    """`tensor` with its modes, and all coordinates but those of `free_mode`, in a known order."""
    if labels is None or not is_labelled(tensor) or tensor.ndim != len(labels.dims):
        return tensor
    free = None if free_mode is None else labels.dims[free_mode]
    fixed = {dim: index for dim, index in labels.indexes.items() if dim != free}
    tensor, unmatched = _in_order_of(tensor, Labels(labels.dims, fixed))
    tensor = _renamed(tensor, labels, "The tensor")
    # New samples may well have other coordinates, such as the hours of another day.
    if unmatched:
        warn(
            f"The coordinates along {', '.join(map(repr, unmatched))} are not those that were "
            f"fitted, so they are matched by position. If that is meant, pass "
            f"tensor.drop_vars({unmatched})."
        )
    variable = getattr(tensor, "variable", tensor)
    if _is_in_file(variable):
        return FileArray(variable, labels.dims, [variable.sizes[dim] for dim in labels.dims])
    return variable.transpose(*labels.dims)
