"""The Tucker solver for complete data, and its use to compress the data for other models."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...multilinear.models import TuckerModel
from ...sources.compressed import CompressedSource
from .. import _tuning as tuning
from .._iterate import Sweeps
from .._passes import Passes
from .._plan import Strategy
from .hooi import TuckerTask
from .in_memory import in_memory_sweeps
from .matrix_free import matrix_free_sweeps
from .projected import projected_sweeps


def tucker_sweeps(passes: Passes, task: TuckerTask) -> Sweeps:
    """The solver of the plan's strategy."""
    solver = {
        Strategy.IN_MEMORY: in_memory_sweeps,
        Strategy.PROJECTED: projected_sweeps,
        Strategy.MATRIX_FREE: matrix_free_sweeps,
    }[passes.plan.strategy]
    return solver(passes, task)


def padded(shape: Sequence[int], ranks: Mapping[int, int]) -> dict[int, int]:
    """The ranks of a compression that leaves a constrained model of `ranks` room to move."""
    return {k: min(shape[k], rank + min(tuning.PADDING, rank + 2)) for k, rank in ranks.items()}


def rough_model(passes: Passes, ranks: Mapping[int, int]) -> TuckerModel:
    """The solver's first model whose factors come from the data itself, and not from sketches."""
    sweeps = tucker_sweeps(passes, TuckerTask(ranks))
    state = next(sweeps)
    if passes.plan.strategy is not Strategy.IN_MEMORY:
        state = next(sweeps)
    model: TuckerModel = state.model()
    return model


def compress(passes: Passes, ranks: Mapping[int, int]) -> CompressedSource:
    """A Tucker model of the data as a source on the host, with its leading vectors first."""
    if isinstance(passes.source, CompressedSource):  # A stream is known by nothing else.
        passes.measure()
        return passes.source
    model = rough_model(passes, ranks)
    return CompressedSource(np.ascontiguousarray(model.core), model.factors, passes.context)
