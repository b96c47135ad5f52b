"""``rank_sweep``."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from ..._checks import RandomState, check_count, is_integer
from ...backend.cpu.false_alarms import without_false_alarms
from .._arguments import Limits, check_cp_fits, check_options
from .._common.convergence import relative_error
from .._cp.factors import match_score
from .._cp.rank_sweep import independent_fits
from .._driver import reading
from .._inputs.problem import as_problem
from .._plan import make_plan
from .._rank_sweep import RankSweep
from .._tucker.solvers import compress, padded
from .cp import as_cp_tensor


@without_false_alarms
def rank_sweep(
    tensor: Any, ranks: Iterable[int], *, n_restarts: int = 5, random_state: RandomState = None
) -> RankSweep:
    """Fit CP at several ranks, each from several starts, to help choose a rank.

    The data is compressed once, and all fits run on that core. A good rank is one after
    which the error stops falling quickly, and at which the restarts still agree.

    Parameters
    ----------
    tensor : tensor or StreamingSketch
        The data, without missing values: dense or sparse, in memory, on disk or on Dask.
    ranks : iterable of int
        The numbers of components to try.
    n_restarts : int
        The number of fits at each rank.
    random_state : None, int, RandomState or Generator
        The same seed gives the same result.

    Returns
    -------
    RankSweep

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_hcs.decomposition import rank_sweep
    >>> data = tl.random.random_cp((30, 40, 50), 3, full=True, orthogonal=True, random_state=0)
    >>> sweep = rank_sweep(data, range(1, 5), random_state=0)
    >>> (sweep.errors[:, 0] < 1e-6).tolist()
    [False, False, True, True]
    """
    tried, n_restarts = _check_ranks(ranks), check_count(n_restarts, "n_restarts")
    problem = as_problem(tensor, refuse_mask_for="rank_sweep")
    check_cp_fits(problem, max(tried), forms_core=True)
    options, highest = check_options(0, None, None, False, random_state, Limits(0, 0)), max(tried)
    by_mode = dict.fromkeys(range(len(problem.shape)), highest)
    source = problem.prepare(by_mode, (), None)
    plan = make_plan(source, padded(source.shape, by_mode))
    errors, agreement, models = [], [], {}
    with reading("rank_sweep", source, plan, options) as passes:
        compressed = compress(passes, plan.ranks)
        for rank in tried:
            fits, losses = zip(*independent_fits(passes, compressed, rank, n_restarts), strict=True)
            results = [partial(as_cp_tensor, problem, fit) for fit in fits]
            found = [
                problem.error(relative_error(loss, passes.squared_norm), result)
                for loss, result in zip(losses, results, strict=True)
            ]
            best, *others = np.argsort(found)
            others = others if len(by_mode) > 2 else []  # A matrix has no unique components.
            scores = [match_score(fits[best].factors, fits[other].factors) for other in others]
            errors.append(sorted(found))
            agreement.append(np.mean(scores) if scores else np.nan)
            models[rank] = results[best]()
    return RankSweep(tried, np.array(errors), np.array(agreement), models)


def _check_ranks(ranks: Any) -> tuple[int, ...]:
    ranks = ranks.tolist() if hasattr(ranks, "tolist") else ranks
    if is_integer(ranks) or isinstance(ranks, str) or not isinstance(ranks, Iterable):
        raise TypeError(f"ranks is {ranks!r}; expected several integers. Pass range(1, 11), say.")
    checked = tuple(check_count(rank, "An entry of ranks") for rank in ranks)
    if not checked or len(set(checked)) < len(checked):
        raise ValueError(f"ranks is {list(checked)}; expected distinct ranks. Name each once.")
    return checked
