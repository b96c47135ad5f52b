r"""One-pass Tucker: a model from a `StreamingSketch`, and its error, without the data.

Each factor :math:`U_k` holds the leading left singular vectors of the sketch that leaves mode
:math:`k` out. An independent sketch :math:`Z = X \times_k S_k` of all modes gives the core by least
squares, :math:`G = Z \times_k (S_k U_k)^+`. The cost follows the sketches' size, not the data's.

The scheme is that of Haselby, Iwen, Needell, Rebrova and Swartworth, here with count sketches.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ... import backend
from ..._checks import warn
from ...backend import Tensor
from ...backend.cpu.false_alarms import without_false_alarms
from ...multilinear.models import Model, TuckerModel, as_model, is_model
from ...multilinear.products import multiply_modes, unfolding
from ...sketching.operator import HigherOrderCountSketch
from ...sketching.sizes import FACTOR_LAYERS
from ...sketching.sketched import SketchedTensor, magnitude
from ...sketching.streaming import StreamingSketch
from ...sources.dense import DenseSource
from .. import _tuning as tuning
from .._common.linalg import adjoint, leading_vectors, pseudo_inverse, squared_norm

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
    *sketches, core, _ = map(backend.to_host, stream._sketches())
    unit = float(magnitude(core))
    factors, inverses, missed = [], {}, 0.0
    for mode, sketch in enumerate(sketches):
        matrix, size = unfolding(sketch, mode) / unit, stream.shape[mode]
        n_vectors = min(size, stream.rank[mode] + 8)
        rough = leading_vectors(matrix, n_vectors, generator)
        factor = leading_vectors(matrix, n_vectors, generator, rough)[:, : stream.rank[mode]]
        factors.append(factor)
        layers = FACTOR_LAYERS ** sum(map(bool, stream._sizes.factors[mode]))
        missed += squared_norm(matrix - factor @ (adjoint(factor) @ matrix)) / layers
        inverses[mode] = _pseudo_inverse(_hashed(factor, stream._core_hashes[mode]), mode)
    core = multiply_modes(core / unit, inverses)
    model = TuckerModel(core * unit, factors, context)
    # The factor sketches show how much of the data lies beyond this rank.
    excess = min(10, stream._sizes.excess(stream.shape, [factor.shape[1] for factor in factors]))
    expected = math.sqrt(missed * (1 + excess) / (squared_norm(core) + missed or 1))
    found = estimate(stream, model)
    if found > tuning.FAR_WORSE * expected + context.epsilon**0.5:
        warn(
            f"The recovered model has an estimated error of {found:.2g}, far worse than the "
            f"{expected:.2g} that this sketch should give. {_REMEDY}"
        )
    return model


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


def estimate(stream: StreamingSketch, model: Model) -> float:
    """`estimate_error`, for a checked model."""
    context = stream._context.on_host().with_dtype(
        np.result_type(stream._context.dtype, model.context.dtype)
    )
    model, (spare, hashes) = model.moved(context), stream._spare
    hashed = [_hashed(factor, item) for factor, item in zip(model.factors, hashes, strict=True)]
    fitted = _unhashed(replace(model, factors=hashed))._buckets[0]
    seen = backend.move(spare, context)
    unit = float(magnitude(seen))
    seen, fitted, size = seen / unit, fitted / unit, float(_unhashed(model)._norm()) / unit
    # The data is split into a multiple of the model, whose norm is known exactly, and a rest.
    # Only the rest is left to the sketch, whose norm of a few large components is noisy.
    share = complex((fitted.conj() * seen).sum()) / (squared_norm(fitted) or 1)
    rest = squared_norm(seen - fitted * (share if context.dtype.kind == "c" else share.real)) ** 0.5
    residual, total = math.hypot(abs(share - 1) * size, rest), math.hypot(abs(share) * size, rest)
    return residual / total if total else (math.inf if residual else 0.0)


@without_false_alarms
def estimate_error(stream: StreamingSketch, model: Any) -> float:
    """Estimate a model's relative Frobenius error on the data that a stream has seen.

    The estimate comes from spare hashes that no fit uses, so it exposes a failed recovery.

    Parameters
    ----------
    stream : StreamingSketch
        The sketch of the data.
    model : TuckerTensor or CPTensor
        Of any rank, and from any solver.

    Returns
    -------
    float
    """
    if not isinstance(stream, StreamingSketch) or not is_model(model):
        raise TypeError(
            f"The arguments are a {type(stream).__name__} and a {type(model).__name__}. "
            "Pass a StreamingSketch, and a TuckerTensor or CPTensor."
        )
    checked = as_model(model)
    if checked.shape != stream.shape:
        raise ValueError(
            f"The model has shape {checked.shape}, but the stream has {stream.shape}. "
            "Fit the model again."
        )
    return estimate(stream, checked)
