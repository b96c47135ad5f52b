"""The entries of a model at listed cells, and its norm, without forming the tensor."""

import math
from functools import partial

import numpy as np

from ..backend import Tensor
from .models import CPModel, Model, TuckerModel
from .products import multiply_modes
from .trains import TrainModel

# The most that is held for one block of cells, which then stays in the cache.
_BLOCK_ENTRIES = 1 << 17


def entries_at(model: Model | TrainModel, coords: Tensor) -> Tensor:
    """The values of a model on the host, for one row of indices per mode."""
    if isinstance(model, TrainModel):
        values = partial(_of_train, model)
        width = max(len(core) * core.shape[-1] for core in model.cores)
    elif isinstance(model, CPModel):
        values, width = partial(_of_cp, model), len(model.weights)
    else:
        pairs = zip(model.core.shape, model.factors, strict=True)
        ranks = [rank for rank, factor in pairs if factor is not None]
        is_partial = len(ranks) < model.core.ndim
        values, width = partial(_of_tucker, model), math.prod(ranks if is_partial else ranks[1:])
    out, step = model.context.zeros(coords.shape[1:]), max(1, _BLOCK_ENTRIES // width)
    for start in range(0, len(out), step):
        out[start : start + step] = values(coords[:, start : start + step])
    return out


def _of_cp(model: CPModel, coords: Tensor) -> Tensor:
    first, *others = (factor[rows] for factor, rows in zip(model.factors, coords, strict=True))
    return math.prod(others, start=first) @ model.weights


def _of_tucker(model: TuckerModel, coords: Tensor) -> Tensor:
    rows = [factor[coords[k]] for k, factor in enumerate(model.factors) if factor is not None]
    if whole := [mode for mode, factor in enumerate(model.factors) if factor is None]:
        values = np.moveaxis(model.core, whole, range(len(whole)))[tuple(coords[whole])]
    else:
        values = rows.pop(0) @ model.core.reshape(len(model.core), -1)
    for chosen in rows:
        values = np.einsum("cr,crs->cs", chosen, values.reshape(*chosen.shape, -1))
    return values[:, 0]


def _of_train(model: TrainModel, coords: Tensor) -> Tensor:
    """The trace of each cell's product of matrices, so that a ring is served too."""
    product = model.context.eye(len(model.cores[0]))
    for core, group in zip(model.cores, model.groups, strict=True):
        product = product @ np.moveaxis(core, 0, -2)[tuple(coords[list(group)])]
    return np.trace(product, axis1=1, axis2=2)


def squared_norm_of(model: Model) -> float:
    """The squared Frobenius norm of a model on the host."""
    grams = {k: f.conj().T @ f for k, f in enumerate(model.factors) if f is not None}
    if isinstance(model, CPModel):
        return float((model.weights.conj() @ math.prod(grams.values()) @ model.weights).real)
    return float(np.vdot(model.core, multiply_modes(model.core, grams)).real)
