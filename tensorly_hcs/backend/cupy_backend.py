"""CuPy arrays, on the device path."""

from typing import Any

import cupy
from tensorly.backend import cupy_backend

from .base import Backend, DType, Tensor


class CupyBackend(Backend):
    name = "cupy"
    tl = cupy_backend.CupyBackend()
    fft = cupy.fft
    plain_types = (cupy.ndarray,)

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

    def add_at(self, out: Tensor, slots: Tensor, values: Tensor) -> Tensor:
        where = (slice(None), slots)
        if out.dtype.kind == "c":  # Atomic addition has no complex form.
            cupy.add.at(out.real, where, values.real)
            cupy.add.at(out.imag, where, values.imag)
        else:
            cupy.add.at(out, where, values)
        return out


BACKEND = CupyBackend()
