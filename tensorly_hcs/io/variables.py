"""What the readers of binary files share: choosing a variable, and checking a sparse one."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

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


class Rival(NamedTuple):
    """Something that is not read by default, but may be what the user means."""

    name: str
    n_numbers: float
    #: Completes a sentence that starts with its name.
    advice: str


def check_rivals(name: str, size: float, rivals: Iterable[Rival]) -> None:
    """Refuse to take an array by default beside something larger: it is likely its labels."""
    for rival in rivals:
        if rival.n_numbers > size:
            raise FormatError(
                f"it holds {name!r}, but {rival.name!r} may be the data. For the former, pass "
                f"variable={name!r}. {rival.name!r} {rival.advice}."
            )


def is_numeric(node: Any) -> bool:
    """Whether a member of an HDF5 file or a Zarr store is an array of numbers."""
    return bool(getattr(node, "shape", None)) and node.dtype.kind in "biufc"


def _numbers_per_item(dtype: np.dtype[Any]) -> int:
    if dtype.names:
        return sum(_numbers_per_item(dtype[name]) for name in dtype.names)
    if dtype.metadata and isinstance(dtype.metadata.get("vlen"), np.dtype):
        return 2  # A ragged row of h5py, which is taken to hold more than its label does.
    return math.prod(dtype.shape) * (dtype.base.kind in "biufc")


def record_rival(name: str, shape: Sequence[int], dtype: np.dtype[Any]) -> Rival:
    """An array whose items are no plain numbers."""
    advice = "holds records or ragged rows, which are not read: save its numbers as a plain array"
    return Rival(name, math.prod(shape) * _numbers_per_item(dtype), advice)


def record_rivals(nodes: Mapping[str, Any]) -> list[Rival]:
    """The members of an HDF5 file or a Zarr store whose items are no plain numbers."""
    return [
        record_rival(name, node.shape, node.dtype)
        for name, node in nodes.items()
        if getattr(node, "shape", None) is not None and node.dtype.kind in "OV"
    ]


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
