r"""The tensor train solver for each strategy.

Large dense data is read as a matrix :math:`A`, cut between two cores. One pass hashes its rows,
which keeps their span, and gives an oversampled basis :math:`V` of it. A second forms the thin
:math:`A V`, whose TT-SVD gives the cores on the left, with the product :math:`U`. A third forms
:math:`U^H A`, and the TT-SVD of that gives the rest. The last two are repeated while that pays.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from ... import backend
from ...backend import Tensor, to_host
from ...backend.hashing import EvenHash, derive_key
from ...multilinear.trains import TrainModel, chain, merged_sizes
from ...sources.requests import MergedProjection
from .. import _tuning as tuning
from .._linalg import adjoint, leading_vectors, left_vectors, peak_phases, squared_norm
from .._passes import Passes
from .._plan import Strategy, TrainPlan, oversampled_rank
from .svd import sparse_tt_svd, truncated, tt_svd, whole_tt_svd


def train_parameters(sizes: list[int], ranks: list[int]) -> int:
    """The number of entries in the cores."""
    return sum(map(math.prod, zip(ranks, sizes, ranks[1:], strict=False)))


class TrainFit(NamedTuple):
    """Cores with each group of modes merged, of which all but the last are orthonormal."""

    plan: TrainPlan
    cores: list[Tensor]
    loss: float
    has_converged: bool = True

    @property
    def ranks(self) -> list[int]:
        return list(self.plan.ranks.values())

    def model(self) -> TrainModel:
        """As in TensorLy, each column's largest entry is positive."""
        plan, context = self.plan, backend.context(self.cores[0])
        cores, phases = [], context.eye(1)
        for core, group in zip(self.cores, plan.groups, strict=True):
            matrix = (phases.reshape(-1, 1, 1) * core).reshape(-1, core.shape[2])
            if core is not self.cores[-1]:
                phases = peak_phases(matrix)
                matrix = matrix / phases
            cores.append(matrix.reshape(len(core), *(plan.shape[k] for k in group), -1))
        return TrainModel(cores, plan.groups, context)


def train_fits(passes: Passes) -> Iterator[TrainFit]:
    """The first model of the plan's strategy, and the best one after each sweep that pays."""
    plan = passes.plan
    assert isinstance(plan, TrainPlan)
    if plan.strategy is Strategy.PROJECTED:
        yield from _projected_fits(passes, plan)
        return
    passes.measure()
    ranks = list(plan.ranks.values())
    if plan.strategy is Strategy.MATRIX_FREE:
        cores = sparse_tt_svd(passes.source.nonzeros(), plan.groups, ranks, passes)
    else:
        data = passes.load()
        tensor = passes.packed(backend.of(data).tl.transpose(data, sum(plan.groups, ())))
        cores = whole_tt_svd(tensor, merged_sizes(plan.shape, plan.groups), ranks, passes)
    yield TrainFit(plan, cores, passes.squared_norm - squared_norm(cores[-1]))


def _projected_fits(passes: Passes, plan: TrainPlan) -> Iterator[TrainFit]:
    cut, ranks, sizes = plan.cut, list(plan.ranks.values()), merged_sizes(plan.shape, plan.groups)
    rows, columns, rank = sum(plan.groups[:cut], ()), sum(plan.groups[cut:], ()), ranks[cut]

    def scan(modes: tuple[int, ...], item: Any, kept: tuple[int, ...]) -> Tensor:
        """One pass, which maps one side of the cut. The other side stays, as the columns."""
        (answer,) = passes.scan([MergedProjection.of(plan.shape, modes, item)])
        axes = [0, *(sorted(kept).index(mode) + 1 for mode in kept)]
        return backend.of(answer).tl.transpose(answer, axes).reshape(len(answer), -1)

    sketch = scan(rows, EvenHash(derive_key(passes.seed, 0), plan.n_buckets), columns)
    basis = leading_vectors(sketch.T, plan.oversampled_ranks[cut], passes.generator, steps=2)
    del sketch
    test, fit = passes.test(train_parameters(sizes, ranks)), TrainFit(plan, [], math.inf)
    n_spare = oversampled_rank(rank, ranks[cut - 1] * sizes[cut - 1]) - rank
    while True:
        thin = passes.packed(scan(columns, adjoint(basis), rows).T)
        left, rest = tt_svd(thin, sizes[:cut], [*ranks[:cut], rank + n_spare], passes)
        within_basis = squared_norm(rest[:rank])
        del thin  # It is as large as the product of the cores.
        wide = passes.packed(scan(rows, adjoint(chain(left)), columns))
        rotation, rest = truncated(wide, rank, passes)
        left[-1] = left[-1] @ rotation
        cores = left + whole_tt_svd(rest, sizes[cut:], ranks[cut:], passes)
        before, loss = fit.loss, test.squared_norm - squared_norm(cores[-1])
        fit = TrainFit(plan, cores, loss) if test.is_no_worse(loss, before) else fit
        # Gains fall by about the ratio of the first squared singular value that is cut to the last
        # one that is kept. The spare directions stand for the former.
        kept, weakest = squared_norm(rest), squared_norm(rest[-1])
        in_spare = squared_norm(wide) - kept
        rate = in_spare / (n_spare * weakest) if in_spare < n_spare * weakest else 1.0
        expected = min((kept - within_basis) * rate, before - fit.loss)
        # In white noise, a matrix's leading directions hold up to twice their parameters' share.
        further = 2 * n_spare * (wide.shape[1] + ranks[cut - 1] * sizes[cut - 1])
        test = test.with_misfit(fit.loss, in_spare, further)
        has_converged = test.has_stalled(fit.loss + expected, fit.loss, 2 * tuning.PASS_GAIN)
        yield fit._replace(has_converged=has_converged)
        if has_converged:
            return
        basis = left_vectors(to_host(wide).T, basis.shape[1], passes.generator)
