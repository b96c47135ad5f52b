r"""Alternating least squares (ALS) for CP of complete data.

A sweep updates each factor in turn from :math:`M_k = X_{(k)} (\bigodot_{j \ne k} \bar A_j)`, the
matricised tensor times Khatri-Rao product (MTTKRP), and the Gram matrices of the other factors.
The loss follows from the last of these, without another look at the data.

On a dense tensor in memory a sweep costs two products with it, at any order; on other sources,
one pass per mode. See Kolda and Bader (2009), "Tensor decompositions and applications".
"""

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import mul
from typing import Any

import numpy as np

from ...backend import HOST, Tensor, to_host
from ...backend.cpu import kernels, portable
from ...multilinear.mttkrp import balanced_cut
from ...sources import Source
from ...sources.compressed import CompressedSource
from ...sources.dense import DenseSource
from ...sources.sparse.csf import aligned_zeros
from .. import _tuning as tuning
from .._convergence import ConvergenceTest
from .._descent import Descent, Run
from .._linalg import Generator
from .blocks import Block, NonNegative, SharedEquations
from .factors import gram, random_directions, unit_columns
from .task import CPTask

_RULES = {Block: portable.UNCONSTRAINED, NonNegative: portable.NON_NEGATIVE}


class CPDescent(Descent):
    """A descent whose parts are the factors of a CP model, of any rank."""

    #: The sweeps after which components from `residual_directions` show their size.
    growing_sweeps = tuning.PROBE_SWEEPS

    def __init__(self, test: ConvergenceTest, task: CPTask) -> None:
        """`task` is scaled as the data is."""
        super().__init__(test, task.extrapolates and not task.can_evade_penalty)
        self.task = task

    @abstractmethod
    def residual_directions(self, run: Run, count: int, generator: Generator) -> list[Tensor]:
        """For each mode, unit columns that lean towards the residual's strongest components."""

    def negligible_size(self, run: Run) -> float:
        """The squared norm below which a component is dead."""
        return self.test.negligible(run.error, tuning.FINAL_GAIN)


class Als(CPDescent):
    """ALS on any source. Its `test` is that of the whole data, which the source may compress."""

    growing_sweeps = 1

    def __init__(self, source: Source, test: ConvergenceTest, task: CPTask) -> None:
        super().__init__(test, task)
        self.source = source
        # A long factor first: its random start then need never be read.
        self._modes = sorted(task.blocks, key=lambda mode: -source.shape[mode] * source.is_sparse)

    def measured(self, parts: Sequence[Tensor]) -> Run:
        first, *others = parts
        mttkrp = to_host(next(self.source.mttkrps(parts, [0]))[1])
        return self._scored(parts, first, mttkrp, reduce(mul, map(gram, others)) * gram(first))

    def sweep(self, parts: list[Tensor], error: float) -> Run:
        grams: dict[int, Tensor] = {}
        for mode, answer in self.source.mttkrps(parts, self._modes):
            mttkrp = to_host(answer)
            # The first mode is replaced before its Gram matrix is needed.
            grams = grams or {k: gram(factor) for k, factor in enumerate(parts) if k != mode}
            others = reduce(mul, (item for k, item in grams.items() if k != mode))
            parts[mode] = self.task.blocks[mode].update(
                parts[mode], SharedEquations(others, mttkrp)
            )
            grams[mode] = gram(parts[mode])
        return self._scored(parts, parts[mode], mttkrp, others * grams[mode])

    def residual_directions(self, run: Run, count: int, generator: Generator) -> list[Tensor]:
        """Power iteration on the residual, which is never formed.

        The columns are kept orthogonal, or several would crowd onto the strongest component.
        """
        columns, shape = random_directions(run.parts, count, generator), self.source.shape
        modes = sorted(range(len(shape)), key=lambda mode: -shape[mode])
        for _ in range(tuning.PLAIN_SWEEPS):
            for mode, product in self.source.mttkrps(columns, modes):
                shares = (run.parts[k].T @ columns[k].conj() for k in modes if k != mode)
                found = unit_columns(to_host(product) - run.parts[mode] @ reduce(mul, shares))
                columns[mode] = np.linalg.qr(found)[0] if count <= len(found) else found
        return columns

    def _scored(
        self, parts: Sequence[Tensor], factor: Tensor, mttkrp: Tensor, all_grams: Tensor
    ) -> Run:
        overlap = factor.reshape(-1).conj() @ mttkrp.reshape(-1)
        error = self.test.squared_norm + float((all_grams.sum() - 2 * overlap).real)
        if not self.task.is_penalised:
            return Run(parts, error, error)
        parts = self.task.balanced(parts)
        return Run(parts, error, error + self.task.penalty(parts))


