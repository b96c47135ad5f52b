"""What the readers of binary files share: choosing a variable, and checking a sparse one."""

from collections.abc import Iterable
from typing import Any

from ..backend.base import floating_dtype
from ..sources.sparse.coo import CooTensor
from .limits import FormatError

TOO_LARGE = "Store it as .npy, HDF5 or Zarr, which are read in blocks."


def choose(names: Iterable[str], variable: str | None, others: Iterable[str] = ()) -> str:
    """The one tensor among `names`, or what was asked for of them or of `others`."""
    names = sorted(names)
    if variable is not None:
        if variable.lstrip("/") in (*names, *others):
            return variable.lstrip("/")
        remedy = f"Pass one of {names} as variable=." if names else "Save it as a numeric array."
        raise FormatError(f"it has no tensor {variable!r}. {remedy}")
    if len(names) != 1:
        raise FormatError(
            f"it holds several tensors. Pass one of {names} as variable=."
            if names
            else "it holds no numeric array. Check that it is the right file."
        )
    return names[0]


def check_unnamed(variable: str | None) -> None:
    """Refuse a name for a file that has none."""
    if variable is not None:
        raise FormatError("it holds one unnamed array. Drop variable=.")


def checked_coo(matrix: Any) -> Any:
    """A ``sparse.COO`` of floats, from a sparse array that a file may have left damaged."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    if (fill := getattr(matrix, "fill_value", 0)) != 0:
        raise FormatError(f"its fill value is {fill}; expected 0. Open it with sparse.load_npz.")
    return CooTensor.of(matrix, floating_dtype(matrix.dtype)).to_coo()
