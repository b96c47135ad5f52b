"""``tensor_train`` and ``tensor_train_matrix``."""

import math
from typing import Any

from tensorly.tt_matrix import TTMatrix
from tensorly.tt_tensor import TTTensor

from ..._checks import RandomState, draw_seed
from ...backend.compiler import uncompiled
from ...multilinear.trains import core_groups, merged_sizes
from ...sources.gradients import is_recorded
from .._arguments import check_max_error, train_ranks
from .._data import as_data
from .._handover import ORIGINALS, log_handover
from .._iterate import Options
from .._train.fit import fit_train


def tensor_train(
    input_tensor: Any,
    rank: Any = None,
    svd: Any = "truncated_svd",
    verbose: bool = False,
    random_state: RandomState = None,
    *,
    max_error: float | None = None,
) -> Any:
    """Tensor train decomposition, in place of :func:`tensorly.decomposition.tensor_train`.

    Small and sparse tensors get the TT-SVD. Large dense ones are read three times, or more
    where their spectra fall slowly, and the TT-SVD runs on their projections.

    Parameters
    ----------
    input_tensor : tensor or StreamingSketch
        The data, with at least two modes and no missing cells: dense or sparse, in memory, on
        disk or on Dask. If it requires grad, TensorLy's solver keeps the gradient.
    rank : int, sequence of int, float or "same"
        The most for every inner rank, or one more rank than there are modes, with 1 at both
        ends. A float is the ratio of parameters to entries, and "same" is 1.0. As in TensorLy,
        a rank above that of its unfolding is lowered.
    svd : str or callable
        Without effect.
    verbose : bool
        Show a progress bar.
    random_state : None, int, RandomState or Generator
        Seeds the hashes. None is 0, so that the result is always the same, as TensorLy's is.
    max_error : float, optional
        In place of `rank`: choose small ranks whose relative Frobenius error is at most this.
        For a stream it is the estimated error, and a bound beyond its reach is refused.

    Returns
    -------
    TTTensor
        Each core but the last has orthonormal columns, if its first two modes are merged.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_hcs.decomposition import tensor_train
    >>> data = tl.random.random_tt((10,) * 6, (1, 2, 3, 4, 3, 2, 1), full=True, random_state=0)
    >>> tensor_train(data, max_error=1e-9).rank
    (1, 2, 3, 4, 3, 2, 1)
    """
    return _train(TTTensor, input_tensor, rank, svd, verbose, random_state, max_error)


def tensor_train_matrix(
    tensor: Any,
    rank: Any = None,
    svd: Any = "truncated_svd",
    verbose: bool = False,
    random_state: RandomState = None,
    *,
    max_error: float | None = None,
) -> Any:
    """A matrix in train form, in place of :func:`tensorly.decomposition.tensor_train_matrix`.

    It is :func:`tensor_train` with one mode of the rows and one of the columns in each core.

    Parameters
    ----------
    tensor : tensor or StreamingSketch
        The matrix, reshaped so that the first half of the modes index its rows and the second
        half its columns. It may be of any kind that :func:`tensor_train` takes.
    rank : int, sequence of int, float or "same"
        The most for every inner rank, or one more rank than there are cores, with 1 at both
        ends. A float is the ratio of parameters to entries, and "same" is 1.0.
    svd : str or callable
        Without effect.
    verbose : bool
        Show a progress bar.
    random_state : None, int, RandomState or Generator
        Seeds the hashes. None is 0, so that the result is always the same, as TensorLy's is.
    max_error : float, optional
        In place of `rank`: choose small ranks whose relative Frobenius error is at most this.

    Returns
    -------
    TTMatrix
        With cores of shape (rank, rows, columns, next rank).
    """
    return _train(TTMatrix, tensor, rank, svd, verbose, random_state, max_error)


@uncompiled
def _train(
    kind: Any, tensor: Any, rank: Any, svd: Any, verbose: bool, seed: RandomState, max_error: Any
) -> Any:
    name = "tensor_train_matrix" if kind is TTMatrix else "tensor_train"
    if (rank is None) == (max_error is None):
        raise ValueError(f"rank is {rank!r} and max_error is {max_error!r}. Pass one of the two.")
    if max_error is None and is_recorded(tensor):
        log_handover(name, "A gradient must flow through it.")
        return ORIGINALS[name](tensor, rank, svd, verbose, seed)
    options = Options(None, math.inf, True, None, verbose, draw_seed(0 if seed is None else seed))
    refusal = f"{name} needs all cells, but some are missing. Fill them, or use tucker or parafac."
    data = as_data(tensor, refuse_mask=refusal)
    if kind is TTMatrix and len(data.shape) % 2:
        raise ValueError(
            f"The tensor has shape {data.shape}; expected an even number of modes, half for "
            "the rows and half for the columns. Reshape it, with a mode of size 1 if need be."
        )
    groups = core_groups(len(data.shape), kind is TTMatrix)
    if max_error is not None:
        return fit_train(name, data, groups, check_max_error(max_error, data), options, kind)
    ranks = train_ranks(rank, merged_sizes(data.shape, groups))
    return fit_train(name, data, groups, ranks, options, kind)
