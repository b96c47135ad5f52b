"""How a decomposition reads its data, planned from shapes alone.

The strategy is chosen here, from the source's shape, sparsity and residency. Whatever else depends
on those reaches the solvers as a figure of the plan.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import Protocol

from .._checks import memory_bytes
from ..backend import HOST
from ..multilinear.products import READ_COST
from ..multilinear.trains import Groups, merged_sizes
from ..sketching.sizes import share_buckets
from ..sources import Source
from ..sources.gaps import Survey
from ..sources.observed import ObservedCells, bytes_per_cell
from . import _tuning as tuning

Turns = list[list[tuple[int, ...]]]


class Traits(Protocol):
    """What the planner knows of a source."""

    shape: tuple[int, ...]
    n_stored: int
    is_sparse: bool
    is_resident: bool


class Strategy(Enum):
    """Where the solver's sweeps run."""

    #: On the whole tensor, which is small, or whose ranks are close to its sizes.
    IN_MEMORY = "in memory"
    #: On partial projections: the data with some modes compressed onto oversampled bases. They
    #: are small, so a solver can afford many sweeps on them for the price of one pass.
    PROJECTED = "on partial projections"
    #: On products that the source computes, since it is sparse or too large to load.
    MATRIX_FREE = "matrix-free"
    #: On a list of the cells that are not missing.
    OBSERVED = "on the observed cells"


