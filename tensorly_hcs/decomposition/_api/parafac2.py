"""``parafac2``."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor
from tensorly.parafac2_tensor import Parafac2Tensor

from ... import backend
from ..._checks import RandomState, check_choice, check_count, warn
from ...backend import Tensor
from ...backend.compiler import uncompiled
from ...backend.cpu.false_alarms import without_false_alarms
from ...backend.cpu.threads import blas_at_rest
from ...multilinear.parafac2 import Parafac2Model
from ...sources.gradients import warn_of_cut_gradients
from ...sources.slices import Slices
from .._arguments import Limits, check_n_init, check_options
from .._cp.blocks import Block, NonNegative
from .._cp.factors import column_norms, largest_first_order, unit_columns
from .._cp.task import CPTask
from .._iterate import progress_bar
from .._linalg import peak_phases
from .._parafac2.fit import fit_parafac2, scores_of
from .non_negative_cp import constrained_modes

_LIMITS = Limits(n_iter_max=2000, tol=1e-8)


@uncompiled
@without_false_alarms
def parafac2(
    tensor_slices: Any,
    rank: int,
    n_iter_max: int | None = None,
    init: Any = "random",
    svd: str = "truncated_svd",
    normalize_factors: bool = False,
    tol: float | str | None = "auto",
    nn_modes: str | Collection[int] | None = None,
    random_state: RandomState = None,
    verbose: bool | int = False,
    return_errors: bool = False,
    n_iter_parafac: int = 5,
    linesearch: bool = True,
    mask: Any = None,
    *,
    n_init: int | None = None,
) -> Any:
    r"""PARAFAC2, in place of :func:`tensorly.decomposition.parafac2`.

    It models each slice as :math:`X_i \approx P_i B\, \mathrm{diag}(a_i)\, C^T`, with orthonormal
    :math:`P_i`. So the profiles :math:`P_i B` may shift, and have any length. The shared mode is
    sketched, each slice is shrunk to a small square, and several starts race there. The winner
    is finished on the data. See :doc:`parafac2`.

    Parameters
    ----------
    tensor_slices : list of matrices, or tensor of order three
        Real slices with equally many columns: dense or sparse, in memory, on disk or on Dask.
    rank : int
        The number of components. No slice may have fewer rows or columns.
    n_iter_max : int, optional
        The most iterations of each start; by default 2000.
    init : "random", "svd", Parafac2Tensor or CPTensor
        With either name, the first start is from singular vectors and the others are random. A
        single start, ``n_init=1``, is of the kind that is named. Models may be plain tuples.
    svd, n_iter_parafac
        Without effect: they say how TensorLy computes its steps.
    normalize_factors : bool
        Return unit columns and their sizes as weights. Otherwise the weights are ones.
    tol : float, "auto" or None
        Stop when an iteration changes the relative error by less than this, as in :func:`parafac`.
    nn_modes : "all", None or a collection of int
        The factors that are non-negative: 0 for the scores and 2 for the shared mode. As in
        TensorLy, 1 constrains :math:`B` but not the profiles, and gets a warning.
    random_state : None, int, RandomState or Generator
        The same seed gives the same result.
    verbose : bool
        Show the progress.
    return_errors : bool
        Also return the relative error after each iteration of the best start. The last is that on
        the observed cells of the data, and most others are those on the compressed slices.
    linesearch : bool
        Extrapolate along the last step, where that lowers the error.
    mask : list of matrices, or tensor, optional
        1 where a cell is observed, and 0 where it is missing. What missing cells hold never
        matters. The hidden cells of NumPy's masked arrays are missing too.
    n_init : int, optional
        The number of starts; by default eight.

    Returns
    -------
    Parafac2Tensor
        Unless `init` is a model, the largest component comes first, and signs are chosen so that
        the scores are mostly positive. With `return_errors`, a pair of it and a list of floats.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly.parafac2_tensor import parafac2_to_slices
    >>> from tensorly_hcs.decomposition import parafac2
    >>> true = tl.random.random_parafac2([(20 + k, 15) for k in range(12)], 2, random_state=0)
    >>> model, errors = parafac2(parafac2_to_slices(true), 2, random_state=0, return_errors=True)
    >>> model.projections[3].shape, bool(errors[-1] < 1e-5)
    ((23, 2), True)
    """
    options = check_options(n_iter_max, tol, None, verbose, random_state, _LIMITS)
    options = replace(options, default_limit=_LIMITS.n_iter_max)
    warn_of_cut_gradients(tensor_slices=tensor_slices)
    slices, rank = Slices(tensor_slices, mask), check_count(rank, "rank")
    _check_lengths(slices, rank)
    blocks = dict.fromkeys(range(3), Block()) | dict.fromkeys(
        constrained_modes(nn_modes, 3), NonNegative()
    )
    if blocks[1].is_non_negative:
        warn(
            "nn_modes holds 1, which keeps B non-negative, but not the profiles P_i B. "
            "Pass nn_modes=[0, 2], or use MatCoupLy for non-negative profiles."
        )
    given = _given_model(init, slices, rank)
    task = CPTask(
        rank,
        blocks,
        is_start_random=given is None and init == "random",
        n_init=check_n_init(n_init, init),
        extrapolates=bool(linesearch),
    )

    def show(error: float) -> None:
        if verbose:
            bar.set_postfix_str(f"error {error:.4g}", refresh=False)
            bar.update()

    with blas_at_rest(), progress_bar("parafac2", verbose) as bar:
        model, errors = fit_parafac2(slices, task, given, options, show)
    result = _as_result(model if given else _in_order(model, task), slices, normalize_factors)
    return (result, errors) if return_errors else result


def _check_lengths(slices: Slices, rank: int) -> None:
    if rank > slices.width:
        raise ValueError(
            f"The rank is {rank}, but the slices have {slices.width} columns; expected at least "
            "one for each component. Lower the rank."
        )
    if rank > (shortest := min(slices.lengths)):
        raise ValueError(
            f"The rank is {rank}, but slice {slices.lengths.index(shortest)} has {shortest} rows; "
            "expected at least one for each component, or its profiles cannot have the others' "
            "cross-products. Lower the rank, drop that slice, or pad it with rows of zeros."
        )


def _given_model(init: Any, slices: Slices, rank: int) -> Parafac2Model | None:
    if isinstance(init, str):
        check_choice(init, "init", ("random", "svd"))
        return None
    is_sized = isinstance(init, Parafac2Tensor | CPTensor | tuple | list) and len(init) in (2, 3)
    if not (is_sized and all(isinstance(part, tuple | list) for part in list(init)[1:])):
        raise TypeError(
            f"init is a {type(init).__name__} that is no model. "
            "Pass 'random', 'svd', a Parafac2Tensor, a CPTensor, or the tuple of either's parts."
        )
    model = Parafac2Model.of(init)
    found = [factor.shape for factor in model.factors]
    if found != (expected := [(len(slices.lengths), rank), (rank, rank), (slices.width, rank)]):
        raise ValueError(
            f"The factors of init have shapes {found}; expected {expected}. "
            "Pass a model of these slices, and its rank."
        )
    # Projections only fill the first gaps. Those of a CP model need not suit ragged slices.
    do_suit = [part.shape for part in model.projections] == [(n, rank) for n in slices.lengths]
    return model if do_suit else model._replace(projections=())


def _in_order(model: Parafac2Model, task: CPTask) -> Parafac2Model:
    """The largest component first, and the signs that the model leaves open made positive."""
    order = largest_first_order(model.factors)
    scores, mixing, shared = (factor[:, order] for factor in model.factors)
    if task.blocks[1].is_non_negative:
        return model._replace(factors=[scores, mixing, shared])
    # A slice's scores can change their signs together with its projection.
    by_slice = np.where(scores @ np.linalg.svd(unit_columns(scores), False)[2][0] < 0, -1, 1)
    by_slice = by_slice if task.blocks[0].has_free_sign else np.ones(len(scores))
    scores = scores * by_slice[:, None]
    signs = np.where(scores.sum(0) < 0, -1, 1), peak_phases(shared)
    factors = [scores * signs[0], mixing * signs[0] * signs[1], shared * signs[1]]
    return Parafac2Model(factors, list(map(np.multiply, model.projections, by_slice)))


def _as_result(model: Parafac2Model, slices: Slices, normalize: bool) -> Parafac2Tensor:
    sizes = np.prod(list(map(column_norms, model.factors)), 0)
    weights = sizes / slices.scale if normalize else np.ones(len(sizes))
    shares = 1 if normalize else sizes ** (1 / 3) / slices.scale ** (1 / 3)
    factors = [unit_columns(factor) * shares for factor in model.factors]

    def deliver(part: Tensor) -> Tensor:
        return backend.to_user(backend.move(part, slices.results))

    return Parafac2Tensor(
        (deliver(weights), list(map(deliver, factors)), list(map(deliver, model.projections)))
    )


@uncompiled
@without_false_alarms
def scores_of_slices(
    fitted: Parafac2Tensor, tensor_slices: Any, mask: Any, is_non_negative: bool
) -> Tensor:
    """The rows of A that fit new slices best, with B and C as they are in `fitted`."""
    warn_of_cut_gradients(tensor_slices=tensor_slices)
    model, slices = Parafac2Model.of(fitted), Slices(tensor_slices, mask)
    (width, rank), weights = model.factors[2].shape, backend.to_host(fitted.weights)
    if slices.width != width:
        raise ValueError(
            f"The slices have {slices.width} columns; expected the fitted {width}. "
            "Pass a list of matrices, even for one slice."
        )
    _check_lengths(slices, rank)
    options = check_options(_LIMITS.n_iter_max, "auto", None, False, 0, _LIMITS)
    task = CPTask(rank, {0: NonNegative() if is_non_negative else Block()})
    with blas_at_rest():
        scores = scores_of(slices, task, model.factors, options) / (weights + (weights == 0))
    return backend.to_user(backend.move(scores, slices.results))
