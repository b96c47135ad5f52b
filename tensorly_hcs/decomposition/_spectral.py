"""A Tucker model whose ranks are read off the exact spectrum of each mode."""

import numpy as np

from .. import backend
from ..sources.dense import multiply_modes, unfolding
from ._hooi import OrthonormalFit
from ._linalg import adjoint, squared_norm
from ._reader import Reader


class SpectralFit(OrthonormalFit):
    """Sequentially truncated HOSVD by Gram matrices, within `bound` and with ranks to spare."""

    is_settled = True

    def __init__(self, reader: Reader, bound: float) -> None:
        self.reader, self.factors = reader, {}
        core = reader.load()
        # A tenth is kept back, for rounding.
        library, allowance = backend.of(core), 0.9 * bound**2 * reader.squared_norm
        modes = library.storage_order(core)
        for done, mode in enumerate(modes):
            matrix = unfolding(core, mode)
            negated, vectors = library.tl.eigh(-(matrix @ adjoint(matrix)))
            tails = np.cumsum(-library.to_host(negated)[::-1].astype(float))[::-1]
            rank = int((tails > allowance / (len(modes) - done)).sum())
            # Equal shares of the error are seldom the best, so the final choice gets room.
            width = min(len(tails), rank + min(24, max(6, rank // 3)))
            allowance -= tails[rank] if rank < len(tails) else 0
            self.factors[mode] = vectors[:, :width]
            del matrix  # It may be a copy.
            core = multiply_modes(core, {mode: adjoint(self.factors[mode])})
        self.core, self.loss = core, reader.squared_norm - squared_norm(core)

    def sweep(self) -> None:
        """Nothing is left to refine: the singular vectors are exact."""
