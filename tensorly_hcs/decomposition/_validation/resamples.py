"""The refits of a bootstrap. Each starts from the model of all samples, and takes a few sweeps."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import mul

import numpy as np

from ...backend import Tensor, to_host
from ...backend.hashing import Indices
from ...sources import Source
from ...sources.observed import ObservedCells, RowEquations, stacked
from ...sources.requests import Mttkrp, SquaredNorm
from ...sources.resampling import ResampledView, resampled
from .. import _tuning as tuning
from .._convergence import ConvergenceTest, cp_parameters
from .._cp.als import CPDescent, als_on
from .._cp.blocks import Proximal
from .._cp.cells import cell_als
from .._cp.factors import gram, matching, unit_columns
from .._cp.starts import conformed
from .._cp.task import CPTask
from .._linalg import Generator, least_squares_rows


class Resampler:
    """Refits a model of a source to resamples of one mode. Calls may run side by side."""

    def __init__(
        self,
        source: Source,
        task: CPTask,
        factors: Sequence[Tensor],
        mode: int,
        squared_norms: Tensor,
        noise: Tensor,
    ) -> None:
        """All is scaled as `source` is. Each sample has a squared norm, and a level of `noise`."""
        self._source, self._task, self._factors, self._mode = source, task, factors, mode
        self._squared_norms, self._noise = squared_norms, noise
        self._others = [k for k in range(len(factors)) if k != mode]
        #: Whether each resample is a copy, which its thread works on alone.
        self.copies = source.is_sparse or source.n_stored <= tuning.CHEAP_ENTRIES
        if mode in task.blocks:
            #: How far that mode's penalty or constraint has moved the model's own scores.
            self._shift = unit_columns(factors[mode]) - self._scores(factors, None)

    def refit(self, generator: Generator) -> list[Tensor]:
        """The unit columns of one resample's model, in the order and signs of the original."""
        mode, size = self._mode, len(self._noise)
        indices, sizes = np.sort(generator.integers(size, size=size)), np.ones(size)
        block = self._task.blocks.get(mode)
        if block is None or (block.power == 2 and not isinstance(block, Proximal)):
            # In a sum of squares, n copies of a sample weigh as much as one times the root of n.
            indices, counts = np.unique(indices, return_counts=True)
            sizes = np.sqrt(counts)
        start = list(self._factors)
        start[mode] = start[mode][indices] * sizes[:, None].astype(start[mode].dtype)
        start = conformed(self._task, start) if self._task.is_proximal else start
        als = self._als(indices, sizes)
        found = als.advance(als.measured(start), tuning.RACE_SWEEPS, tuning.FINAL_GAIN).parts
        original, loadings = ([parts[k] for k in self._others] for parts in (self._factors, found))
        order, factors = matching(original, loadings)[0], list(self._factors)
        for k, old, new in zip(self._others, original, loadings, strict=True):
            factors[k] = new[:, order] * np.where((old * new[:, order]).sum(0) < 0, -1, 1)
            factors[k] = factors[k].astype(old.dtype)
        if block is not None:
            factors[mode] = self._scores(factors, generator) + self._shift
            factors[mode] = factors[mode].clip(0 if block.is_non_negative else -np.inf)
        return list(map(unit_columns, factors))

    def _als(self, indices: Indices, sizes: Tensor) -> CPDescent:
        source = (resampled if self.copies else ResampledView)(
            self._source, self._mode, indices, sizes
        )
        if isinstance(source, ObservedCells):
            strength = tuning.MILD_STRENGTH if self._task.is_regularised else 0.0
            return cell_als(source, self._task, strength)
        norm = float(self._squared_norms[indices] @ sizes**2)
        test = ConvergenceTest(
            source.scan([SquaredNorm()])[0] if self.copies else norm, source.context.epsilon
        )
        if not source.is_sparse:
            n_parameters = cp_parameters(source.shape, self._task.rank)
            test = replace(test, noisy_shape=source.shape, n_parameters=n_parameters)
        return als_on(source, test, self._task)

    def _scores(self, factors: Sequence[Tensor], generator: Generator | None) -> Tensor:
        """The unit scores of all samples on these loadings, with any `generator`'s new noise.

        Resampling alone would leave that noise out, though it is most of a score's error.
        """
        source, mode, rank = self._source, self._mode, self._task.rank
        if isinstance(source, ObservedCells):
            nothing = np.zeros(rank)
            equations = RowEquations(source.layout(mode), stacked(factors), nothing, nothing)
            overlaps, product = equations.sides()
        else:
            overlaps = reduce(mul, (gram(factors[k]) for k in self._others))
            product = to_host(source.scan([Mttkrp(factors, mode)])[0])
        if generator:
            values, vectors = np.linalg.eigh(overlaps)
            draws = generator.standard_normal(product.shape) * np.sqrt(abs(values))
            product = product + self._noise[:, None] * (vectors @ draws[..., None])[..., 0]
        is_non_negative = self._task.blocks[mode].is_non_negative
        return unit_columns(least_squares_rows(overlaps, product, is_non_negative))
