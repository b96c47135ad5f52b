"""Non-negative CP: a search through a compression of the data, then sweeps on the data.

A change of basis does not keep signs. So the factors stay at full size, and only their products
with the data go through the Tucker core, where a sweep costs its entries times the rank.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...backend import Tensor, to_host
from ...multilinear.models import CPModel
from ...sources import Source
from ...sources.compressed import CompressedSource
from ...sources.requests import Mttkrp
from .. import _tuning as tuning
from .._common.descent import DescentSolver
from .._common.linalg import squared_norm
from .._common.passes import Passes
from .._common.penalty import NO_PENALTY
from .._common.solver import Solver
from .._cp.als import Als, CPTask
from .._cp.core import fit_core
from .._cp.factors import gram, with_signs_in
from .._cp.matrix_free import is_compressible, start_matrix_free
from .._cp.multistart import search
from .._cp.starts import first_factors, warmed_up
from .._plan import Plan, make_plan, oversampled
from .._tucker.hosvd import st_hosvd
from .._tucker.solvers import compress, padded


def compression_plan(source: Source, ranks: Mapping[int, int]) -> Plan:
    """The plan of the Tucker compression through which a model of these ranks is sought."""
    return make_plan(source, padded(source.shape, ranks))


def start_non_negative_cp(passes: Passes, task: CPTask) -> Solver:
    """The solver at the task's start, or else at a model of a compression at the plan's ranks.

    A task that asks for a random start gets one. Otherwise several compete.
    """
    searched = task
    if task.penalty.can_be_evaded(task.free_modes):
        searched, task = replace(task, penalty=NO_PENALTY), replace(task, extrapolate=False)
    if task.start is not None:
        factors = first_factors(passes, task)
    else:
        factors = _search_on_the_data(passes, searched) or _search_on_a_core(passes, searched)
    als = Als(passes.for_sweeps(), passes.convergence, task, factors)
    als.measure()
    solver = DescentSolver(passes, als, task.model, passes.for_sweeps)
    if task.start is None:
        solver.default_sweeps = passes.plan.default_sweeps(tuning.SLOW_NON_NEGATIVE_SWEEPS)
    return solver


def _search_on_a_core(passes: Passes, task: CPTask) -> list[Tensor]:
    compressed = compress(passes, passes.plan.ranks)
    starts = [random_start(passes, task.rank)]
    if not task.is_start_random:
        starts += [random_start(passes, task.rank), signed_start(passes, compressed, task)]
    return search_non_negative(
        passes,
        compressed,
        task,
        starts,
        tuning.NON_NEGATIVE_SEARCH,
        tucker_floor(passes, compressed, task.rank),
    )


def tucker_floor(passes: Passes, compressed: CompressedSource, rank: int) -> float:
    """The loss of a Tucker model at this rank. A CP model that reaches it needs no challenger."""
    ranks = {mode: min(rank, size) for mode, size in enumerate(compressed.core.shape)}
    return passes.squared_norm - squared_norm(st_hosvd(compressed.core, ranks, passes.generator)[0])


def _search_on_the_data(passes: Passes, task: CPTask) -> list[Tensor] | None:
    """The factors of sparse data that is far from any small core; None for any other data."""
    if not passes.plan.probe_sweeps:
        return None
    probe = start_matrix_free(passes, CPTask(task.rank, task.free_modes))
    for _ in range(passes.plan.probe_sweeps):
        if is_compressible(passes, probe.loss, passes.plan.ranks):
            return None
        probe.sweep()
    probe.escape()
    signed = [] if task.is_start_random else [_made_non_negative(probe.descent.parts, task)]
    starts = [*signed, random_start(passes, task.rank)]
    return search_non_negative(passes, passes.source, task, starts, tuning.SPARSE_SEARCH)


def search_non_negative(
    passes: Passes,
    source: Source,
    task: CPTask,
    starts: Sequence[Sequence[Tensor]],
    effort: tuning.Effort,
    floor: float = 0.0,
) -> list[Tensor]:
    """The best non-negative model of `source` that these starts lead to."""
    starts = [warmed_up(source, passes.convergence, task, start) for start in starts]
    solver = partial(Als, source, passes.convergence, task)
    return task.balanced(search(solver, starts, effort, passes.generator, floor=floor).parts)


def independent_fits(
    passes: Passes, compressed: CompressedSource, task: CPTask, count: int
) -> list[tuple[CPModel, float]]:
    """For a rank sweep: `count` models, each from a random start of its own, with their losses."""
    solver = partial(Als, compressed, passes.convergence, task)
    starts = [random_start(passes, task.rank) for _ in range(count)]
    runs = [search(solver, [start], tuning.ONE_RUN, passes.generator) for start in starts]
    # The factors have left the span of the compression, so it takes a pass to know their losses.
    products = passes.scan([Mttkrp(run.parts, 0) for run in runs])
    fits = []
    for run, product in zip(runs, products, strict=True):
        overlap, size = (
            (run.parts[0] * to_host(product)).sum(),
            np.prod(list(map(gram, run.parts)), axis=0).sum(),
        )
        fits.append(
            (task.model(passes, run.parts), passes.squared_norm + float(size - 2 * overlap))
        )
    return fits


def random_start(passes: Passes, rank: int) -> list[Tensor]:
    """Non-negative factors, with about the data's size between them."""
    shape = passes.plan.shape
    size, share = passes.squared_norm ** (0.5 / len(shape)), rank ** (1 / len(shape))
    return [
        passes.context.tensor(passes.generator.random((n, rank)) * size / math.sqrt(n)) / share
        for n in shape
    ]


def signed_start(passes: Passes, compressed: CompressedSource, task: CPTask) -> list[Tensor]:
    """The absolute values of an unconstrained model, which finds what random starts miss."""
    plain = CPTask(task.rank, task.free_modes)
    ranks = oversampled(compressed.core.shape, dict.fromkeys(task.free_modes, task.rank))
    core, bases = st_hosvd(compressed.core, ranks, passes.generator)
    factors = fit_core(passes, plain, core, bases, tuning.SIGNED_START_BUDGET)[0]
    pairs = zip(compressed.bases, factors, strict=True)
    return _made_non_negative([basis @ factor for basis, factor in pairs], task)


def _made_non_negative(factors: Sequence[Tensor], task: CPTask) -> list[Tensor]:
    signed = with_signs_in(factors, signed_mode(task))
    return [abs(factor) if k in task.non_negative else factor for k, factor in enumerate(signed)]


def signed_mode(task: CPTask) -> int:
    """A mode that can take the signs of the others: the first one without the constraint."""
    return min(set(task.free_modes) - set(task.non_negative), default=0)
