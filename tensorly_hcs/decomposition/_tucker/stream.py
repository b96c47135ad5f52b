r"""One-pass Tucker: a model from a `StreamingSketch`, and its error, without the data.

The first factor :math:`U_k` holds the leading left singular vectors of the sketch that leaves mode
:math:`k` out. An independent sketch :math:`Z = X \times_k S_k` of all modes gives the first core by
least squares, :math:`G = Z \times_k (S_k U_k)^+`. That is the scheme of Haselby, Iwen, Needell,
Rebrova and Swartworth, here with count sketches.

What the model misses acts as noise in that solve, and on real data it misses much. So the bases
carry spare vectors, the core and then each factor are fitted again to several sketches at once
(`joint_fit`), and the result is truncated. The cost follows the sketches' size, not the data's.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ... import backend
from ..._checks import warn
from ...backend import Tensor
from ...backend.compiler import uncompiled
from ...backend.cpu.false_alarms import without_false_alarms
from ...multilinear.models import Model, TuckerModel, as_model, is_model
from ...multilinear.products import multiply_modes, unfolding
from ...multilinear.trains import TrainModel, is_train
from ...sketching.operator import HigherOrderCountSketch
from ...sketching.sizes import FACTOR_LAYERS, sketch_shape
from ...sketching.sketched import SketchedTensor, magnitude
from ...sketching.streaming import StreamingSketch
from ...sources.dense import DenseSource
from .. import _tuning as tuning
from .._linalg import (
    Bases,
    Generator,
    adjoint,
    leading_vectors,
    pseudo_inverse,
    squared_norm,
)
from .hooi import st_hosvd
from .joint_fit import Sketch, WeightedHash, refit_core, refit_factor, weighted

_REMEDY = "Sketch again with another random_state, a higher rank or a larger max_bytes."


def _hashed(factor: Tensor, mode_hash: Any) -> Tensor:
    return factor if mode_hash is None else DenseSource(factor).project([mode_hash, None])


def check_not_empty(stream: StreamingSketch) -> None:
    """Refuse a stream whose growing mode has no index yet."""
    if 0 in stream.shape:
        raise ValueError(f"The stream has shape {stream.shape} and is empty. Call update() first.")


def recover(stream: StreamingSketch) -> TuckerModel:
    """The Tucker model at the stream's own rank, with orthonormal factors."""
    context, generator = stream._context.on_host(), np.random.default_rng(0)
    sketches, unit = _weighted_sketches(stream)
    *factor_sketches, core_sketch = sketches
    capacities = [_capacity(stream, mode) for mode in range(len(stream.shape))]
    bases, missed = _first_bases(stream, factor_sketches, capacities, generator)
    core = _first_core(core_sketch, bases, stream.rank)
    if all(capacity >= rank for capacity, rank in zip(capacities, stream.rank, strict=True)):
        core = refit_core(sketches, core, bases)
        for mode, own in enumerate(factor_sketches):
            core, bases[mode] = refit_factor(own, core_sketch, core, bases, mode, generator)
    ranks = dict(enumerate(map(min, stream.rank, stream.shape)))
    core, rotations = st_hosvd(core, ranks, generator)
    model = TuckerModel(core * unit, [bases[mode] @ rotations[mode] for mode in ranks], context)
    # The factor sketches show how much of the data lies beyond this rank.
    excess = min(10, stream._sizes.excess(stream.shape, core.shape))
    expected = math.sqrt(missed * (1 + excess) / (squared_norm(core) + missed or 1))
    found = estimate(stream, model)
    if found > tuning.FAR_WORSE * expected + context.epsilon**0.5:
        warn(
            f"The recovered model has an estimated error of {found:.2g}, far worse than the "
            f"{expected:.2g} that this sketch should give. {_REMEDY}"
        )
    return model


def _weighted_sketches(stream: StreamingSketch) -> tuple[list[Sketch], float]:
    """All sketches but the spare, in a unit that keeps their squares finite, and that unit."""
    parts = [backend.to_host(part) for part in stream._sketches()[:-1]]
    unit, dtype = float(magnitude(parts[-1])), np.finfo(parts[-1].dtype).dtype

    @cache  # The factor sketches share most of their hashes.
    def weigh(mode: int, item: Any) -> WeightedHash:
        # A factor's step overshoots unless the core sketch's weights are exact.
        is_exact = item in stream._core_hashes or item.n_buckets <= tuning.MAX_WHITENED_BUCKETS
        return weighted(item, stream.shape[mode], dtype, is_exact)

    return [
        Sketch(part / unit, {k: weigh(k, item) for k, item in enumerate(request.maps) if item})
        for part, request in zip(parts, stream._requests, strict=False)
    ], unit


def _capacity(stream: StreamingSketch, mode: int) -> float:
    """The most basis vectors that a mode's own sketch determines well enough for the joint fit."""
    buckets = stream._sizes.factors[mode]
    n_columns = math.prod(sketch_shape(stream.shape, buckets)) // stream.shape[mode]
    return n_columns / tuning.MIN_COLUMNS_PER_VECTOR if any(buckets) else math.inf


