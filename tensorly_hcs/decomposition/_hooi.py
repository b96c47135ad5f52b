"""Tucker by higher-order orthogonal iteration, on views of the data."""

import math
from collections.abc import Mapping, Sequence

from ..backend import Tensor, to_host
from ..multilinear.models import Model, TuckerModel
from ..multilinear.products import multiply_modes, unfolding
from ._fit import Fit
from ._linalg import (
    EXACT_SIZE,
    Generator,
    adjoint,
    extend,
    leading_vectors,
    slab_energy,
    squared_norm,
)
from ._reader import Bases, Reader
from ._yardstick import PLAIN_GAIN, tucker_parameters


def truncate(
    tensor: Tensor, widths: Mapping[int, int], generator: Generator, exact_size: int = EXACT_SIZE
) -> tuple[Tensor, Bases]:
    """Sequentially truncated HOSVD: the core, and a basis for each mode in `widths`."""
    bases = {}
    # Among equals, the first and the last mode come first: their unfoldings need no copy.
    for mode in sorted(
        widths, key=lambda k: (widths[k] / tensor.shape[k], 0 < k < len(tensor.shape) - 1)
    ):
        bases[mode] = leading_vectors(
            unfolding(tensor, mode), widths[mode], generator, None, exact_size
        )
        tensor = multiply_modes(tensor, {mode: adjoint(bases[mode])})
    return tensor, bases


def leading_corner(core: Tensor, ranks: Mapping[int, int]) -> Tensor:
    """The part of an oversampled core that belongs to the first `ranks` basis vectors."""
    return core[tuple(slice(ranks.get(mode)) for mode in range(len(core.shape)))]


