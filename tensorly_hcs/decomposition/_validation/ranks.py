"""Which of a sweep's ranks can be interpreted."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...backend import Tensor
from ...backend.hashing import Indices
from ...multilinear.entries import squared_norm_of
from ...multilinear.models import CPModel
from ...sources import Source
from ...sources.dense import DenseSource
from ...sources.observed import ObservedCells
from ...sources.resampling import resampled
from .. import _tuning as tuning
from .._convergence import ConvergenceTest, cp_parameters
from .._cp.factors import cancellation, importances, match_score, unit_peak
from .._data import Data
from .._restarts import Fit
from .residuals import CoreFit


def split_half_scores(
    source: Source,
    mode: int,
    ranks: Sequence[int],
    fit: Callable[[Any], list[list[Fit]]],
    seed: int,
) -> Tensor:
    """For each rank, the median match of the other modes between two halves' best models.

    It is NaN where a half has fewer samples than components, and so need not determine them.
    """
    samples = np.arange(source.shape[mode])
    if isinstance(source, ObservedCells):
        samples = samples[source.survey.is_seen[mode]]
    if len(source.shape) == 2 or len(samples) < 2:  # A matrix has no unique components.
        return np.full(len(ranks), math.nan)
    if not (source.is_sparse or source.is_resident):
        source = DenseSource(source.to_tensor())

    def loadings(indices: Indices) -> list[list[Tensor]]:
        fits = fit(resampled(source, mode, np.sort(indices)))
        models = (min(restarts, key=lambda fit: fit.error).model for restarts in fits)
        return [[f for k, f in enumerate(model.factors) if k != mode] for model in models]

    generator = np.random.default_rng([seed, 2])
    splits = (np.array_split(generator.permutation(samples), 2) for _ in range(tuning.SPLITS))
    scores = np.median([list(map(match_score, *map(loadings, pair))) for pair in splits], axis=0)
    return np.where(2 * np.array(ranks) <= len(samples), scores, math.nan)


def is_interpretable(data: Data, fits: Sequence[Fit], core: CoreFit, split_half: float) -> bool:
    """Whether the first and best of one rank's fits passes every check. NaN fails none."""
    (best, *others), shape = fits, data.source.shape if data.is_sparse else data.shape
    factors = [unit_peak(factor) for factor in best.model.factors]
    rank, squared_norm = len(best.model.weights), squared_norm_of(CPModel.of_factors(factors))
    if len(shape) == 2 or not squared_norm or cancellation(factors) > tuning.DEGENERACY:
        return False
    # Losses are in units of the data's squared norm, of which the model has all but the error.
    n_cells = data.source.n_stored if data.is_cell_list else math.prod(shape)
    test = ConvergenceTest(1.0, data.results.epsilon, (n_cells,), cp_parameters(shape, rank))
    loss = best.error**2 + tuning.ROUNDING * test.resolution
    weakest = importances(factors).min() / squared_norm * (1 - loss)
    is_signal = weakest > test.noise_threshold(shape, loss) + tuning.ROUNDING * test.resolution
    # A restart that is clearly behind is merely stuck, and says nothing about the rank.
    rivals = [fit.model.factors for fit in others if fit.error**2 < loss + tuning.MARGIN * weakest]
    agreement = np.median([match_score(factors, rival) for rival in rivals] or 1)
    is_unique = not (agreement < tuning.ALIKE or split_half < tuning.ALIKE)
    # Similar components magnify the noise in the core, however right the model is.
    is_core_noise = core.gain * (1 - loss) <= 2 * rank ** len(shape) * test.variance(loss)
    is_consistent = is_core_noise or not core.consistency < 100 * tuning.ALIKE
    return bool(is_signal and is_unique and is_consistent)


def predicts_best(held_out: Tensor, split_half: Tensor) -> Tensor:
    """Whether each held-out error is as good as the least, of the ranks whose halves agree."""
    errors = np.where(split_half < tuning.ALIKE, np.inf, held_out)
    return np.isfinite(errors) & (errors <= (1 + tuning.PASS_GAIN) * errors.min())
