"""What TensorLy's backend API lacks, with one module per array library."""

from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
import tensorly as tl

from .._checks import is_instance
from .base import Backend, Context, Tensor

__all__ = [
    "HOST",
    "Backend",
    "Context",
    "Tensor",
    "active",
    "api",
    "context",
    "host_context",
    "is_tensor",
    "move",
    "of",
    "result_context",
    "to_host",
    "working_context",
]

# TensorLy's name for a library: our module, the library's module and its tensor class.
_LIBRARIES = {
    "numpy": ("numpy_backend", "numpy", "ndarray"),
    "pytorch": ("torch_backend", "torch", "Tensor"),
    "cupy": ("cupy_backend", "cupy", "ndarray"),
}


@cache
def _load(name: str) -> Backend:
    if name not in _LIBRARIES:
        raise NotImplementedError(
            f"TensorLy's backend is {name!r}; tensorly_hcs supports {', '.join(_LIBRARIES)}. "
            "Select one of them with tl.set_backend."
        )
    backend: Backend = import_module(f"{__name__}.{_LIBRARIES[name][0]}").BACKEND
    return backend


HOST = _load("numpy")


def active() -> Backend:
    """The library that TensorLy is set to."""
    return _load(tl.get_backend())


def _library_of(value: Any) -> str | None:
    if isinstance(value, (np.ndarray, np.generic)):
        return "numpy"
    for name, (_, module, tensor_class) in _LIBRARIES.items():
        if is_instance(value, module, tensor_class):
            return name
    return None


def is_tensor(value: Any) -> bool:
    """Whether `value` is an array of a supported library, active or not."""
    return _library_of(value) is not None


def of(tensor: Tensor) -> Backend:
    """The library that `tensor` belongs to."""
    if type(tensor) is np.ndarray:
        return HOST
    return _load(_library_of(tensor) or type(tensor).__name__)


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


def to_host(tensor: Tensor) -> Tensor:
    """A tensor of any library in NumPy, as a view where that is possible."""
    return of(tensor).to_host(tensor)


def move(tensor: Tensor, target: Context) -> Tensor:
    """A tensor of any library at `target`; between NumPy and the CPU of another, as a view."""
    owner = of(tensor)
    return target.tensor(tensor if owner is target.backend else owner.to_host(tensor))
