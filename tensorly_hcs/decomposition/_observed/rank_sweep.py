"""Independent CP fits of one list of cells, side by side, from which a rank sweep is made."""

from collections.abc import Callable, Sequence

import numpy as np

from ...backend.cpu.threads import run_each
from ...multilinear.models import CPModel
from .. import _tuning as tuning
from .._common.passes import Passes
from .._cp.als import CPTask
from .bases import cell_bases
from .cp import as_cp_model, check_enough_cells
from .path import annealed, maker
from .restraint import cells_of


def independent_fits(
    passes: Passes, tasks: Sequence[CPTask], count: int, on_fit: Callable[[], object]
) -> list[list[CPModel]]:
    """`count` models for each task. They share the sorted cells and the bases of their starts.

    All end at one mild strength. A validated one would silence the surplus components, whose
    overfitting is what the sweep is there to show.
    """
    cells = cells_of(passes)
    check_enough_cells(cells, max(task.rank for task in tasks))
    bases = cell_bases(cells, max(task.rank for task in tasks), passes.generator)

    def fit(job: tuple[CPTask, int]) -> CPModel:
        task, restart = job
        factors = [cells.context.zeros((size, task.rank)) for size in cells.shape]
        if cells.squared_norm:
            # A generator for each fit, so that the threads' timing changes no result.
            generator = np.random.default_rng([passes.seed, task.rank, restart])
            descent = annealed(maker(task, bases, generator), cells, generator)
            descent.run_until_stalled(tuning.MAX_SWEEPS, tuning.SWEPT_GAIN)
            factors = descent.parts
        on_fit()
        return as_cp_model(task, passes, factors)

    models = run_each(fit, [(task, restart) for task in tasks for restart in range(count)])
    return [models[start : start + count] for start in range(0, len(models), count)]
