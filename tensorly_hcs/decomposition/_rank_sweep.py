"""CP at many ranks and from many starts, on one compression of the data."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import mul
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tensorly.cp_tensor import CPTensor

from .._checks import RandomState, check_count, draw_seed, is_integer
from ..backend import Tensor
from ..backend.cpu.false_alarms import without_false_alarms
from ..multilinear.models import Model
from ..sources.compressed import CompressedSource
from ._als import Als
from ._arguments import check_cp_fits
from ._compress import compress, padded
from ._cp import as_cp_tensor
from ._cp_algebraic import algebraic_starts
from ._cp_factors import cp_model, normalise
from ._cp_start import in_double_precision
from ._hooi import leading_corner
from ._linalg import adjoint
from ._multistart import Effort, search
from ._plan import make_plan
from ._problem import as_problem
from ._reader import Reader
from ._sweeps import Sweeps
from ._yardstick import relative_error

_ONE_RUN = Effort(race=1, trial=0, final=300, failures=0)
_RETRY = Effort(race=3, trial=300, final=300, failures=1)


@dataclass(frozen=True, eq=False)
class RankSweep:
    """What :func:`rank_sweep` found. Printing it gives a table.

    Attributes
    ----------
    ranks : tuple of int
    errors : numpy.ndarray of shape (n_ranks, n_restarts)
        The relative error of each fit on the data, from the best restart to the worst.
    agreement : numpy.ndarray of shape (n_ranks,)
        How well the other restarts match the best one, from 0 to 1: the product of the cosines
        in all modes, averaged over matched components and restarts. NaN for a single restart,
        and for a matrix, whose components are never unique.
    models : dict of int to CPTensor
        The best model at each rank. Pass one as ``init`` to :func:`parafac` to refine it.
    """

    ranks: tuple[int, ...]
    errors: NDArray[np.float64]
    agreement: NDArray[np.float64]
    models: dict[int, CPTensor]

    def __repr__(self) -> str:
        rows = zip(self.ranks, self.errors, self.agreement, strict=True)
        lines = [f"{r:4}{e[0]:12.4g}{e[-1]:13.4g}{score:11.3f}" for r, e, score in rows]
        return "\n".join(["rank  best error  worst error  agreement", *lines])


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
        As in :func:`tucker`, without missing values.
    ranks : iterable of int
        The numbers of components to try.
    n_restarts : int
        The number of fits at each rank.
    random_state : None, int, RandomState or Generator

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
    order, seed = len(problem.shape), draw_seed(random_state)
    source = problem.source(dict.fromkeys(range(order), max(tried)), (), None)
    widths = padded(source.shape, [max(tried)] * order)
    errors, agreement, models = [], [], {}
    plan = make_plan(source, widths)
    with Sweeps(0, None, None, False).reading("rank_sweep", source, plan, seed) as reader:
        compressed = compress(reader, widths)
        for rank in tried:
            runs = _fits(reader, compressed, rank, n_restarts)
            results = [
                partial(as_cp_tensor, _lifted(run, reader, compressed), problem, source)
                for run in runs
            ]
            found = [
                problem.error(relative_error(run.loss, reader.squared_norm), result)
                for run, result in zip(runs, results, strict=True)
            ]
            best, *others = np.argsort(found)
            scores = [_match(runs[best].factors, runs[other].factors) for other in others]
            errors.append(sorted(found))
            agreement.append(np.mean(scores) if scores and order > 2 else np.nan)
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


def _fits(reader: Reader, compressed: CompressedSource, rank: int, count: int) -> list[Als]:
    shape = compressed.core.shape
    core = in_double_precision(leading_corner(compressed.core, padded(shape, [rank] * len(shape))))
    context, size = core.context, reader.squared_norm ** (0.5 / len(shape))
    yardstick = reader.yardstick.for_core(core.data)

    def fit(starts: Sequence[Sequence[Tensor]], effort: Effort) -> Als:
        return search(partial(Als, core, yardstick), starts, effort, reader.generator)

    def random_start() -> list[Tensor]:
        return [context.normal(reader.generator, (n, rank)) * (size / n**0.5) for n in core.shape]

    def algebraic() -> list[list[Tensor]]:
        return algebraic_starts(core.data, rank, reader.plan.shape, reader.generator)

    # Random starts can all spend their components on the largest parts of the data.
    starts = [*algebraic(), *(random_start() for _ in range(count))][:count]
    runs = [fit([start], _ONE_RUN) for start in starts]
    # A run that is far behind is stuck, which says nothing about the rank. It gets another try.
    stuck = 1.2 * min(run.loss for run in runs) + reader.yardstick.resolution
    return [fit([run.factors, *algebraic()], _RETRY) if run.loss > stuck else run for run in runs]


def _lifted(run: Als, reader: Reader, compressed: CompressedSource) -> Model:
    pairs = zip(compressed.bases, run.factors, strict=True)
    factors = [basis[:, : len(factor)] @ factor for basis, factor in pairs]
    return cp_model(factors, range(len(factors)), reader.source.scale)


def _match(first: Sequence[Tensor], second: Sequence[Tensor]) -> float:
    """The factor match score of two CP models."""
    from scipy.optimize import linear_sum_assignment

    pairs = zip(normalise(first)[1], normalise(second)[1], strict=True)
    cosines = reduce(mul, (abs(adjoint(left) @ right) for left, right in pairs))
    return min(1.0, float(cosines[linear_sum_assignment(cosines, maximize=True)].mean()))
