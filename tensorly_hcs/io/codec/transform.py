"""The choice of each mode's factor, and the quantiser.

The factors are nearly orthonormal, so one step serves the whole core, and the squared error is
nearly that of its entries. An error in a learned column is multiplied by the norm of its slice of
the core, so that column gets the step over that norm.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...backend.base import around
from ...decomposition._linalg import eigenpairs, leading_vectors
from .arrays import Array, cropped, pieces
from .bases import Kind, basis, kinds_for
from .products import mode_product
from .quantised import QuantisedTucker, unit_columns

# In steps: magnitudes below the first become zero, and the others round up from the second on.
# Zeros and smaller numbers save more bits than their error costs.
DEAD_ZONE, _ROUND_UP = 0.64, 0.55
# The bits that a squared error of one squared step is worth.
_BITS_PER_ERROR = 8
# The histogram has 16 bins in each octave from 2^-63 to 2^65: the leading bits of a float32.
_BIN_SHIFT, _BINS = 19, slice(64 * 16, 192 * 16)
# Bases are compared on a sample of fibres with about so many entries.
_SAMPLE = 1 << 16
# A longer mode learns only its leading vectors, since all would take too long to find.
_FULLY_LEARNED, _LEADING_VECTORS = 512, 128
# Singular vectors are first estimated from so many fibres for each of them.
_FIBRES_PER_VECTOR = 16
# The bits that a learned factor takes beside its numbers.
_FACTOR_OVERHEAD = 100


def quantise(values: Array, step: float) -> Array:
    """Whole numbers of steps, as floats."""
    whole = np.empty(values.shape, values.dtype)
    for piece, out in zip(pieces(values), pieces(whole), strict=True):
        counts = np.abs(piece) * (1 / step)
        np.copysign(np.floor(counts + (1 - _ROUND_UP)) * (counts >= DEAD_ZONE), piece, out=out)
    return whole


def _bits(values: Array, step: float) -> Array:
    """What each number costs in bits, its error included. Below half a step, all is error."""
    halves = np.abs(values) * (2 / step)
    costs = np.minimum(halves, 1) ** 2 + 2 * np.log(np.maximum(halves, 1))
    return np.asarray(costs * (_BITS_PER_ERROR / 4))


def _slice_norms(core: Array, mode: int) -> Array:
    stack = core.reshape(around(core.shape, mode))
    return np.asarray(np.sqrt(np.einsum("ijk,ijk->j", stack, stack)), float)


@dataclass(frozen=True, eq=False)
class Transform:
    """A tensor as a core and factors, before they are quantised."""

    shape: tuple[int, ...]
    core: Array
    kinds: Sequence[Kind]
    #: For each mode that has a learned factor: its columns, in the mode's fixed basis.
    learned: dict[int, Array] = field(default_factory=dict)
    #: The squared error that the truncation of those factors has left.
    lost: float = 0.0

    @cached_property
    def _norms(self) -> dict[int, Array]:
        return {mode: _slice_norms(self.core, mode) for mode in self.learned}

    @cached_property
    def _curve(self) -> tuple[Array, Array]:
        """Logarithms of some steps and of their squared errors, from a histogram of magnitudes."""
        bits = np.arange(_BINS.start, _BINS.stop + 1, dtype=np.int32) << _BIN_SHIFT
        edges = bits.view(np.float32).astype(float)
        parts = [(self.core, 1.0)] + [
            # The core makes up for the part of a factor's error that lies within its span.
            (columns * self._norms[mode], 1 - columns.shape[1] / len(columns))
            for mode, columns in self.learned.items()
        ]
        counts = np.zeros(len(edges) - 1)
        for values, weight in parts:
            for piece in pieces(values):
                bins = np.abs(piece, dtype=np.float32).view(np.int32) >> _BIN_SHIFT
                counts += weight * np.bincount(bins, minlength=_BINS.stop)[_BINS]
        steps, zeroed = edges[1:] / DEAD_ZONE, np.cumsum(counts * edges[1:] * edges[:-1])
        coded = np.cumsum(counts[::-1])[::-1] - counts
        # The tiny term keeps the curve rising where no number is left to lose.
        errors = self.lost + zeroed + (coded + 1e-6) * steps**2 / 12
        return np.log(steps), np.log(errors)

    def error_at(self, step: float) -> float:
        """An estimate of the squared error."""
        return math.exp(np.interp(math.log(step), *self._curve))

    def step_for(self, squared_error: float) -> float:
        """The inverse of `error_at`. An error that `lost` has used up gives a very small step."""
        wanted = max(squared_error, self.lost + squared_error / 1000)
        return math.exp(np.interp(math.log(wanted), *self._curve[::-1]))

    def quantised(self, step: float, offset: float = 0.0, unit: float = 1.0) -> QuantisedTucker:
        """The model of ``offset + unit * tensor``."""
        core, whole = self.core, {}
        for mode, columns in self.learned.items():
            # Weak columns keep about one step for each entry, or they might become dependent.
            sizes = np.maximum(self._norms[mode] / step, math.sqrt(len(columns)))
            whole[mode] = quantise(columns * sizes, 1)
            core = mode_product(core, np.linalg.pinv(unit_columns(whole[mode])) @ columns, mode)
        core = cropped(quantise(core, step))
        if not core.size:
            return QuantisedTucker.constant(self.shape, offset)
        learned = [whole[k][:, :rank] if k in whole else None for k, rank in enumerate(core.shape)]
        return QuantisedTucker(self.shape, offset, step * unit, core, self.kinds, learned)


def of_tensor(tensor: Array, squared_error: float) -> Transform:
    """The factors under which `tensor` takes the fewest bits, chosen mode by mode."""
    core = tensor
    for mode, size in enumerate(tensor.shape):
        core = mode_product(core, basis(Kind.WAVELETS, size).analysis, mode)
    found = Transform(tensor.shape, core, [Kind.WAVELETS] * tensor.ndim)
    modes = sorted(
        (k for k in range(tensor.ndim) if tensor.shape[k] > 1), key=tensor.shape.__getitem__
    )
    for mode in modes:
        found = _with_best_basis(found, mode, found.step_for(squared_error))
    for mode in modes:
        found = _with_learned_factor(found, mode, squared_error)
    return found


def of_model(core: Array, factors: Sequence[Array], lost: float, step: float) -> Transform:
    """A Tucker model with orthonormal factors, each in the basis that suits `step`."""
    kinds, learned = [], {}
    for mode, factor in enumerate(factors):
        choices = {k: basis(k, len(factor)).analysis @ factor for k in kinds_for(len(factor))}
        norms = _slice_norms(core, mode)
        costs = {kind: _bits(columns * norms, step).sum() for kind, columns in choices.items()}
        kinds.append(min(costs, key=costs.__getitem__))
        learned[mode] = choices[kinds[-1]]
    return Transform(tuple(map(len, factors)), core, kinds, learned, lost)


class _Fibres:
    """Samples of the fibres along a mode, which are drawn in proportion to their bits."""

    def __init__(self, core: Array, mode: int, step: float) -> None:
        self._stack = stack = core.reshape(around(core.shape, mode))
        energies = np.einsum("ijk,ijk->ik", stack, stack).ravel().astype(float)
        bits = _bits(np.sqrt(energies / core.shape[mode]), step) + 1e-12
        self._shares = bits / bits.sum()

    def sample(self, count: int = 16) -> tuple[Array, Array]:
        """About `count` fibres or more as columns, and for how many each one stands."""
        _, size, after = self._stack.shape
        count, shares = max(count, _SAMPLE // size), self._shares
        chosen, weights = np.arange(len(shares)), np.ones(len(shares))
        if count < len(shares):
            chosen = np.unique(np.searchsorted(np.cumsum(shares), (np.arange(count) + 0.5) / count))
            weights = 1 / np.minimum(count * shares[chosen], 1)
        return self._stack[chosen // after, :, chosen % after].T, weights


def _with_best_basis(found: Transform, mode: int, step: float) -> Transform:
    size, (fibres, weights) = found.shape[mode], _Fibres(found.core, mode, step).sample()
    to_cells = basis(found.kinds[mode], size).synthesis
    cells = mode_product(fibres, to_cells, 0)
    costs = {
        kind: _bits(mode_product(cells, basis(kind, size).analysis, 0), step).sum(0) @ weights
        for kind in kinds_for(size)
    }
    best = min(costs, key=costs.__getitem__)
    if best is found.kinds[mode]:
        return found
    core = mode_product(found.core, basis(best, size).analysis @ to_cells, mode)
    return replace(found, core=core, kinds=[*found.kinds[:mode], best, *found.kinds[mode + 1 :]])


def _eigenvectors(columns: Array) -> Array:
    """The left singular vectors of a matrix with few rows."""
    return np.asarray(eigenpairs((columns @ columns.T).astype(float))[1], columns.dtype)


def _with_learned_factor(found: Transform, mode: int, squared_error: float) -> Transform:
    """With the singular vectors of `mode` that pay for their own bits, if that beats its basis."""
    step, core = found.step_for(squared_error), found.core
    size, n_fibres = core.shape[mode], core.size // core.shape[mode]
    if n_fibres == 1:
        return found
    all_fibres = _Fibres(core, mode, step)
    fibres, weights = all_fibres.sample()

    def paying_rank(vectors: Array, energies: Array, beyond: float) -> tuple[int, float]:
        """The best rank, or 0; and what it loses. `beyond` is the energy outside all `vectors`."""
        sizes = np.maximum(np.sqrt(energies), step * math.sqrt(size))
        bits = _bits(vectors.T @ fibres, step) @ weights + _bits(vectors * sizes, step).sum(0)
        lost = beyond + np.append(np.cumsum(energies[:0:-1])[::-1], 0)
        costs = _FACTOR_OVERHEAD + np.cumsum(bits) + _BITS_PER_ERROR * lost / step**2
        costs[found.lost + lost >= squared_error] = np.inf
        best = int(costs.argmin())
        return best + 1 if costs[best] < _bits(fibres, step).sum(0) @ weights else 0, lost[best]

    if size > min(_FULLY_LEARNED, n_fibres):
        count = min(_LEADING_VECTORS, n_fibres)
        vectors = leading_vectors(core, count, np.random.default_rng(0), mode=mode)
    else:
        # A larger sample shows if exact vectors are worth finding. It may miss a rare direction.
        more, more_weights = all_fibres.sample(_FIBRES_PER_VECTOR * size)
        vectors = _eigenvectors(more * np.sqrt(more_weights, dtype=core.dtype))
        if not paying_rank(vectors, (vectors.T @ fibres) ** 2 @ weights, 0)[0]:
            return found
        vectors = _eigenvectors(np.moveaxis(core, mode, 0).reshape(size, -1))
    turned, beyond = mode_product(core, vectors.T, mode), 0.0
    if vectors.shape[1] < size:
        beyond = (_slice_norms(core - mode_product(turned, vectors, mode), 0) ** 2).sum()
    rank, lost = paying_rank(vectors, _slice_norms(turned, mode) ** 2, beyond)
    if not rank:
        return found
    learned = found.learned | {mode: vectors[:, :rank].astype(float)}
    smaller = turned.take(range(rank), mode)
    return replace(found, core=smaller, learned=learned, lost=found.lost + float(lost))
