"""What to do about an input that is refused, in the terms of the library that it comes from."""

import os
from collections.abc import Iterator
from typing import Any

from .._checks import is_instance
from .labelled import FileArray, is_labelled


class Summary:
    """Base of the classes that stand for a tensor but cannot be read, such as a stream."""

    #: Completes "The tensor is ..." in the error for passing one where an array is expected.
    _refusal: str


def library_of(value: Any) -> str:
    """The name of the package that defines the class of `value`."""
    return type(value).__module__.partition(".")[0]


def kind_of(value: Any) -> str:
    """The class of `value` with its library, since names such as ``tensor`` say little."""
    name, library = type(value).__name__, library_of(value)
    return name if library in ("builtins", "__main__") else f"{name} from {library}"


def _has_index_levels(value: Any) -> bool:
    return getattr(getattr(value, "index", None), "nlevels", 1) > 1


def how_to_convert(value: Any) -> str:
    """How to get an array out of something that is none."""
    kind, library = type(value), library_of(value)
    if library == "pyttb":
        if kind.__name__ == "sptensor":
            return "Convert it with sparse.COO(tensor.subs.T, tensor.vals.ravel(), tensor.shape)."
        return "Convert it with .double()."
    if library == "pandas":
        if _has_index_levels(value):
            column = "" if value.ndim == 1 else "[column]"
            return f"Make a mode of each level of its index with {column}.to_xarray()."
        return "Convert it with .to_numpy(float, na_value=numpy.nan)."
    if hasattr(kind, "to_tensor"):
        return "Form the full tensor with .to_tensor()."
    if isinstance(value, str | os.PathLike):
        return "Open the file with tensorly_hcs.read_tensor."
    if hasattr(kind, "keys") or hasattr(kind, "variables"):
        return "Pick one of its arrays with [name]."
    if isinstance(value, Iterator):
        return "Collect its slices with list(), or feed them to a StreamingSketch."
    if hasattr(kind, "__array__"):
        return "Convert it with numpy.asarray."
    return "Pass a NumPy array, or a tensor of TensorLy's backend."


def how_to_add_modes(vector: Any) -> str:
    """How to make a tensor of something with one mode."""
    if _has_index_levels(vector):
        return how_to_convert(vector)
    return "Reshape it first." if hasattr(vector, "reshape") else "Make it an array and reshape it."


def how_to_replace(tensor: Any, opening: str = "Replace") -> str:
    """How to be rid of the NaN and inf of `tensor`."""
    return f"{opening} them, for example with zeros: {_zeroing_code(tensor)}."


def _zeroing_code(tensor: Any) -> str:
    if is_labelled(tensor) or isinstance(tensor, FileArray):
        return "tensor.where(numpy.isfinite(tensor), 0)"
    if is_instance(tensor, "torch", "Tensor"):
        listed = "" if str(tensor.layout) == "torch.strided" else ".to_sparse_coo().coalesce()"
        return f"tensor{listed}.nan_to_num(0, 0, 0)"
    if library_of(tensor) == "scipy":
        return "tensor = tensor.tocoo(copy=True); tensor.data[~numpy.isfinite(tensor.data)] = 0"
    # Dask, CuPy and ``sparse`` take over NumPy's functions.
    return "numpy.where(numpy.isfinite(tensor), tensor, 0)"


def how_to_mask(tensor: Any) -> str:
    """What to do about NaN and inf where there is a ``mask``. Zeros would be fitted as data."""
    is_torch = is_instance(tensor, "torch", "Tensor")
    code = "tensor.isfinite()" if is_torch else "numpy.isfinite(tensor)"
    return f"If they are gaps, leave them out: mask={code}. {how_to_replace(tensor, 'Or replace')}"
