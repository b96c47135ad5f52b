"""How large the error of a decoded entry is, and how large a sketch keeps it small."""

import bisect
import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

from .. import backend
from .._checks import check_count, check_shape, check_sketch_shape
from ..backend import Tensor
from ..backend.compiler import uncompiled
from ..sources import as_source
from ..sources.gradients import warn_of_cut_gradients

_MAX_REPEATS = 199


@uncompiled
def entry_variance(
    tensor: Any, sketch_shape: int | Sequence[int | None], *, n_repeats: int = 1
) -> Tensor:
    r"""The exact variance of every decoded entry, over the draw of the hashes.

    Decoding with ``estimator="mean"`` is unbiased, and its variance at index :math:`i` is

    .. math:: \frac{1}{R} \sum_{j \ne i} |x_j|^2 \prod_{k:\, j_k \ne i_k} \frac{1}{m_k}

    for :math:`R` repeats and :math:`m_k` buckets. An unhashed mode has :math:`1/m_k = 0`.

    Parameters
    ----------
    tensor : tensor
        The data.
    sketch_shape : int or sequence of int or None
        The number of buckets per mode. None leaves a mode unhashed.
    n_repeats : int
        The number of independent sketches.

    Returns
    -------
    tensor
        Of the shape of `tensor`.

    Examples
    --------
    >>> import tensorly_hcs as hcs
    >>> hcs.entry_variance([[2.0, 0.0], [0.0, 0.0]], (2, 4)).tolist()
    [[0.0, 1.0], [2.0, 0.5]]
    """
    source = as_source(tensor)
    buckets = check_sketch_shape(sketch_shape, len(source.shape))
    n_repeats = check_count(n_repeats, "n_repeats")
    warn_of_cut_gradients(tensor=tensor)
    source.check_finite()
    squares = abs(source.to_tensor()) ** 2
    variance = backend.api(squares).zeros_like(squares)
    for mode, count in enumerate(buckets):
        if count is not None:
            variance = variance + _sums_of_others(squares + variance, mode) / count
    return source.deliver(variance / n_repeats)


def _sums_of_others(tensor: Tensor, mode: int) -> Tensor:
    """Along `mode`, the sum of all entries but each one. Subtracting it instead could cancel."""
    tl = backend.api(tensor)
    head, tail = ((slice(None),) * mode + (span,) for span in (slice(-1), slice(1, None)))
    sums = tl.index_update(tl.zeros_like(tensor), tail, tl.cumsum(tensor[head], axis=mode))
    after = tl.flip(tl.cumsum(tl.flip(tensor[tail], axis=mode), axis=mode), axis=mode)
    return tl.index_update(sums, head, sums[head] + after)


def required_sketch(
    shape: Sequence[int], error: float, *, confidence: float = 0.95, spread: bool = False
) -> tuple[tuple[int | None, ...], int]:
    """The smallest sketch with equal sides that decodes an entry to a given accuracy.

    With the returned sizes, the median estimate of any one entry of a real tensor is off by
    at most ``error * norm(tensor)``, with probability at least `confidence`. This follows
    from Chebyshev's inequality for one repeat, and the binomial law for their median.

    Parameters
    ----------
    shape : sequence of int
        The shape of the tensor.
    error : float
        The error allowed in one entry, as a share of the whole tensor's norm.
    confidence : float
        Between 0 and 1.
    spread : bool
        Whether the tensor's energy is spread evenly, as after a random shuffle. Without that
        promise it may all lie in one fibre, and each mode needs far more buckets.

    Returns
    -------
    sketch_shape : tuple of int or None
        None marks a mode that is too short to gain from hashing.
    n_repeats : int

    Examples
    --------
    >>> import tensorly_hcs as hcs
    >>> hcs.required_sketch((1000, 1000, 1000), 0.01, confidence=0.99, spread=True)
    ((48, 48, 48), 5)
    """
    from scipy.stats import binom

    shape = check_shape(shape)
    if not (isinstance(error, Real) and 0 < float(error) < math.inf):
        raise ValueError(f"error is {error!r}; expected a positive number. Pass one such as 0.01.")
    if not (isinstance(confidence, Real) and 0 < float(confidence) < 1):
        raise ValueError(f"confidence is {confidence!r}. Pass a probability such as 0.95.")

    def variance(buckets: int) -> float:
        hashed = [size for size in shape if size > buckets]
        if not spread:
            return 1 / buckets if hashed else 0.0
        others = math.prod(1 + (size - 1) / buckets for size in hashed) - 1
        return others / max(1, math.prod(shape) - 1)

    def fewest_buckets(n_repeats: int) -> int:
        def suffices(buckets: int) -> bool:
            miss = min(1.0, variance(buckets) / error**2)
            return bool(binom.sf(n_repeats // 2, n_repeats, miss) <= 1 - confidence)

        return 1 + bisect.bisect_left(range(1, max(shape)), True, key=suffices)

    options = [(fewest_buckets(count), count) for count in range(1, _MAX_REPEATS + 1, 2)]
    buckets, n_repeats = min(options, key=lambda o: o[1] * math.prod(min(n, o[0]) for n in shape))
    return tuple(buckets if buckets < size else None for size in shape), n_repeats
