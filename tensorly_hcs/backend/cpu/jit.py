"""Compile a kernel once per number type, for the argument types in its annotations."""

import hashlib
import inspect
from collections.abc import Callable
from functools import partial
from importlib import resources
from types import FunctionType
from typing import Annotated, Any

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
    settings = {name: sorted(v) if isinstance(v, set) else v for name, v in options.items()}
    key = hashlib.sha256(f"{_SOURCES}{settings}".encode()).hexdigest()[:16]
    copy = FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    copy.__qualname__ = f"{function.__qualname__}_{key}"
    return copy


def _array(ndim: int, element: Any = None, *, layout: str = "C", out: bool = False) -> Any:
    """The Numba array type, as a function of the kernel's number type."""
    return lambda number: numba.types.Array(element or number, ndim, layout, readonly=not out)


# Read-only types take writable arrays too, and strided ones any layout, without recompiling.
Number = Annotated[Any, lambda number: number]
Vector = Annotated[Any, _array(1)]
Matrix = Annotated[Any, _array(2)]
Cube = Annotated[Any, _array(3)]
Flags = Annotated[Any, _array(1, numba.boolean)]
Indices = Annotated[Any, _array(1, numba.int64)]
IndexTable = Annotated[Any, _array(2, numba.int64)]
CellTable = Annotated[Any, _array(2, numba.int32)]
StridedVector = Annotated[Any, _array(1, layout="A")]
StridedCube = Annotated[Any, _array(3, layout="A")]
StridedIndexTable = Annotated[Any, _array(2, numba.int64, layout="A")]
StridedSigns = Annotated[Any, _array(2, numba.int8, layout="A")]
OutVector = Annotated[Any, _array(1, out=True)]
Doubles = Annotated[Any, _array(1, numba.float64, out=True)]
OutMatrix = Annotated[Any, _array(2, out=True)]
OutCube = Annotated[Any, _array(3, layout="A", out=True)]
PackedOutCube = Annotated[Any, _array(3, out=True)]
OutIndices = Annotated[Any, _array(1, numba.int64, out=True)]
OutIndexTable = Annotated[Any, _array(2, numba.int64, out=True)]
_SCALARS = {int: numba.int64, float: numba.float64, bool: numba.boolean}


def kernel(*, vectorise: bool = True, supported: bool = True) -> Callable[[Any], Any]:
    """Turn a function into its compiler, which takes a dtype and gives None if not `supported`.

    Without `vectorise`, sums keep their order: vector gathers are slower than scalar loads.
    """
    return lambda function: partial(_compile, function, vectorise) if supported else lambda _: None


def _compile(function: Callable[..., Any], vectorise: bool, dtype: Any) -> Any:
    hints = (item.annotation for item in inspect.signature(function).parameters.values())
    number = numba.from_dtype(dtype)
    arguments = tuple(_SCALARS.get(hint) or hint.__metadata__[0](number) for hint in hints)
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        # Not full fast-math: NaN and inf must reach the result, where they are detected.
        "fastmath": {"reassoc", "contract"} if vectorise else {"contract"},
    }
    try:
        return _through_cache(_named_for_cache(function, options), arguments, options)
    except (RuntimeError, OSError):  # No cache folder can be written.
        return numba.njit(arguments, **options)(function)


def _through_cache(function: FunctionType, arguments: Any, options: dict[str, Any]) -> Any:
    """The kernel from the cache, or compiled into it. A damaged entry is replaced."""
    load = partial(numba.njit(arguments, cache=True, **options), function)
    try:
        return load()
    except numba.NumbaError:
        raise
    except Exception:  # Unpickling a damaged file can raise anything.
        # With no signature to compile again, this only empties the function's cache.
        numba.njit(cache=True, **options)(function).recompile()
        return load()
