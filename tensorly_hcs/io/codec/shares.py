"""Each tile's share of a bound on the root mean squared error.

The fewest bits come from one step for all tiles, under which a smooth or an empty tile errs less
than a rough one. The cosine transforms of a few small blocks of each tile show by how much.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft

from .arrays import Array
from .bounds import Target, TileSummary
from .transform import DEAD_ZONE

_N_BLOCKS, _BLOCK_ENTRIES, _N_QUANTILES = 128, 512, 256
# The blocks may all have missed what a tile holds, so it gets at least this share of the mean.
_LEAST_SHARE = 0.05


def survey(values: Array, gaps: Array | None) -> tuple[TileSummary, Array]:
    """A tile's summary, and the quantiles of the magnitudes of its blocks' coefficients."""
    summary, sides = TileSummary.of(values, gaps), list(values.shape)
    while math.prod(sides) > _BLOCK_ENTRIES:
        sides[sides.index(max(sides))] //= 2
    room, span = np.subtract(values.shape, sides), summary.high - summary.low or 1.0
    corners = tuple(np.random.default_rng(0).integers(room + 1, size=(_N_BLOCKS, values.ndim)).T)
    blocks = np.lib.stride_tricks.sliding_window_view(values, sides)[corners].astype(float)
    if gaps is not None:
        hidden = np.lib.stride_tricks.sliding_window_view(gaps, sides)[corners]
        blocks[hidden] = summary.mean
        blocks = blocks[~hidden.reshape(_N_BLOCKS, -1).all(1)] if not hidden.all() else blocks
    modes = range(1, blocks.ndim)
    sizes = abs(scipy.fft.dctn((blocks - summary.mean) / span, axes=modes, norm="ortho"))
    places = (np.arange(_N_QUANTILES) + 0.5) * (sizes.size / _N_QUANTILES)
    return summary, span * np.sort(sizes, None)[places.astype(int)]


def shares(
    target: Target, summaries: Sequence[TileSummary], spectra: Sequence[Array]
) -> list[Target]:
    """The tiles' targets, which together meet `target`."""
    if target.is_per_cell or not target.limit or len(summaries) == 1:
        return [target] * len(summaries)
    sizes, counts = np.array(spectra) / target.limit, np.array([s.n_cells for s in summaries])
    is_constant = np.array([summary.low == summary.high for summary in summaries])
    low, high = 1.0, 2.0**20
    while high > 1.01 * low:
        step = math.sqrt(low * high)
        errors = np.where(sizes < DEAD_ZONE * step, sizes**2, step**2 / 12).mean(1)
        errors = np.maximum(errors, _LEAST_SHARE) * ~is_constant
        used = float(errors @ counts / counts.sum())
        low, high = (step, high) if used < 1 else (low, step)
    return [Target(target.limit * math.sqrt(error / (used or 1)), False) for error in errors]
