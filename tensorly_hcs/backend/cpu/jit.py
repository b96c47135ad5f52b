"""Compile a kernel once per floating type, whatever the layout of its arrays."""

import hashlib
from collections.abc import Callable
from importlib import resources
from types import FunctionType
from typing import Any

import numba
import numba.extending

#: Makes a kernel-callable function out of one that emits LLVM code.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = numba.extending.intrinsic


def _digest_of_sources() -> str:
    """A hash of this folder's modules. Kernels take their helpers and constants from no others."""
    digest = hashlib.sha256()
    for file in sorted(resources.files(__package__).iterdir(), key=lambda file: file.name):
        if file.name.endswith(".py") and file.is_file():
            digest.update(file.read_bytes())
    return digest.hexdigest()


# Taken on import, so that an upgrade under a running process does not mislabel its old code.
_SOURCES = _digest_of_sources()


def _named_for_cache(function: Callable[..., Any], options: dict[str, Any]) -> FunctionType:
    """A copy of `function` whose name stands for everything that goes into its machine code.

    Numba files a kernel under its name, and watches neither its options nor other modules.
    """
    # The order of a set differs from process to process.
    settings = {
        name: sorted(value) if isinstance(value, set) else value for name, value in options.items()
    }
    key = hashlib.sha256(f"{_SOURCES}{settings}".encode()).hexdigest()[:16]
    copy = FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    copy.__qualname__ = f"{function.__qualname__}_{key}"
    return copy


def array_type(element: Any, ndim: int, *, writable: bool = False, layout: str = "A") -> Any:
    """A Numba array type that read-only and strided arrays convert to without recompiling."""
    return numba.types.Array(element, ndim, layout, readonly=not writable)


def compile_kernel(
    function: Callable[..., Any], *arguments: Any, vectorise: bool = True
) -> Callable[..., Any]:
    """Compile `function` for these argument types, to run without the GIL.

    Without `vectorise`, sums keep their order: vector gathers are slower than scalar loads.
    """
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        # Not full fast-math: NaN and inf must reach the result, where they are detected.
        "fastmath": {"reassoc", "contract"} if vectorise else {"contract"},
    }
    kernel: Callable[..., Any]
    try:
        kernel = numba.njit(arguments, cache=True, **options)(_named_for_cache(function, options))
    except (RuntimeError, OSError):  # No cache folder can be written.
        kernel = numba.njit(arguments, **options)(function)
    return kernel
