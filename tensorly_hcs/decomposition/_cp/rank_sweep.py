"""Independent CP fits on one compression of the data, from which a rank sweep is made."""

from collections.abc import Sequence
from functools import partial

from ...backend import Tensor
from ...multilinear.models import CPModel
from ...sources.compressed import CompressedSource
from .. import _tuning as tuning
from .._common.passes import Passes
from .._tucker.hosvd import leading_corner
from .._tucker.solvers import padded
from .algebraic import algebraic_starts
from .als import Als, CPTask
from .core import in_double_precision
from .multistart import search


def independent_fits(
    passes: Passes, compressed: CompressedSource, task: CPTask, count: int
) -> list[tuple[CPModel, float]]:
    """`count` models of the data, each from a start of its own, with their losses."""
    shape, rank, generator = compressed.core.shape, task.rank, passes.generator
    corner = leading_corner(compressed.core, padded(shape, dict.fromkeys(task.free_modes, rank)))
    core, size = in_double_precision(corner), passes.squared_norm ** (0.5 / len(shape))
    solver = partial(Als, core, passes.convergence.for_core(core.data), task)

    def random_start() -> list[Tensor]:
        return [core.context.normal(generator, (n, rank)) * (size / n**0.5) for n in core.shape]

    def algebraic() -> list[list[Tensor]]:
        return algebraic_starts(core.data, rank, passes.plan.shape, generator)

    def lifted(factors: Sequence[Tensor]) -> CPModel:
        pairs = zip(compressed.bases, factors, strict=True)
        return task.model(passes, [basis[:, : len(factor)] @ factor for basis, factor in pairs])

    # Random starts can all spend their components on the largest parts of the data.
    starts = [*algebraic(), *(random_start() for _ in range(count))][:count]
    runs = [search(solver, [start], tuning.ONE_RUN, generator) for start in starts]
    # A run that is far behind is stuck, which says nothing about the rank. It gets another try.
    stuck = tuning.STUCK * min(run.loss for run in runs) + passes.convergence.resolution
    runs = [
        search(solver, [run.parts, *algebraic()], tuning.RETRY, generator)
        if run.loss > stuck
        else run
        for run in runs
    ]
    return [(lifted(run.parts), run.loss) for run in runs]