class CompiledDescent(CPDescent):
    """A descent whose `advance` is one call of a kernel, which leaves the interpreter to others."""

    @abstractmethod
    def _bound_kernel(self, rank: int) -> tuple[Callable[..., None], int]:
        """The kernel with the arguments that describe the data, and the rows that it works in."""

    def advance(
        self,
        run: Run,
        n_sweeps: float,
        gain: float = tuning.SWEEP_GAIN,
        patience: int = tuning.PATIENCE,
    ) -> Run:
        test, (_, rank), dtype = self.test, run.parts[0].shape, run.parts[0].dtype
        offsets = list(itertools.accumulate(map(len, run.parts), initial=0))
        (kernel, n_rows), count = self._bound_kernel(rank), offsets[-1]
        work = aligned_zeros((n_rows, rank + -rank % portable.ROW_UNIT), np.dtype(float))
        np.concatenate([*run.parts, *(run.previous or run.parts)], out=work[: 2 * count, :rank])
        first_extrapolated = max(tuning.PLAIN_SWEEPS, run.n_sweeps + (not run.previous))
        settings = [
            *(run.n_sweeps + max(1, n_sweeps), patience),
            first_extrapolated if self.extrapolates else math.inf,
            *(test.squared_norm, test.resolution, *test.negligible_shares(gain)),
            *(tuning.MOMENTUM.growth, tuning.MOMENTUM.shrinkage),
        ]
        progress = np.array([run.error, run.loss, run.momentum, run.n_sweeps, 0])
        kernel(rank, np.array(settings), work, progress)
        error, loss, momentum, n_sweeps, stalls = progress.tolist()
        stacks = work[: 2 * count, :rank].astype(dtype).reshape(2, count, rank)
        parts, previous = ([s[a:b] for a, b in itertools.pairwise(offsets)] for s in stacks)
        return Run(parts, error, loss, previous, momentum, int(n_sweeps), int(stalls))


def kernel_rules(task: CPTask, order: int) -> list[int] | None:
    """What a kernel is to do with each factor, or None if a block is beyond the kernels."""
    if task.is_penalised or any(type(block) not in _RULES for block in task.blocks.values()):
        return None
    rules = {mode: _RULES[type(block)] for mode, block in task.blocks.items()}
    return [rules.get(mode, portable.FIXED) for mode in range(order)]


class CompiledAls(CompiledDescent, Als):
    """`Als` on a small dense tensor, or on a Tucker compression with a small core."""

    def __init__(self, source: Source, test: ConvergenceTest, task: CPTask, kernel: Any) -> None:
        super().__init__(source, test, task)
        core, bases = _core_and_bases(source)
        flat_bases = np.concatenate([np.empty(0), *(basis.ravel() for basis in bases)])
        tables = np.array([core.shape, source.shape, kernel_rules(task, core.ndim)])
        self._sizes, self._cut = core.shape, balanced_cut(core.shape)
        entries = HOST.pack(core, np.dtype(float)).reshape(-1)
        self._kernel = partial(kernel, entries, flat_bases, *tables, self._cut)
        # A shorter run would be over before another thread has woken.
        work = (core.size + flat_bases.size) * task.rank
        self.runs_side_by_side = work > tuning.SWEEP_OVERHEAD[1]

    def _bound_kernel(self, rank: int) -> tuple[Callable[..., None], int]:
        """The kernel also gets the first row of each of its matrices.

        They are the trial factors, those in the core's coordinates, their Gram matrices, the
        product of these and its inverse, a partial MTTKRP, two Khatri-Rao products, the MTTKRP
        and its residual.
        """
        sizes, lengths = self._sizes, self.source.shape
        side = max(math.prod(sizes[: self._cut]), math.prod(sizes[self._cut :]))
        heights = [2 * sum(lengths), sum(lengths), sum(sizes), len(sizes) * rank, rank, rank]
        places = list(itertools.accumulate([*heights, *[side] * 3, *[max(lengths)] * 2]))

        def run(rank: int, settings: Tensor, work: Tensor, progress: Tensor) -> None:
            self._kernel(np.array(places), rank, settings, work, progress, work.reshape(-1))

        return run, places[-1]


def _core_and_bases(source: Source) -> tuple[Tensor, Sequence[Tensor]]:
    if isinstance(source, CompressedSource):
        return source.core, source.bases
    return source.to_tensor(), ()


def suits_kernel(source: Source, task: CPTask) -> bool:
    """Whether `CompiledAls` serves this task, and is faster than sweeps by threaded products."""
    if not isinstance(source, DenseSource | CompressedSource):
        return False
    entries = source.core.size if isinstance(source, CompressedSource) else source.n_stored
    work = entries * max(task.rank, 2 * portable.ROW_UNIT) + tuning.EIGH_COST * task.rank**3
    return (
        source.context.backend is HOST
        and source.context.dtype.kind == "f"
        and kernel_rules(task, len(source.shape)) is not None
        and work <= tuning.COMPILED_WORK
    )


def als_on(source: Source, test: ConvergenceTest, task: CPTask) -> Als:
    """The fastest ALS for a source, and a task that is scaled as the data is."""
    kernel = suits_kernel(source, task) and kernels.load("als_kernel", "advance", np.dtype(float))
    return CompiledAls(source, test, task, kernel) if kernel else Als(source, test, task)
