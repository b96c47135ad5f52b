"""The optional libraries of the readers, which are imported only for a file that needs one."""

from .._checks import require

__all__ = ["require"]
