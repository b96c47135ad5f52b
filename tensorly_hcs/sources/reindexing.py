"""New samples whose labels are partly those of the fitted tensor, as in a second table."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import is_instance, warn
from .labelled import Labels, labels_of, positions_of
from .sparse.coo import CooTensor


def reindexed(tensor: Any, labels: Labels | None, free_mode: int) -> tuple[Any, Any]:
    """`tensor` at the fitted labels of each mode in which it has some of them, but not all.

    A sparse tensor has its fill value at the others. For any other, they are missing: the second
    result is then a mask that says so, with the fitted order of modes, and otherwise None.
    """
    own, mask = labels_of(tensor), None
    if labels is None or own is None:
        return tensor, None
    for mode, dim in enumerate(labels.dims):
        if mode == free_mode or dim not in labels.indexes or dim not in own.indexes:
            continue
        positions = positions_of(own.indexes[dim], labels.indexes[dim])
        if (is_present := positions >= 0).all() or not is_present.any():
            continue
        if unknown := np.delete(np.arange(tensor.sizes[dim]), positions[is_present]).tolist():
            warn(
                f"{len(unknown)} of the labels along {dim!r} were not fitted, such as "
                f"{own.indexes[dim][unknown[0]]!r}, so their cells are left out. "
                f"To match by position instead, pass tensor.drop_vars([{dim!r}])."
            )
        if is_instance(tensor.variable._data, "sparse", "SparseArray"):
            tensor = _sparse_at(tensor, dim, positions)
        else:
            tensor = tensor.isel({dim: np.maximum(positions, 0)}).drop_vars(dim)
            along = is_present.reshape([-1 if other == dim else 1 for other in labels.dims])
            mask = along if mask is None else mask & along
    return tensor, mask


def _sparse_at(tensor: Any, dim: Hashable, positions: NDArray[np.intp]) -> Any:
    """The slices of a labelled sparse array at `positions`, and empty ones where those are -1."""
    axis, stored = tensor.dims.index(dim), CooTensor.stored(tensor.data, tensor.dtype)
    targets = np.full(tensor.sizes[dim], -1)
    targets[positions[positions >= 0]] = np.flatnonzero(positions >= 0)
    coords, shape = stored.coords.copy(), list(stored.shape)
    coords[axis], shape[axis] = targets[coords[axis]], len(positions)
    is_kept = coords[axis] >= 0
    data = CooTensor(tuple(shape), coords[:, is_kept], stored.values[is_kept]).to_coo()
    data.fill_value = tensor.data.fill_value
    kept = {name: item for name, item in tensor.coords.items() if dim not in item.dims}
    return type(tensor)(data, kept, tensor.dims)