@dataclass(frozen=True)
class Plan:
    """The passes over a tensor of `shape`, for a model with `ranks` in its decomposed modes."""

    strategy: Strategy
    shape: tuple[int, ...]
    ranks: Mapping[int, int]
    #: For each decomposed mode, the number of basis vectors that are carried along.
    oversampled_ranks: Mapping[int, int]
    #: The entries that one pass reads.
    n_stored: int
    #: The passes that take turns; for each, its partial projections, by their compressed modes.
    #: Between them, every mode is uncompressed in some projection.
    turns: Sequence[Sequence[tuple[int, ...]]] = (((),),)
    #: The most sweeps on one partial projection.
    projection_sweeps: int = tuning.PROJECTION_SWEEPS
    #: What a sketch may hold, unless its mode is so long that it needs more.
    sketch_entries: int = tuning.PROJECTION_ENTRIES
    #: The start takes the bases of modes up to this size from Gram matrices, not from sketches.
    gram_size: int = 0
    #: False for sparse data, whose noise is in its few entries.
    has_noise_in_all_cells: bool = True
    #: Whether each sweep reads from a disk or a cluster.
    has_slow_sweeps: bool = False

    def __str__(self) -> str:
        text = f"shape {self.shape} at ranks {dict(self.ranks)}, {self.strategy.value}"
        shapes = [
            " and ".join(str(self.projected_shape(modes)) for modes in turn) for turn in self.turns
        ]
        return f"{text}: {', then '.join(shapes)}" if self.strategy is Strategy.PROJECTED else text

    def projections(self, turn: int) -> Sequence[tuple[int, ...]]:
        """The compressed modes of each partial projection of a pass."""
        return self.turns[turn % len(self.turns)]

    def projected_shape(self, compressed: Sequence[int]) -> tuple[int, ...]:
        """The shape of the partial projection that compresses these modes."""
        ranks = self.oversampled_ranks
        return tuple(ranks[k] if k in compressed else size for k, size in enumerate(self.shape))

    def core_shape(self, ranks: Mapping[int, int]) -> list[int]:
        """The shape of a Tucker core at `ranks`, which leaves the other modes as they are."""
        return [ranks.get(mode, size) for mode, size in enumerate(self.shape)]

    def sketch_shape(self, mode: int) -> list[int]:
        """The shape of the sketch that hashes every mode but `mode`.

        With several projections to a pass there are more sketches, so each is smaller.
        """
        size, rank = self.shape[mode], self.oversampled_ranks[mode]
        affordable = min(math.prod(self.shape) // 16, self.sketch_entries) // size
        wanted = min(tuning.SKETCH_COLUMNS_PER_RANK * rank, affordable)
        fewest = (2 if self.strategy is Strategy.MATRIX_FREE else 4) * rank
        others = [other for other in range(len(self.shape)) if other != mode]
        sizes = share_buckets(
            [self.shape[other] for other in others],
            [self.oversampled_ranks.get(other, rank) for other in others],
            max(fewest, wanted // len(self.projections(0)) ** 3),
        )
        return [*sizes[:mode], size, *sizes[mode:]]


def oversampled_rank(rank: int, size: int) -> int:
    """A few more vectors than the rank, in multiples of four for the product kernel."""
    return min(size, -(-(rank + max(4, rank // 5)) // 4) * 4)


def oversampled(shape: Sequence[int], ranks: Mapping[int, int]) -> dict[int, int]:
    """The oversampled rank of each mode."""
    return {mode: oversampled_rank(rank, shape[mode]) for mode, rank in ranks.items()}


def make_plan(
    source: Traits, ranks: Mapping[int, int], may_project: bool = True, is_for_als: bool = False
) -> Plan:
    """Choose the strategy for a decomposition of the modes in `ranks`, by HOOI or by ALS."""
    shape, size = source.shape, math.prod(source.shape)
    if isinstance(source, ObservedCells):
        return Plan(Strategy.OBSERVED, shape, ranks, ranks, source.n_stored)
    plan = Plan(Strategy.IN_MEMORY, shape, ranks, oversampled(shape, ranks), source.n_stored)
    plan = replace(plan, has_noise_in_all_cells=False) if source.is_sparse else plan
    if size <= tuning.SMALL_ENTRIES:
        return plan
    if source.is_sparse:
        return replace(
            plan,
            strategy=Strategy.MATRIX_FREE,
            sketch_entries=tuning.SMALL_ENTRIES // 2,
        )
    is_slow = not source.is_resident
    must_stream = is_slow and size > tuning.PROJECTION_ENTRIES
    if may_project:
        # A pass costs about one product at the lowest rank, and a sweep several at the highest.
        costs = [rank + READ_COST for rank in plan.oversampled_ranks.values()]
        budget = tuning.PROJECTED_SHARE * size * min(costs) / max(costs)
        # In memory, HOOI may hold larger projections, so that a pass needs only one.
        most = max(tuning.PROJECTION_ENTRIES, 0 if is_slow or is_for_als else budget / 2)
        turns = _turns(plan, min(budget, most))
        if turns and (must_stream or _projections_pay(plan, turns, is_for_als)):
            return replace(plan, strategy=Strategy.PROJECTED, turns=turns, has_slow_sweeps=is_slow)
    if must_stream:
        return replace(plan, strategy=Strategy.MATRIX_FREE, has_slow_sweeps=True)
    return plan


@dataclass(frozen=True)
class TrainPlan(Plan):
    """The plan for a tensor train. Its ranks are those before each core, and after the last."""

    groups: Groups = ()
    #: The passes read the tensor as a matrix, whose rows are the modes of so many cores.
    cut: int = 0
    #: The rows of its sketch.
    n_buckets: int = 0

    def __str__(self) -> str:
        text = f"shape {self.shape} at ranks {tuple(self.ranks.values())}, {self.strategy.value}"
        return f"{text}: cut after core {self.cut - 1}" if self.cut else text


def feasible_train_ranks(sizes: Sequence[int], wanted: Sequence[int]) -> list[int]:
    """Each rank, lowered to that which its unfolding in the TT-SVD can have."""
    ranks = [1]
    for core, size in enumerate(sizes):
        ranks.append(min(wanted[core + 1], ranks[-1] * size, math.prod(sizes[core + 1 :])))
    return ranks


def train_plan(source: Traits, groups: Groups, wanted: Sequence[int]) -> TrainPlan:
    """Choose the strategy for a tensor train, and the cut that leaves least work."""
    sizes, size = merged_sizes(source.shape, groups), math.prod(source.shape)
    ranks = dict(enumerate(feasible_train_ranks(sizes, wanted)))
    rows = [math.prod(sizes[:cut]) for cut in ranks]
    counts = {k: oversampled_rank(ranks[k], min(rows[k], size // rows[k])) for k in ranks}
    plan = TrainPlan(
        Strategy.IN_MEMORY, source.shape, ranks, counts, source.n_stored, groups=groups
    )
    if size <= tuning.SMALL_ENTRIES:
        return plan
    if source.is_sparse:
        return replace(plan, strategy=Strategy.MATRIX_FREE, has_noise_in_all_cells=False)

    def buckets(cut: int) -> int:
        affordable = min(size // 16, tuning.PROJECTION_ENTRIES) // (size // rows[cut])
        return max(2 * counts[cut], min(tuning.TRAIN_BUCKETS * counts[cut], affordable))

    def held(cut: int) -> int:
        return buckets(cut) * (size // rows[cut]) + counts[cut] * rows[cut]

    def work(cut: int) -> int:
        return tuning.TRAIN_BUCKETS * (size // rows[cut]) + tuning.THIN_COST * rows[cut]

    room = size * (tuning.TRAIN_SHARE if source.is_resident else 1)
    if not (cut := min((cut for cut in ranks if held(cut) <= room), key=work, default=0)):
        return plan
    return replace(plan, strategy=Strategy.PROJECTED, cut=cut, n_buckets=buckets(cut))


@dataclass(frozen=True)
class CellNeeds:
    """What a model's solver on the observed cells asks and offers, beside filling the gaps."""

    #: With fewer cells than this, the model needs the regulariser which that solver has.
    enough_cells: float
    #: The multiply-adds of a sweep for one observed cell, over those of filling for one of all.
    relative_cost: float


def prefers_cells(needs: CellNeeds, survey: Survey, is_resident: bool) -> bool:
    """Whether to gather the observed cells, or else to fill the gaps."""
    share, order = survey.n_cells / survey.size, len(survey.is_seen)
    if survey.n_cells * bytes_per_cell(order) > tuning.CELL_MEMORY * memory_bytes():
        return False
    if share * needs.relative_cost > tuning.DEAREST_CELL:
        return False
    are_few = survey.n_cells <= tuning.FEW_CELLS and share < tuning.NEARLY_COMPLETE
    saves_passes = not is_resident and (share < 0.5 or are_few)
    return saves_passes or needs_regulariser(needs, survey)


def needs_regulariser(needs: CellNeeds, survey: Survey) -> bool:
    """Whether the cells are so few, or lie so, that filling the gaps would give a poor model."""
    if survey.weight < survey.n_cells:  # Filling treats a light cell as nearly missing.
        return True
    if survey.n_cells >= tuning.NEARLY_COMPLETE * survey.size:
        return False
    is_scarce = survey.n_cells < max(needs.enough_cells, tuning.FILLED_SHARE * survey.size)
    return is_scarce or bool(survey.fibre_modes())


def _projections_pay(plan: Plan, turns: Turns, is_for_als: bool) -> bool:
    """Whether the passes that projections save outweigh the work on them."""
    size = math.prod(plan.shape)
    entries = [math.prod(plan.projected_shape(modes)) for turn in turns for modes in turn]
    if is_for_als:  # Its sweeps are many, and each is spared all that a projection drops.
        return 2 * max(entries) < size
    work = sum(entries) * max(plan.oversampled_ranks.values()) + tuning.PROJECTION_OVERHEAD
    return len(turns[0]) == 1 and work < 3 * READ_COST * size


def _turns(plan: Plan, budget: float) -> Turns:
    """Two alternating passes that between them leave every mode whole; none if that cannot pay.

    Each projection has at most `budget` entries, unless a single whole mode takes more.
    """
    shape, size = plan.shape, math.prod(plan.shape)
    shrinking = [k for k, rank in sorted(plan.oversampled_ranks.items()) if rank < shape[k]]

    def compressed(whole: Sequence[int]) -> tuple[int, ...]:
        return tuple(mode for mode in shrinking if mode not in whole)

    def entries(modes: Sequence[int]) -> int:
        return math.prod(plan.projected_shape(modes))

    # The longest mode stays whole in the first projection: its sketch would be the largest.
    waiting, chosen = sorted(shrinking, key=lambda mode: -shape[mode]), []
    while waiting:
        whole = waiting[:1]
        for mode in waiting[1:] + [mode for mode in shrinking if mode not in waiting]:
            if entries(compressed([*whole, mode])) <= budget:
                whole.append(mode)
        chosen.append(compressed(whole))
        waiting = [mode for mode in waiting if mode not in whole]
    if len(chosen) < 2 or sum(map(entries, chosen)) >= size:
        return []
    # Each pass leaves out one projection. The others then have a compressed mode in common, and
    # share the one large product that the pass needs.
    return [chosen[:-1], [*chosen[:-2], chosen[-1]]]


def rests_blas(source: Source, plan: Plan) -> bool:
    """Whether our threads do the large products, so that BLAS's own would be in the way."""
    size, rank = math.prod(plan.shape), max(plan.oversampled_ranks.values())
    return (
        source.context.backend is HOST
        and size > tuning.UNTHREADED_ENTRIES
        and (source.is_sparse or rank <= tuning.THREADED_RANK)
    )


@dataclass(frozen=True)
class RankLimits:
    """What the search for ranks within an error bound can afford."""

    #: The longest mode whose exact spectrum may be taken.
    spectrum_size: int
    #: The most entries of a core, or of a residual that is formed.
    dense_entries: float
    #: The largest factor by which ranks grow in one round.
    growth: int
    #: A rank above this share of its mode's size costs as much as the full one.
    full_share: float


def rank_limits(source: Traits) -> RankLimits:
    """Dense data in memory allows bold steps, since a wasted one costs no slow pass."""
    if source.is_resident and not source.is_sparse:
        return RankLimits(tuning.GRAM_SIZE, math.inf, 4, 1 / 5)
    return RankLimits(0, tuning.LARGEST_PROJECTION if source.is_sparse else math.inf, 2, 1 / 1.2)
