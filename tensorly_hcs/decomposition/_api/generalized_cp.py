"""``generalized_parafac``."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor

from ..._checks import RandomState, check_choice, is_real
from ...backend.compiler import uncompiled
from .._arguments import Limits, check_n_init, check_options, check_weight, cp_rank, given_cp
from .._cp.blocks import Block, NonNegative
from .._cp.task import CPTask
from .._data import Data, as_real_data, with_mask_of_ones
from .._generalized.cells import listed_cells
from .._generalized.fit import fit_generalized
from .._generalized.losses import LOSSES, Huber, Loss, Poisson

_LIMITS = Limits(n_iter_max=100, tol=1e-8)


@uncompiled
def generalized_parafac(
    tensor: Any,
    rank: Any,
    loss: str = "poisson",
    *,
    mask: Any = None,
    non_negative: bool | None = None,
    l2_reg: float | None = None,
    threshold: float | None = None,
    n_iter_max: int | None = None,
    init: Any = "svd",
    n_init: int | None = None,
    tol: float | str | None = "auto",
    normalize_factors: bool = False,
    random_state: RandomState = None,
    verbose: bool | int = False,
    return_errors: bool = False,
    callback: Callable[[CPTensor, float], Any] | None = None,
) -> Any:
    """CP of counts, of binary data, or of data with outliers, each under its own loss.

    :doc:`losses` has the formulas, and says which loss suits which data.

    Parameters
    ----------
    tensor : tensor
        Real data: dense or sparse, in memory, on disk or on Dask. It is read once, into a list
        of the cells that the loss needs. For "poisson" without a mask, those are the nonzeros.
    rank : int, float or "same"
        The number of components. A float is the ratio of parameters to entries; "same" is 1.0.
    loss : "poisson", "bernoulli" or "huber"
        The model's entries are then the rates of counts, the logits of ones, or the data without
        its outliers. :func:`~tensorly_hcs.predict` gives them at chosen cells.
    mask : tensor, optional
        1 where a cell is observed, and 0 where it is missing. See :doc:`models`.
    non_negative : bool, optional
        Keep all factors non-negative. Those of "poisson" always are, and the others not by default.
    l2_reg : float, optional
        A ridge term, as in :func:`parafac`. By default it is 2 for "bernoulli", which keeps the
        logits finite, and 0 for "huber". "poisson" takes none.
    threshold : float, optional
        For "huber": the residual beyond which a cell counts as an outlier, in the data's units. By
        default it is twice the fitted model's median absolute residual.
    n_iter_max : int, optional
        The most sweeps after the start; by default 300.
    init : "svd", "random", CPTensor or (weights, factors)
        The start. Both names stand for a random one, since a fit by least squares would mislead.
    n_init : int, optional
        The number of starts, of which the best after a few sweeps goes on. By default it is four
        for "huber" and for small data, and otherwise as few as one.
    tol : float, "auto" or None
        Stop when a sweep changes the relative error by less than this, as in :func:`parafac`.
    normalize_factors : bool
        Return unit columns and their sizes as weights. Otherwise the weights are ones.
    random_state : None, int, RandomState or Generator
        The same seed gives the same result.
    verbose : bool
        Show a progress bar.
    return_errors : bool
        Also return the relative error after each sweep. It is the root of the model's deviance over
        that of a baseline: the mean rate for "poisson", and otherwise a model of zeros.
    callback : callable, optional
        Called with the model and its relative error, for the start and after each sweep.
        Returning True, or 1, ends the run.

    Returns
    -------
    CPTensor
        Unless `init` is a model, the largest component comes first. With `return_errors`, a pair
        of it and a list of floats.

    Examples
    --------
    >>> import numpy as np
    >>> import tensorly as tl
    >>> from tensorly_hcs.decomposition import generalized_parafac
    >>> rates = tl.random.random_cp((30, 40, 50), 3, full=True, normalise_factors=False)
    >>> counts = np.random.default_rng(0).poisson(rates)
    >>> model = generalized_parafac(counts, 3, "poisson", random_state=0)
    >>> round(float(model.to_tensor().sum() / counts.sum()), 2)
    1.0
    """
    chosen = _with_threshold(check_loss(loss), threshold)
    options = check_options(n_iter_max, tol, callback, verbose, random_state, _LIMITS)
    data = data_for_loss(tensor, mask, init)
    rank, modes = cp_rank(rank, data, None), list(range(len(data.shape)))
    task = CPTask(
        rank,
        dict.fromkeys(modes, loss_block(chosen, non_negative, l2_reg)),
        start=given_cp(init, data.shape, rank, modes, data.context.with_dtype(float)),
        n_init=check_n_init(n_init, init),
    )
    listed = listed_cells(data, chosen, loss)
    model, errors = fit_generalized(data, listed, task, chosen, options, normalize_factors)
    return (model, errors) if return_errors else model


def check_loss(name: Any) -> Loss:
    """The loss of this name."""
    check_choice(name, "loss", list(LOSSES))
    return LOSSES[name]


def _with_threshold(loss: Loss, threshold: Any) -> Loss:
    if threshold is None:
        return loss
    if not (isinstance(loss, Huber) and is_real(threshold) and 0 < threshold < math.inf):
        raise ValueError(
            f"threshold is {threshold!r}; expected a positive number, and loss='huber'. "
            "Pass the largest residual that is no outlier, or None."
        )
    return Huber(float(threshold), is_given=True)


def loss_block(loss: Loss, non_negative: Any, l2_reg: Any) -> Block:
    """The block of every factor."""
    if not (non_negative is None or isinstance(non_negative, bool | np.bool_)):
        raise TypeError(
            f"non_negative is {non_negative!r}; expected one answer for all modes. Pass a bool."
        )
    ridge = loss.ridge if l2_reg is None else check_weight(l2_reg, "l2_reg")
    if not isinstance(loss, Poisson):
        return NonNegative(ridge) if non_negative else Block(ridge)
    if ridge or not (non_negative is None or non_negative):
        raise ValueError(
            f"non_negative is {non_negative} and l2_reg is {l2_reg}, but the loss 'poisson' "
            "expects non-negative factors without a penalty. Drop these keywords."
        )
    return NonNegative()


def data_for_loss(tensor: Any, mask: Any, init: Any) -> Data:
    """The surveyed data. If it is dense and complete, it has a mask of ones and no survey."""
    data = as_real_data(tensor, mask, init, "a loss other than the squared error").surveyed()
    if data.stream:
        raise TypeError(
            "The tensor is a StreamingSketch, in which all cells are mixed; expected single cells, "
            "to which a loss applies. Pass the data itself."
        )
    return data if data.masked or data.is_sparse else with_mask_of_ones(data, tensor)
