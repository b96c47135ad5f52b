"""Checks of the arguments that many public functions share."""

import ctypes
import math
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from importlib import import_module
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

RandomState = int | np.integer[Any] | np.random.RandomState | np.random.Generator | None
# Ours, and the wrapper by which PyTorch keeps a call out of its compiler.
_INNER_MODULES = (f"{__package__}.", "torch._dynamo.eval_frame.")


def _as_scalar(value: Any) -> Any:
    """The Python number in a NumPy scalar or in a tensor of no modes; any other value as it is."""
    if getattr(value, "ndim", None) == 0 and hasattr(value, "item"):
        with suppress(TypeError, RuntimeError):  # A random key or a tracer holds no number.
            return value.item()
    return value


def is_integer(value: Any) -> bool:
    """Whether `value` is an integer, or a tensor of no modes that holds one, and not a boolean."""
    if type(value) in (int, tuple, list):  # The usual arguments, for which `Integral` is slow.
        return type(value) is int
    value = _as_scalar(value)
    return isinstance(value, Integral) and not isinstance(value, bool)


def is_real(value: Any) -> bool:
    """Whether `value` is a real number, or a tensor of no modes that holds one."""
    return isinstance(_as_scalar(value), Real)


def check_count(value: Any, name: str, *, minimum: int = 1) -> int:
    """`value` as a Python integer of at least `minimum`."""
    if not is_integer(value):
        raise TypeError(f"{name} is {value!r}; expected an integer. Pass an int.")
    if value < minimum:
        raise ValueError(f"{name} is {value}; expected at least {minimum}. Pass a larger value.")
    return int(value)


def as_list(values: Any, name: str, expected: str) -> list[Any]:
    """The items of a sequence, or of a vector of any backend."""
    values = values.tolist() if hasattr(values, "tolist") else values
    if isinstance(values, str) or not isinstance(values, Sequence):
        raise TypeError(f"{name} is {values!r}; expected {expected}. Pass a tuple.")
    return list(values)


def check_shape(shape: Any, name: str = "shape") -> tuple[int, ...]:
    """`shape` as a tuple of positive Python integers."""
    sizes = [shape] if is_integer(shape) else as_list(shape, name, "one size per mode")
    if not sizes:
        raise ValueError(f"{name} is empty; expected at least one mode. Pass one size per mode.")
    return tuple(check_count(size, f"{name}[{mode}]") for mode, size in enumerate(sizes))


def check_sketch_shape(sketch_shape: Any, order: int) -> list[int | None]:
    """One bucket count, or None, for each of `order` modes."""
    if is_integer(sketch_shape):
        return [check_count(sketch_shape, "sketch_shape")] * order
    sizes = as_list(sketch_shape, "sketch_shape", "an integer, or one size or None per mode")
    if len(sizes) != order:
        raise ValueError(
            f"sketch_shape has {len(sizes)} entries, but there are {order} modes. "
            "Pass one size per mode, with None for a mode that stays unhashed."
        )
    return [
        None if size is None else check_count(size, f"sketch_shape[{mode}]")
        for mode, size in enumerate(sizes)
    ]


def check_mode(mode: Any, order: int, name: str = "mode") -> int:
    """`mode` counted from the front."""
    if not is_integer(mode):
        raise TypeError(f"{name} is {mode!r}; expected an integer. Pass the mode's number.")
    if not -order <= mode < order:
        raise ValueError(
            f"{name} is {mode}, but the tensor has {order} modes. Pass one of 0 to {order - 1}."
        )
    return int(mode) % order


def check_modes(modes: Any, order: int, name: str = "modes") -> list[int]:
    """Distinct modes, counted from the front."""
    given = [modes] if is_integer(modes) else as_list(modes, name, "a sequence of modes")
    checked = [check_mode(mode, order, f"An entry of {name}") for mode in given]
    if len(set(checked)) < len(checked):
        raise ValueError(f"{name} is {given}; expected distinct modes. Name each mode once.")
    return checked


