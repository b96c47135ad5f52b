"""Tucker of any input: at given ranks, within an error bound, or with non-negative parts."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from tensorly.tucker_tensor import TuckerTensor

from ...backend import Tensor
from ...backend.base import along
from ...backend.cpu.false_alarms import without_false_alarms
from ...multilinear.models import TuckerModel
from ...multilinear.products import multiply_modes
from .. import _tuning as tuning
from .._data import Data
from .._filling import Gaps, filling_sweeps
from .._iterate import Options, finished, reading, run, unscaled, with_second_start
from .._linalg import Bases, adjoint, peak_phases
from .._plan import make_plan
from .._warnings import without_fit_warnings
from .bounded import ErrorBound, bounded_sweeps, first_plan
from .bounded_gaps import bounded_filling_sweeps, check_enough_cells, warn_if_underdetermined
from .cells import cell_needs, cell_sweeps
from .hooi import TuckerTask
from .lossless import lossy_ranks, with_lossless_modes
from .non_negative import NonNegativeTuckerTask, non_negative_sweeps, with_unit_columns
from .sweeps import padded, tucker_sweeps
from .truncation import shrink_recovered


@without_false_alarms
def fit_tucker(
    data: Data,
    ranks: Mapping[int, int],
    given: TuckerModel | None,
    fixed: Sequence[int],
    options: Options,
    result_type: Callable[[tuple[Tensor, list[Tensor]]], Any],
) -> tuple[Any, list[float]]:
    """The model at `ranks` from a `given` start, if any, and its error after each sweep."""
    factors = {mode: given.factors[mode] for mode in ranks} if given else {}
    solved = lossy_ranks(data.shape, ranks) if data.is_plain_array and not fixed else ranks
    data = data.prepared(
        solved, fixed=fixed, needs_all_rows=bool(given), cell_needs=cell_needs(data.shape, ranks)
    )
    bases = {k: np.linalg.qr(data.lower(factors[k], k))[0] for k in solved if k in factors}
    task = TuckerTask(solved, bases or None, fixed)

    def as_result(model: TuckerModel) -> Any:
        core, bases = _with_tensorlys_signs(with_lossless_modes(model, ranks, options.seed))
        # A fixed factor need not be orthonormal: the core makes up for the difference.
        changes = {k: np.linalg.inv(adjoint(bases[k]) @ factors[k]) for k in fixed}
        found = {mode: factors[mode] if mode in fixed else bases[mode] for mode in ranks}
        return result_type(data.deliver(multiply_modes(core, changes), found))

    gaps = Gaps.of(data) if data.masked else None
    source = gaps.first_source(given) if gaps else data.source
    solver = partial(tucker_sweeps, task=task)
    with reading("tucker", source, make_plan(source, solved), options) as passes:
        if data.is_cell_list:
            sweeps = cell_sweeps(passes, task, given)
        elif gaps:
            sweeps = filling_sweeps(passes, gaps, solver, bool(given))
        else:
            sweeps = solver(passes) if given else with_second_start(passes, solver)
        return run(sweeps, passes, options, as_result, data.estimate_error)


@without_false_alarms
def fit_bounded_tucker(
    data: Data, bound: ErrorBound, options: Options
) -> tuple[TuckerTensor, list[float]]:
    """The smallest model that is found within `bound`, and its error after each sweep."""
    ranks = dict.fromkeys(range(len(data.shape)), 1)
    check_enough_cells(data)
    data = data.prepared(ranks)
    if data.masked and not data.is_resident and math.prod(data.shape) <= tuning.FEW_CELLS:
        data = data.made_dense()  # Filling takes many passes.
    gaps = Gaps.of(data) if data.masked else None
    source, estimate = gaps.first_source(None) if gaps else data.source, data.estimate_error
    plan = make_plan(source, ranks) if gaps else first_plan(source, bound)
    if plan.has_slow_sweeps:
        options = options.with_default_limit(tuning.PROBE_SWEEPS if gaps else 1)

    def as_result(model: TuckerModel) -> TuckerTensor:
        return TuckerTensor(data.deliver(*_with_tensorlys_signs(model)))

    # Every model is within the bound, however many sweeps it has had.
    with reading("tucker", source, plan, options) as passes, without_fit_warnings():
        if gaps:
            sweeps = bounded_filling_sweeps(passes, gaps, bound)
            result, errors = run(sweeps, passes, options, as_result)
            warn_if_underdetermined(tuple(result.core.shape), data)
            return result, errors
        if estimate is None:
            return run(bounded_sweeps(passes, bound), passes, options, as_result)

        def error_of(model: TuckerModel) -> float:
            """Only a stream's estimate can tell what a model misses."""
            return estimate(as_result(unscaled(model, passes.source.scale)))

        model = shrink_recovered(passes.load(), bound.shape, bound.error, error_of)
        return run(finished(model, 0.0, passes.squared_norm), passes, options, as_result, estimate)


@without_false_alarms
def fit_non_negative_tucker(
    data: Data, task: NonNegativeTuckerTask, unit_modes: Collection[int], options: Options
) -> tuple[TuckerTensor, list[float]]:
    """The model with unit columns in `unit_modes`, and its error after each sweep."""
    ranks, is_given = dict(enumerate(task.ranks)), task.start is not None
    fixed = [mode for mode in ranks if mode not in task.blocks]
    data = data.prepared(ranks, fixed=fixed, needs_all_rows=is_given, needs_entries=True)

    def as_result(model: TuckerModel) -> TuckerTensor:
        model = with_unit_columns(model, unit_modes)
        return TuckerTensor(data.deliver(model.core.copy(), dict(enumerate(model.factors))))

    gaps = Gaps.of(data) if data.masked else None
    source = gaps.first_source(task.start) if gaps else data.source
    plan = make_plan(source, padded(source.shape, ranks))
    solver = partial(non_negative_sweeps, task=task)
    if plan.has_slow_sweeps and not (is_given or gaps):
        options = options.with_default_limit(tuning.SLOW_SWEEPS)
    with reading("non_negative_tucker", source, plan, options) as passes:
        sweeps = filling_sweeps(passes, gaps, solver, is_given) if gaps else solver(passes)
        return run(sweeps, passes, options, as_result, data.estimate_error)


def _with_tensorlys_signs(model: TuckerModel) -> tuple[Tensor, Bases]:
    """A new core and the factors, with the largest entry of each column positive."""
    core, signed = np.copy(model.core), {}
    for mode, factor in enumerate(model.factors):
        if factor is not None:
            phases = peak_phases(factor)
            signed[mode] = factor / phases
            core *= along(phases, mode, core.ndim)
    return core, signed
