"""The one place that decides whether a compiled kernel is available."""

import os
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from ..._checks import warn

_failures: list[object] = []


@cache
def load(module: str, name: str, dtype: np.dtype[Any]) -> Any:
    """A kernel of this folder, compiled for `dtype`, or None if the portable path must do.

    After one failure nothing more is compiled: the next attempt would likely cost seconds in vain.
    """
    if _failures or os.environ.get("TENSORLY_HCS_KERNELS") == "0":
        return None
    try:
        return getattr(import_module(f".{module}", __package__), name)(dtype)
    except Exception as error:  # Numba and LLVM raise many kinds.
        # Of threads that fail together, only the first one to append warns.
        _failures.append(attempt := object())
        if _failures[0] is attempt:
            warn(
                f"The kernel {name} could not be compiled, so slower NumPy and SciPy code takes "
                "over. Update Numba, or set TENSORLY_HCS_KERNELS=0 to do without it. "
                f"The cause is {type(error).__name__}: {error}",
                RuntimeWarning,
            )
        return None
