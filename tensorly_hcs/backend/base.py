"""What ``tl.*`` lacks, and the portable path that needs no compiled kernel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import check_fits
from .hashing import HashTable

Tensor = Any
DType = np.dtype[Any]

# cuBLAS takes no dot product of 2^31 entries or more, and CuPy forms all of its terms first.
_DOT_LENGTH = 1 << 24
_PROBE_SIZE = 256
#: The least block while tracing, which unrolls a loop: each block adds to the time to compile.
TRACED_BLOCK_ENTRIES = 1 << 26
#: The single-precision counterpart of each double-precision type.
SINGLE: dict[DType, DType] = {np.dtype("f8"): np.dtype("f4"), np.dtype("c16"): np.dtype("c8")}
#: The double-precision counterpart of every floating type.
DOUBLE = {dtype: double for double, single in SINGLE.items() for dtype in (double, single)}
#: Classes that a tracing library must look into, with the attributes that hold their tensors.
CONTAINERS: dict[type, tuple[str, ...]] = {}


@cache
def floating_dtype(dtype: Any) -> DType:
    """The type in which data of a NumPy `dtype` is computed."""
    dtype = np.dtype(dtype)
    if dtype.kind in "biu":
        return np.dtype(np.float64)
    if dtype.kind == "f":
        return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize <= 8 else np.complex128)
    raise TypeError(
        f"The tensor has dtype {dtype}; expected booleans, integers, floats or complex numbers. "
        "Convert it with .astype(float)."
    )


def around(shape: Sequence[int], mode: int) -> tuple[int, int, int]:
    """The shape of the three-way view that has `mode` in the middle."""
    return math.prod(shape[:mode]), shape[mode], math.prod(shape[mode + 1 :])


def along(vector: Tensor, mode: int, order: int) -> Tensor:
    """`vector`, shaped to broadcast along `mode` of a tensor of this order."""
    return vector.reshape([-1 if axis == mode else 1 for axis in range(order)])


@cache
def _instance_in(module: str) -> Any:
    return import_module(module).BACKEND


class Backend:
    """One array library. It ignores ``tl.set_backend``, so any thread or process can use it.

    The defaults suit a library whose arrays have NumPy's methods.
    """

    name: str
    #: TensorLy's backend API for this library.
    tl: Any
    #: The library's counterpart of ``numpy.fft``.
    fft: Any
    #: Its dense tensor classes, without subclasses that may have products of their own.
    plain_types: tuple[type, ...] = ()
    #: Whether inputs are converted to NumPy, sketches stay there, and only results go back.
    via_host = False
    #: How the user says that no gradient is wanted.
    how_to_detach = "call .detach() on each tensor first, or work under torch.no_grad()"

    def __reduce__(self) -> tuple[Any, ...]:
        # Each library has one instance, also in the process that unpickles it.
        return _instance_in, (type(self).__module__,)

    @property
    def min_block_entries(self) -> int:
        """Loops over blocks take at least so many entries at a time."""
        return 1

    def context(self, tensor: Tensor) -> "Context":
        """Where results for `tensor` belong."""
        return Context(self, self.floating_dtype(tensor), self.device(tensor))

    def floating_dtype(self, tensor: Tensor) -> DType:
        """The type in which `tensor` is computed."""
        return floating_dtype(tensor.dtype)

    def device(self, tensor: Tensor | None) -> Any:
        """The device of `tensor`; for None, the one that host data goes to."""
        return None

    def uses_cpu_kernels(self, device: Any) -> bool:
        """Whether work for `device` is done by the tuned kernels, on NumPy views."""
        return True

    def has_dtype(self, dtype: DType, device: Any) -> bool:
        """Whether `device` can hold this type."""
        return True

    def held_dtype(self, dtype: DType, device: Any) -> DType:
        """`dtype`, or single precision on a device that lacks it."""
        return dtype if self.has_dtype(dtype, device) else SINGLE[dtype]

    def tl_context(self, dtype: DType, device: Any) -> dict[str, Any]:
        """What ``tl.context`` would give for a tensor of this NumPy type on `device`."""
        return {"dtype": dtype}

    def asarray(self, values: Any, dtype: DType, device: Any) -> Tensor:
        """``tl.tensor``. An override avoids its copy, and keeps the gradient."""
        return self.tl.tensor(values, **self.tl_context(dtype, device))

    def to_host(self, tensor: Tensor) -> NDArray[Any]:
        """``tl.to_numpy``. An override avoids its copy."""
        return np.asarray(self.tl.to_numpy(tensor))

    def host_view(self, tensor: Tensor) -> NDArray[Any] | None:
        """A NumPy view of a tensor on the CPU, or None if NumPy cannot represent it."""
        return None

    def needs_grad(self, tensor: Tensor) -> bool:
        """Whether operations on `tensor` are being recorded, for gradients or to be compiled."""
        return False

    def is_watched(self, tensor: Tensor) -> bool:
        """Whether a tracer, a transform or a subclass must see every operation on `tensor`."""
        return False

    def detach(self, tensor: Tensor) -> Tensor:
        """`tensor`, outside of any gradient record."""
        return tensor

    def strides(self, tensor: Tensor) -> Sequence[int]:
        """The step between neighbours along each axis, in any one unit."""
        return tuple(tensor.strides)

    def storage_order(self, tensor: Tensor) -> list[int]:
        """The modes from the slowest in memory to the fastest."""
        # An axis of length one or a broadcast one says nothing about the layout.
        pairs = zip(self.strides(tensor), tensor.shape, strict=True)
        steps = [-abs(step) if size > 1 and step else -math.inf for step, size in pairs]
        return sorted(range(len(steps)), key=steps.__getitem__)

    def is_packed(self, tensor: Tensor, dtype: DType) -> bool:
        """Whether `tensor` is C-contiguous and of `dtype`."""
        return bool(tensor.dtype == dtype and tensor.flags.c_contiguous)

    def pack(self, tensor: Tensor, dtype: DType) -> Tensor:
        """`tensor`, C-contiguous and of `dtype`; copied only if it has to be."""
        return tensor.astype(dtype, order="C", copy=False)

    def add_at(self, out: Tensor, slots: Tensor, values: Tensor) -> Tensor:
        """Three-way `out`, which may be overwritten, with ``values[:, i]`` added at ``slots[i]``.

        Unlike ``tl.index_update``, it accumulates over repeated slots.
        """
        raise NotImplementedError

    def fourier(
        self, name: str, tensor: Tensor, sizes: Sequence[int], axes: Sequence[int]
    ) -> Tensor:
        """The transform that ``numpy.fft`` calls `name`, such as "rfftn"."""
        return getattr(self.fft, name)(tensor, tuple(sizes), tuple(axes))

    def is_plain(self, value: Any) -> bool:
        """Whether `value` is one of `plain_types`, and has the type in which it is computed."""
        if type(value) not in self.plain_types:
            return False
        return bool(value.dtype.kind in "fc" and value.dtype == self.floating_dtype(value))

    def has_values(self, tensor: Tensor) -> bool:
        """False for a tensor with a shape but no entries, such as a tracer under ``jax.jit``."""
        return True

    def is_finite(self, tensor: Tensor, headroom: float = 1.0) -> bool:
        """Whether a floating tensor is free of NaN and inf, even if multiplied by `headroom`."""
        if not self.has_values(tensor):
            return True
        dtype = self.floating_dtype(tensor)
        tensor = self.tl.transpose(self.detach(tensor), self.storage_order(tensor))
        # A finite squared norm proves it without a temporary. If that overflows, the maximum does.
        if self.is_packed(tensor, dtype) and math.isfinite(float(self.squared_norm(tensor))):
            return True
        return float(abs(tensor).max()) <= float(np.finfo(dtype).max) / headroom

    def median(self, tensor: Tensor) -> Tensor:
        """The median along the last axis, of real and imaginary parts separately."""
        if self.floating_dtype(tensor).kind == "c":
            return self.median(tensor.real) + 1j * self.median(tensor.imag)
        # PyTorch's median takes the lower of the middle pair, which is biased.
        ordered, count = self.tl.sort(tensor, axis=-1), tensor.shape[-1]
        return ordered[..., (count - 1) // 2] / 2 + ordered[..., count // 2] / 2

    def squared_norm(self, tensor: Tensor) -> Any:
        """The sum of the squared magnitudes of a packed tensor, as a float or a 0-d tensor."""
        flat = tensor.reshape(-1)
        pieces = (flat[start : start + _DOT_LENGTH] for start in range(0, len(flat), _DOT_LENGTH))
        return sum((piece.conj() @ piece).real for piece in pieces)

    def matmul(self, left: Tensor, right: Tensor) -> Tensor:
        """``left @ right``, for stacks of matrices with equally many axes."""
        return left @ right

    def mode_product(self, tensor: Tensor, matrix: Tensor, mode: int) -> Tensor:
        """Multiply `mode` of a packed tensor by a (rows, size) matrix, without unfolding."""
        before, size, after = around(tensor.shape, mode)
        if after == 1:
            product = tensor.reshape(before, size) @ matrix.T
        else:
            product = matrix[None] @ tensor.reshape(before, size, after)
        return product.reshape(*tensor.shape[:mode], matrix.shape[0], *tensor.shape[mode + 1 :])

    def contract_others(self, left: Tensor, right: Tensor, mode: int) -> Tensor:
        """The unfolding of `left` along `mode`, times the adjoint of that of `right`."""
        axes = [mode, *(axis for axis in self.storage_order(left) if axis != mode)]
        transpose = self.tl.transpose
        rows = transpose(left, axes).reshape(left.shape[mode], -1)
        # For a Gram matrix, sharing the unfolding spares a copy and lets BLAS use the symmetry.
        others = rows if right is left else transpose(right, axes).reshape(right.shape[mode], -1)
        return rows @ others.conj().T

    def gram(self, tensor: Tensor, mode: int, precision: DType | None = None) -> Tensor:
        """The Gram matrix of an unfolding. The host multiplies in `precision`, if that is given."""
        return self.contract_others(tensor, tensor, mode)

    def blend(
        self, data: Tensor, observed: Tensor, model: Tensor, step: float, scale: float, out: Tensor
    ) -> float:
        """Write `model`, plus `step` times its residual on the `observed` cells, to `out`.

        Returns the squared norm of `scale` times that residual. All tensors are packed.
        `observed` holds booleans, or the weights of the cells.
        """
        residual = self.tl.where(observed != 0, data, model) - model
        roots = 1 if str(observed.dtype).endswith("bool") else observed**0.5
        residual = residual * roots
        out[...] = model + step * roots * residual
        return float(self.squared_norm(residual * scale))

    def hash_modes(
        self, tensor: Tensor, tables: Sequence[HashTable | None], out: Tensor | None = None
    ) -> tuple[Tensor, Any]:
        """Hash the modes of a packed tensor that have a table, and add `out` if given.

        Returns that, possibly in the memory of `out`, and the tensor's squared norm where it
        comes for free, or else None.
        """
        context = self.context(tensor)
        hashed = {mode: table for mode, table in enumerate(tables) if table is not None}
        for mode in sorted(hashed, key=lambda k: hashed[k].n_buckets / tensor.shape[k]):
            (buckets, signs, count), shape = hashed[mode], tensor.shape
            rows = tensor.reshape(around(shape, mode))
            # Negative signs get buckets of their own, which saves a signed copy of the input.
            halves = context.zeros((rows.shape[0], 2 * count, rows.shape[2]))
            for slots in buckets + count * (signs < 0):
                halves = self.add_at(halves, context.indices(slots), rows)
            sums = halves[:, :count] - halves[:, count:]
            tensor = sums.reshape(*shape[:mode], count, *shape[mode + 1 :])
        if out is None:
            return tensor, None
        if self.needs_grad(tensor) or self.is_watched(tensor):
            return out + tensor, None
        out += tensor
        return out, None


@dataclass(frozen=True)
class Context:
    """``tl.context`` with its library: a backend, a NumPy type and a device."""

    backend: Backend
    dtype: DType
    device: Any

    @property
    def epsilon(self) -> float:
        """The spacing of floats at 1."""
        return 2.0**-52 if self.dtype.char in "dD" else 2.0**-23

    def rounds_products(self) -> bool:
        """Whether matrix products here keep fewer digits than the type, as under TF32 or autocast.

        Each library has several switches for that, so a test product decides. It is large
        enough for a GPU to use its tensor cores.
        """
        if self.backend.uses_cpu_kernels(self.device):
            return False
        exact = np.full((_PROBE_SIZE, _PROBE_SIZE), 1 + 2.0**-20, self.dtype)
        product = self.tensor(exact) @ self.eye(_PROBE_SIZE)
        return bool(self.backend.to_host(product[0, 0]) != exact[0, 0])

    def block_entries(self, wanted: int) -> int:
        """The size of the blocks of a loop, given the one that suits the CPU's cache."""
        return max(wanted, self.backend.min_block_entries)

    def check_fits(self, shape: Sequence[int], what: str, remedy: str) -> None:
        """Refuse a tensor of this type that is larger than the machine's memory."""
        check_fits(shape, self.dtype.itemsize, what, remedy)

    def with_dtype(self, dtype: Any) -> "Context":
        """This backend and device, with another type."""
        return replace(self, dtype=np.dtype(dtype))

    def on_host(self) -> "Context":
        """NumPy, with the same type."""
        return Context(_instance_in(f"{__package__}.numpy_backend"), self.dtype, None)

    def tensor(self, values: Any) -> Tensor:
        """`values` here, copied only if they have to be."""
        return self.backend.asarray(values, self.dtype, self.device)

    def indices(self, values: NDArray[Any]) -> Tensor:
        """Host integers, on this device."""
        return self.backend.asarray(values, np.dtype(np.int64), self.device)

    def zeros(self, shape: Sequence[int]) -> Tensor:
        """A new tensor of zeros."""
        library = self.backend
        return library.tl.zeros(tuple(shape), **library.tl_context(self.dtype, self.device))

    def eye(self, rows: int, columns: int | None = None) -> Tensor:
        """The identity, or its leading part."""
        return self.tensor(np.eye(rows, columns))

    def normal(self, generator: np.random.Generator, shape: Sequence[int]) -> Tensor:
        """Standard normal numbers, drawn on the host so that a seed means one thing everywhere."""
        values: NDArray[Any] = generator.standard_normal(shape)
        if self.dtype.kind == "c":
            values = values + 1j * generator.standard_normal(shape)
        return self.tensor(values)
