"""Mode products and unfoldings of a dense tensor, in whatever order it is stored."""

from collections.abc import Mapping, Sequence

from .. import backend
from ..backend import Tensor


def inverse(order: Sequence[int]) -> list[int]:
    """The permutation that undoes `order`."""
    return sorted(range(len(order)), key=order.__getitem__)


def multiply_modes(tensor: Tensor, matrices: Mapping[int, Tensor]) -> Tensor:
    """Multiply some modes by (rows, size) matrices, on the tensor's device or on the host.

    The product that shrinks the tensor most comes first.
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
    for mode in sorted(matrices, key=lambda k: matrices[k].shape[0] / matrices[k].shape[1]):
        matrix = library.asarray(matrices[mode], dtype, library.device(tensor))
        tensor = library.mode_product(tensor, matrix, mode)
    return tensor


def unfolding(tensor: Tensor, mode: int) -> Tensor:
    """The fibres along `mode` as columns, in whichever order spares a copy."""
    library = backend.of(tensor)
    others = [axis for axis in library.storage_order(tensor) if axis != mode]
    return library.tl.transpose(tensor, [mode, *others]).reshape(tensor.shape[mode], -1)
