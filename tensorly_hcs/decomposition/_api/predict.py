"""``predict``."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import combinations, islice
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor
from tensorly.parafac2_tensor import Parafac2Tensor
from tensorly.tr_tensor import TRTensor

from ... import backend
from ..._checks import check_modes
from ...backend import Tensor
from ...backend.compiler import uncompiled
from ...backend.cpu.false_alarms import without_false_alarms
from ...multilinear.entries import entries_at
from ...multilinear.models import Model, TuckerModel, as_model, is_model
from ...multilinear.parafac2 import Parafac2Model
from ...multilinear.trains import TrainModel, is_train
from ...sketching.sketched import check_indices
from ...sources.gradients import warn_of_cut_gradients


@uncompiled
@without_false_alarms
def predict(model: Any, indices: Any, *, modes: Sequence[int] | None = None) -> Tensor:
    """The values of a model at chosen cells.

    Few cells are computed one by one, so the tensor may be of any size. For many, the model is
    multiplied out as far as that pays, in blocks of about two million entries, or of 16 per cell.

    Parameters
    ----------
    model : CPTensor, TuckerTensor, TTTensor, TTMatrix, TRTensor, Parafac2Tensor or (core, factors)
    indices : array of int, of shape (n_cells, order)
        One row per cell, as ``numpy.argwhere`` gives them, or ``coords.T`` of a ``sparse.COO``.
        Negative indices count from the end. For a ``TTMatrix``, those of its rows come first.
        For PARAFAC2 they index its ``to_tensor()``, which pads shorter slices with zeros.
    modes : sequence of int, optional
        For the pair that ``partial_tucker`` returns, the `modes` that it was given. They are needed
        if they were not in rising order, or if the shapes leave them open.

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
    if isinstance(model, Parafac2Tensor):
        warn_of_cut_gradients(model=model.factors)
        slices, context = Parafac2Model.of(model), backend.result_context(model.factors[0])
        values = _at_cells(slices.entries_at, indices, slices.shape)
        return backend.to_user(backend.move(values, context))
    given: Model | TrainModel
    if is_train(model) or isinstance(model, TRTensor):
        warn_of_cut_gradients(model=model.factors)
        given = TrainModel.of(model)
        results = backend.result_context(model.factors[0], "A core of the model")
        results = results.with_dtype(given.context.dtype)
    else:
        given = as_model(model) if is_model(model) else _of_pair(model, modes)
        warn_of_cut_gradients(model=model)
        results = given.context
    on_host = given.moved(given.context.on_host())
    values = _at_cells(partial(entries_at, on_host), indices, given.shape)
    return backend.to_user(backend.move(values, results))


def _at_cells(values: Callable[[Tensor], Tensor], indices: Any, shape: tuple[int, ...]) -> Tensor:
    """NumPy checks indices as it uses them, where a pass of our own would take longer than that."""
    cells = backend.to_host(indices) if backend.is_tensor(indices) else np.empty(0)
    is_integer = cells.dtype.kind in "iu" and np.can_cast(cells.dtype, np.intp)
    if is_integer and cells.shape[1:] == (len(shape),):
        with suppress(IndexError):  # `check_indices` says which cell it is.
            return values(cells.T)
    return values(check_indices(indices, shape).T)


def _of_pair(pair: Any, modes: Any) -> Model:
    """The model in a plain ``(core, factors)`` or ``(weights, factors)``."""
    first, factors = pair if isinstance(pair, tuple | list) and len(pair) == 2 else (None, None)
    has_factors = isinstance(factors, list | tuple) and all(map(backend.is_tensor, factors))
    if not (has_factors and factors and (first is None or backend.is_tensor(first))):
        raise TypeError(
            f"model is a {type(pair).__name__}; expected a CP, Tucker, train or ring model. "
            "Pass the model alone, without a list of errors or a sparse part beside it."
        )
    if first is None or len(first.shape) == 1:
        return as_model(CPTensor(pair))
    by_mode = dict(zip(_modes_of(first.shape, factors, modes), factors, strict=True))
    checked = as_model((first, factors))
    by_mode = dict(zip(by_mode, checked.factors, strict=True))
    assert isinstance(checked, TuckerModel)
    return TuckerModel(
        checked.core, list(map(by_mode.get, range(len(first.shape)))), checked.context
    )


def _modes_of(shape: Sequence[int], factors: Sequence[Tensor], modes: Any) -> Sequence[int]:
    """The modes of a core of this shape to which the factors belong."""
    ranks, order = [factor.shape[-1] for factor in factors], len(shape)
    choices = (
        combinations(range(order), len(ranks)) if modes is None else [check_modes(modes, order)]
    )
    suited = list(islice((ks for ks in choices if [shape[k] for k in ks] == ranks), 2))
    if len(suited) != 1:
        raise ValueError(
            f"The core has shape {tuple(shape)} and the factors have {ranks} columns, which suits "
            f"{'several choices' if suited else 'no choice'} of modes; expected one. "
            "Pass as modes= those that partial_tucker was given."
        )
    return suited[0]