class Hooi:
    """HOOI on a tensor in memory. Each basis starts with its mode's factor."""

    def __init__(
        self,
        tensor: Tensor,
        ranks: Mapping[int, int],
        bases: Bases,
        fixed: Sequence[int],
        generator: Generator,
    ) -> None:
        self._tensor, self._ranks, self._generator = tensor, ranks, generator
        self.bases, self._fixed = bases, fixed

    def project(self, tensor: Tensor, modes: Sequence[int]) -> Tensor:
        """Compress `modes` onto their factors."""
        return multiply_modes(
            tensor, {mode: adjoint(self.bases[mode][:, : self._ranks[mode]]) for mode in modes}
        )

    def sweep(self) -> Tensor:
        """Update every factor, and return the core."""
        modes = sorted(self._ranks, key=lambda k: self._ranks[k] / self._tensor.shape[k])
        return self.project(self._update(self._tensor, modes), modes[-1:])

    def _update(self, tensor: Tensor, modes: Sequence[int]) -> Tensor:
        # Halving the modes shares the products: two large ones per sweep, at any order.
        if len(modes) > 1:
            first, second = modes[: len(modes) // 2], modes[len(modes) // 2 :]
            self._update(self.project(tensor, second), first)
            return self._update(self.project(tensor, first), second)
        mode, basis = modes[0], self.bases[modes[0]]
        if mode not in self._fixed:
            self.bases[mode] = leading_vectors(
                unfolding(tensor, mode), basis.shape[1], self._generator, basis
            )
        return tensor


class OrthonormalFit(Fit):
    """A Tucker model whose core is the data's projection on its factors."""

    core: Tensor
    factors: Bases

    def model(self) -> Model:
        source = self.reader.source
        factors = [self.factors.get(mode) for mode in range(len(source.shape))]
        core = self.core if source.scale == 1 else self.core / source.scale  # It may be large.
        return TuckerModel(to_host(core), factors, self.reader.context)


class TuckerFit(OrthonormalFit):
    """The best Tucker model so far, and the bases for the next pass."""

    def __init__(
        self, reader: Reader, ranks: Mapping[int, int], start: Bases | None, fixed: Sequence[int]
    ) -> None:
        """Begin from sketches, or from the orthonormal factors in `start`."""
        self.reader, self._ranks, self._generator = reader, ranks, reader.generator
        self.loss, self._fixed = math.inf, fixed
        shape, widths = reader.plan.shape, reader.plan.widths
        core_shape = [ranks.get(mode, size) for mode, size in enumerate(shape)]
        reader.expect_noise(tucker_parameters(shape, core_shape))
        if start is not None:
            self._bases = {k: extend(start[k], widths[k], None, self._generator) for k in ranks}
        if reader.plan.is_direct:
            self._data = reader.load()
        if start is not None:
            maps = [
                adjoint(start[k]) if k in start else None for k in range(len(reader.plan.shape))
            ]
            self._offer(reader.project(maps), self._bases)
        elif reader.plan.is_direct:
            core, self._bases = truncate(self._data, widths, self._generator)
            self._offer(leading_corner(core, self._ranks), self._bases)
            reader.note_misfit(self.loss, core)
            # The exact singular vectors of a matrix leave nothing to improve.
            self.is_final = len(core.shape) == 2 and max(self._data.shape) <= EXACT_SIZE
        else:
            self._bases = reader.first_bases()
            self.sweep()

    @property
    def is_settled(self) -> bool:
        def stalled(before: float, gain: float) -> bool:
            return self.reader.yardstick.has_stalled(before, self.loss, gain)

        if self.reader.plan.is_direct:
            return stalled(self._previous_loss, PLAIN_GAIN)
        # What a view gained was the last pass's shortfall. Its own can spare the next pass.
        return stalled(self._previous_loss, 3 * PLAIN_GAIN) or (
            self._shortfall <= self.reader.yardstick.signal_error(self.loss) / 50
        )

    def has_noise_component(self) -> bool:
        shape, entries = self.reader.plan.shape, math.prod(self.core.shape)
        return any(
            self.reader.yardstick.is_noise(
                slab_energy(self.core, mode, rank - 1), [*shape, entries // rank], self.loss
            )
            for mode, rank in self._ranks.items()
            if rank < shape[mode] and rank <= entries // rank
        )

    def resume(self, loss: float) -> None:
        self.loss = loss
        if self.reader.plan.is_direct:
            self._data = self.reader.load()

    def sweep(self) -> None:
        self._previous_loss, self._shortfall = self.loss, math.inf
        if self.reader.plan.is_direct:
            hooi = Hooi(self._data, self._ranks, dict(self.factors), self._fixed, self._generator)
            self._offer(hooi.sweep(), hooi.bases)
            return
        rotated: Bases = {}
        renewed: Bases = {}
        for compressed, view in self.reader.next_views(self._bases):
            for mode, basis in self._solve_view(view, compressed, self._previous_loss).items():
                (rotated if mode in compressed else renewed)[mode] = basis
        self._bases = rotated | renewed

    def _solve_view(self, view: Tensor, compressed: Sequence[int], loss: float) -> Bases:
        """Run HOOI on a view until it stalls, and return its bases in full size."""
        reader, ranks = self.reader, self._ranks
        context, widths = reader.context, reader.plan.widths
        bases = {
            mode: context.eye(widths[mode]) if mode in compressed else basis
            for mode, basis in self._bases.items()
        }
        # Sketches find the subspaces, but rank the directions within them poorly.
        is_matrix_like = self._is_matrix_like(compressed)
        if loss == math.inf or is_matrix_like:
            core, bases = truncate(view, widths, self._generator, reader.exact_size)
            loss = reader.squared_norm - squared_norm(leading_corner(core, self._ranks))
            reader.note_misfit(loss, core)
        hooi = Hooi(view, ranks, bases, self._fixed, self._generator)
        for _ in range(reader.plan.view_sweeps):
            core = hooi.sweep()
            before, loss = loss, reader.squared_norm - squared_norm(core)
            if reader.yardstick.has_stalled(before, loss, PLAIN_GAIN / 2):
                break
        bases = {
            mode: self._bases[mode] @ basis if mode in compressed else basis
            for mode, basis in hooi.bases.items()
        }
        if self._offer(core, bases):
            wide = multiply_modes(view, {k: adjoint(basis) for k, basis in hooi.bases.items()})
            reader.note_misfit(self.loss, wide)
            self._shortfall = sum(self._outside(core, hooi.bases[k], k) for k in compressed)
        return bases

    def _outside(self, core: Tensor, rotation: Tensor, mode: int) -> float:
        """What the factor of a compressed mode would gain outside of that mode's basis.

        Its turn towards the spare vectors is a sample of its turn towards all the others.
        """
        rank, width, size = self._ranks[mode], len(rotation), self.reader.plan.shape[mode]
        turn = squared_norm(multiply_modes(core, {mode: rotation[rank:, :rank]}))
        return turn * (size - width) / (width - rank)

    def _is_matrix_like(self, compressed: Sequence[int]) -> bool:
        """Whether the core is too narrow to renew the spare vectors, which then need an SVD."""
        plan = self.reader.plan
        entries = math.prod(self._ranks.get(mode, size) for mode, size in enumerate(plan.shape))
        return not self._fixed and any(
            entries // rank < plan.widths[mode] < plan.shape[mode]
            for mode, rank in self._ranks.items()
            if mode not in compressed
        )

    def _offer(self, core: Tensor, bases: Bases) -> bool:
        """Keep this model unless it is worse, and return whether it was kept."""
        loss = self.reader.squared_norm - squared_norm(core)
        if not self.reader.yardstick.is_no_worse(loss, self.loss):
            return False
        self.loss, self.core = loss, core
        self.factors = {mode: bases[mode][:, :rank] for mode, rank in self._ranks.items()}
        return True