def _first_bases(
    stream: StreamingSketch,
    sketches: Sequence[Sketch],
    capacities: Sequence[float],
    generator: Generator,
) -> tuple[Bases, float]:
    """Oversampled bases, and the squared norm of the data that lies beyond the stream's rank."""
    bases, missed = {}, 0.0
    for mode, sketch in enumerate(sketches):
        matrix, rank = unfolding(sketch.buckets, mode), stream.rank[mode]
        # The core's least squares needs buckets to spare, of which a small max_bytes leaves few.
        room = min(capacities[mode], (stream._sizes.core[mode] or math.inf) / 2)
        width = max(rank, int(min(2 * rank, rank + tuning.SPARE_VECTORS, room)))
        vectors = leading_vectors(matrix, min(len(matrix), max(width, rank + 8)), generator)
        bases[mode], factor = vectors[:, :width], vectors[:, :rank]
        layers = FACTOR_LAYERS ** len(sketch.hashes)
        missed += squared_norm(matrix - factor @ (adjoint(factor) @ matrix)) / layers
    return bases, missed


def _first_core(sketch: Sketch, bases: Bases, ranks: Sequence[int]) -> Tensor:
    """The core from its own sketch, which is exact for exact data. Spare vectors start at zero."""
    inverses = {
        mode: _pseudo_inverse(sketch.hashed(basis[:, : ranks[mode]], mode), mode)
        for mode, basis in bases.items()
    }
    core = multiply_modes(sketch.buckets, inverses)
    return np.pad(core, [(0, basis.shape[1] - core.shape[mode]) for mode, basis in bases.items()])


def _pseudo_inverse(matrix: Tensor, mode: int) -> Tensor:
    values = np.linalg.svd(matrix, compute_uv=False)
    if not float(values[-1]) * tuning.MAX_CONDITION > float(values[0]):
        warn(
            f"The recovery is ill-conditioned: the hashes of mode {mode} nearly merge some of its "
            f"factor's columns, so the core may be wrong. {_REMEDY}"
        )
    # Directions that the hash has lost are dropped, not amplified.
    return pseudo_inverse(matrix, backend.context(matrix).epsilon ** 0.5)


def _unhashed(model: Model) -> SketchedTensor:
    return HigherOrderCountSketch._from_hashes(model.shape, [None] * len(model.shape), 1)._apply(
        model
    )


def checked_model(value: Any) -> Model | TrainModel:
    """The model in one of TensorLy's results."""
    return TrainModel.of(value) if is_train(value) else as_model(value)


def _sketch_and_norm(model: Model | TrainModel, hashes: Sequence[Any]) -> tuple[Tensor, float]:
    if isinstance(model, TrainModel):
        return model.mapped(lambda f, mode: _hashed(f, hashes[mode])).to_tensor(), model.norm()
    hashed = [_hashed(factor, item) for factor, item in zip(model.factors, hashes, strict=True)]
    return _unhashed(replace(model, factors=hashed))._buckets[0], float(_unhashed(model)._norm())


def estimate(stream: StreamingSketch, model: Model | TrainModel) -> float:
    """`estimate_error`, for a checked model."""
    context = stream._context.on_host().with_dtype(
        np.result_type(stream._context.dtype, model.context.dtype)
    )
    spare, hashes = stream._spare
    fitted, norm = _sketch_and_norm(model.moved(context), hashes)
    seen = backend.move(spare, context)
    unit = float(magnitude(seen))
    seen, fitted, size = seen / unit, fitted / unit, norm / unit
    # The data is split into a multiple of the model, whose norm is known exactly, and a rest.
    # Only the rest is left to the sketch, whose norm of a few large components is noisy.
    share = complex((fitted.conj() * seen).sum()) / (squared_norm(fitted) or 1)
    rest = squared_norm(seen - fitted * (share if context.dtype.kind == "c" else share.real)) ** 0.5
    residual, total = math.hypot(abs(share - 1) * size, rest), math.hypot(abs(share) * size, rest)
    return residual / total if total else (math.inf if residual else 0.0)


@uncompiled
@without_false_alarms
def estimate_error(stream: StreamingSketch, model: Any) -> float:
    """Estimate a model's relative Frobenius error on the data that a stream has seen.

    The estimate comes from spare hashes that no fit uses, so it exposes a failed recovery.

    Parameters
    ----------
    stream : StreamingSketch
        The sketch of the data.
    model : TuckerTensor, CPTensor, TTTensor or TTMatrix
        Of any rank, and from any solver.

    Returns
    -------
    float
    """
    if not isinstance(stream, StreamingSketch) or not (is_model(model) or is_train(model)):
        raise TypeError(
            f"The arguments are a {type(stream).__name__} and a {type(model).__name__}. "
            "Pass a StreamingSketch, and a TuckerTensor, CPTensor, TTTensor or TTMatrix."
        )
    checked = checked_model(model)
    if checked.shape != stream.shape:
        raise ValueError(
            f"The model has shape {checked.shape}, but the stream has {stream.shape}. "
            "Fit the model again."
        )
    return estimate(stream, checked)
