"""A Tucker model whose ranks are read off the spectrum of each mode."""

import math

import numpy as np

from .. import backend
from ..backend import Tensor
from ..sources.dense import multiply_modes, unfolding
from ._hooi import OrthonormalFit
from ._linalg import adjoint, squared_norm
from ._reader import Reader

# A sketch with this many columns per row shows the spectrum above its floor.
_WIDE_SKETCH = 16
# A fall by this factor between two eigenvalues is taken for the end of the signal.
_GAP = 10


class _Spectrum:
    """The left singular vectors of a matrix, and how many to keep within an allowance."""

    def __init__(self, matrix: Tensor, allowance: float, n_sharing: int) -> None:
        """`n_sharing` modes, this one included, have yet to be truncated."""
        library = backend.of(matrix)
        negated, vectors = library.tl.eigh(-(matrix @ adjoint(matrix)))
        values = -library.to_host(negated).astype(float)
        tails = np.append(np.cumsum(values[::-1])[::-1], 0)
        rank = int((tails > allowance / n_sharing).sum())
        # Noise that this mode drops is gone from the others too. So if all of it fits into
        # the allowance, keeping some for the sake of equal shares is wasted work.
        for end in np.flatnonzero(values[: max(0, rank - 1)] > _GAP * values[1:rank]) + 1:
            if tails[end] / (len(values) - end) * len(values) <= allowance:
                rank = int(end)
                break
        self.lost = float(tails[rank])
        # Equal shares of the error are seldom the best, so the final choice gets room.
        self.basis = vectors[:, : rank + min(24, max(6, rank // 3))]


class SpectralFit(OrthonormalFit):
    """Sequentially truncated HOSVD by Gram matrices, within `bound` and with ranks to spare."""

    is_settled = True

    def __init__(self, reader: Reader, bound: float) -> None:
        self.reader, self.factors, self.core = reader, {}, reader.load()
        # A tenth is kept back, for rounding.
        self._allowance = 0.9 * bound**2 * reader.squared_norm
        modes = backend.of(self.core).storage_order(self.core)
        #: Whether all axes of the core are singular vectors of the data.
        self.is_ordered = not self._truncate_by_sketch(modes[0])
        for done, mode in enumerate(modes):
            if mode not in self.factors:
                spectrum = _Spectrum(unfolding(self.core, mode), self._allowance, len(modes) - done)
                self._keep(mode, spectrum, self._project(mode, spectrum))
        self.loss = reader.squared_norm - squared_norm(self.core)

    def _truncate_by_sketch(self, mode: int) -> bool:
        """Spare the one large Gram matrix, if a sketch finds a narrow basis that holds."""
        plan = self.reader.plan
        size = plan.shape[mode]
        if (
            not _WIDE_SKETCH * size**2
            <= math.prod(plan.sketch_shape(mode))
            <= math.prod(plan.shape) // 8
        ):
            return False
        (sketch,) = self.reader.sketches([mode])
        spectrum = _Spectrum(unfolding(sketch, mode), self._allowance, len(plan.shape))
        if spectrum.basis.shape[1] > size // 3:
            return False
        core = self._project(mode, spectrum)
        if (
            self.reader.squared_norm - squared_norm(core)
            > 1.05 * spectrum.lost + 0.01 * self._allowance
        ):
            return False
        self._keep(mode, spectrum, core)
        return True

    def _project(self, mode: int, spectrum: _Spectrum) -> Tensor:
        return multiply_modes(self.core, {mode: adjoint(spectrum.basis)})

    def _keep(self, mode: int, spectrum: _Spectrum, core: Tensor) -> None:
        self.factors[mode], self.core = spectrum.basis, core
        self._allowance -= spectrum.lost

    def sweep(self) -> None:
        """Nothing is left to refine: the bases have vectors to spare."""
