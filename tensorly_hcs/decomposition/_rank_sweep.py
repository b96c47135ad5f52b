"""The result of a rank sweep. Pickles name this module."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from tensorly.cp_tensor import CPTensor


@dataclass(frozen=True, eq=False)
class RankSweep:
    """What :func:`rank_sweep` found. Printing it gives a table.

    Attributes
    ----------
    ranks : tuple of int
    errors : numpy.ndarray of shape (n_ranks, n_restarts)
        The relative error of each fit on the data, from the best restart to the worst.
    agreement : numpy.ndarray of shape (n_ranks,)
        How well the other restarts match the best one, from 0 to 1: the product of the cosines
        in all modes, averaged over matched components and restarts. NaN for a single restart,
        and for a matrix, whose components are never unique.
    models : dict of int to CPTensor
        The best model at each rank. Pass one as ``init`` to :func:`parafac` to refine it.
    """

    ranks: tuple[int, ...]
    errors: NDArray[np.float64]
    agreement: NDArray[np.float64]
    models: dict[int, CPTensor]

    def __repr__(self) -> str:
        rows = zip(self.ranks, self.errors, self.agreement, strict=True)
        lines = [f"{r:4}{e[0]:12.4g}{e[-1]:13.4g}{score:11.3f}" for r, e, score in rows]
        return "\n".join(["rank  best error  worst error  agreement", *lines])
