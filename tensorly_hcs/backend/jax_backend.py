"""JAX. Concrete arrays go through the host, and tracers take the portable path."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
import tensorly
from numpy.typing import NDArray

from .base import CONTAINERS, TRACED_BLOCK_ENTRIES, DType, Tensor, floating_dtype
from .via_host import ViaHostBackend


class JaxBackend(ViaHostBackend):
    name = "jax"
    fft = jax.numpy.fft
    how_to_detach = "apply jax.lax.stop_gradient to each tensor first"
    min_block_entries = TRACED_BLOCK_ENTRIES

    def __init__(self) -> None:
        for kind in CONTAINERS:
            jax.tree_util.register_pytree_node(kind, _flatten, partial(_unflatten, kind))

    @cached_property
    def tl(self) -> Any:
        # Loading it turns on jax_enable_x64, which merely passing a JAX array must not do.
        return tensorly.backend.load_backend("jax")

    def floating_dtype(self, tensor: Tensor) -> DType:
        # NumPy sees bfloat16 and the 8-bit floats as opaque types.
        dtype = floating_dtype(np.float32 if tensor.dtype.kind == "V" else tensor.dtype)
        return self.held_dtype(dtype, None)

    def has_dtype(self, dtype: DType, device: Any) -> bool:
        return bool(jax.dtypes.canonicalize_dtype(dtype) == dtype)

    def asarray(self, values: Any, dtype: DType, device: Any) -> Tensor:
        held = jax.dtypes.canonicalize_dtype(dtype)
        if isinstance(values, jax.Array):
            return values.astype(held)
        if dtype.kind == "i" and np.max(values, initial=0) > np.iinfo(held).max:
            raise OverflowError(
                f"An index is {np.max(values)}, but JAX is set to 32-bit integers. "
                "Call jax.config.update('jax_enable_x64', True)."
            )
        # Unlike tl.tensor, this compiles nothing. JAX may alias its argument, hence the copy.
        return jax.device_put(np.array(values, held, order="C"))

    def to_host(self, tensor: Tensor) -> NDArray[Any]:
        if self.needs_grad(tensor):
            raise TypeError(
                f"A tensor of shape {tensor.shape} is traced by JAX; expected concrete values. "
                "Only sketching, decoding and dense products can be traced, with fixed indices. "
                "Make this call outside of jax.jit and jax.vmap, and pass indices in NumPy."
            )
        return np.asarray(tensor, np.float32 if tensor.dtype.kind == "V" else None)

    def host_view(self, tensor: Tensor) -> NDArray[Any] | None:
        return None if self.needs_grad(tensor) else self.to_host(tensor)

    def needs_grad(self, tensor: Tensor) -> bool:
        return isinstance(tensor, jax.core.Tracer)

    is_watched = needs_grad

    def detach(self, tensor: Tensor) -> Tensor:
        # Under jax.jit, any operation would make a tracer of a concrete array.
        return jax.lax.stop_gradient(tensor) if self.needs_grad(tensor) else tensor

    def has_values(self, tensor: Tensor) -> bool:
        return not self.needs_grad(self.detach(tensor))

    def strides(self, tensor: Tensor) -> Sequence[int]:
        return range(tensor.ndim, 0, -1)  # XLA chooses the layout, so any order serves.

    def is_packed(self, tensor: Tensor, dtype: DType) -> bool:
        return bool(tensor.dtype == dtype)

    def pack(self, tensor: Tensor, dtype: DType) -> Tensor:
        return self.asarray(tensor, dtype, None)

    def add_at(self, out: Tensor, slots: Tensor, values: Tensor) -> Tensor:
        return out.at[:, slots].add(values)


def _flatten(container: Any) -> tuple[list[Any], tuple[Any, ...]]:
    static = dict(vars(container))
    return [static.pop(name) for name in CONTAINERS[type(container)]], tuple(static.items())


def _unflatten(kind: type, static: tuple[Any, ...], tensors: Sequence[Any]) -> Any:
    container: Any = object.__new__(kind)
    vars(container).update([*static, *zip(CONTAINERS[kind], tensors, strict=True)])
    return container


BACKEND = JaxBackend()
