"""What a fit says of a result that should not be taken at face value."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from .._checks import warn

_is_silenced = ContextVar("is_silenced", default=False)


class ConvergenceWarning(UserWarning):
    """A fit ran out of its default number of sweeps while it was still improving."""


class DegeneracyWarning(UserWarning):
    """Components of a CP model cancel each other, so that they cannot be interpreted."""


@contextmanager
def without_fit_warnings() -> Iterator[None]:
    """Unlike a filter of the ``warnings`` module, this leaves other threads as they are."""
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)


def warn_of_fit(message: str, category: type[Warning]) -> None:
    """Give one of this module's warnings, unless the fit runs `without_fit_warnings`."""
    if not _is_silenced.get():
        warn(message, category)
