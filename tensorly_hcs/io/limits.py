"""What a file may declare. These checks come before any allocation."""

from collections.abc import Sequence

MAX_ORDER = 32
#: Larger indices do not survive a trip through a spreadsheet or a float.
MAX_SIZE = 1 << 53


class FormatError(ValueError):
    """A fault of the file. `read_tensor` adds the path."""


def check_order(order: int) -> None:
    """Refuse an order outside the limits."""
    if not 1 <= order <= MAX_ORDER:
        raise FormatError(
            f"the order is {order}; expected 1 to {MAX_ORDER}. Check that this is a tensor file, "
            "with one entry per line."
        )


def check_complete(n_bytes: int, needed: int) -> None:
    """Refuse a file that ends before its data does."""
    if n_bytes < needed:
        raise FormatError(
            f"it is truncated or corrupt: it has {n_bytes} bytes; expected at least {needed}. "
            "Restore it."
        )


def check_declared(shape: Sequence[int]) -> None:
    """Refuse a shape outside the limits."""
    check_order(len(shape))
    if not all(1 <= size <= MAX_SIZE for size in shape):
        raise FormatError(
            f"the shape is {tuple(shape)}; expected sizes from 1 to 2^53. Correct it."
        )
