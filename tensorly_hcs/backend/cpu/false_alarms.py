"""Keep a false "invalid value" report of BLAS from the user.

OpenBLAS's AVX-512 kernel for a float32 matrix of five columns times a vector also computes on
lanes that it never wrote. The product is right, but if the stack happened to hold a signalling
NaN there, NumPy warns or raises. Seen in OpenBLAS 0.3.31.
"""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np

from ..._checks import warn

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _Relay:
    """Takes NumPy's log of invalid operations, and passes on all that are not BLAS's."""

    def __init__(self, raises: bool) -> None:
        self._raises = raises

    def write(self, line: str) -> None:
        message = line.removeprefix("Warning:").strip()
        if message.endswith((" in matmul", " in dot")):
            return
        if self._raises:
            raise FloatingPointError(message)
        warn(message, RuntimeWarning)


def without_false_alarms(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate an entry point that multiplies matrices."""

    @wraps(function)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        action = np.geterr()["invalid"]
        # NumPy has one handler for all kinds of error, so the user's own must stay.
        if action not in ("warn", "raise") or np.geterrcall() is not None:
            return function(*args, **kwargs)
        with np.errstate(invalid="log", call=_Relay(action == "raise")):
            return function(*args, **kwargs)

    return guarded
