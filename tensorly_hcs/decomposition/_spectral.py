"""A Tucker model whose ranks are read off the spectrum of each mode."""

import math

import numpy as np

from .. import backend
from ..backend import Tensor
from ..multilinear.products import multiply_modes, unfolding
from ._hooi import OrthonormalFit
from ._linalg import adjoint, eigenpairs, squared_norm
from ._reader import Reader

# A sketch with this many columns per row shows the spectrum above its floor.
_WIDE_SKETCH = 16
# A fall by this factor between two eigenvalues is taken for the end of the signal.
_GAP = 10


class _Spectrum:
    """The left singular vectors of one mode, and what dropping the last ones loses."""

    def __init__(self, tensor: Tensor, mode: int) -> None:
        matrix = unfolding(tensor, mode)
        values, self._vectors = eigenpairs(matrix @ adjoint(matrix))
        self._values = values.astype(float)
        #: The loss at each rank.
        self.losses = np.append(np.cumsum(self._values[::-1])[::-1], 0)

    def rank_within(self, allowance: float) -> int:
        return int((self.losses[:-1] > allowance).sum())

    def rank_above_noise(self, allowance: float) -> int:
        """The first gap with all of the noise below it within `allowance`, or else the size."""
        values = self._values
        gaps = np.flatnonzero(values[:-1] > _GAP * values[1:]) + 1
        return int(
            min(
                gaps[self.losses[gaps] <= allowance * (1 - gaps / len(values))], default=len(values)
            )
        )

    def basis(self, rank: int) -> Tensor:
        """Equal shares of the error are seldom the best, so the final choice gets room."""
        return self._vectors[:, : rank + min(24, max(6, rank // 3))]


class SpectralFit(OrthonormalFit):
    """Sequentially truncated HOSVD by Gram matrices, within `bound` and with ranks to spare."""

    is_settled = True

    def __init__(self, reader: Reader, bound: float) -> None:
        self.reader, self._data = reader, reader.load()
        # A tenth is kept back, for rounding.
        self._budget = 0.9 * bound**2 * reader.squared_norm
        self._first, *self._later = backend.of(self._data).storage_order(self._data)
        sketched = self._sketched_spectrum()
        #: Whether all axes of the core are singular vectors of the data.
        self.is_ordered = sketched is None or not self._truncate(sketched, is_sketched=True)
        if self.is_ordered:
            self._truncate(_Spectrum(self._data, self._first), is_sketched=False)
        self.loss = reader.squared_norm - squared_norm(self.core)

    def _sketched_spectrum(self) -> _Spectrum | None:
        """That of the first mode, if a sketch can spare the one large Gram matrix."""
        plan, mode = self.reader.plan, self._first
        entries = math.prod(plan.sketch_shape(mode))
        if not _WIDE_SKETCH * plan.shape[mode] ** 2 <= entries <= math.prod(plan.shape) // 8:
            return None
        return _Spectrum(self.reader.sketches([mode])[0], mode)

    def _truncate(self, spectrum: _Spectrum, is_sketched: bool) -> bool:
        """Set the model from the first mode's spectrum. False if the data belies a sketched one."""
        share = self._budget / len(self._data.shape)
        fair, clean = spectrum.rank_within(share), spectrum.rank_above_noise(self._budget)
        # White noise that one mode drops is gone from the others too. So the first may take
        # more than its share, as long as that raises no later rank.
        for rank in [clean, fair] if clean < fair else [fair]:
            basis, lost = spectrum.basis(rank), float(spectrum.losses[rank])
            if is_sketched and basis.shape[1] > len(basis) // 3:
                return False
            self.core, self.factors = self._data, {}
            self._keep(self._first, basis)
            if is_sketched:
                missed = self.reader.squared_norm - squared_norm(self.core)
                if missed > 1.05 * lost + 0.01 * self._budget:
                    return False
            if self._truncate_later(self._budget - lost, share if rank < fair else None):
                break
        return True

    def _truncate_later(self, allowance: float, owed: float | None) -> bool:
        """Share `allowance` out. False if a mode needs a higher rank than with the `owed` share."""
        for done, mode in enumerate(self._later):
            spectrum = _Spectrum(self.core, mode)
            rank = spectrum.rank_within(allowance / (len(self._later) - done))
            if owed is not None and rank > spectrum.rank_within(owed):
                return False
            allowance -= spectrum.losses[rank]
            self._keep(mode, spectrum.basis(rank))
        return True

    def _keep(self, mode: int, basis: Tensor) -> None:
        self.factors[mode], self.core = basis, multiply_modes(self.core, {mode: adjoint(basis)})

    def sweep(self) -> None:
        """Nothing is left to refine: the bases have vectors to spare."""
