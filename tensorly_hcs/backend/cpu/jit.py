"""Compile a kernel once per floating type, whatever the layout of its arrays."""

from collections.abc import Callable
from typing import Any

import numba
import numba.extending

#: Makes a kernel-callable function out of one that emits LLVM code.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = numba.extending.intrinsic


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
        kernel = numba.njit(arguments, cache=True, **options)(function)
    except (RuntimeError, OSError):  # No cache folder can be written.
        kernel = numba.njit(arguments, **options)(function)
    return kernel
