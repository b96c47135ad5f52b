"""What TensorLy's backend API lacks, with one module per array library."""

from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
import tensorly as tl

from .._checks import is_instance
from .base import Backend, Context, Tensor
from .via_host import ViaHostBackend

__all__ = ["HOST", "Backend", "Context", "Tensor"]

# TensorLy's name for a library: our module, the library's module and its tensor class.
_LIBRARIES = {
    "numpy": ("numpy_backend", "numpy", "ndarray"),
    "pytorch": ("torch_backend", "torch", "Tensor"),
    "cupy": ("cupy_backend", "cupy", "ndarray"),
    "jax": ("jax_backend", "jax", "Array"),
}


@cache
def _load(name: str) -> Backend:
    backend: Backend = import_module(f"{__name__}.{_LIBRARIES[name][0]}").BACKEND
    return backend


HOST = _load("numpy")
_load_other = cache(ViaHostBackend)


def active() -> Backend:
    """The library that TensorLy is set to."""
    name = tl.get_backend()
    return _load(name) if name in _LIBRARIES else _load_other(tl.backend.current_backend())


def _owner(value: Any) -> Backend | None:
    if isinstance(value, (np.ndarray, np.generic)):
        return HOST
    for name, (_, module, tensor_class) in _LIBRARIES.items():
        if is_instance(value, module, tensor_class):
            return _load(name)
    # Any other library's tensors can be recognised only while it is active.
    return active() if tl.get_backend() not in _LIBRARIES and tl.is_tensor(value) else None


def is_tensor(value: Any) -> bool:
    """Whether `value` is an array of the active library, or of one with a module here."""
    return _owner(value) is not None


def of(tensor: Tensor) -> Backend:
    """The library that `tensor` belongs to."""
    if type(tensor) is np.ndarray:  # A small decomposition asks this hundreds of times.
        return HOST
    if owner := _owner(tensor):
        return owner
    raise TypeError(
        f"Found a {type(tensor).__name__}; expected a NumPy array or a tensor of TensorLy's "
        f"backend, {tl.get_backend()!r}. Convert it with tl.tensor."
    )


def is_watched(value: Any) -> bool:
    """Whether `value` is a tensor that only its own library's operations may touch."""
    if is_instance(value, "torch.fx", "Proxy"):
        return True
    return (owner := _owner(value)) is not None and owner.is_watched(value)


def api(tensor: Tensor) -> Any:
    """TensorLy's backend API for the library of `tensor`, whichever one is active."""
    return of(tensor).tl


def context(tensor: Tensor) -> Context:
    """Where `tensor` is, with the type in which it is computed."""
    return of(tensor).context(tensor)


def working_context(results: Context) -> Context:
    """Where the work is done for results that belong at `results`.

    On the CPU that is NumPy for every library: another one's idle threads would spin on
    the cores that the kernels need. The host also stands in for a device that lacks the type.
    """
    library, device = results.backend, results.device
    on_device = not library.uses_cpu_kernels(device) and library.has_dtype(results.dtype, device)
    return results if on_device else results.on_host()


def host_context(dtype: Any) -> Context:
    """Where results belong for host data of this NumPy type."""
    backend = active()
    return Context(backend, HOST.floating_dtype(np.empty(0, dtype)), backend.device(None))


def result_context(tensor: Tensor, name: str = "The tensor") -> Context:
    """Where results belong for `tensor`, which is host data or of the active library."""
    owner, backend = of(tensor), active()
    if owner is backend:
        return backend.context(tensor)
    if owner is HOST:
        return host_context(tensor.dtype)
    raise TypeError(
        f"{name} is a {owner.name} tensor, but TensorLy's backend is {backend.name!r}. "
        f"Call tl.set_backend({owner.name!r}) first, or convert it."
    )


def results_of(array: Any) -> Context:
    """`result_context`, also for sparse or stored arrays, which count as host data."""
    return result_context(array) if is_tensor(array) else host_context(array.dtype)


def to_host(tensor: Tensor) -> Tensor:
    """A tensor of any library in NumPy, as a view where that is possible."""
    return of(tensor).to_host(tensor)


def move(tensor: Tensor, target: Context) -> Tensor:
    """A tensor of any library at `target`; between NumPy and the CPU of another, as a view."""
    owner = of(tensor)
    return target.tensor(tensor if owner is target.backend else owner.to_host(tensor))


def from_user(value: Any) -> Any:
    """In NumPy, a tensor whose library works `via_host`. A tracer or any other value stays."""
    owner = _owner(value)
    view = owner.host_view(value) if owner and owner.via_host else None
    return value if view is None else view


def keep(tensor: Tensor, results: Context) -> Tensor:
    """`move` to `results`, unless their library works `via_host`: then `to_user` does that."""
    return tensor if results.backend.via_host else move(tensor, results)


def to_user(tensor: Tensor) -> Tensor:
    """A result that was kept on the host, as a tensor of the active library."""
    if active().via_host and of(tensor) is HOST:
        return active().asarray(np.asarray(tensor), tensor.dtype, None)
    return tensor
