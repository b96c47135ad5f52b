"""``parafac``."""

from collections.abc import Callable, Sequence
from typing import Any

from tensorly.cp_tensor import CPTensor

from ..._checks import RandomState, check_choice
from .._arguments import (
    Limits,
    NoFastPath,
    check_options,
    check_weight,
    cp_rank,
    cp_task,
    free_cp_modes,
)
from .._cp.blocks import Block
from .._cp.fit import fit_cp
from .._data import as_data
from .._handover import or_tensorlys

_LIMITS = Limits(n_iter_max=100, tol=1e-8)


@or_tensorlys
def parafac(
    tensor: Any,
    rank: Any,
    n_iter_max: int | None = None,
    init: Any = "svd",
    svd: str = "truncated_svd",
    normalize_factors: bool = False,
    orthogonalise: bool | int = False,
    tol: float | str | None = "auto",
    random_state: RandomState = None,
    verbose: bool | int = False,
    return_errors: bool = False,
    sparsity: float | None = None,
    l2_reg: float | None = None,
    mask: Any = None,
    cvg_criterion: str = "abs_rec_error",
    fixed_modes: Sequence[int] | None = None,
    svd_mask_repeats: int = 5,
    linesearch: bool = True,
    callback: Callable[[CPTensor, float], Any] | None = None,
    *,
    n_init: int | None = None,
) -> Any:
    r"""CP decomposition, in place of :func:`tensorly.decomposition.parafac`.

    It minimises :math:`\|X - \sum_r a_r^{(1)} \circ \cdots \circ a_r^{(N)}\|` by alternating least
    squares (ALS). The data is compressed to a small Tucker core, where many sweeps and several
    starts cost little. The best model found there is then refined on the data.

    Parameters
    ----------
    tensor : tensor or StreamingSketch
        The data, with at least two modes: dense or sparse, in memory, on disk or on Dask.
        For a stream, errors are those of :func:`~tensorly_hcs.estimate_error`.
    rank : int, float or "same"
        The number of components. A float is the ratio of parameters to entries; "same" is 1.0.
    n_iter_max : int, optional
        The most sweeps over the data after the start; by default 100. With 0, large dense data is
        read twice. That is quick and rough: on noisy data the model can lie several times further
        from the signal than a converged one.
    init : "svd", "random", CPTensor or (weights, factors)
        The start. "svd" searches the compressed tensor, first from its singular vectors and
        from an algebraic solution. A component that contributes nothing is restarted.
    svd, svd_mask_repeats
        Without effect: sketches replace the SVD of the unfoldings.
    normalize_factors : bool
        Return unit columns and their sizes as weights. Otherwise the weights are ones.
    orthogonalise : bool or int
        Make the factors orthonormal before each of the first ``orthogonalise + 1`` sweeps from a
        start, which parts its components. The result need not be orthogonal.
    tol : float, "auto" or None
        Stop when a sweep changes the relative error by less than this. "auto" stops when little
        is left to gain; if `n_iter_max` is above TensorLy's default, its default `tol` must be met
        too. None, and numbers up to 0, run all `n_iter_max` sweeps.
    random_state : None, int, RandomState or Generator
        The same seed gives the same result.
    verbose : bool
        Show a progress bar.
    return_errors : bool
        Also return the relative error after each sweep, or without any, that of the start.
        Errors come from differences of norms: below 1e-7, or 1e-3 in float32, they are noise.
    sparsity : float or int, optional
        The share or number of cells in a sparse part that is returned beside the model.
        TensorLy's solver does that work, so the tensor must be dense and in memory.
    l2_reg : float, optional
        A ridge term: this times the squared norms of the free factors is added to the squared
        error. It keeps components from growing and cancelling. Reported errors leave it out.
        By default there is none, unless cells are missing: then one is chosen from the data.
    mask : tensor, optional
        1 where a cell is observed, and 0 where it is missing; it is broadcast to the tensor.
        What missing cells hold never matters, and errors are those on the observed ones. The
        hidden cells of a NumPy masked array are missing too.
    cvg_criterion : "abs_rec_error" or "rec_error"
        TensorLy's two tests against `tol`. They agree here, since the error never rises.
    fixed_modes : sequence of int, optional
        Modes whose factors stay as `init` gives them, unless `normalize_factors` scales
        their columns. If all are fixed, the last one takes in the weights. One free factor of
        `init` may have another length than its mode, so that a model can meet new samples.
    linesearch : bool
        Extrapolate along the last step, where that lowers the error.
    callback : callable, optional
        Called with the model and its relative error, for the start and after each sweep.
        Returning True, or 1, ends the run.
    n_init : int, optional
        The number of starts, of which the best wins. By default it is one for ``init="random"``,
        with many gaps and for most sparse data; otherwise as many as pay, up to eight.

    Returns
    -------
    CPTensor
        Unless `init` is a model, the largest component comes first, and in all modes but the
        first, the largest entry of each column is positive. With `return_errors`, a pair of it
        and a list of floats.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_hcs.decomposition import parafac
    >>> data = tl.random.random_cp((30, 40, 50), 3, full=True, random_state=0)
    >>> model = parafac(data, 3, random_state=0)
    >>> bool(tl.norm(data - model.to_tensor()) < 1e-6 * tl.norm(data))
    True
    """
    if sparsity:  # A sparse part beside the model takes the whole residual in every sweep.
        raise NoFastPath(
            f"sparsity={sparsity!r} needs TensorLy's solver; expected a number, and a dense "
            "tensor in memory. Load the tensor, or drop sparsity."
        )
    check_choice(cvg_criterion, "cvg_criterion", ("abs_rec_error", "rec_error"))
    data = as_data(tensor, mask, init)
    rank, order = cp_rank(rank, data, init), len(data.shape)
    fixed, free = free_cp_modes(fixed_modes, order, init)
    n_iter_max = n_iter_max if len(fixed) < order else 0
    options = check_options(n_iter_max, tol, callback, verbose, random_state, _LIMITS)
    task = cp_task(
        data,
        rank,
        dict.fromkeys(free, Block(check_weight(l2_reg, "l2_reg"))),
        init,
        n_init,
        is_regularised=l2_reg is None,
        extrapolates=bool(linesearch),
        orthogonal_sweeps=_orthogonal_sweeps(orthogonalise, options.n_iter_max),
    )
    model, errors = fit_cp("parafac", data, task, options, normalize_factors)
    return (model, errors) if return_errors else model


def _orthogonal_sweeps(orthogonalise: Any, n_iter_max: int | None) -> int:
    """As in TensorLy, True is 1, and a true value that is no integer means all sweeps."""
    limit = _LIMITS.n_iter_max if n_iter_max is None else n_iter_max
    if not orthogonalise:
        return 0
    return min(orthogonalise + 1, limit) if isinstance(orthogonalise, int) else limit
