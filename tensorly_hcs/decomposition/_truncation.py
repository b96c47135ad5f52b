"""The smallest Tucker model of a core that loses no more than it may."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .. import backend
from ..backend import Tensor
from ..multilinear.models import Model, TuckerModel
from ..multilinear.products import multiply_modes
from ..sketching.sketched import magnitude
from ._hooi import Hooi, leading_corner, truncate
from ._linalg import Generator, slab_energy, squared_norm
from ._reader import Bases

# HOOI on a larger core costs more than a pass, and gains little at such ranks.
_POLISHED_CORE = 1 << 21
_STREAM_TRIALS = 20


def _drop_slices(core: Tensor, shape: Sequence[int], allowance: float) -> tuple[Tensor, float]:
    """Drop the last slices that lose least per parameter. Returns the rest and what was lost."""
    lost = 0.0
    while True:
        entries, offers = math.prod(core.shape), []
        for mode, rank in enumerate(core.shape):
            if rank > 1 and lost + (energy := slab_energy(core, mode, rank - 1)) <= allowance:
                offers.append((energy / (shape[mode] + entries // rank), energy, mode))
        if not offers:
            return core, lost
        _, energy, mode = min(offers)
        core, lost = leading_corner(core, {mode: core.shape[mode] - 1}), lost + energy


def shrink(
    wide: Tensor, shape: Sequence[int], allowance: float, generator: Generator, is_ordered: bool
) -> tuple[Tensor, Bases, float]:
    """A small Tucker model of the core `wide`, and its loss, which is within `allowance`.

    `shape` is the data's. `is_ordered` says that the axes are singular vectors already.
    """
    context = backend.context(wide)
    core, bases = wide, {mode: context.eye(size) for mode, size in enumerate(wide.shape)}
    if not is_ordered:
        core, bases = truncate(wide, dict(enumerate(wide.shape)), generator)
    core, loss = _drop_slices(core, shape, allowance)
    while True:
        ranks = dict(enumerate(core.shape))
        bases = {mode: bases[mode][:, :rank] for mode, rank in ranks.items()}
        if math.prod(wide.shape) > _POLISHED_CORE:
            return core, bases, loss
        # Factors that are fitted at the smaller ranks lose less, which may free another slice.
        hooi = Hooi(wide, ranks, dict(bases), (), generator)
        polished = hooi.sweep()
        least = squared_norm(wide - multiply_modes(polished, hooi.bases))
        if not least < loss:
            return core, bases, loss
        core, more = _drop_slices(polished, shape, allowance - least)
        bases, loss = hooi.bases, least + more
        if tuple(core.shape) == tuple(polished.shape):
            return core, bases, loss


def shrink_recovered(
    wide: Tensor, shape: Sequence[int], bound: float, estimate: Callable[[Model], float]
) -> tuple[Model, float]:
    """The smallest model of a stream's core whose estimated error is within `bound`."""
    context, generator, unit = (
        backend.context(wide),
        np.random.default_rng(0),
        float(magnitude(wide)),
    )
    model = TuckerModel(wide, [context.eye(size) for size in wide.shape], context)
    least = estimate(model)
    if least > bound:
        raise ValueError(
            f"max_error is {bound}, but the stream reaches only an estimated {least:.3g} at its "
            f"full rank {tuple(wide.shape)}. Raise max_error, or sketch again with a higher rank."
        )
    wide = wide / unit
    allowance = (bound**2 - least**2) * squared_norm(wide)
    for _ in range(_STREAM_TRIALS):
        core, bases, lost = shrink(wide, shape, allowance, generator, is_ordered=False)
        smaller = TuckerModel(core * unit, [bases[mode] for mode in range(len(bases))], context)
        if (error := estimate(smaller)) <= bound:
            return smaller, error
        # The estimate is noisy, and saw more than the core has lost.
        allowance = lost * min(0.9, (bound**2 - least**2) / (error**2 - least**2))
    return model, least
