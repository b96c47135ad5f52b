"""Mode products and unfoldings of a dense tensor, in whatever order it is stored."""

from collections.abc import Mapping, Sequence

import numpy as np

from .. import backend
from ..backend import Tensor
from ..backend.hashing import Indices

#: Reading an entry takes as long as about this many multiply-adds on it.
READ_COST = 8


def inverse(order: Sequence[int]) -> list[int]:
    """The permutation that undoes `order`."""
    return sorted(range(len(order)), key=order.__getitem__)


def places_in(order: Indices) -> Indices:
    """`inverse` for an array, without a sort."""
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return places


def step_priority(multiply_adds: float, kept_share: float) -> float:
    """Lowest for the step that should shrink a tensor first: its cost for the share it removes."""
    cost = multiply_adds + READ_COST * (1 + 2 * kept_share)  # Writing costs two reads.
    return cost / (1 - kept_share) if kept_share < 1 else 1e9 * kept_share


def multiply_modes(tensor: Tensor, matrices: Mapping[int, Tensor]) -> Tensor:
    """Multiply some modes by (rows, size) matrices, on the tensor's device or on the host.

    The products come in the order that costs least.
    """
    if not matrices:
        return tensor
    library = backend.of(tensor)
    dtype = library.floating_dtype(tensor)
    if not library.is_packed(tensor, dtype):
        order = library.storage_order(tensor)
        stored = library.pack(library.tl.transpose(tensor, order), dtype)
        product = multiply_modes(stored, {order.index(k): matrices[k] for k in sorted(matrices)})
        return library.tl.transpose(product, inverse(order))

    def priority(mode: int) -> float:
        rows, size = matrices[mode].shape
        return step_priority(rows, rows / size)

    for mode in sorted(matrices, key=priority):
        matrix = library.asarray(matrices[mode], dtype, library.device(tensor))
        tensor = library.mode_product(tensor, matrix, mode)
    return tensor


def unfolding(tensor: Tensor, mode: int) -> Tensor:
    """The fibres along `mode` as columns, in whichever order spares a copy."""
    library = backend.of(tensor)
    others = [axis for axis in library.storage_order(tensor) if axis != mode]
    return library.tl.transpose(tensor, [mode, *others]).reshape(tensor.shape[mode], -1)
