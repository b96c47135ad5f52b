"""The Tucker solver for each strategy, and its use to compress the data for other models."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...backend import to_host
from ...sources.compressed import CompressedSource
from .._common.passes import Passes
from .._plan import Strategy
from .hooi import TuckerSolver, TuckerTask
from .in_memory import start_in_memory
from .matrix_free import start_matrix_free
from .projected import start_projected

_STARTS = {
    Strategy.IN_MEMORY: start_in_memory,
    Strategy.PROJECTED: start_projected,
    Strategy.MATRIX_FREE: start_matrix_free,
}


def start_tucker(passes: Passes, task: TuckerTask) -> TuckerSolver:
    """The solver of the plan's strategy, at its first model."""
    return _STARTS[passes.plan.strategy](passes, task)


def padded(shape: Sequence[int], ranks: Mapping[int, int]) -> dict[int, int]:
    """The ranks of a compression that leaves a model of `ranks` room to move."""
    return {mode: min(shape[mode], rank + min(10, rank + 2)) for mode, rank in ranks.items()}


def compress(passes: Passes, ranks: Mapping[int, int]) -> CompressedSource:
    """A Tucker model of the data as a source on the host, with its leading vectors first."""
    if (known := passes.known_compression()) is not None:
        return known
    solver = start_tucker(passes, TuckerTask(ranks))
    if not solver.has_exact_start:
        solver.sweep()
    bases = [solver.factors[mode] for mode in sorted(ranks)]
    return CompressedSource(np.ascontiguousarray(to_host(solver.core)), bases, passes.context)
