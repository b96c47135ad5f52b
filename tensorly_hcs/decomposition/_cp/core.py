"""CP of a small Tucker core of the data, where many sweeps and several starts cost little.

If the bases span the CP factors, the core has the same CP model in their coordinates, and the
data's loss is the core's plus what the compression dropped. This is CANDELINC; see Kolda and Bader
(2009), "Tensor decompositions and applications". A sweep costs the core's entries times the rank.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ... import backend
from ...backend import Context, Tensor
from ...sources.dense import DenseSource
from .. import _tuning as tuning
from .._common.convergence import cp_parameters, tucker_parameters
from .._common.linalg import Bases, squared_norm
from .._common.passes import Passes
from .._tucker.hosvd import leading_corner
from .algebraic import algebraic_starts
from .als import Als, CPTask
from .factors import balance
from .multistart import search
from .starts import warmed_up


def in_double_precision(core: Tensor) -> DenseSource:
    """A core for many sweeps: on the host, unless it is large and its device has that precision.

    In single precision the loss resolves no error below 1e-3, and components that cancel can
    round it to a value that is far too low.
    """
    context = backend.context(core)
    context = backend.working_context(context.with_dtype(np.result_type(context.dtype, np.float64)))
    context = context.on_host() if math.prod(core.shape) <= tuning.HOST_ENTRIES else context
    return DenseSource(context.backend.pack(backend.move(core, context), context.dtype))


def fit_core(
    passes: Passes, task: CPTask, core: Tensor, bases: Bases, budget_share: float = 1.0
) -> tuple[list[Tensor], float]:
    """The best CP model that a search finds on an ST-HOSVD: its full-size factors, and its loss."""
    source, rank, generator = in_double_precision(core), task.rank, passes.generator
    core, context = source.data, source.context.on_host()
    floor = _floor(passes, core, rank)

    def random_start() -> list[Tensor]:
        return [context.normal(generator, (size, rank)) for size in source.shape]

    # The core's axes are singular vectors, so this is TensorLy's SVD start.
    singular = [
        np.hstack([context.eye(len(f), min(len(f), rank)), f[:, len(f) :]]) for f in random_start()
    ]
    data_cost = _sweep_cost(passes.plan.n_stored, rank, passes.context)
    core_cost = _sweep_cost(source.n_stored, rank, context)
    budget = budget_share * tuning.SEARCH_BUDGET * data_cost / core_cost
    task, convergence = (
        replace(task, free_modes=range(len(bases))),
        passes.convergence.for_core(core),
    )
    warm = partial(warmed_up, source, convergence)
    # The algebraic start is as good as it is because its columns are not orthogonal.
    algebraic = algebraic_starts(core, rank, passes.plan.shape, generator)
    best = search(
        partial(Als, source, convergence, task),
        [warm(task, singular), *(warm(replace(task, orthogonal_sweeps=0), f) for f in algebraic)],
        tuning.CP_SEARCH,
        generator,
        random_start=lambda: warm(task, random_start()),
        floor=floor,
        budget=int(budget),
    )
    passes.note_misfit(best.loss, core)
    best.convergence = passes.convergence.for_core(core)
    best.run_to_the_signal(int(min(tuning.CORE_SWEEPS, max(budget, tuning.CHEAP / core_cost))))
    passes.note_misfit(best.loss, core)
    factors = map(passes.context.tensor, balance(best.parts))
    return [bases[mode] @ factor for mode, factor in enumerate(factors)], best.loss


def _sweep_cost(entries: int, rank: int, context: Context) -> float:
    """That of one mode of a sweep, in multiply-adds of eight bytes."""
    arithmetic = entries * rank + tuning.SOLVE_COST * rank**3
    return tuning.SWEEP_OVERHEAD + arithmetic * context.dtype.itemsize / 8


def _floor(passes: Passes, core: Tensor, rank: int) -> float:
    """A loss that no CP model beats by much: that of the Tucker model at the same rank."""
    corner = leading_corner(core, dict.fromkeys(range(len(core.shape)), rank))
    loss = passes.convergence.for_core(core).squared_norm - squared_norm(corner)
    passes.note_misfit(loss, core)
    return loss * (1 + _noise_share(passes.plan.shape, corner.shape, rank))


def _noise_share(shape: Sequence[int], core_shape: Sequence[int], rank: int) -> float:
    """By what share the further parameters of a Tucker core lower the loss on noise alone."""
    tucker = tucker_parameters(shape, core_shape)
    further = tucker - cp_parameters(shape, rank)
    return min(0.02, 2 * max(0, further) / max(1, math.prod(shape) - tucker))
