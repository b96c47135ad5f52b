"""``tensor_ring``."""

import math
from typing import Any

from tensorly.tr_tensor import TRTensor

from ..._checks import RandomState, check_mode, draw_seed
from ...backend.compiler import uncompiled
from ...sources.gradients import is_recorded
from .._arguments import ring_ranks
from .._data import as_data
from .._handover import ORIGINALS, log_handover
from .._iterate import Options
from .._train.ring import fit_ring


@uncompiled
def tensor_ring(
    input_tensor: Any,
    rank: Any,
    mode: int = 0,
    svd: Any = "truncated_svd",
    verbose: bool = False,
    random_state: RandomState = None,
) -> Any:
    """Tensor ring decomposition, in place of :func:`tensorly.decomposition.tensor_ring`.

    It is TensorLy's TR-SVD, with the solver of :func:`tensor_train` for its steps.

    Parameters
    ----------
    input_tensor : tensor or StreamingSketch
        The data, of any kind that :func:`tensor_train` takes. What the first core leaves of it is
        dense: the tensor with the product of that core's ranks in place of the size of `mode`.
    rank : int, sequence of int, float or "same"
        Every rank, or the one before each core and then the first again. A float is the ratio of
        parameters to entries, and "same" is 1.0. The two ranks of the first core must have a
        product of at most its mode's size. Other ranks are lowered if they are too high.
    mode : int
        The mode whose core is computed first.
    svd : str or callable
        Without effect.
    verbose : bool
        Show a progress bar.
    random_state : None, int, RandomState or Generator
        Seeds the hashes. None is 0, so that the result is always the same, as TensorLy's is.

    Returns
    -------
    TRTensor

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_hcs.decomposition import tensor_ring
    >>> data = tl.random.random_tensor((12, 10, 8), random_state=0)
    >>> [core.shape for core in tensor_ring(data, [2, 3, 4, 2])]
    [(2, 12, 3), (3, 10, 4), (4, 8, 2)]
    """
    if is_recorded(input_tensor):
        log_handover("tensor_ring", "A gradient must flow through it.")
        return ORIGINALS["tensor_ring"](input_tensor, rank, mode, svd, verbose, random_state)
    seed = draw_seed(0 if random_state is None else random_state)
    refusal = "tensor_ring needs all cells, but some are missing. Fill them, or use tucker."
    data = as_data(input_tensor, refuse_mask=refusal)
    order = len(data.shape)
    mode, ranks = check_mode(mode or 0, order), ring_ranks(rank, data.shape)
    modes = [*range(mode, order), *range(mode)]
    rows, columns = data.shape[mode], math.prod(data.shape) // data.shape[mode]
    if (product := ranks[mode] * ranks[mode + 1]) > min(rows, columns):
        raise ValueError(
            f"rank[{mode}] * rank[{mode + 1}] is {product}; expected at most {min(rows, columns)}, "
            f"since the unfolding of mode {mode} is {rows} x {columns}. Lower these ranks, or pass "
            "a longer mode as mode."
        )
    options = Options(None, math.inf, True, None, verbose, seed)
    cores = fit_ring(data, [ranks[k] for k in modes], modes, options)
    return TRTensor(cores[order - mode :] + cores[: order - mode])
