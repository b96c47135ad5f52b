r"""The tensor train solver for each strategy.

Large dense data is read as a matrix :math:`A`, cut between two cores. One pass hashes its rows,
which keeps their span, and gives an oversampled basis :math:`V` of it. A second forms the thin
:math:`A V`, whose TT-SVD gives the cores on the left, with the product :math:`U`. A third forms
:math:`U^H A`, and the TT-SVD of that gives the rest. The last two are repeated while that pays.
"""

import math
from typing import Any

from ... import backend
from ...backend import Tensor, to_host
from ...backend.hashing import EvenHash, derive_key
from ...multilinear.trains import TrainModel, chain, merged_sizes
from ...sources.requests import MergedProjection
from .. import _tuning as tuning
from .._common.linalg import adjoint, leading_vectors, left_vectors, peak_phases, squared_norm
from .._common.passes import Passes
from .._common.solver import Solver
from .._plan import Strategy, TrainPlan, oversampled_rank
from .svd import sparse_tt_svd, truncated, tt_svd, whole_tt_svd


def train_parameters(sizes: list[int], ranks: list[int]) -> int:
    """The number of entries in the cores."""
    return sum(map(math.prod, zip(ranks, sizes, ranks[1:], strict=False)))


def start_train(passes: Passes) -> "TrainSolver":
    """The solver of the plan's strategy, at its first model."""
    solver = (ProjectedTrain if passes.plan.strategy is Strategy.PROJECTED else TrainSolver)(passes)
    passes.expect_noise(train_parameters(solver.sizes, solver.ranks))
    solver.begin()
    solver.is_done = solver.has_converged()
    return solver


class TrainSolver(Solver):
    """The TT-SVD of the data itself, which needs no sweep."""

    #: With each group of modes merged. All but the last are orthonormal.
    cores: list[Tensor]

    def __init__(self, passes: Passes) -> None:
        super().__init__(passes)
        assert isinstance(passes.plan, TrainPlan)
        self.plan = plan = passes.plan
        self.sizes, self.ranks = merged_sizes(plan.shape, plan.groups), list(plan.ranks.values())

    def begin(self) -> None:
        """Find the first model."""
        passes, groups = self.passes, self.plan.groups
        passes.measure()
        if self.plan.strategy is Strategy.MATRIX_FREE:
            self.keep(sparse_tt_svd(passes.source.nonzeros(), groups, self.ranks, passes))
            return
        data = passes.load()
        tensor = passes.packed(backend.of(data).tl.transpose(data, sum(groups, ())))
        self.keep(whole_tt_svd(tensor, self.sizes, self.ranks, passes))

    def keep(self, cores: list[Tensor]) -> None:
        """Take this model unless it is worse."""
        loss = self.squared_norm - squared_norm(cores[-1])
        if self.passes.convergence.is_no_worse(loss, self.loss):
            self.cores, self.loss = cores, loss

    def improve(self) -> None:
        """Nothing is left to do."""

    def has_converged(self) -> bool:
        return True

    def scaled_model(self) -> TrainModel:
        """That of the scaled source. As in TensorLy, each column's largest entry is positive."""
        cores, phases = [], self.passes.context.eye(1)
        for core, group in zip(self.cores, self.plan.groups, strict=True):
            matrix = (phases.reshape(-1, 1, 1) * core).reshape(-1, core.shape[2])
            if core is not self.cores[-1]:
                phases = peak_phases(matrix)
                matrix = matrix / phases
            cores.append(matrix.reshape(len(core), *(self.plan.shape[k] for k in group), -1))
        return TrainModel(cores, self.plan.groups, self.passes.context)

    def model(self) -> TrainModel:
        model = self.scaled_model()
        *cores, last = model.cores
        return TrainModel([*cores, last / self.passes.source.scale], model.groups, model.context)


class ProjectedTrain(TrainSolver):
    """The best model so far, and a basis of the rows for the next sweep."""

    def begin(self) -> None:
        passes, plan = self.passes, self.plan
        self._left, self._right = sum(plan.groups[: plan.cut], ()), sum(plan.groups[plan.cut :], ())
        sketch = self._scan(self._left, EvenHash(derive_key(passes.seed, 0), plan.n_buckets))
        self._basis = leading_vectors(sketch.T, plan.oversampled_ranks[plan.cut], passes.generator)
        self.sweep()

    def _scan(self, modes: tuple[int, ...], item: Any) -> Tensor:
        """One pass, which maps one side of the cut. The other side stays, as the columns."""
        kept = self._right if modes == self._left else self._left
        (answer,) = self.passes.scan([MergedProjection.of(self.plan.shape, modes, item)])
        axes = [0, *(sorted(kept).index(mode) + 1 for mode in kept)]
        return backend.of(answer).tl.transpose(answer, axes).reshape(len(answer), -1)

    def improve(self) -> None:
        passes, cut, ranks, sizes = self.passes, self.plan.cut, self.ranks, self.sizes
        rank = ranks[cut]
        thin = passes.packed(self._scan(self._right, adjoint(self._basis)).T)
        spare = oversampled_rank(rank, ranks[cut - 1] * sizes[cut - 1])
        left, rest = tt_svd(thin, sizes[:cut], [*ranks[:cut], spare], passes)
        within_basis = squared_norm(rest[:rank])
        del thin  # It is as large as the product of the cores.
        wide = passes.packed(self._scan(self._left, adjoint(chain(left))))
        rotation, rest = truncated(wide, rank, passes)
        left[-1] = left[-1] @ rotation
        self.keep(left + whole_tt_svd(rest, sizes[cut:], ranks[cut:], passes))
        self._wide = wide
        # Gains fall by about the ratio of the first squared singular value that is cut to the last
        # one that is kept. The spare directions stand for the former.
        kept, weakest, n_spare = squared_norm(rest), squared_norm(rest[-1]), spare - rank
        in_spare = squared_norm(wide) - kept
        rate = in_spare / (n_spare * weakest) if in_spare < n_spare * weakest else 1.0
        self._expected_gain = (kept - within_basis) * rate
        # In white noise, a matrix's leading directions hold up to twice their parameters' share.
        further = 2 * n_spare * (wide.shape[1] + ranks[cut - 1] * sizes[cut - 1])
        passes.note_gain(self.loss, in_spare, further)

    def sweep(self) -> None:
        if self.loss < math.inf:
            count = self._basis.shape[1]
            self._basis = left_vectors(to_host(self._wide).T, count, self.passes.generator)
        super().sweep()

    def has_converged(self) -> bool:
        test, gain = self.passes.convergence, tuning.TRAIN_GAIN
        expected = min(self._expected_gain, self.previous_loss - self.loss)
        return test.has_stalled(self.loss + expected, self.loss, gain)
