"""Put a call on sketches into the graph of ``torch.compile``.

The compiler's front end reads Python, and cannot follow the hashing in NumPy. Its back end only
runs the code, on stand-ins for the tensors. So the front end is shown one opaque call, whose
arguments are the tensors alone. All else is a *recipe* of constants, on which it sets its guards.

It reads `call`, `_recipe`, `_can_fix` and `_sketch`, which must stay that simple.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.fx.experimental.symbolic_shapes import guard_scalar, has_static_value

from .base import CONTAINERS, Tensor
from .compiler import TRACEABLE, is_compiling
from .torch_transforms import IN_COMPILED_GRAPH, PLAIN_TYPES, is_one_graph_required


class _Step(NamedTuple):
    """A call, and what its result is made of besides tensors."""

    function: Callable[..., Any]
    recipe: Any
    #: The class, the operator and the spent hashes of a sketch; None for a tensor.
    sketch: tuple[Any, ...] | None


class _Steps:
    """The steps so far, as attributes: the front end would read a dictionary only once."""


_STEPS = _Steps()
#: Marks a function that the front end runs while it reads, and whose result it takes as given.
_is_constant: Any = torch.compiler.assume_constant_result
_is_one_graph_required = _is_constant(is_one_graph_required)


def _can_fix(numbers: Sequence[float]) -> bool:
    """Numbers that vary between calls get a graph for each value, but only if that is required."""
    return _is_one_graph_required() or all(has_static_value(number) for number in numbers)


def _recipe(value: Any, tensors: list[Tensor]) -> Any:
    """Constants from which `_value` makes `value` again, given the `tensors` that this lists."""
    if type(value) in PLAIN_TYPES and value.layout == torch.strided and _can_fix(value.shape):
        tensors.append(value)
        return "tensor", tuple([guard_scalar(size) for size in value.shape]), value.dtype
    if value is None or type(value) in (bool, str, complex):
        return "constant", value
    if type(value) in (int, float) and _can_fix([value]):
        return "constant", guard_scalar(value)
    if type(value) in (list, tuple, torch.Size):
        return "sequence", *[_recipe(item, tensors) for item in value]
    if hasattr(value, "_from_code"):
        return "operator", type(value), value._code
    if type(value) in CONTAINERS and value._layout is None:
        parts = [getattr(value, name) for name in CONTAINERS[type(value)]]
        return "sketch", type(value), _recipe([*parts, value._operator], tensors), value._spent
    return ("unknown",)


def _value(recipe: Any, make_tensor: Callable[..., Tensor]) -> Any:
    match recipe:
        case "tensor", shape, dtype:
            return make_tensor(shape, dtype)
        case "constant", value:
            return value
        case "sequence", *items:
            return [_value(item, make_tensor) for item in items]
        case "operator", kind, code:
            return kind._from_code(code)
        case "sketch", kind, parts, spent:
            return kind(*_value(parts, make_tensor), spent)
    raise TypeError("An argument is neither a tensor nor a constant.")


def _result(function: Callable[..., Any], recipe: Any, make_tensor: Callable[..., Tensor]) -> Any:
    args, kwargs = _value(recipe, make_tensor)
    return function(*args, **dict(kwargs))


@_is_constant  # type: ignore[untyped-decorator]
def _planned(name: str, recipe: Any) -> str:
    """The name of the step, or "" if the call must run between two graphs.

    So it must if it draws hashes, which are to differ from call to call, and if it fails on
    tensors without values. Between two graphs it works on the real ones, or reports its error.
    """
    function, state = TRACEABLE[name], np.random.get_state(legacy=False)
    try:
        result = _result(function, recipe, lambda n, t: torch.empty(n, dtype=t, device="meta"))
    except (TypeError, ValueError, IndexError, MemoryError, RuntimeError):
        result = None
    has_drawn = repr(state) != repr(np.random.get_state(legacy=False))
    np.random.set_state(state)
    is_sketch = type(result) in CONTAINERS and result._layout is None
    if has_drawn or not (is_sketch or isinstance(result, torch.Tensor)):
        return ""
    key = "step_" + hashlib.sha256(repr((name, recipe)).encode()).hexdigest()
    if not hasattr(_STEPS, key):
        sketch = (type(result), result._operator, result._spent) if is_sketch else None
        setattr(_STEPS, key, _Step(function, recipe, sketch))
    return key


@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def _run(key: str, *tensors: Tensor) -> tuple[Tensor, ...]:
    step: _Step = getattr(_STEPS, key)
    given: Iterator[Tensor] = iter(tensors)
    token = IN_COMPILED_GRAPH.set(True)
    try:
        result = _result(step.function, step.recipe, lambda shape, dtype: next(given))
    finally:
        IN_COMPILED_GRAPH.reset(token)
    if step.sketch is None:
        return (result,)
    first, *factors = (getattr(result, name) for name in CONTAINERS[type(result)])
    return first, *(factor for group in factors for factor in group)


def _sketch(step: _Step, parts: tuple[Tensor, ...]) -> Any:
    assert step.sketch is not None
    kind, hashes, spent = step.sketch
    if len(CONTAINERS[kind]) == 1:
        return kind(parts[0], hashes, spent)
    return kind(parts[0], parts[1:], hashes, spent)


def call(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """The result of a `traceable` function as a part of the graph, or None if it cannot be one."""
    tensors: list[Tensor] = []
    recipe = _recipe([args, list(kwargs.items())], tensors)
    # The front end may have given up on an argument, and left this frame to the interpreter.
    if not (key := is_compiling() and _planned(name, recipe)):
        return None
    step, parts = getattr(_STEPS, key), _run(key, *tensors)
    return parts[0] if step.sketch is None else _sketch(step, parts)
