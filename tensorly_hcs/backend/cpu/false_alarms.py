"""Keep a false "invalid value" report of BLAS from the user.

OpenBLAS's AVX-512 kernel for a float32 matrix of five columns times a vector also computes on
lanes that it never wrote. The product is right, but if the stack happened to hold a signalling
NaN there, NumPy warns or raises. Seen in OpenBLAS 0.3.31, which NumPy 2.4.6 bundles.

No release is known to fix it. The small-matrix ``sgemv_t`` kernels date from 2021 (OpenBLAS pull
request 3260), and NumPy 2.4 still passes on OpenBLAS's floating-point flags, though it ignores
Accelerate's (NumPy pull request 30255). Delete this module once the oldest supported NumPy bundles
a repaired OpenBLAS, or ignores its flags too. ``test_no_call_reports_the_false_alarm`` shows that:
on a processor with AVX-512, and with ``OPENBLAS_CORETYPE`` unset, it is then skipped with "This
BLAS raises no false alarm."
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from typing import Any, Literal

import numpy as np

from ..._checks import warn
from ..compiler import Arguments, Result


class _Relay:
    """Takes NumPy's log of invalid operations, and passes on all but those of products."""

    def __init__(self, action: Literal["warn", "raise"]) -> None:
        self.action = action

    def write(self, line: str) -> None:
        message = line.removeprefix("Warning:").strip()
        if message.endswith((" in matmul", " in dot")):
            return
        if self.action == "raise":
            raise FloatingPointError(message)
        warn(message, RuntimeWarning)


def without_false_alarms(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate an entry point that multiplies matrices, and refuses NaN and inf by itself."""

    @wraps(function)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        action = np.geterr()["invalid"]
        # NumPy has one handler for all kinds of error, so the user's own must stay.
        if action not in ("warn", "raise") or np.geterrcall() is not None:
            return function(*args, **kwargs)
        with np.errstate(invalid="log", call=_Relay(action)):
            return function(*args, **kwargs)

    return guarded


def users_error_state() -> AbstractContextManager[object]:
    """Undo `without_false_alarms` while the user's own code runs."""
    relay = np.geterrcall()
    if not isinstance(relay, _Relay):
        return nullcontext()
    settings: dict[str, Any] = {"invalid": relay.action, "call": None}
    return np.errstate(**settings)
