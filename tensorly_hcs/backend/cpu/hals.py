"""The update of a non-negative factor by hierarchical alternating least squares (HALS)."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import kernels, portable
from .threads import run_split


def hals_update(factor: NDArray[Any], product: NDArray[Any], gram: NDArray[Any]) -> NDArray[Any]:
    """Move `factor` towards the best non-negative solution of ``x @ gram = product``."""
    descend = kernels.load("fit_kernels", "descend", factor.dtype) or portable.descend
    columns = np.maximum(factor.T, 0, order="C")
    fixed = np.ascontiguousarray(product.T), np.ascontiguousarray(gram), portable.HALS_SWEEPS
    work = partial(descend, columns, *fixed)
    run_split(work, len(factor), factor.size * len(gram) // 2)
    return np.asarray(columns.T)
