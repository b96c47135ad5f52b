r"""The randomised range finder, with count sketches as its test matrices.

Hashing every mode but :math:`k` multiplies the mode-:math:`k` unfolding from the right by
:math:`\bigotimes_{j \ne k} S_j^T`. That keeps the span of its columns, so the small
*leave-one-out* sketch has nearly the data's leading left singular vectors.

It costs one pass, with one addition per entry and sketch. See Halko, Martinsson and Tropp (2011),
"Finding structure with randomness", and Shi and Anandkumar (2019), "Higher-order count sketch".
"""

import math
from collections.abc import Mapping, Sequence
from functools import cache

from ...backend import Tensor
from ...backend.hashing import EvenHash, derive_key
from ...sources.dense import DenseSource
from ...sources.requests import Gram, Projection
from .. import _tuning as tuning
from .._linalg import Bases, eigenpairs, leading_vectors
from .._passes import Passes


def first_bases(passes: Passes, modes: Sequence[int] = (), gram_size: int = 0) -> Bases:
    """Oversampled bases for `modes`, or for those that the first partial projections compress."""
    plan, gram_size = passes.plan, gram_size or passes.plan.gram_size
    modes = modes or sorted({mode for compressed in plan.projections(0) for mode in compressed})
    bases = sketched_bases(passes, [mode for mode in modes if plan.shape[mode] > gram_size])
    for mode in sorted(set(modes) - set(bases)):
        (gram,) = passes.scan([Gram(mode)])
        bases[mode] = eigenpairs(gram)[1][:, : plan.oversampled_ranks[mode]]
    return bases


def sketched_bases(passes: Passes, modes: Sequence[int]) -> Bases:
    """An oversampled orthonormal basis for each of `modes`, from one pass of hashing."""
    ranks = passes.plan.oversampled_ranks
    sketches = leave_one_out_sketches(passes, modes) if modes else []
    return {
        mode: leading_vectors(sketches.pop(0), ranks[mode], passes.generator, mode=mode, steps=2)
        for mode in modes
    }


def hashed(tensor: Tensor, buckets: Mapping[int, int], seed: int) -> Tensor:
    """A tensor in memory, with some modes hashed independently of the sketches of the data."""
    order = len(tensor.shape)
    hashes = {k: EvenHash(derive_key(seed, order + k), count) for k, count in buckets.items()}
    return DenseSource(tensor).project([hashes.get(mode) for mode in range(order)])


def leave_one_out_sketches(passes: Passes, modes: Sequence[int]) -> list[Tensor]:
    """One pass, for the sketches that leave out each of `modes`."""
    plan = passes.plan

    @cache  # Equal hashes are one object, so that the sketches can share their work.
    def mode_hash(mode: int, buckets: int, layers: int) -> EvenHash | None:
        size, layers = plan.shape[mode], max(1, min(layers, buckets // 3))
        if buckets == size:
            return None
        # Large data comes in slabs of the first mode. If four neighbouring slices share a bucket,
        # they are summed before the slow, scalar hash of the last mode.
        run = 4 if mode == 0 and len(plan.projections(0)) > 1 and size >= 16 * buckets else 1
        return EvenHash(derive_key(passes.seed, mode), -(-buckets // layers), layers, run)

    def request(kept: int) -> Projection:
        shape = plan.sketch_shape(kept)
        # Two heavy entries in one column hide one of them, and a matrix has no further mode by
        # which later passes can tell them apart. Four hashes side by side seldom all collide.
        is_matrix = sum(m < n for m, n in zip(shape, plan.shape, strict=True)) == 1
        is_narrow = math.prod(shape) // shape[kept] < tuning.NARROW_SKETCH
        layers = 4 if is_matrix and is_narrow else 1
        return Projection([mode_hash(mode, buckets, layers) for mode, buckets in enumerate(shape)])

    return passes.scan(list(map(request, modes)))
