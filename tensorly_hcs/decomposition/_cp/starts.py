"""From given or random factors to those at which ALS begins."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import mul

import numpy as np

from ...backend import Tensor, to_host
from ...sources import Source
from .. import _tuning as tuning
from .._common.convergence import ConvergenceTest
from .._common.passes import Passes
from .._common.penalty import NO_PENALTY
from .als import Als, CPTask
from .factors import gram


def sized_start(passes: Passes, task: CPTask) -> list[Tensor]:
    """The task's start, within its constraints and scaled to suit the source."""
    assert task.start is not None
    passes.measure()
    n_free, updates = len(task.free_modes), task.updates()
    if task.is_start_random:
        mean_square = passes.squared_norm / math.prod(passes.plan.shape)
        unit = (mean_square / task.rank) ** (0.5 / n_free)
    else:
        unit = passes.start_scale(task.start, n_free)
    return [updates[k].allowed(f) * unit if k in updates else f for k, f in enumerate(task.start)]


def first_factors(passes: Passes, task: CPTask) -> list[Tensor]:
    """The task's start, fit for ALS on the source."""
    factors, updates = sized_start(passes, task), task.updates()
    # A sweep that began elsewhere would lose the other factors to one that is all zeros.
    for mode in [mode for mode in updates if not factors[mode].any()][:1]:
        mttkrp = to_host(next(passes.source.mttkrps(factors, [mode]))[1])
        others = reduce(mul, (gram(factor) for k, factor in enumerate(factors) if k != mode))
        factors[mode] = updates[mode].improve(factors[mode], mttkrp, others)
    if task.is_start_random:
        return warmed_up(passes.source, passes.convergence, task, factors)
    return orthogonalised(passes.source, passes.convergence, task, factors)


def warmed_up(
    source: Source, convergence: ConvergenceTest, task: CPTask, factors: Sequence[Tensor]
) -> list[Tensor]:
    """A start that knew nothing of the data's size, after the sweeps that the task needs first.

    Zero is a local minimum of every penalised component, and draws in one that explains little.
    """
    factors = orthogonalised(source, convergence, task, factors)
    if not task.penalty:
        return factors
    plain = replace(task, penalty=NO_PENALTY)
    als = Als(source, convergence, plain, factors)
    for _ in range(tuning.UNPENALISED_SWEEPS):
        factors = als.sweep_from(factors)[0]
    return plain.balanced(factors)


def orthogonalised(
    source: Source, convergence: ConvergenceTest, task: CPTask, factors: Sequence[Tensor]
) -> list[Tensor]:
    """After the task's sweeps that begin with orthonormal factors, or once those have settled.

    They keep components from crowding onto the largest one. This is known as orthogonalised ALS.
    """
    factors, loss = list(factors), math.inf
    als = Als(source, convergence, replace(task, penalty=NO_PENALTY), factors)
    for _ in range(task.orthogonal_sweeps):
        for mode in task.free_modes:
            if len(factors[mode]) >= task.rank:
                factors[mode] = np.linalg.qr(factors[mode])[0]
        before, (factors, loss) = loss, als.sweep_from(factors)
        if convergence.has_stalled(before, loss, tuning.SWEEP_GAIN):
            break
    return factors
