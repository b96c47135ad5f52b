"""CP of a matrix is its truncated SVD, which a Tucker solver finds sooner than ALS."""

import numpy as np

from ...backend import to_host
from ...multilinear.models import CPModel
from .._common.passes import Passes
from .._common.solver import Delegating, Solver
from .._tucker.hooi import TuckerSolver, TuckerTask
from .._tucker.solvers import start_tucker


def start_matrix_cp(passes: Passes, rank: int) -> Solver:
    """The plan's ranks are `rank`, or the matrix's shorter side."""
    return MatrixCP(start_tucker(passes, TuckerTask(passes.plan.ranks)), rank)


class MatrixCP(Delegating):
    """A Tucker solver whose core is diagonalised on the way out."""

    def __init__(self, tucker: TuckerSolver, rank: int) -> None:
        super().__init__(tucker)
        self._tucker, self._rank = tucker, rank

    def model(self) -> CPModel:
        bases, scale = self._tucker.factors, self.passes.source.scale
        left, values, right = np.linalg.svd(to_host(self._tucker.core), full_matrices=False)
        # Components beyond the matrix's own rank are zeros.
        sizes = self.passes.context.eye(len(values), self._rank) * (
            values[:, None] ** 0.5 / scale**0.5
        )
        return CPModel.of_factors([bases[0] @ (left @ sizes), bases[1] @ (right.T @ sizes)])
