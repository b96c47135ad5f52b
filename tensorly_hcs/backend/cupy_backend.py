"""CuPy arrays, on the device path."""

from collections.abc import Sequence
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray
from tensorly.backend import cupy_backend

from .base import Backend, DType, Tensor, floating_dtype


class CupyBackend(Backend):
    name = "cupy"
    tl = cupy_backend.CupyBackend()

    def floating_dtype(self, tensor: Tensor) -> DType:
        return floating_dtype(tensor.dtype)

    def device(self, tensor: Tensor | None) -> str:
        # CuPy computes on the current device, wherever the operands are.
        current = cupy.cuda.Device().id
        if tensor is not None and tensor.device.id != current:
            raise ValueError(
                f"The tensor is on GPU {tensor.device.id}, but CuPy's current device is {current}. "
                "Make the call inside `with tensor.device:`."
            )
        return f"cuda:{current}"

    def uses_cpu_kernels(self, device: Any) -> bool:
        return False

    def asarray(self, values: Any, dtype: DType, device: Any) -> Tensor:
        return cupy.asarray(values, dtype=dtype)

    def zeros(self, shape: Sequence[int], dtype: DType, device: Any) -> Tensor:
        return cupy.zeros(tuple(shape), dtype=dtype)

    def to_host(self, tensor: Tensor) -> NDArray[Any]:
        return np.asarray(cupy.asnumpy(tensor))

    def strides(self, tensor: Tensor) -> Sequence[int]:
        return tuple(tensor.strides)

    def is_packed(self, tensor: Tensor, dtype: DType) -> bool:
        return bool(tensor.dtype == dtype and tensor.flags.c_contiguous)

    def pack(self, tensor: Tensor, dtype: DType) -> Tensor:
        return tensor.astype(dtype, order="C", copy=False)

    def permute(self, tensor: Tensor, axes: Sequence[int]) -> Tensor:
        return tensor.transpose(tuple(axes))

    def stack(self, tensors: Sequence[Tensor], axis: int) -> Tensor:
        return cupy.stack(list(tensors), axis)

    def sort(self, tensor: Tensor) -> Tensor:
        return cupy.sort(tensor, axis=-1)

    def add_at(self, out: Tensor, slots: Tensor, values: Tensor) -> None:
        where = (slice(None), slots)
        if out.dtype.kind == "c":  # Atomic addition has no complex form.
            cupy.add.at(out.real, where, values.real)
            cupy.add.at(out.imag, where, values.imag)
        else:
            cupy.add.at(out, where, values)

    def is_plain(self, value: Any) -> bool:
        return type(value) is cupy.ndarray

    def fourier(
        self, name: str, tensor: Tensor, sizes: Sequence[int], axes: Sequence[int]
    ) -> Tensor:
        return getattr(cupy.fft, name)(tensor, tuple(sizes), tuple(axes))


BACKEND = CupyBackend()
