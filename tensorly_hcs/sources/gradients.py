"""The warning that functions without gradients give for an argument that requires them."""

from collections.abc import Iterator
from numbers import Number
from typing import Any

from .. import backend
from .._checks import warn
from ..backend import Tensor
from ..multilinear.models import is_model


def _recorded(value: Any) -> Iterator[Tensor]:
    if backend.is_tensor(value):
        if backend.of(value).needs_grad(value):
            yield value
    # A row of numbers may be long, and holds no tensors.
    elif is_model(value) or (
        isinstance(value, list | tuple) and value and not isinstance(value[-1], Number)
    ):
        for item in value:
            yield from _recorded(item)


def is_recorded(value: Any) -> bool:
    """Whether a tensor, a model or a list of tensors requires grad, has a tangent or is traced."""
    return any(True for _ in _recorded(value))


def _needs_grad(value: Any) -> bool:
    return any(backend.of(tensor).has_values(tensor) for tensor in _recorded(value))


def warn_of_cut_gradients(**arguments: Any) -> None:
    """Warn once if any of these tensors, models or lists of tensors requires grad."""
    if names := [name for name, value in arguments.items() if _needs_grad(value)]:
        warn(
            f"No gradient flows back to {' or '.join(names)}, though one is being recorded: "
            f"it will leave this result out. If that is meant, {backend.active().how_to_detach}."
        )
