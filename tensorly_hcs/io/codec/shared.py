"""One model for all tiles, where the tensor has low rank and each would repeat its factors."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ...backend import to_host
from ...decomposition import tucker
from ...sources.requests import Window
from .arrays import Array
from .bounds import Errors, Target, TileSummary, magnitude
from .encoder import Encoded, Trial, aim, largest_step, with_corrections
from .quantised import MOST_ENTRIES, QuantisedTucker
from .tile import Sections
from .tiling import Tiling
from .transform import of_model

# A tile has low rank if it learned factors, and they left at most this share of its entries.
_SMALL_CORE = 1 / 4
# The whole tensor may need more vectors than a tile does. The quantiser drops those it does not.
_RANK_ROOM = 1.5
# The share of the limit that a model's own error is at most taken to be, so that a step is left.
_MOST_LOST = 0.99


def _ranks(tiling: Tiling, probes: Sequence[Encoded]) -> list[int] | None:
    """The ranks to try, if the tiles that were encoded first suggest any."""
    found = [max(sizes) for sizes in zip(*(probe.ranks for probe in probes), strict=True)]
    if not any(probe.n_learned for probe in probes):
        return None
    if not 0 < math.prod(found) <= _SMALL_CORE * math.prod(tiling.tile_shape):
        return None
    ranks = [
        min(size, math.ceil(_RANK_ROOM * min(rank, math.prod(found) // rank)) + 1)
        for rank, size in zip(found, tiling.shape, strict=True)
    ]
    sizes = [math.prod(ranks), *np.multiply(ranks, tiling.shape)]
    return ranks if max(sizes) <= MOST_ENTRIES else None


def _under(
    model: QuantisedTucker, target: Target, window: Window, values: Array, gaps: Array | None
) -> Encoded:
    fitted = model.values(window)
    if target.is_per_cell:
        return with_corrections(values, gaps, fitted, target.limit)
    return Encoded(Sections(), Errors.of(values, gaps, fitted, target.limit))


def encode_shared(
    tiling: Tiling, summaries: Sequence[TileSummary], target: Target, probes: Sequence[Encoded]
) -> tuple[bytes, list[Encoded]] | None:
    """The model and the tiles, if they promise to be smaller than tiles like the `probes`."""
    size, unit = math.prod(tiling.shape), target.limit
    if sum(item.n_cells for item in summaries) < size or not (ranks := _ranks(tiling, probes)):
        return None
    if magnitude(summaries) * size > math.sqrt(np.finfo(np.result_type(tiling.dtype, "f")).max):
        return None  # The core has the data's type and scale, and its squares could overflow.
    # Further sweeps would only refine the spare vectors, which fit noise.
    (core, factors), history = tucker(
        tiling.data, ranks, n_iter_max=1, return_errors=True, random_state=0, verbose=tiling.verbose
    )
    core, *factors = (np.ascontiguousarray(to_host(part), float) for part in (core, *factors))
    # The solver's error is a difference of norms. If that is too high, a pass has the last word.
    lost = size * min(float(history[-1]) * magnitude(summaries) / unit, _MOST_LOST) ** 2
    step = max(probe.step for probe in probes) / unit
    transform, passes = of_model(core / unit, factors, lost, step), {}

    def attempt(step: float, number: int) -> Trial:
        model = transform.quantised(step, 0.0, unit)
        under: Callable[..., Encoded] = partial(_under, model, target)
        jobs = {k: partial(under, window) for k, window in enumerate(tiling.windows)}
        passes[model] = list(tiling.map("check", jobs))
        errors = Errors.joined([tile.errors for tile in passes[model]])
        spare = size * (aim(1) ** 2 - (errors.rmse / unit) ** 2)
        # A step can make up for no more than its own part of the error.
        wanted = transform.error_at(step) + spare
        return Trial(model, errors, lambda: wanted if wanted > lost else 0)

    if target.is_per_cell:
        best: Trial | None = attempt(step, 0)
    else:
        best = largest_step(transform, size * aim(1) ** 2, unit, attempt)
    if best is None:
        return None
    model, tiles = best.model.to_bytes(), passes[best.model]
    n_varying = sum(item.low < item.high for item in summaries)
    apart = n_varying * sum(probe.n_bytes for probe in probes) / len(probes)
    return (model, tiles) if len(model) + sum(tile.n_bytes for tile in tiles) < apart else None
