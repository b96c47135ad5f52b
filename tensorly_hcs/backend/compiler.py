"""Keep ``torch.compile`` out of the code that works in NumPy. Nothing here imports PyTorch."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def is_compiling() -> bool:
    """Whether ``torch.compile`` is tracing the caller."""
    return "torch._dynamo" in sys.modules and sys.modules["torch"].compiler.is_dynamo_compiling()


def uncompiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate an entry point, so that ``torch.compile`` runs it as it is, between two graphs.

    The compiler would turn NumPy's calls into PyTorch's, which lack the hashes' 64-bit words.
    """
    disabled: list[Callable[Arguments, Result]] = []

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        # `is_compiling` is no guide: the compiler may skip this frame, and still take the next.
        if "torch._dynamo" not in sys.modules:
            return function(*args, **kwargs)
        if not disabled:
            disabled.append(sys.modules["torch"].compiler.disable(function))
        return disabled[0](*args, **kwargs)

    return call
