"""``constrained_parafac``."""

from collections.abc import Callable, Sequence
from typing import Any

from tensorly.cp_tensor import CPTensor

from ..._checks import RandomState, check_choice
from .._arguments import Limits, check_options, cp_rank, cp_task, free_cp_modes
from .._cp.fit import fit_cp
from .._data import as_real_data
from .._handover import or_tensorlys
from .constraint_keywords import constraint_blocks

_LIMITS = Limits(n_iter_max=100, tol=1e-8)


@or_tensorlys
def constrained_parafac(
    tensor: Any,
    rank: Any,
    n_iter_max: int | None = None,
    n_iter_max_inner: int = 10,
    init: Any = "svd",
    svd: str = "truncated_svd",
    tol_outer: float | str | None = "auto",
    tol_inner: float = 1e-6,
    random_state: RandomState = None,
    verbose: bool | int = False,
    return_errors: bool = False,
    cvg_criterion: str = "abs_rec_error",
    fixed_modes: Sequence[int] | None = None,
    non_negative: Any = None,
    l1_reg: Any = None,
    group_lasso: Any = None,
    l2_reg: Any = None,
    l2_square_reg: Any = None,
    unimodality: Any = None,
    normalize: Any = None,
    simplex: Any = None,
    normalized_sparsity: Any = None,
    soft_sparsity: Any = None,
    smoothness: Any = None,
    monotonicity: Any = None,
    hard_sparsity: Any = None,
    *,
    mask: Any = None,
    callback: Callable[[CPTensor, float], Any] | None = None,
    n_init: int | None = None,
) -> Any:
    r"""CP with a constraint or a penalty on each factor, in place of TensorLy's function.

    It minimises :math:`\frac12 \|X - M\|^2 + \sum_k g_k(A_k)` over the CP models :math:`M` with
    factors :math:`A_k`. :doc:`constraints` has the formula of each :math:`g_k`, and lists where
    TensorLy's solver departs from them.

    Each keyword from `non_negative` to `hard_sparsity` is one value for all modes, a list with a
    value for each, or a dictionary by mode. None, False and 0 leave a mode alone. A mode takes one
    of these keywords, and `non_negative` besides.

    Parameters
    ----------
    tensor : tensor or StreamingSketch
        Real data, with at least two modes: dense or sparse, in memory, on disk or on Dask.
    rank : int, float or "same"
        The number of components. A float is the ratio of parameters to entries; "same" is 1.0.
    n_iter_max : int, optional
        The most sweeps on the data, as in :func:`non_negative_parafac`.
    n_iter_max_inner, svd, tol_inner
        Without effect: they say how TensorLy computes its start and its steps.
    init : "svd", "random", CPTensor or (weights, factors)
        "svd" searches for the best model that is at most non-negative, and "random" fits one from
        a random start. That model, or a given one, is then brought within the constraints.
    tol_outer : float, "auto" or None
        The `tol` of :func:`parafac`.
    random_state : None, int, RandomState or Generator
        The same seed gives the same result.
    verbose : bool
        Show a progress bar.
    return_errors : bool
        Also return the relative error after each sweep. It leaves out the penalties.
    cvg_criterion : "abs_rec_error" or "rec_error"
        TensorLy's two tests against `tol_outer`. They agree here, since the loss never rises.
    fixed_modes : sequence of int, optional
        Modes whose factors stay as `init` gives them, whatever their constraints.
    non_negative : bool
        No entry is negative.
    l1_reg : float
        This times the sum of the magnitudes is added, which sets entries to zero.
    group_lasso : float
        This times the sum of the rows' norms is added, which sets whole rows to zero.
    l2_reg : float
        This times the Frobenius norm is added.
    l2_square_reg : float
        This times the squared Frobenius norm is added.
    unimodality : bool
        Each column rises to one peak, and then falls.
    normalize : bool
        The largest magnitude in the factor is 1.
    simplex : float
        Each column is non-negative, and has this sum.
    normalized_sparsity : int
        The factor has at most so many nonzeros, and a Frobenius norm of 1.
    soft_sparsity : float
        The magnitudes in each column add up to at most this.
    smoothness : float
        Half of this times the sum of the squared steps along the columns is added.
    monotonicity : bool
        No column ever falls.
    hard_sparsity : int
        The factor has at most so many nonzeros.
    mask : tensor, optional
        1 where a cell is observed, and 0 where it is missing. See :doc:`models`.
    callback : callable, optional
        Called with the model and its relative error, for the start and after each sweep.
        Returning True, or 1, ends the run.
    n_init : int, optional
        The number of starts, as in :func:`parafac`.

    Returns
    -------
    CPTensor
        Its weights are ones, and its factors meet their constraints. Unless `init` is a model, the
        largest component comes first. With `return_errors`, a pair of it and a list of floats.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_hcs.decomposition import constrained_parafac
    >>> peaks = np.exp(-((np.arange(40)[:, None] - [12, 25]) ** 2) / 50)
    >>> amounts = np.random.default_rng(0).random((2, 10, 2))
    >>> data = np.einsum("ir,jr,kr->ijk", amounts[0], peaks, amounts[1])
    >>> model = constrained_parafac(data, 2, non_negative=True, unimodality={1: True})
    >>> sorted(model.factors[1].argmax(0).tolist())
    [12, 25]
    """
    keywords = dict(locals())
    check_choice(cvg_criterion, "cvg_criterion", ("abs_rec_error", "rec_error"))
    data = as_real_data(tensor, mask, init, "constrained_parafac")
    rank, order = cp_rank(rank, data, init, non_negative=True), len(data.shape)
    fixed, free = free_cp_modes(fixed_modes, order, init)
    blocks = constraint_blocks(keywords, order)
    if len(fixed) == order:
        blocks, n_iter_max = constraint_blocks(dict.fromkeys(keywords), order), 0
    options = check_options(n_iter_max, tol_outer, callback, verbose, random_state, _LIMITS)
    blocks = {mode: blocks[mode] for mode in free}
    is_penalised = any(block.weight for block in blocks.values())
    task = cp_task(data, rank, blocks, init, n_init, is_regularised=not is_penalised)
    model, errors = fit_cp("constrained_parafac", data, task, options)
    return (model, errors) if return_errors else model