def check_choice(value: Any, name: str, choices: Sequence[str | None]) -> None:
    """Refuse a `value` that is none of `choices`."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} is {value!r}, which is not known. Pass one of {listed}.")


def draw_seed(random_state: RandomState) -> int:
    """One 64-bit seed. As in TensorLy, None draws from NumPy's global state."""
    if random_state is None:
        return int.from_bytes(np.random.bytes(8), "little")
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int.from_bytes(random_state.bytes(8), "little")
    if not is_integer(random_state):
        is_jax = is_instance(random_state, "jax", "Array")
        raise TypeError(
            f"random_state is {random_state!r}. "
            "Pass None, an int, a numpy.random.RandomState or a numpy.random.Generator."
            + (" For a JAX key, pass int(jax.random.bits(key)), outside of jit." if is_jax else "")
        )
    if not 0 <= int(random_state) < 1 << 64:
        raise ValueError(f"random_state is {random_state}. Pass a seed from 0 to 2**64 - 1.")
    return int(random_state)


def format_bytes(n_bytes: float) -> str:
    """A size in decimal units, such as ``1.5 GB``."""
    for unit in ("B", "kB", "MB", "GB", "TB", "PB"):
        if n_bytes < 999.5:
            return f"{n_bytes:.3g} {unit}"
        n_bytes /= 1000
    return f"{n_bytes:.3g} EB"


def memory_bytes() -> float:
    """The machine's memory, or the container's limit if that is lower. Infinite if unknown."""
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except AttributeError:
        physical = _windows_memory()
    except (ValueError, OSError):
        physical = 0
    return min(physical if physical > 0 else math.inf, _container_limit())


@cache
def _windows_memory() -> int:
    """The physical memory that Windows reports, or 0."""
    # MEMORYSTATUSEX in eight words: the first opens with its size, and the second is the total.
    status = (ctypes.c_uint64 * 8)(64)
    if windows := getattr(ctypes, "windll", None):
        windows.kernel32.GlobalMemoryStatusEx(status)
    return int(status[1])


@cache
def _container_limit(root: str = "/") -> float:
    """The lowest memory limit of this process's control groups and their ancestors."""
    limits, mount = [math.inf], Path(root, "sys/fs/cgroup")
    try:
        memberships = os.fsdecode(Path(root, "proc/self/cgroup").read_bytes()).splitlines()
    except OSError:
        return math.inf
    for line in memberships:
        controllers, _, path = line.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        # Version 1 has a tree per controller. Version 2 has one tree, and names no controller.
        name, group = "memory.limit_in_bytes" if controllers else "memory.max", Path(path[1:])
        # A container often sees its own group as the top of the tree.
        for folder in group, *group.parents:
            with suppress(OSError, ValueError):  # No such file, or "max" for no limit.
                limits.append(int((mount / controllers / folder / name).read_text()))
    return min(limits)


def check_fits(shape: Sequence[int], itemsize: int, what: str, remedy: str) -> None:
    """Refuse a dense array larger than the memory, before allocating it."""
    needed, memory = math.prod(shape) * itemsize, memory_bytes()
    if needed > memory:
        raise MemoryError(
            f"{what} of shape {tuple(shape)} needs {format_bytes(needed)} ({needed} bytes), "
            f"but memory is limited to {format_bytes(memory)}. {remedy}"
        )


def check_unmasked(array: Any) -> None:
    """Refuse a masked array whose hidden cells would be taken for data."""
    if isinstance(array, np.ma.MaskedArray) and np.ma.is_masked(array):
        raise ValueError(
            "The tensor is a masked array with hidden cells; expected complete data. "
            "Fill them with numpy.ma.array(tensor[:]).filled(value), or without loading the data, "
            "with dask.array.ma.filled(tensor, value). Or use a function that has mask=, such as "
            "tucker, parafac, rank_sweep or transform. Give it a variable in a file as "
            "dask.array.from_array(tensor, lock=True), or with mask=."
        )


def is_instance(value: Any, module: str, name: str) -> bool:
    """``isinstance`` for a class of an optional library, which it does not import."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def require(module: str, extra: str, feature: str) -> Any:
    """Import an optional library, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        library = module.partition(".")[0]
        is_absent = isinstance(error, ModuleNotFoundError) and error.name in (library, module)
        state = "is not installed" if is_absent else f"cannot be imported ({error})"
        raise ImportError(
            f"{feature} needs {library}, which {state}. Install it with: pip install {library} "
            f'(or, in a clone of this package: pip install ".[{extra}]")'
        ) from error


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called the package, however deep the call has gone."""
    frame, level = sys._getframe(), 1
    while frame.f_back and f"{frame.f_globals.get('__name__')}.".startswith(_INNER_MODULES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
