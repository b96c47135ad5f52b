"""``predict``."""

import math
from typing import Any

import numpy as np

from ... import backend
from ...backend import Tensor
from ...backend.cpu.false_alarms import without_false_alarms
from ...multilinear.models import CPModel, Model, as_model, is_model
from ...sketching.sketched import check_indices
from ...sources.gradients import warn_of_cut_gradients

# The most that is held for one block of cells, which then stays in the cache.
_BLOCK_ENTRIES = 1 << 17


@without_false_alarms
def predict(model: Any, indices: Any) -> Tensor:
    """The values of a CP or Tucker model at chosen cells, without forming the tensor.

    Parameters
    ----------
    model : CPTensor or TuckerTensor
    indices : array of int, of shape (n_cells, order)
        One row per cell, as ``numpy.argwhere`` gives them, or ``coords.T`` of a ``sparse.COO``.
        Negative indices count from the end.

    Returns
    -------
    tensor of shape (n_cells,)

    Examples
    --------
    >>> import tensorly as tl
    >>> import tensorly_hcs as hcs
    >>> model = tl.random.random_cp((20_000, 20_000, 20_000), 4, random_state=0)
    >>> hcs.predict(model, [[0, 1, 2], [19_999, 5, 7]]).shape
    (2,)
    """
    if not is_model(model):
        raise TypeError(
            f"model is a {type(model).__name__}; expected a CPTensor or a TuckerTensor. "
            "Pass what a decomposition returned, without its list of errors."
        )
    warn_of_cut_gradients(model=model)
    given = as_model(model)
    cells, on_host = check_indices(indices, given.shape), given.moved(given.context.on_host())
    ranks = [factor.shape[1] for factor in on_host.factors]
    width = ranks[0] if isinstance(given, CPModel) else math.prod(ranks[1:])
    out, step = on_host.context.zeros((len(cells),)), max(1, _BLOCK_ENTRIES // width)
    for start in range(0, len(cells), step):
        out[start : start + step] = _values(on_host, cells[start : start + step])
    return backend.to_user(backend.move(out, given.context))


def _values(model: Model, cells: Tensor) -> Tensor:
    first, *others = (f[column] for f, column in zip(model.factors, cells.T, strict=True))
    if isinstance(model, CPModel):
        return math.prod(others, start=first) @ model.weights
    values = first @ model.core.reshape(len(model.core), -1)
    for rows in others:
        values = np.einsum("cr,crs->cs", rows, values.reshape(*rows.shape, -1))
    return values[:, 0]
