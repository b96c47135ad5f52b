r"""Non-negative Tucker: HALS for the factors, and ADMM for the core.

With the factors held, the core minimises :math:`\langle G \times_k U_k^T U_k - 2 X \times_k U_k^T,
G \rangle` over :math:`G \ge 0`. The alternating direction method of multipliers (ADMM) solves that
without the data, so a sweep costs one pass per mode. See Huang, Sidiropoulos and Liavas (2016),
"A flexible and efficient algorithmic framework for constrained matrix and tensor factorization".
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import mul

import numpy as np

from ...backend import HOST, Tensor, to_host
from ...backend.base import along
from ...backend.cpu.hals import hals_update
from ...multilinear.models import CPModel, TuckerModel
from ...multilinear.products import multiply_modes
from ...sources import Source
from ...sources.requests import CoreProduct
from .. import _tuning as tuning
from .._common.convergence import ConvergenceTest
from .._common.descent import Descent, DescentSolver
from .._common.passes import Passes
from .._common.penalty import NO_PENALTY, Penalty
from .._common.solver import Solver
from .._cp.als import CPTask
from .._cp.factors import column_norms, gram
from .._tucker.solvers import compress
from .cp import random_start, search_non_negative, signed_start, tucker_floor


@dataclass(frozen=True)
class NonNegativeTuckerTask:
    """The model that is wanted. Its parts are the factors, then the core."""

    ranks: Sequence[int]
    penalty: Penalty = NO_PENALTY
    #: The model to begin with, whose core may be None, and the modes that stay as it has them.
    start: TuckerModel | None = None
    fixed: Sequence[int] = ()

    def can_evade_penalty(self) -> bool:
        """Whether a free factor, or the core, goes without one."""
        return self.penalty.can_be_evaded(set(range(len(self.ranks) + 1)) - set(self.fixed))


def start_non_negative_tucker(passes: Passes, task: NonNegativeTuckerTask) -> Solver:
    """The solver at the task's start, or else at a model of a compression at the plan's ranks."""
    parts = _on_a_compression(passes, task) if task.start is None else _given_parts(passes, task)
    descent = TuckerHals(passes.for_sweeps(), passes.convergence, task, parts)
    descent.measure()
    solver = DescentSolver(passes, descent, _as_model, passes.for_sweeps)
    solver.gain = tuning.NON_NEGATIVE_TUCKER_GAIN
    if task.start is None:
        solver.default_sweeps = passes.plan.default_sweeps(tuning.SLOW_NON_NEGATIVE_SWEEPS)
    return solver


def _on_a_compression(passes: Passes, task: NonNegativeTuckerTask) -> list[Tensor]:
    compressed, modes = compress(passes, passes.plan.ranks), range(len(task.ranks))
    cp = CPTask(max(task.ranks), modes, non_negative=modes)
    starts = [random_start(passes, cp.rank), signed_start(passes, compressed, cp)]
    floor = tucker_floor(passes, compressed, cp.rank)
    factors = search_non_negative(passes, compressed, cp, starts, tuning.TUCKER_START_SEARCH, floor)
    task = replace(task, penalty=NO_PENALTY) if task.can_evade_penalty() else task
    run = TuckerHals(compressed, passes.convergence, task, _from_cp(passes, factors, task.ranks))
    run.run(tuning.NON_NEGATIVE_TUCKER_SWEEPS, tuning.SWEEP_GAIN, tuning.PATIENCE)
    return run.parts


def _given_parts(passes: Passes, task: NonNegativeTuckerTask) -> list[Tensor]:
    assert task.start is not None
    factors, core = list(map(abs, task.start.factors)), task.start.core
    if core is not None:
        return [*factors, abs(core) * passes.start_scale([*factors, core], 1)]
    # The data's projection on the factors, at the size at which it fits best.
    core = abs(to_host(passes.project(dict(enumerate(factors)))))
    core = core / (core.max() or 1)
    fitted = float((multiply_modes(core, dict(enumerate(map(gram, factors)))) * core).sum())
    return [*factors, core * math.sqrt(passes.squared_norm / (fitted or 1))]


def _as_model(passes: Passes, parts: Sequence[Tensor]) -> TuckerModel:
    *factors, core = parts
    return TuckerModel(core / passes.source.scale, factors, passes.context)


def with_unit_columns(model: TuckerModel, modes: Collection[int]) -> TuckerModel:
    """The same model, in which the columns of these modes have unit length, or are zero."""
    core, factors = model.core, list(model.factors)
    for mode, norms in enumerate(_sizes(factors)[0]):
        if mode in modes:
            core, factors[mode] = core * along(norms, mode, core.ndim), factors[mode] / norms
    return TuckerModel(core, factors, model.context)


def _clip(tensor: Tensor) -> Tensor:
    return np.maximum(tensor, 0)


def _sizes(factors: Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
    """The lengths of the columns, and what they multiply each entry of the core by."""
    norms = [norm + (norm == 0) for norm in map(column_norms, factors)]
    return norms, reduce(mul, (along(norm, k, len(norms)) for k, norm in enumerate(norms)))


class TuckerHals(Descent):
    """A non-negative Tucker model on a source. Its parts are the factors, then the core."""

    def __init__(
        self,
        source: Source,
        convergence: ConvergenceTest,
        task: NonNegativeTuckerTask,
        parts: Sequence[Tensor],
    ) -> None:
        order = len(source.shape)
        penalty = task.penalty.scaled(convergence.scale, [order], source.context.dtype)
        super().__init__(source, convergence, parts, penalty, not task.can_evade_penalty())
        self._core_weight, self._fixed = penalty.weights.get(order, 0.0), task.fixed
        # The shortest mode comes last, since its projection is formed and serves the core too.
        *others, last = sorted(range(order), key=lambda mode: -source.shape[mode])
        self._modes = [*(mode for mode in others if mode not in task.fixed), last]

    def measure(self) -> float:
        *factors, core = self.parts
        target = to_host(self.source.project([factor.T for factor in factors]))
        excess = multiply_modes(core, dict(enumerate(map(gram, factors)))) - 2 * target
        error = self.convergence.squared_norm + float((excess * core).sum())
        self.loss = error + self.penalty.of(self.parts)
        return self.loss

    def sweep_from(self, parts: list[Tensor]) -> tuple[list[Tensor], float]:
        *factors, core = parts
        core, grams = _clip(core), dict(enumerate(map(gram, factors)))
        for mode in self._modes:
            maps = [None if k == mode else factor.T for k, factor in enumerate(factors)]
            if mode == self._modes[-1]:
                projection = to_host(self.source.project(maps))
                product = HOST.contract_others(projection, core, mode)
            else:
                product = to_host(self.source.scan([CoreProduct(maps, mode, core)])[0])
            if mode in self._fixed:
                continue
            others = multiply_modes(core, {k: grams[k] for k in grams if k != mode})
            others = HOST.contract_others(others, core, mode)
            sides = self.penalty.normal_equations(mode, product, others)
            factors[mode] = hals_update(factors[mode], *sides)
            grams[mode] = gram(factors[mode])
        target = multiply_modes(projection, {mode: factors[mode].T})
        slope = multiply_modes(core, grams) - target
        error = self.convergence.squared_norm + float(((slope - target) * core).sum())
        loss, slope = error + self.penalty.of([*factors, core]), slope + self._core_weight / 2
        # ADMM need not descend, so its step is cut to where the loss is least.
        step = self._core_step(core, slope, factors, grams)
        gain, curvature = (
            -float((slope * step).sum()),
            float((multiply_modes(step, grams) * step).sum()),
        )
        length = min(1.0, gain / curvature) if min(gain, curvature) > 0 else 0.0
        core = _clip(core + length * step)
        return [*factors, core], loss + length * (length * curvature - 2 * gain)

    def _core_step(
        self, core: Tensor, slope: Tensor, factors: Sequence[Tensor], grams: dict[int, Tensor]
    ) -> Tensor:
        """A few steps of ADMM, whose systems the eigenvectors of the Gram matrices make diagonal.

        Gradient steps would crawl: non-negative columns are far from orthogonal.
        """
        order = len(factors)
        norms, units = _sizes(factors)
        pairs = [np.linalg.eigh(grams[k] / norm / norm[:, None]) for k, norm in enumerate(norms)]
        spectrum = reduce(mul, (along(abs(pair[0]), k, order) for k, pair in enumerate(pairs)))
        back = {mode: pair[1] for mode, pair in enumerate(pairs)}
        forth = {mode: vectors.T for mode, vectors in back.items()}
        penalty = tuning.ADMM_PENALTY * math.exp(float(np.log(spectrum + 1e-6).mean()))
        core, slope = core * units, slope / units
        # Entries that the slope presses against zero start with the multiplier that holds them.
        step, shift = 0 * core, -_clip(slope / penalty - core)
        for _ in range(tuning.ADMM_STEPS):
            turned = multiply_modes(penalty * (step - shift) - slope, forth)
            free = multiply_modes(turned / (spectrum + penalty), back) + shift
            step = _clip(core + free) - core
            shift = free - step
        return step / units


def _from_cp(passes: Passes, factors: Sequence[Tensor], ranks: Sequence[int]) -> list[Tensor]:
    """A Tucker start: the strongest columns of a CP model, and a core that joins all of its own.

    The CP model itself is often a false minimum. So the columns lose what they share, and
    the core is filled, which leaves both room to move.
    """
    context, norms = passes.context, [column_norms(factor) for factor in factors]
    strongest = np.argsort(-np.prod(norms, axis=0), kind="stable")
    chosen, coefficients = [], []
    for factor, rank in zip(factors, ranks, strict=True):
        columns = factor[:, strongest[:rank]]
        weights = context.zeros((factor.shape[1], rank))
        for _ in range(5):
            weights = hals_update(weights, factor.T @ columns, gram(columns))
        shared = (columns.sum(1)[:, None] - columns) / max(1, rank - 1)
        chosen.append(_clip(columns - shared) + 1e-3 * columns)
        coefficients.append(weights.T)
    core = CPModel.of_factors(coefficients).to_tensor()
    return [*chosen, core + core.mean() * context.tensor(passes.generator.random(ranks))]
