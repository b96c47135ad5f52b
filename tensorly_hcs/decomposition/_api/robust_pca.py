"""``robust_pca``."""

import math
from contextlib import nullcontext
from itertools import islice
from typing import Any

import numpy as np

from ... import backend
from ..._checks import check_count, is_instance, is_real
from ...backend import HOST, Context, Tensor
from ...backend.compiler import uncompiled
from ...backend.cpu.false_alarms import without_false_alarms
from ...backend.cpu.threads import blas_at_rest
from ...sources import as_array, as_source
from ...sources.dense import DenseSource
from ...sources.gradients import is_recorded, warn_of_cut_gradients
from ...sources.labelled import matched_mask
from ...sources.masked import broadcast_mask, loaded
from ...sources.slices import with_gaps_hidden
from ...sources.sparse.coo import is_sparse
from .. import _tuning as tuning
from .._arguments import check_weight
from .._handover import ORIGINALS, log_handover
from .._robust_pca import RobustTask, robust_steps


@uncompiled
@without_false_alarms
def robust_pca(
    X: Any,
    mask: Any = None,
    tol: float = 1e-6,
    reg_E: float = 1.0,
    reg_J: float = 1.0,
    mu_init: float = 1e-4,
    mu_max: float = 1e10,
    learning_rate: float = 1.1,
    n_iter_max: int = 100,
    return_errors: bool = False,
    verbose: bool | int = 1,
) -> Any:
    r"""Split a tensor into a low-rank and a sparse part, in place of TensorLy's function.

    It minimises :math:`\lambda_J \sum_k \|D_{(k)}\|_* + \lambda_E \|W * E\|_1` over
    :math:`D + E = X`, for the mask :math:`W`. It takes TensorLy's steps and gives its results, but
    takes no SVD of an unfolding. The work needs about :math:`2 N + 5` times the tensor's memory, at
    order :math:`N`.

    Parameters
    ----------
    X : tensor
        The data. If it is sparse, on disk or on Dask, it is loaded as a dense tensor.
    mask : tensor, optional
        1 where a cell is observed, and 0 where it is missing; it is broadcast to the tensor. The
        hidden cells of a NumPy masked array are missing too. NaN in a missing cell counts as 0.
    tol : float
        Stop when the norms of ``X - D - E`` and of each mode's own constraint are at most this.
    reg_E, reg_J : float
        The weights of the sparse part's magnitudes, and of the unfoldings' singular values.
    mu_init, mu_max, learning_rate : float
        The penalty on the constraints: its first and largest value, and its growth in each step.
    n_iter_max : int
        The most steps.
    return_errors : bool
        Also return the norm of ``X - D - E`` after each step.
    verbose : int
        If true, print a line on convergence, as TensorLy does.

    Returns
    -------
    D, E : tensor
        The low-rank part and the sparse part. With `return_errors`, a list of floats follows.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_hcs.decomposition import robust_pca
    >>> data = np.ones((20, 20, 20))
    >>> data[3, 4, 5] = 100
    >>> low_rank, outliers = robust_pca(data, reg_E=0.5, n_iter_max=200, verbose=0)
    >>> np.argwhere(abs(outliers) > 0.01).tolist()
    [[3, 4, 5]]
    """
    arguments = dict(locals())
    is_complex = backend.is_tensor(X) and backend.result_context(X).dtype.kind == "c"
    is_traced = is_instance(X, "jax", "Array") and is_recorded(X)  # With PyTorch, TensorLy fails.
    if is_complex or is_traced or np.ndim(reg_E):
        log_handover("robust_pca", "It needs a gradient, complex numbers or an array as reg_E.")
        return ORIGINALS["robust_pca"](**arguments)
    warn_of_cut_gradients(X=X, mask=mask)
    reg_E = 1e300 if reg_E == math.inf else reg_E  # No outliers: only the gaps are filled.
    weights = check_weight(reg_E, "reg_E"), check_weight(reg_J, "reg_J")
    names = "mu_init", "mu_max", "learning_rate"
    task = RobustTask(*weights, *(_check_positive(arguments[name], name) for name in names))
    n_iter_max, errors = check_count(n_iter_max, "n_iter_max", minimum=0), list[float]()
    if not is_real(tol):
        raise TypeError(f"tol is {tol!r}; expected a number. Pass 0 to take all steps.")
    data, shown, results = _loaded(X, mask)
    context = backend.context(data)
    is_resting = context.backend is HOST and math.prod(data.shape) > tuning.SMALL_ENTRIES
    with blas_at_rest() if is_resting else nullcontext():
        steps = robust_steps(data, shown, task)
        low_rank, sparse, *_ = next(steps)
        for index, (_, _, residual, gap) in enumerate(islice(steps, n_iter_max)):
            errors.append(np.float64(residual))
            if index > 1 and residual <= tol and gap <= tol:
                if verbose:
                    print(f"\nConverged in {index} iterations")
                break
    parts = [backend.to_user(backend.move(part, results)) for part in (low_rank, sparse)]
    return (*parts, errors) if return_errors else tuple(parts)


def _check_positive(value: Any, name: str) -> float:
    if not (is_real(value) and value > 0):
        raise ValueError(f"{name} is {value!r}; expected a positive number. Pass one, or drop it.")
    return float(value)


def _loaded(tensor: Any, mask: Any) -> tuple[Tensor, Tensor, Context]:
    """The checked data and its mask or None, both packed; and where the results belong."""
    array, mask = with_gaps_hidden(as_array(tensor)), matched_mask(mask, tensor)
    mask = np.asarray(mask) if is_real(mask) else mask
    hidden = None
    if isinstance(array, np.ma.MaskedArray):
        array, hidden = array.data, np.ma.getmaskarray(array)
    source = as_source(array)
    context, order = source.context, len(source.shape)
    if context.dtype.kind == "c":
        raise TypeError("The tensor is complex; expected a dense array for that. Load it first.")
    what, remedy = "The work on a dense tensor", "Use a part of it, or generalized_parafac."
    context.check_fits((2 * order + 5, *source.shape), what, remedy)
    data = context.backend.pack(source.to_tensor(), context.dtype)
    weights = None if hidden is None else ~hidden
    if mask is not None:
        if is_sparse(mask):
            mask = mask.to_dense() if backend.is_tensor(mask) else mask.todense()
        given = backend.to_host(loaded(broadcast_mask(mask, array)))
        if not (given.dtype.kind != "c" and given.min() >= 0 and given.max() < math.inf):
            raise ValueError(
                "mask holds NaN, inf or negative values; expected 1 for an observed cell, 0 for a "
                "missing one, or a weight. Pass such a mask."
            )
        weights = given if weights is None else given * weights
    if weights is not None:
        weights = context.tensor(np.array(weights, context.dtype, order="C"))
        if not context.backend.is_finite(data):
            is_lost = (weights == 0) & ~(abs(data) < math.inf)
            data = context.backend.tl.where(is_lost, weights, data)
    largest = DenseSource(data).advised("Pass a mask that is 0 at those cells.").largest_magnitude()
    if largest > (limit := np.finfo(float).max ** 0.45):
        raise ValueError(
            f"The tensor holds {largest:.3g}; expected at most {limit:.0e}, whose squares add up "
            "without overflow. Scale it down."
        )
    return data, weights, source.results
