"""``rank_sweep``."""

import itertools
from collections.abc import Iterable
from typing import Any

from ..._checks import RandomState, check_count, is_integer, is_real
from ...backend.compiler import uncompiled
from ...backend.cpu.false_alarms import without_false_alarms
from .. import _tuning as tuning
from .._arguments import Limits, check_cp_fits, check_options
from .._cp.blocks import Block, NonNegative
from .._cp.task import CPTask
from .._data import Data, as_data, as_real_data, with_mask_of_ones
from .._iterate import progress_bar
from .._rank_sweep import RankSweep
from .._sweeping import SweepRequest, sweep_by_least_squares, sweep_by_loss
from .bootstrap import check_sample_mode
from .generalized_cp import check_loss, data_for_loss, loss_block


@uncompiled
@without_false_alarms
def rank_sweep(
    tensor: Any,
    ranks: Iterable[int],
    *,
    n_restarts: int = 5,
    mask: Any = None,
    non_negative: bool = False,
    holdout: float | None = None,
    split_half: int | None = None,
    loss: str | None = None,
    random_state: RandomState = None,
    verbose: bool = False,
) -> RankSweep:
    """Fit CP at several ranks, each from several starts, to help choose a rank.

    The data is compressed once, and all fits run on that core. If much is missing, they run side
    by side on one list of the observed cells, with the regulariser that :func:`parafac` chooses.
    The suggested rank is the highest that can be interpreted, by the rule in :doc:`validation`.
    The rank with the lowest held-out error predicts best, and is often higher.

    Parameters
    ----------
    tensor : tensor or StreamingSketch
        The data: dense or sparse, in memory, on disk or on Dask.
    ranks : iterable of int
        The numbers of components to try.
    n_restarts : int
        The number of fits at each rank.
    mask : tensor, optional
        1 where a cell is observed, and 0 where it is missing. See :doc:`models`.
    non_negative : bool
        Keep all factors non-negative.
    holdout : float, optional
        The share of the observed cells, such as 0.1, to hide from all fits and score them on.
        If the gaps are whole fibres, so are these. The observed cells must fit in memory.
    split_half : int, optional
        The mode of the samples. They are split in halves at random, three times, and the halves'
        models are compared in the other modes. That takes about four times as long.
    loss : "poisson", "bernoulli" or "huber", optional
        Fit as :func:`generalized_parafac` does, and give its relative errors. Data is then always
        held out, by default a tenth; of counts, single events. The suggested rank is the lowest
        that predicts them best.
    random_state : None, int, RandomState or Generator
        The same seed gives the same result.
    verbose : bool
        Show a progress bar.

    Returns
    -------
    RankSweep

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_hcs.decomposition import rank_sweep
    >>> data = tl.random.random_cp((30, 40, 50), 3, full=True, orthogonal=True, random_state=0)
    >>> sweep = rank_sweep(data, range(1, 5), random_state=0)
    >>> sweep.suggested_rank
    3
    """
    tried, n_restarts = _check_ranks(ranks), check_count(n_restarts, "n_restarts")
    if holdout is not None and not (is_real(holdout) and 0 < holdout < 1):
        raise ValueError(
            f"holdout is {holdout!r}; expected a share above 0 and below 1. Pass 0.1, or None."
        )
    options = check_options(None, "auto", None, False, random_state, Limits(0, 0))
    if loss is not None:
        block = loss_block(check_loss(loss), bool(non_negative) or None, None)
        data = data_for_loss(tensor, mask, None)
    elif non_negative:
        block, data = NonNegative(), as_real_data(tensor, mask, None, "non_negative")
    else:
        block, data = Block(), as_data(tensor, mask)
    blocks = dict.fromkeys(range(len(data.shape)), block)
    tasks = [CPTask(rank, blocks, n_init=n_restarts, is_regularised=True) for rank in tried]
    check_cp_fits(data, max(tried), forms_core=not (data.is_cell_list or loss))
    if split_half is not None:
        split_half = check_sample_mode(split_half, data.shape, "split_half")
    if holdout is not None and not (data.masked or data.is_cell_list or loss):
        data = _with_every_cell_observed(data, tensor)
    n_sweeps = 1 if split_half is None else 1 + 2 * tuning.SPLITS
    n_fits = n_sweeps * len(tasks) * n_restarts
    with progress_bar("rank_sweep", verbose, total=n_fits, unit="fit") as bar:
        advance = bar.update if verbose else lambda count: None
        request = SweepRequest(tasks, holdout, split_half, options, advance)
        if loss:
            return sweep_by_loss(data, request, loss)
        return sweep_by_least_squares(data, request)


def _with_every_cell_observed(data: Data, tensor: Any) -> Data:
    if data.is_sparse or data.stream:
        raise ValueError(
            "holdout needs a list of the observed cells, and found a stream, or a sparse tensor "
            "whose zeros count too. Drop it; or if unstored cells are missing, set fill_value=nan."
        )
    return with_mask_of_ones(data, tensor)


def _check_ranks(ranks: Any) -> tuple[int, ...]:
    ranks = ranks.tolist() if hasattr(ranks, "tolist") else ranks
    if is_integer(ranks) or isinstance(ranks, str) or not isinstance(ranks, Iterable):
        raise TypeError(f"ranks is {ranks!r}; expected several integers. Pass range(1, 11), say.")
    listed = itertools.islice(ranks, tuning.MOST_SWEPT_RANKS + 1)
    checked = tuple(check_count(rank, "An entry of ranks") for rank in listed)
    if len(checked) > tuning.MOST_SWEPT_RANKS:
        raise ValueError(
            f"ranks has more than {tuning.MOST_SWEPT_RANKS} entries; expected a few, since each "
            "is fitted several times. Pass range(1, 11), say, or a range with a step."
        )
    if not checked or len(set(checked)) < len(checked):
        raise ValueError(f"ranks is {list(checked)}; expected distinct ranks. Name each once.")
    return checked
