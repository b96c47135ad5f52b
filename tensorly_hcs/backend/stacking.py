"""Nested lists of numbers and tensors as one array."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .. import backend
from .base import Tensor

_NUMBERS = {bool, int, float, complex}


def _arrays_in(item: Any) -> Iterator[Tensor]:
    if not isinstance(item, list | tuple):
        if backend.is_tensor(item):
            yield item
    # A row of numbers may be long, and its types are quickly told.
    elif not all(kind in _NUMBERS or issubclass(kind, np.generic) for kind in set(map(type, item))):
        for part in item:
            yield from _arrays_in(part)


def check_one_device(devices: Iterable[Any], name: str) -> None:
    """Refuse an argument whose parts are on several `devices`."""
    if len(places := sorted(set(map(str, devices)))) > 1:
        raise TypeError(
            f"{name} has parts on {' and '.join(places)}; expected one device. Move them to it."
        )


def stacked(items: Any, name: str) -> Tensor:
    """One array that keeps the masks, the device and the gradients of its parts.

    Parts of unequal shapes raise ``ValueError``, as in NumPy.
    """
    arrays = list(_arrays_in(items))
    tensors = [array for array in arrays if backend.of(array) is not backend.HOST]
    active = backend.active()
    for tensor in tensors:
        if (owner := backend.of(tensor)) is not active and owner.needs_grad(tensor):
            backend.result_context(tensor, f"A part of {name[0].lower()}{name[1:]}")
    own = [tensor for tensor in tensors if backend.of(backend.from_user(tensor)) is active]
    is_masked = any(isinstance(array, np.ma.MaskedArray) for array in arrays)
    if own and not is_masked:
        check_one_device(map(active.device, own), name)
        return _stack_beside(items, own[0])
    if is_masked:
        return _stack_on_host(items, np.ma)
    return _stack_on_host(items, np) if tensors else np.asarray(items)


def _stack_on_host(item: Any, module: Any) -> Tensor:
    if isinstance(item, list | tuple) and any(True for _ in _arrays_in(item)):
        return module.stack([_stack_on_host(part, module) for part in item])
    is_foreign = backend.is_tensor(item) and backend.of(item) is not backend.HOST
    return backend.to_host(item) if is_foreign else np.asanyarray(item)


def _stack_beside(item: Any, first: Tensor) -> Tensor:
    """The stack in the library of the tensor `first`, and on its device."""
    library = backend.of(first)
    if isinstance(item, list | tuple) and any(True for _ in _arrays_in(item)):
        parts = [_stack_beside(part, first) for part in item]
        if len({tuple(map(int, part.shape)) for part in parts}) > 1:
            raise ValueError(f"The parts have shapes {[tuple(part.shape) for part in parts]}.")
        return library.tl.stack(parts, 0)
    if backend.is_tensor(item) and backend.of(item) is library:
        return item
    values = _stack_on_host(item, np)
    dtype = np.int64 if values.dtype.kind in "iu" else backend.HOST.floating_dtype(values)
    return library.asarray(values, np.dtype(dtype), library.device(first))
