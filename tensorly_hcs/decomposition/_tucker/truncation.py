"""The smallest Tucker model of a core that loses no more than it may."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ... import backend
from ...backend import Tensor
from ...multilinear.models import TuckerModel
from ...multilinear.products import multiply_modes
from ...sketching.sketched import magnitude
from .. import _tuning as tuning
from .._linalg import Bases, Generator, slab_energy, squared_norm
from .hooi import TuckerTask, hooi_sweep, leading_corner, st_hosvd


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
    generous: Tensor, shape: Sequence[int], allowance: float, generator: Generator, is_ordered: bool
) -> tuple[Tensor, Bases, float]:
    """A small Tucker model of the core `generous`, and its loss, which is within `allowance`.

    `shape` is the data's. `is_ordered` says that the axes are singular vectors already.
    """
    context = backend.context(generous)
    core, bases = generous, {mode: context.eye(size) for mode, size in enumerate(generous.shape)}
    if not is_ordered:
        core, bases = st_hosvd(generous, dict(enumerate(generous.shape)), generator)
    core, loss = _drop_slices(core, shape, allowance)
    while True:
        ranks = dict(enumerate(core.shape))
        bases = {mode: bases[mode][:, :rank] for mode, rank in ranks.items()}
        if math.prod(generous.shape) > 2 * tuning.CHEAP_ENTRIES:
            return core, bases, loss
        # Factors that are fitted at the smaller ranks lose less, which may free another slice.
        polished, refitted = hooi_sweep(generous, TuckerTask(ranks), bases, generator)
        least = squared_norm(generous - multiply_modes(polished, refitted))
        if not least < loss:
            return core, bases, loss
        core, more = _drop_slices(polished, shape, allowance - least)
        bases, loss = refitted, least + more
        if tuple(core.shape) == tuple(polished.shape):
            return core, bases, loss


def shrink_recovered(
    generous: Tensor, shape: Sequence[int], bound: float, estimate: Callable[[TuckerModel], float]
) -> TuckerModel:
    """The smallest model of a stream's core whose estimated error is within `bound`."""
    context, generator, unit = (
        backend.context(generous),
        np.random.default_rng(0),
        float(magnitude(generous)),
    )
    model = TuckerModel(generous, [context.eye(size) for size in generous.shape], context)
    least = estimate(model)
    if least > bound:
        raise ValueError(
            f"max_error is {bound}, but the stream reaches only an estimated {least:.3g} at its "
            f"full rank {tuple(generous.shape)}. Raise max_error, or sketch again at a higher rank."
        )
    generous = generous / unit
    allowance = (bound**2 - least**2) * squared_norm(generous)
    for _ in range(tuning.STREAM_TRIALS):
        core, bases, lost = shrink(generous, shape, allowance, generator, is_ordered=False)
        smaller = TuckerModel(core * unit, [bases[mode] for mode in range(len(bases))], context)
        if (error := estimate(smaller)) <= bound:
            return smaller
        # The estimate is noisy, and saw more than the core has lost.
        allowance = lost * min(1 - tuning.MARGIN, (bound**2 - least**2) / (error**2 - least**2))
    return model
