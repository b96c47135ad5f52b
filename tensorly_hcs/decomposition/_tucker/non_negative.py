r"""Non-negative Tucker: HALS for the factors, and ADMM for the core.

With the factors held, the core minimises :math:`\langle G \times_k U_k^T U_k - 2 X \times_k U_k^T,
G \rangle` over :math:`G \ge 0`. The alternating direction method of multipliers (ADMM) solves that
without the data, so a sweep costs one pass per mode. See Huang, Sidiropoulos and Liavas (2016),
"A flexible and efficient algorithmic framework for constrained matrix and tensor factorization".
"""

import math
from collections.abc import Collection, Mapping, Sequence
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
from .._convergence import ConvergenceTest
from .._cp.blocks import NonNegative, SharedEquations
from .._cp.factors import column_norms, gram
from .._cp.search import search_compression
from .._cp.task import CPTask
from .._descent import Descent, Run, descent_sweeps
from .._iterate import Sweeps
from .._passes import Passes
from .sweeps import compress


@dataclass(frozen=True)
class NonNegativeTuckerTask:
    """The model that is wanted. Its parts are the factors, then the core."""

    ranks: Sequence[int]
    #: A block for each part that is fitted, by its position.
    blocks: Mapping[int, NonNegative]
    #: The model to begin with, whose core may be None. Modes without a block keep its factors.
    start: TuckerModel | None = None

    @property
    def can_evade_penalty(self) -> bool:
        """Whether a part without a penalty could take over the size of those that have one."""
        weights = [block.weight for block in self.blocks.values()]
        return any(weights) and not all(weights)


def non_negative_sweeps(passes: Passes, task: NonNegativeTuckerTask) -> Sweeps:
    """The solver from the task's start, or else from a model of a compression."""
    parts = _on_a_compression(passes, task) if task.start is None else _given_parts(passes, task)

    def hals_for(passes: Passes) -> TuckerHals:
        return TuckerHals(passes.for_sweeps(), passes.test(), task, passes.source.scale)

    def as_model(parts: Sequence[Tensor]) -> TuckerModel:
        return TuckerModel(parts[-1], parts[:-1], passes.context)

    hals = hals_for(passes)
    return descent_sweeps(hals, hals.measured(parts), as_model, hals_for, tuning.PASS_GAIN / 2)


def _on_a_compression(passes: Passes, task: NonNegativeTuckerTask) -> Sequence[Tensor]:
    compressed = compress(passes, passes.plan.ranks)
    if not passes.squared_norm:  # The search would divide by zero.
        factors = list(map(passes.context.eye, passes.plan.shape, task.ranks))
        return [*factors, passes.context.zeros(task.ranks)]
    cp = CPTask(max(task.ranks), dict.fromkeys(range(len(task.ranks)), NonNegative()), n_init=2)
    factors = cp.balanced(search_compression(passes, cp, compressed).parts)
    if task.can_evade_penalty:
        task = replace(task, blocks=dict.fromkeys(task.blocks, NonNegative()))
    hals = TuckerHals(compressed, passes.test(), task, passes.source.scale)
    return hals.advance(Run(_from_cp(passes, factors, task.ranks)), 2 * tuning.MAX_SWEEPS).parts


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


def with_unit_columns(model: TuckerModel, modes: Collection[int]) -> TuckerModel:
    """`model`, rescaled so that the columns of these modes have unit length, or are zero."""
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
        self, source: Source, test: ConvergenceTest, task: NonNegativeTuckerTask, scale: float
    ) -> None:
        """The core alone takes the `scale` of the data."""
        super().__init__(test, not task.can_evade_penalty)
        order, log_loss_unit, dtype = len(source.shape), 2 * math.log(scale), source.context.dtype
        self.source = source
        self._blocks = {
            k: block.scaled(scale if k == order else 1.0, log_loss_unit, dtype)
            for k, block in task.blocks.items()
        }
        # The shortest mode comes last, since its projection is formed and serves the core too.
        *others, last = sorted(range(order), key=lambda mode: -source.shape[mode])
        self._modes = [*(mode for mode in others if mode in task.blocks), last]

    def _scored(self, parts: Sequence[Tensor], error: float) -> Run:
        penalties = (b.penalties(parts[k]).sum() for k, b in self._blocks.items() if b.weight)
        return Run(parts, error, error + float(sum(penalties)))

    def measured(self, parts: Sequence[Tensor]) -> Run:
        *factors, core = parts
        target = to_host(self.source.project([factor.T for factor in factors]))
        excess = multiply_modes(core, dict(enumerate(map(gram, factors)))) - 2 * target
        return self._scored(parts, self.test.squared_norm + float((excess * core).sum()))

    def sweep(self, parts: list[Tensor], error: float) -> Run:
        *factors, core = parts
        core, grams = _clip(core), dict(enumerate(map(gram, factors)))
        for mode in self._modes:
            maps = [None if k == mode else factor.T for k, factor in enumerate(factors)]
            if mode == self._modes[-1]:
                projection = to_host(self.source.project(maps))
                product = HOST.contract_others(projection, core, mode)
            else:
                product = to_host(self.source.scan([CoreProduct(maps, mode, core)])[0])
            if mode not in self._blocks:
                continue
            others = multiply_modes(core, {k: grams[k] for k in grams if k != mode})
            others = HOST.contract_others(others, core, mode)
            factors[mode] = self._blocks[mode].update(
                factors[mode], SharedEquations(others, product)
            )
            grams[mode] = gram(factors[mode])
        target = multiply_modes(projection, {mode: factors[mode].T})
        of_error = multiply_modes(core, grams) - target
        error = self.test.squared_norm + float(((of_error - target) * core).sum())
        slope = of_error + self._blocks[len(factors)].weight / 2
        # ADMM need not descend, so its step is cut to where the loss is least.
        step = self._core_step(core, slope, factors, grams)
        gain = -float((slope * step).sum())
        curvature = float((multiply_modes(step, grams) * step).sum())
        length = min(1.0, gain / curvature) if min(gain, curvature) > 0 else 0.0
        error += length * (length * curvature + 2 * float((of_error * step).sum()))
        return self._scored([*factors, _clip(core + length * step)], error)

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
        for _ in range(tuning.ADMM_STEPS):
            weights = hals_update(weights, factor.T @ columns, gram(columns))
        shared = (columns.sum(1)[:, None] - columns) / max(1, rank - 1)
        chosen.append(_clip(columns - shared) + 1e-3 * columns)
        coefficients.append(weights.T)
    core = CPModel.of_factors(coefficients).to_tensor()
    return [*chosen, core + core.mean() * context.tensor(passes.generator.random(ranks))]
