r"""Tucker of a tensor in memory: the ST-HOSVD, and higher-order orthogonal iteration (HOOI).

The sequentially truncated higher-order SVD takes, mode by mode, the leading left singular vectors
:math:`U_k` of the unfolding, and replaces the tensor with :math:`X \times_k U_k^H`. Its squared
error is at most :math:`N` times the least possible one. The first mode costs a few products with
the data, or its Gram matrix. See Vannieuwenhoven, Vandebril and Meerbergen (2012), "A new
truncation strategy for the higher-order singular value decomposition".

A sweep of HOOI sets each factor :math:`U_k` in turn to the leading left singular vectors of the
mode-:math:`k` unfolding of :math:`X \times_{j \ne k} U_j^H`. The core is the projection
:math:`G = X \times_j U_j^H` on all modes, and the loss is :math:`\|X\|^2 - \|G\|^2`. It costs two
mode products with the tensor, at any order. See De Lathauwer, De Moor and Vandewalle (2000), "On
the best rank-1 and rank-(R1, R2, ..., RN) approximation of higher-order tensors".
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ... import backend
from ...backend import Tensor, to_host
from ...multilinear.models import TuckerModel
from ...multilinear.products import multiply_modes, step_priority
from .. import _tuning as tuning
from .._convergence import ConvergenceTest
from .._iterate import State
from .._linalg import Bases, Generator, adjoint, leading_vectors, slab_energy, squared_norm


@dataclass(frozen=True)
class TuckerTask:
    """The Tucker model that is wanted."""

    ranks: Mapping[int, int]
    #: Orthonormal factors to begin with, or None.
    start: Bases | None = None
    #: The modes whose factors stay as `start` has them.
    fixed: Sequence[int] = ()


class TuckerFit(NamedTuple):
    """Orthonormal factors, the data's projection on them, and the squared error."""

    core: Tensor = None
    factors: Mapping[int, Tensor] = {}
    loss: float = math.inf

    def or_better(
        self, core: Tensor, bases: Bases, ranks: Mapping[int, int], test: ConvergenceTest
    ) -> "TuckerFit":
        """The fit with this core and the first `ranks` vectors of `bases`, unless it is worse."""
        loss = test.squared_norm - squared_norm(core)
        if not test.is_no_worse(loss, self.loss):
            return self
        return TuckerFit(core, {mode: bases[mode][:, :rank] for mode, rank in ranks.items()}, loss)

    def has_noise_component(self, test: ConvergenceTest, shape: Sequence[int]) -> bool:
        """Whether the last vector of some factor explains no more than it would of pure noise."""
        core, loss, entries = self.core, self.loss, math.prod(self.core.shape)
        # A hidden component weighs about as much as the noise of this many parameters.
        can_matter = math.prod(shape) ** 0.5 > tuning.MARGIN * test.n_parameters
        return can_matter and any(
            test.is_noise(slab_energy(core, mode, rank - 1), [*shape, entries // rank], loss)
            for mode, rank in enumerate(core.shape)
            if mode in self.factors and rank < shape[mode] and rank <= entries // rank
        )

    def model(self) -> TuckerModel:
        """On the host."""
        core = to_host(self.core)
        return TuckerModel(
            core, list(map(self.factors.get, range(core.ndim))), backend.context(core)
        )

    def state(self, test: ConvergenceTest, has_converged: bool, **more: Any) -> State:
        """For a solver to yield."""
        return State(self.model, self.loss, self.loss, test.squared_norm, has_converged, **more)


def st_hosvd_by(
    find_basis: Callable[[Tensor, int], Tensor | None], tensor: Tensor, modes: Sequence[int]
) -> tuple[Tensor, Bases]:
    """The core and the bases that ``find_basis(tensor, mode)`` gives, until it gives None."""
    bases = {}
    for mode in modes:
        if (basis := find_basis(tensor, mode)) is None:
            break
        bases[mode], tensor = basis, multiply_modes(tensor, {mode: adjoint(basis)})
    return tensor, bases


def st_hosvd(
    tensor: Tensor, ranks: Mapping[int, int], generator: Generator, gram_size: int = 0
) -> tuple[Tensor, Bases]:
    """The core and the bases at these ranks. Modes up to `gram_size` are solved exactly."""

    def find_basis(part: Tensor, mode: int) -> Tensor:
        return leading_vectors(part, ranks[mode], generator, gram_size=gram_size, mode=mode)

    return st_hosvd_by(find_basis, tensor, truncation_order(tensor.shape, ranks))


def truncation_order(shape: Sequence[int], ranks: Mapping[int, int]) -> list[int]:
    """The modes, with those first that shrink the tensor most for their cost."""

    def priority(mode: int) -> float:
        size, rank = shape[mode], ranks[mode]
        # The basis takes a Gram matrix in single precision or four products, whichever costs less.
        return step_priority(min(size / 4, 4 * rank) + rank, rank / size)

    return sorted(ranks, key=priority)


def leading_corner(core: Tensor, ranks: Mapping[int, int]) -> Tensor:
    """The part of an oversampled core that belongs to the first `ranks` basis vectors."""
    return core[tuple(slice(ranks.get(mode)) for mode in range(len(core.shape)))]


def hooi_sweep(
    tensor: Tensor, task: TuckerTask, bases: Bases, generator: Generator
) -> tuple[Tensor, Bases]:
    """The core and the bases after one sweep on a tensor in memory.

    Each basis starts with its mode's factor. Any further columns are renewed along with it.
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
            count = basis.shape[1]
            steps = 1 if count > ranks[mode] else tuning.CAREFUL_STEPS
            bases[mode] = leading_vectors(part, count, generator, basis, mode=mode, steps=steps)
        return part

    modes = sorted(ranks, key=lambda mode: ranks[mode] / tensor.shape[mode])
    return project(update(tensor, modes), modes[-1:]), bases
