"""PyTorch tensors. Those on the CPU are handed to the tuned kernels as NumPy views."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from tensorly.backend import pytorch_backend

from . import torch_transforms as transforms
from .base import SINGLE, TRACED_BLOCK_ENTRIES, Backend, DType, Tensor
from .hashing import HashTable
from .torch_hashing import Hash

_WITHOUT_NUMPY_TYPE = (torch.bfloat16, torch.complex32)
_DTYPES = {
    np.dtype(name): getattr(torch, name)
    for name in ("float32", "float64", "complex64", "complex128", "int64", "bool")
}


def _index_update(tensor: Tensor, indices: Any, values: Any) -> Tensor:
    if isinstance(values, torch.Tensor) and transforms.is_watched(values):
        # A plain tensor cannot take in batched or wrapped values. This sum is of their kind.
        tensor = tensor + values.new_zeros((), dtype=tensor.dtype)
    tensor[indices] = values
    return tensor


class TorchBackend(Backend):
    name = "pytorch"
    fft = torch.fft
    plain_types = transforms.PLAIN_TYPES
    needs_grad = staticmethod(transforms.is_recorded)
    is_watched = staticmethod(transforms.is_watched)
    has_values = staticmethod(transforms.has_values)

    def __init__(self) -> None:
        self.tl = pytorch_backend.PyTorchBackend()
        self.tl.index_update = _index_update

    @property
    def min_block_entries(self) -> int:
        return TRACED_BLOCK_ENTRIES if transforms.is_transforming() else 1

    def floating_dtype(self, tensor: Tensor) -> DType:
        dtype = tensor.dtype
        if dtype.is_complex:
            return np.dtype(np.complex64 if dtype.itemsize <= 8 else np.complex128)
        if dtype.is_floating_point:
            return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
        return self.held_dtype(np.dtype(np.float64), tensor.device)

    def has_dtype(self, dtype: DType, device: Any) -> bool:
        if dtype not in SINGLE:
            return True
        try:
            torch.empty(0, dtype=_DTYPES[dtype], device=device)
        except TypeError:  # Apple's MPS has no double precision.
            return False
        return True

    def device(self, tensor: Tensor | None) -> Any:
        return (torch.empty(0) if tensor is None else tensor).device

    def uses_cpu_kernels(self, device: Any) -> bool:
        return bool(device.type == "cpu")

    def tl_context(self, dtype: DType, device: Any) -> dict[str, Any]:
        return {"dtype": _DTYPES[self.held_dtype(dtype, device)], "device": device}

    def asarray(self, values: Any, dtype: DType, device: Any) -> Tensor:
        dtype = self.held_dtype(dtype, device)
        if not isinstance(values, torch.Tensor):
            values = np.asarray(values, dtype)
            # PyTorch has neither read-only tensors nor negative strides.
            if not values.flags.writeable or min(values.strides, default=0) < 0:
                values = values.copy()
            values = torch.from_numpy(values)
        return values.to(device=device, dtype=_DTYPES[dtype])

    def to_host(self, tensor: Tensor) -> NDArray[Any]:
        with transforms.values_of(tensor) as plain:
            if plain.dtype in _WITHOUT_NUMPY_TYPE:
                plain = plain.to(_DTYPES[self.floating_dtype(plain)])
            return np.asarray(plain.numpy(force=True))

    def host_view(self, tensor: Tensor) -> NDArray[Any] | None:
        with transforms.values_of(tensor) as plain:
            if plain.dtype in _WITHOUT_NUMPY_TYPE or plain.is_conj() or plain.is_neg():
                return None
            return np.asarray(plain.detach().numpy())

    def detach(self, tensor: Tensor) -> Tensor:
        return tensor.detach()

    def strides(self, tensor: Tensor) -> Sequence[int]:
        return tuple(tensor.stride())

    def is_packed(self, tensor: Tensor, dtype: DType) -> bool:
        return bool(tensor.dtype == _DTYPES[dtype] and tensor.is_contiguous())

    def pack(self, tensor: Tensor, dtype: DType) -> Tensor:
        return tensor.to(_DTYPES[self.held_dtype(dtype, tensor.device)]).contiguous()

    def add_at(self, out: Tensor, slots: Tensor, values: Tensor) -> Tensor:
        add = out.index_add if self.is_watched(values) else out.index_add_
        return add(1, slots, values)

    def hash_modes(
        self, tensor: Tensor, tables: Sequence[HashTable | None], out: Tensor | None = None
    ) -> tuple[Tensor, Any]:
        is_served = any(tables) and all(len(table.buckets) == 1 for table in tables if table)
        if not (
            is_served and self.uses_cpu_kernels(tensor.device) and transforms.takes_kernels(tensor)
        ):
            return super().hash_modes(tensor, tables, out)
        hashed = Hash.apply(tensor, tables)  # type: ignore[no-untyped-call]
        return hashed if out is None else out + hashed, None

    def is_plain(self, value: Any) -> bool:
        is_dense = type(value) in self.plain_types and value.layout == torch.strided
        if not is_dense or transforms.is_autocast(value):
            return False
        return bool(value.dtype == _DTYPES[self.floating_dtype(value)])


BACKEND = TorchBackend()
