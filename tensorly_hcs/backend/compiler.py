"""Keep ``torch.compile`` out of the code that works in NumPy. Only the compiler loads PyTorch."""

import inspect
import sys
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
#: The `traceable` functions, by name.
TRACEABLE: dict[str, Callable[..., Any]] = {}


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

    # Unlike ``inspect.signature``, ``getfullargspec`` does not follow ``__wrapped__``.
    vars(call)["__signature__"] = inspect.signature(function)
    return call


def _has_tested_compiler() -> bool:
    # What the front end can read differs from release to release.
    major, minor = str(sys.modules["torch"].__version__).split(".")[:2]
    return (int(major), int(minor)) >= (2, 13)


def traceable(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate an entry point that gives a tensor or a sketch, and needs no values to do so.

    It becomes a part of the compiled graph if its arguments allow, and else is `uncompiled`.
    """
    name, apart = f"{function.__module__}.{function.__qualname__}", uncompiled(function)
    TRACEABLE[name] = apart

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if is_compiling() and _has_tested_compiler():
            from . import torch_graph

            result: Result | None = torch_graph.call(name, args, kwargs)
            if result is not None:
                return result
        return apart(*args, **kwargs)

    return call
