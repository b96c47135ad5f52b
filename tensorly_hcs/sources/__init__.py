"""One module per kind of input, and the choice among them."""

from typing import Any

import numpy as np

from .. import backend
from .base import Source
from .dense import DenseSource

__all__ = ["Source", "as_source"]


def as_source(tensor: Any, *, keep_grad: bool = False) -> Source:
    """Check what a user passed as a tensor, and wrap it without reading or copying it."""
    if isinstance(tensor, list | tuple):
        tensor = np.asarray(tensor)
    if not backend.is_tensor(tensor):
        raise TypeError(
            f"The tensor is a {type(tensor).__name__}; expected a NumPy array or a tensor of "
            "TensorLy's backend. Convert it with tl.tensor."
        )
    if np.ma.isMaskedArray(tensor) and np.ma.is_masked(tensor):
        raise ValueError(
            "The tensor is a masked array with hidden cells; expected complete data. "
            "Fill them with tensor.filled(value)."
        )
    _check_not_empty(tuple(tensor.shape))
    owner, results = backend.of(tensor), backend.result_placement(tensor)
    if keep_grad and owner.needs_grad(tensor):
        # The tuned kernels record no gradients, so the library's own operations do the work.
        return DenseSource(tensor, results, results)
    return DenseSource(owner.detach(tensor), results)


def _check_not_empty(shape: tuple[int, ...]) -> None:
    if not shape or 0 in shape:
        raise ValueError(
            f"The tensor has shape {shape} and is {'empty' if shape else 'a scalar'}; expected at "
            "least one mode, and at least one entry along each. Check how it was made or sliced."
        )
