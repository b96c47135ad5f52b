"""Independent CP fits at several ranks, from which a rank sweep is made."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..backend import Tensor, to_host
from ..backend.cpu.threads import run_each
from ..multilinear.models import CPModel
from ..sources.compressed import CompressedSource
from ..sources.observed import ObservedCells, stacked
from ..sources.requests import Mttkrp
from . import _tuning as tuning
from ._convergence import relative_error
from ._cp.als import als_on
from ._cp.cells import as_cp_model, cell_als, cell_needs, cells_of, path_runs
from ._cp.factors import gram
from ._cp.fit import as_cp_tensor
from ._cp.search import in_double_precision, search
from ._cp.starts import algebraic_starts, random_start
from ._cp.task import CPTask
from ._data import Data, as_data
from ._descent import Run
from ._iterate import Options, reading, unscaled
from ._passes import Passes
from ._plan import make_plan, needs_regulariser
from ._tucker.fit import fit_tucker
from ._tucker.hooi import leading_corner, st_hosvd
from ._tucker.sweeps import compress, padded
from ._warnings import without_fit_warnings

#: Told how many further fits are done.
Progress = Callable[[int], object]


class Fit(NamedTuple):
    """A model, and its relative errors."""

    model: CPModel
    error: float
    holdout_error: float = math.nan


def _padded_ranks(shape: Sequence[int], tasks: Sequence[CPTask]) -> Mapping[int, int]:
    return padded(shape, dict.fromkeys(range(len(shape)), max(task.rank for task in tasks)))


def fits_on_a_core(
    data: Data, tasks: Sequence[CPTask], options: Options, progress: Progress
) -> tuple[list[list[Fit]], CompressedSource]:
    """For each task, one fit from each of its starts; and the compression that all share."""
    plan, fits = make_plan(data.source, _padded_ranks(data.source.shape, tasks)), []
    with reading("rank_sweep", data.source, plan, options) as passes:
        compressed = compress(passes, plan.ranks)

        def scored(task: CPTask, run: Run) -> Fit:
            model = unscaled(CPModel.of_factors(run.parts), passes.source.scale)
            if data.estimate_error:
                return Fit(model, data.estimate_error(as_cp_tensor(data, task, model)))
            return Fit(model, relative_error(run.error, passes.squared_norm))

        for task in tasks:
            fit = _unconstrained_runs if task.is_unconstrained else _constrained_runs
            fits.append([scored(task, run) for run in fit(passes, compressed, task)])
            progress(len(fits[-1]))
    return fits, compressed.scaled(1 / passes.source.scale)


def _unconstrained_runs(passes: Passes, compressed: CompressedSource, task: CPTask) -> list[Run]:
    generator, count = passes.generator, task.n_init or 1
    core = in_double_precision(
        leading_corner(compressed.core, _padded_ranks(compressed.core.shape, [task]))
    )
    als = als_on(core, passes.test().for_core(core.data), replace(task, n_init=2))
    draw = partial(random_start, als, generator)

    def algebraic() -> list[Run]:
        return list(map(Run, algebraic_starts(core.data, task.rank, passes.plan.shape, generator)))

    # Random starts can all spend their components on the largest parts of the data.
    starts = [*algebraic(), *(draw() for _ in range(count))][:count]
    runs = als.advance_each(starts, tuning.RACE_SWEEPS, tuning.FINAL_GAIN)
    # A run that is far behind is stuck, which says nothing about the rank. It gets another try.
    stuck = (1 + 2 * tuning.MARGIN) * min(run.loss for run in runs) + passes.test().resolution
    runs = [
        search(als, [run, *algebraic()], draw, generator) if run.loss > stuck else run
        for run in runs
    ]
    bases = [basis[:, :size] for basis, size in zip(compressed.bases, core.shape, strict=True)]
    return [run._replace(parts=list(map(np.matmul, bases, run.parts))) for run in runs]


def _constrained_runs(passes: Passes, compressed: CompressedSource, task: CPTask) -> list[Run]:
    als, norm = als_on(compressed, passes.test(), task), passes.squared_norm
    starts = [random_start(als, passes.generator) for _ in range(task.n_init or 1)]
    runs = als.advance_each(starts, tuning.RACE_SWEEPS, tuning.FINAL_GAIN)
    # The factors have left the span of the compression, so it takes a pass to know their errors.
    products = passes.scan([Mttkrp(run.parts, 0) for run in runs])

    def on_data(parts: Sequence[Tensor], product: Tensor) -> Run:
        model_norm = np.prod(list(map(gram, parts)), 0).sum()
        return Run(parts, norm + float(model_norm - 2 * np.vdot(parts[0], to_host(product))))

    return list(map(on_data, (run.parts for run in runs), products))


def fits_of_cells(
    cells: ObservedCells,
    holdout: float | None,
    tasks: Sequence[CPTask],
    options: Options,
    progress: Progress,
) -> list[list[Fit]]:
    """For each task, one fit from each of its starts, to all cells but the share `holdout`.

    Each rank is regularised if ``parafac`` would do that, and at the same strength.
    """
    cells.check_finite()
    parts: Sequence[ObservedCells] = [cells]
    if holdout is not None:
        (parts,) = cells.splits(float(holdout), 1, np.random.default_rng([options.seed, 1]))
    if not (fitted := parts[0]).n_stored:
        raise ValueError(
            "holdout leaves nothing to fit: the tensor has one observed cell or fibre; expected "
            "several. Drop holdout."
        )
    models: dict[int, list[CPModel]] = {}
    needs = {task.rank: cell_needs(cells.shape, task.rank) for task in tasks}
    if scarce := [task for task in tasks if needs_regulariser(needs[task.rank], fitted.survey)]:
        plan = make_plan(fitted, dict.fromkeys(scarce[0].blocks, max(needs)))
        with reading("rank_sweep", fitted, plan, options) as passes:
            # The highest rank comes first, since it may be refused.
            for task in sorted(scarce, key=lambda task: -task.rank):
                models[task.rank] = _regularised_models(passes, task, progress)
    if plain := [task for task in tasks if task.rank not in models]:
        source = _compression(fitted, _padded_ranks(cells.shape, plain), options)
        fits, _ = fits_on_a_core(Data.of(source, source.context.dtype), plain, options, progress)
        models |= {
            task.rank: [f.model for f in found] for task, found in zip(plain, fits, strict=True)
        }
    scaled = [part.first_scan([])[0] for part in parts]
    return [
        [Fit(model, *(_error(model, part) for part in scaled)) for model in models[task.rank]]
        for task in tasks
    ]


def _regularised_models(passes: Passes, task: CPTask, progress: Progress) -> list[CPModel]:
    cells, count = cells_of(passes, task.rank), task.n_init or 1
    if not cells.squared_norm:
        progress(count)
        zeros = [cells.context.zeros((size, task.rank)) for size in cells.shape]
        return [CPModel.of_factors(zeros)] * count
    strength, runs = path_runs(cells, task, count, passes.seed)
    als = cell_als(cells, task, strength)

    def finish(run: Run) -> Run:
        # Surplus components would go on fitting noise for long.
        run = als.advance(als.measured(run.parts), tuning.MAX_SWEEPS, tuning.PASS_GAIN / 2)
        progress(1)
        return run

    # The model that is handed out goes on as far as that of ``parafac``.
    best, *others = sorted(run_each(finish, runs), key=lambda run: run.error)
    runs = [als.advance(best, tuning.MAX_SWEEPS - best.n_sweeps), *others]
    return [unscaled(as_cp_model(cells, task, run.parts), cells.scale) for run in runs]


def _compression(
    cells: ObservedCells, ranks: Mapping[int, int], options: Options
) -> CompressedSource:
    """A Tucker model of a tensor with few gaps, with its leading vectors first."""
    data = as_data(*cells.to_dense())
    data = replace(data, results=cells.context)
    with without_fit_warnings():
        (core, factors), _ = fit_tucker(data, ranks, None, (), options, tuple)
    unit = abs(core).max() or 1.0  # Squares of the core must neither overflow nor vanish.
    core, turns = st_hosvd(core / unit, ranks, np.random.default_rng(options.seed))
    bases = [factor @ turns[mode] for mode, factor in enumerate(factors)]
    return CompressedSource(np.ascontiguousarray(core * unit), bases, cells.context)


def _error(model: CPModel, cells: ObservedCells) -> float:
    unit = float(model.weights[0].real * cells.scale) ** (1 / len(cells.shape))
    loss = cells.cp_error(stacked([factor * unit for factor in model.factors]))
    return relative_error(loss, cells.squared_norm)
