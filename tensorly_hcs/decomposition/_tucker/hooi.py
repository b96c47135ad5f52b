r"""Higher-order orthogonal iteration (HOOI).

A sweep sets each factor :math:`U_k` in turn to the leading left singular vectors of the
mode-:math:`k` unfolding of :math:`X \times_{j \ne k} U_j^H`. The core is the projection
:math:`G = X \times_j U_j^H` on all modes, and the loss is :math:`\|X\|^2 - \|G\|^2`.

A sweep costs two mode products with the tensor, at any order. See De Lathauwer, De Moor and
Vandewalle (2000), "On the best rank-1 and rank-(R1, R2, ..., RN) approximation of higher-order
tensors".
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ...backend import Tensor, to_host
from ...multilinear.models import TuckerModel
from ...multilinear.products import multiply_modes, unfolding
from .. import _tuning as tuning
from .._common.linalg import Bases, Generator, adjoint, leading_vectors, squared_norm
from .._common.passes import Passes
from .._common.solver import Solver


@dataclass(frozen=True)
class TuckerTask:
    """The Tucker model that is wanted."""

    ranks: Mapping[int, int]
    #: Orthonormal factors to begin with, or None.
    start: Bases | None = None
    #: The modes whose factors stay as `start` has them.
    fixed: Sequence[int] = ()


def hooi_sweep(
    tensor: Tensor, task: TuckerTask, bases: Bases, generator: Generator, is_last: bool = False
) -> tuple[Tensor, Bases]:
    """The core and the bases after one sweep on a tensor in memory.

    Each basis starts with its mode's factor. Any further columns are renewed along with it.
    The sweep that `is_last` on this tensor finds its singular vectors with more care.
    """
    ranks, bases = task.ranks, dict(bases)

    def project(part: Tensor, modes: Sequence[int]) -> Tensor:
        return multiply_modes(part, {k: adjoint(bases[k][:, : ranks[k]]) for k in modes})

    def update(part: Tensor, modes: Sequence[int]) -> Tensor:
        # A dimension tree: each half of the modes shares the projection on the other half.
        if len(modes) > 1:
            first, second = modes[: len(modes) // 2], modes[len(modes) // 2 :]
            update(project(part, second), first)
            return update(project(part, first), second)
        mode, basis = modes[0], bases[modes[0]]
        if mode not in task.fixed:
            bases[mode] = leading_vectors(
                unfolding(part, mode), basis.shape[1], generator, basis, is_last_visit=is_last
            )
        return part

    modes = sorted(ranks, key=lambda mode: ranks[mode] / tensor.shape[mode])
    return project(update(tensor, modes), modes[-1:]), bases


class TuckerSolver(Solver):
    """Orthonormal factors, and the data's projection on them. Each strategy has a subclass."""

    #: Whether the first factors are singular vectors of the data itself, in order.
    has_exact_start = False
    core: Tensor
    factors: Bases

    def __init__(self, passes: Passes, task: TuckerTask) -> None:
        super().__init__(passes)
        self.task = task
        self._earlier_losses: list[float] = []

    def sweep(self) -> None:
        self._earlier_losses.append(self.loss)
        super().sweep()

    def has_converged(self) -> bool:
        losses = [*self._earlier_losses, self.loss]
        return self.passes.convergence.has_settled(losses, tuning.HOOI_REMAINDER)

    def keep(self, core: Tensor, bases: Bases) -> bool:
        """Take this model unless it is worse, and return whether it was taken."""
        loss = self.passes.squared_norm - squared_norm(core)
        if not self.passes.convergence.is_no_worse(loss, self.loss):
            return False
        self.loss, self.core = loss, core
        self.factors = {mode: bases[mode][:, :rank] for mode, rank in self.task.ranks.items()}
        return True

    def model(self) -> TuckerModel:
        source = self.passes.source
        factors = [self.factors.get(mode) for mode in range(len(source.shape))]
        core = self.core if source.scale == 1 else self.core / source.scale  # It may be large.
        return TuckerModel(to_host(core), factors, self.passes.context)
