"""The warning that functions without gradients give for an argument that requires them."""

from numbers import Number
from typing import Any

from .. import backend
from .._checks import warn
from ..multilinear.models import is_model


def _needs_grad(value: Any) -> bool:
    if backend.is_tensor(value):
        return backend.of(value).needs_grad(value) and backend.of(value).has_values(value)
    if isinstance(value, list | tuple):
        # A row of numbers may be long, and holds no tensors.
        return bool(value) and not isinstance(value[-1], Number) and any(map(_needs_grad, value))
    return is_model(value) and any(map(_needs_grad, value))


def warn_of_cut_gradients(**arguments: Any) -> None:
    """Warn once if any of these tensors, models or lists of tensors requires grad."""
    if names := [name for name, value in arguments.items() if _needs_grad(value)]:
        warn(
            f"No gradient flows back to {' or '.join(names)}, though one is being recorded: "
            f"it will leave this result out. If that is meant, {backend.active().how_to_detach}."
        )
