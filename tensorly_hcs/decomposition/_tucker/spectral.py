"""An ST-HOSVD whose ranks are read off the spectrum of each mode, within an error bound.

Each mode may drop eigenvalues of its Gram matrix up to a share of the squared bound. That costs
one Gram matrix of the data, which a sketch can often stand in for.
"""

import math

import numpy as np

from ... import backend
from ...backend import Tensor
from ...multilinear.products import multiply_modes
from .. import _tuning as tuning
from .._iterate import Sweeps
from .._linalg import Bases, adjoint, eigenpairs, leading_vectors, squared_norm
from .._passes import Passes
from .hooi import TuckerFit, st_hosvd_by
from .range_finder import leave_one_out_sketches


class _Spectrum:
    """The eigenpairs of one mode's Gram matrix, and what dropping the last ones loses."""

    def __init__(self, values: Tensor, vectors: Tensor) -> None:
        self._values, self._vectors = values.astype(float), vectors
        #: The loss at each rank.
        self.losses = np.append(np.cumsum(self._values[::-1])[::-1], 0)

    def rank_within(self, allowance: float) -> int:
        return int((self.losses[:-1] > allowance).sum())

    def rank_above_noise(self, allowance: float) -> int:
        """The first gap with all of the noise below it within `allowance`, or else the size."""
        values, size = self._values, len(self._values)
        gaps = np.flatnonzero(values[:-1] > tuning.SPECTRAL_GAP * values[1:]) + 1
        return int(min(gaps[self.losses[gaps] <= allowance * (1 - gaps / size)], default=size))

    def basis(self, rank: int) -> Tensor:
        """Equal shares of the error are seldom the best, so the final choice of ranks gets room."""
        return self._vectors[:, : rank + min(tuning.SPARE_VECTORS, rank // 3 + 4)]


def _spectrum(tensor: Tensor, mode: int) -> _Spectrum:
    return _Spectrum(*eigenpairs(backend.of(tensor).gram(tensor, mode)))


def spectral_sweeps(passes: Passes, bound: float) -> Sweeps:
    """A model within `bound`. It has so many vectors to spare that only a sketch needs a sweep."""
    data, plan, test = passes.load(), passes.plan, passes.test()
    first = backend.of(data).storage_order(data)[0]
    budget = (1 - tuning.MARGIN) * bound**2 * passes.squared_norm
    found, entries = None, math.prod(plan.sketch_shape(first))
    if tuning.WIDE_SKETCH * plan.shape[first] ** 2 <= entries <= math.prod(plan.shape) // 8:
        sketch = leave_one_out_sketches(passes, [first])[0]
        found = _truncate(passes, data, _spectrum(sketch, first), budget, is_sketched=True)
    is_exact = found is None
    found = found or _truncate(passes, data, _spectrum(data, first), budget)
    assert found is not None
    core, bases = found
    ranks = {mode: basis.shape[1] for mode, basis in bases.items()}
    fit = TuckerFit().or_better(core, bases, ranks, test)
    yield fit.state(test, has_converged=is_exact)
    if not is_exact:
        part = passes.project({mode: basis for mode, basis in bases.items() if mode != first})
        basis = leading_vectors(part, ranks[first], passes.generator, bases[first], mode=first)
        core = multiply_modes(part, {first: adjoint(basis)})
        yield fit.or_better(core, bases | {first: basis}, ranks, test).state(test, True)


def _truncate(
    passes: Passes, data: Tensor, spectrum: _Spectrum, budget: float, is_sketched: bool = False
) -> tuple[Tensor, Bases] | None:
    """The core and the bases, given the spectrum of the mode that is stored first.

    Returns None if a sketched spectrum needs too high a rank to be trusted, or if the data loses
    more on its basis than the sketch did.
    """
    first, *later = backend.of(data).storage_order(data)
    share = budget / len(data.shape)
    fair, clean = spectrum.rank_within(share), spectrum.rank_above_noise(budget)
    # White noise that one mode drops is gone from the others too. So the first may take more
    # than its share, as long as that raises no later rank.
    for rank in [clean, fair] if clean < fair else [fair]:
        basis, lost = spectrum.basis(rank), float(spectrum.losses[rank])
        if is_sketched and basis.shape[1] > len(basis) // 3:
            return None
        core = multiply_modes(data, {first: adjoint(basis)})
        if (
            is_sketched
            and passes.squared_norm - squared_norm(core) > lost + tuning.MARGIN * budget / 2
        ):
            return None
        core, bases = _share_out(core, later, budget - lost, share if rank < fair else None)
        if len(bases) == len(later):
            break
    return core, {first: basis} | bases


def _share_out(
    core: Tensor, modes: list[int], allowance: float, owed: float | None
) -> tuple[Tensor, Bases]:
    """Truncate `modes` within `allowance`. Stop at one that the `owed` share would cut further."""

    def find_basis(part: Tensor, mode: int) -> Tensor | None:
        nonlocal allowance
        spectrum = _spectrum(part, mode)
        rank = spectrum.rank_within(allowance / (len(modes) - modes.index(mode)))
        if owed is not None and rank > spectrum.rank_within(owed):
            return None
        allowance -= spectrum.losses[rank]
        return spectrum.basis(rank)

    return st_hosvd_by(find_basis, core, modes)
