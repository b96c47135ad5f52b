"""NumPy arrays, on the tuned CPU kernels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy  # It loads its subpackages when they are first used.
from numpy.typing import NDArray
from tensorly.backend import numpy_backend

from .base import Backend, DType, Tensor
from .cpu import elementwise, hashing, kernels, products, threads
from .hashing import HashTable


class NumpyBackend(Backend):
    name = "numpy"
    tl = numpy_backend.NumpyBackend()
    plain_types = (np.ndarray, np.memmap)

    def asarray(self, values: Any, dtype: DType, device: Any) -> Tensor:
        return np.asarray(values, dtype)

    def to_host(self, tensor: Tensor) -> NDArray[Any]:
        return np.asarray(tensor)

    host_view = to_host

    def is_packed(self, tensor: Tensor, dtype: DType) -> bool:
        return bool(tensor.dtype == dtype and tensor.flags.c_contiguous and tensor.flags.aligned)

    def pack(self, tensor: Tensor, dtype: DType) -> Tensor:
        return tensor if self.is_packed(tensor, dtype) else elementwise.copy_as(tensor, dtype)

    def add_at(self, out: Tensor, slots: Tensor, values: Tensor) -> Tensor:
        np.add.at(out.swapaxes(0, 1), slots, values.swapaxes(0, 1))
        return out

    def fourier(
        self, name: str, tensor: Tensor, sizes: Sequence[int], axes: Sequence[int]
    ) -> Tensor:
        workers = threads.thread_limit() if tensor.size > 1 << 16 else 1
        return getattr(scipy.fft, name)(tensor, sizes, axes, workers=workers)

    def squared_norm(self, tensor: Tensor) -> float:
        return elementwise.squared_norm(tensor)

    def matmul(self, left: Tensor, right: Tensor) -> Tensor:
        return products.stacked_matmul(left, right)

    def mode_product(self, tensor: Tensor, matrix: Tensor, mode: int) -> Tensor:
        if tensor.flags.c_contiguous and (
            multiply := products.multiplier(tensor, len(matrix), mode)
        ):
            return products.mode_product(tensor, matrix, mode, multiply)
        return super().mode_product(tensor, matrix, mode)

    def gram(self, tensor: Tensor, mode: int, precision: DType | None = None) -> Tensor:
        precision = precision or tensor.dtype
        if not products.is_shared(tensor.size, tensor.shape[mode] // 2, precision != tensor.dtype):
            return super().gram(tensor.astype(precision, copy=False), mode)
        order = self.storage_order(tensor)
        stored = self.pack(tensor.transpose(order), tensor.dtype)
        return products.shared_gram(stored, order.index(mode), precision)

    def blend(
        self, data: Tensor, observed: Tensor, model: Tensor, step: float, scale: float, out: Tensor
    ) -> float:
        blend = observed.dtype == bool and kernels.load("fit_kernels", "blend", data.dtype)
        if not blend:
            with np.errstate(all="ignore"):  # The caller finds overflow and NaN in the result.
                return super().blend(data, observed, model, step, scale, out)
        flat = [item.reshape(-1) for item in (data, observed, model)]
        return float(blend(*flat, step, scale, out.reshape(-1)))

    def hash_modes(
        self, tensor: Tensor, tables: Sequence[HashTable | None], out: Tensor | None = None
    ) -> tuple[Tensor, Any]:
        return hashing.hash_modes(tensor, tables, out)


BACKEND = NumpyBackend()
