"""What PyTorch is doing to a tensor besides computing with it.

Most of these questions have no public function, so all private calls are kept in this file.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch.utils._device import DeviceContext

from .base import Tensor

PLAIN_TYPES = (torch.Tensor, torch.nn.Parameter)
IN_COMPILED_GRAPH = ContextVar("in_compiled_graph", default=False)

_core: Any = torch._C
_forward_ad: Any = torch.autograd.forward_ad
_functorch, _keys = _core._functorch, _core._TorchDispatchModeKey
# Marks the tensors of the older vmap, behind ``vectorize=True`` in ``torch.autograd.functional``.
_BATCHED = _core._dispatch_key_parse("Batched")
_TRACING_MODES = (_keys.PROXY, _keys.FAKE, _keys.FUNCTIONAL)


def _is_tracing() -> bool:
    """Whether ``jit.trace``, ``make_fx``, ``export`` or a mode of fake tensors is running."""
    return (
        _core._get_tracing_state() is not None
        or _core._dispatch_tls_is_dispatch_key_included(_core.DispatchKey.PreDispatch)
        or any(_core._get_dispatch_mode(key) is not None for key in _TRACING_MODES)
    )


def is_in_torch_func() -> bool:
    """Whether a transform of ``torch.func`` is running in this thread."""
    return bool(_core._are_functorch_transforms_active())


class MoveDim(torch.overrides.TorchFunctionMode):
    """Calls ``movedim`` for its alias ``moveaxis``, which TensorLy uses and ``vmap`` lacks."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return (torch.movedim if func is torch.moveaxis else func)(*args, **(kwargs or {}))


def is_one_graph_required() -> bool:
    """Whether ``torch.compile`` is at work with ``fullgraph=True``."""
    from torch._dynamo.symbolic_convert import InstructionTranslator

    try:
        return bool(InstructionTranslator.current_tx().one_graph)
    except AttributeError:  # It is not at work at all.
        return False


def is_transforming() -> bool:
    """Whether a tracer or a transform of ``torch.func`` is running in this thread."""
    return is_in_torch_func() or _is_tracing()


def _has_modes() -> bool:
    """Whether a mode sees every operation. A default device is one too, but minds only new ones."""
    depth = _core._len_torch_function_stack()
    modes = (_core._get_function_stack_at(index) for index in range(depth))
    return _core._len_torch_dispatch_stack() > 0 or not all(
        isinstance(mode, DeviceContext) for mode in modes
    )


def _is_wrapped(tensor: Tensor) -> bool:
    return bool(
        _functorch.is_functorch_wrapped_tensor(tensor)
        or _core._dispatch_keys(tensor).has(_BATCHED)
        or torch._is_functional_tensor(tensor)
    )


def _without_grad_wrappers(tensor: Tensor) -> Tensor:
    while _functorch.is_gradtrackingtensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor


def _is_stand_in(tensor: Tensor) -> bool:
    """Whether `tensor` stands for other values too: those of a batch, or of later calls."""
    return _is_tracing() or _is_wrapped(tensor) or isinstance(tensor, torch._subclasses.FakeTensor)


def has_values(tensor: Tensor) -> bool:
    """Whether the entries of `tensor` may be read, and steer a computation."""
    return not (tensor.is_meta or _is_stand_in(_without_grad_wrappers(tensor)))


def is_recorded(tensor: Tensor) -> bool:
    """Whether a gradient, a tangent, a batch or a trace would be lost outside of PyTorch."""
    if (tensor.requires_grad and torch.is_grad_enabled()) or _is_stand_in(tensor):
        return True
    # Only a dense tensor can have a tangent.
    return tensor.layout == torch.strided and _forward_ad.unpack_dual(tensor).tangent is not None


def is_watched(tensor: Tensor) -> bool:
    """Whether a subclass, a mode or a transform takes part in the operations on `tensor`."""
    if type(tensor) not in PLAIN_TYPES or tensor.is_meta or tensor._is_zerotensor():
        return True
    return _is_wrapped(tensor) or is_transforming() or _has_modes()


def takes_kernels(tensor: Tensor) -> bool:
    """Whether nothing but reverse-mode autograd and ``torch.compile`` has to follow `tensor`.

    Other traces keep to PyTorch's own operators, so that they run without this package.
    """
    if is_in_torch_func() or _forward_ad.unpack_dual(tensor).tangent is not None:
        return False
    return IN_COMPILED_GRAPH.get() or not is_watched(tensor)


def is_autocast(tensor: Tensor) -> bool:
    """Whether ``torch.autocast`` is on for the device of `tensor`."""
    try:
        return torch.is_autocast_enabled(tensor.device.type)
    except (TypeError, RuntimeError):  # PyTorch 2.3 takes no device, and later ones not all.
        return bool(_core._is_any_autocast_enabled())


@contextmanager
def values_of(tensor: Tensor) -> Iterator[Tensor]:
    """`tensor` in a form that NumPy can read within the block, or else a ``TypeError``."""
    if not has_values(tensor):
        raise TypeError(
            f"A tensor of shape {tuple(tensor.shape)} is traced, batched, fake or on the meta "
            "device; expected concrete values. Only sketching, decoding and dense products can be "
            "traced, with fixed indices. Make this call outside of the transform, and pass indices "
            "in NumPy."
        )
    plain = _without_grad_wrappers(tensor)
    if _core._dispatch_keys(plain).has(_core.DispatchKey.Python):
        raise TypeError(
            f"A tensor is a {type(plain).__name__}, whose entries NumPy cannot read; expected a "
            "plain torch.Tensor. Unwrap it first."
        )
    # Under torch.func, any operation would wrap the tensor again.
    with _core._DisableFuncTorch():
        yield plain
