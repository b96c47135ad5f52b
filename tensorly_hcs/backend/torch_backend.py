"""PyTorch tensors. Those on the CPU are handed to the tuned kernels as NumPy views."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from tensorly.backend import pytorch_backend

from .base import Backend, DType, Tensor

_WITHOUT_NUMPY_TYPE = (torch.bfloat16, torch.complex32)
_DTYPES = {
    np.dtype(name): getattr(torch, name)
    for name in ("float32", "float64", "complex64", "complex128", "int64", "bool")
}
_SINGLE: dict[DType, DType] = {
    np.dtype(np.float64): np.dtype(np.float32),
    np.dtype(np.complex128): np.dtype(np.complex64),
}


class TorchBackend(Backend):
    name = "pytorch"
    tl = pytorch_backend.PyTorchBackend()

    def floating_dtype(self, tensor: Tensor) -> DType:
        dtype = tensor.dtype
        if dtype.is_complex:
            return np.dtype(np.complex64 if dtype.itemsize <= 8 else np.complex128)
        if dtype.is_floating_point:
            return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
        return self._held(np.dtype(np.float64), tensor.device)

    def has_dtype(self, dtype: DType, device: Any) -> bool:
        if dtype not in _SINGLE:
            return True
        try:
            torch.empty(0, dtype=_DTYPES[dtype], device=device)
        except TypeError:  # Apple's MPS has no double precision.
            return False
        return True

    def _held(self, dtype: DType, device: Any) -> DType:
        return dtype if self.has_dtype(dtype, device) else _SINGLE[dtype]

    def device(self, tensor: Tensor | None) -> Any:
        return (torch.empty(0) if tensor is None else tensor).device

    def uses_cpu_kernels(self, device: Any) -> bool:
        return bool(device.type == "cpu")

    def asarray(self, values: Any, dtype: DType, device: Any) -> Tensor:
        dtype = self._held(dtype, device)
        if not isinstance(values, torch.Tensor):
            values = np.asarray(values, dtype)
            # PyTorch has neither read-only tensors nor negative strides.
            if not values.flags.writeable or min(values.strides, default=0) < 0:
                values = values.copy()
            values = torch.from_numpy(values)
        return values.to(device=device, dtype=_DTYPES[dtype])

    def zeros(self, shape: Sequence[int], dtype: DType, device: Any) -> Tensor:
        return torch.zeros(tuple(shape), dtype=_DTYPES[self._held(dtype, device)], device=device)

    def to_host(self, tensor: Tensor) -> NDArray[Any]:
        if tensor.dtype in _WITHOUT_NUMPY_TYPE:
            tensor = tensor.to(_DTYPES[self.floating_dtype(tensor)])
        return np.asarray(tensor.numpy(force=True))

    def host_view(self, tensor: Tensor) -> NDArray[Any] | None:
        if tensor.dtype in _WITHOUT_NUMPY_TYPE or tensor.is_conj() or tensor.is_neg():
            return None
        return np.asarray(tensor.detach().numpy())

    def needs_grad(self, tensor: Tensor) -> bool:
        return bool(tensor.requires_grad and torch.is_grad_enabled())

    def detach(self, tensor: Tensor) -> Tensor:
        return tensor.detach()

    def strides(self, tensor: Tensor) -> Sequence[int]:
        return tuple(tensor.stride())

    def is_packed(self, tensor: Tensor, dtype: DType) -> bool:
        return bool(tensor.dtype == _DTYPES[dtype] and tensor.is_contiguous())

    def pack(self, tensor: Tensor, dtype: DType) -> Tensor:
        return tensor.to(_DTYPES[self._held(dtype, tensor.device)]).contiguous()

    def permute(self, tensor: Tensor, axes: Sequence[int]) -> Tensor:
        return tensor.permute(tuple(axes))

    def stack(self, tensors: Sequence[Tensor], axis: int) -> Tensor:
        return torch.stack(list(tensors), axis)

    def sort(self, tensor: Tensor) -> Tensor:
        return tensor.sort(dim=-1).values

    def add_at(self, out: Tensor, slots: Tensor, values: Tensor) -> None:
        out.index_add_(1, slots, values)

    def fourier(
        self, name: str, tensor: Tensor, sizes: Sequence[int], axes: Sequence[int]
    ) -> Tensor:
        return getattr(torch.fft, name)(tensor, tuple(sizes), tuple(axes))

    def argsort(self, vector: Tensor) -> Tensor:
        return vector.argsort(stable=True)

    def is_floating(self, tensor: Tensor) -> bool:
        return bool(tensor.dtype == _DTYPES[self.floating_dtype(tensor)])

    def is_plain(self, value: Any) -> bool:
        return type(value) in (torch.Tensor, torch.nn.Parameter) and value.layout == torch.strided

    def has_values(self, tensor: Tensor) -> bool:
        return bool(tensor.device.type != "meta")


BACKEND = TorchBackend()
