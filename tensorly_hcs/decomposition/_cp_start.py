"""CP of a small core, where many sweeps and several starts cost little."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .. import backend
from ..backend import Tensor
from ..sources import Source
from ..sources.dense import DenseSource
from ._als import Als
from ._cp_algebraic import algebraic_starts
from ._cp_factors import balance
from ._hooi import leading_corner
from ._linalg import squared_norm
from ._multistart import Effort, search
from ._reader import Bases, Reader
from ._yardstick import cp_parameters, tucker_parameters

# What the interpreter costs per mode and sweep, in multiply-adds.
_OVERHEAD = 400_000
# The search may cost as much as this many sweeps on the data.
_BUDGET_SWEEPS = 120
_EFFORT = Effort(race=3, trial=300, final=300, failures=17)
# A sweep over so many entries takes the host about as long as a device takes to launch one.
_HOST_ENTRIES = 1 << 18


def in_double_precision(core: Tensor) -> DenseSource:
    """A core for many sweeps: on the host, unless it is large and its device has that precision.

    In single precision the loss resolves no error below 1e-3, and components that cancel can
    round it to a value that is far too low.
    """
    context = backend.context(core)
    context = backend.working_context(context.with_dtype(np.result_type(context.dtype, np.float64)))
    context = context.on_host() if math.prod(core.shape) <= _HOST_ENTRIES else context
    return DenseSource(context.backend.pack(backend.move(core, context), context.dtype))


class CoreFit:
    """Fits CP to the compression of a tensor onto orthonormal bases."""

    def __init__(self, reader: Reader, core: Tensor, bases: Bases, extrapolate: bool) -> None:
        self._reader, self._bases, self._extrapolate = reader, bases, extrapolate
        self._source = in_double_precision(core)
        self._core, self._context = self._source.data, self._source.context.on_host()
        self._yardstick = reader.yardstick.for_core(self._core)

    def _solver(self, factors: Sequence[Tensor]) -> Als:
        yardstick = replace(self._yardstick, noise=self._reader.yardstick.noise)
        return Als(self._source, yardstick, factors, extrapolate=self._extrapolate)

    def _finish(self, run: Als) -> tuple[list[Tensor], float]:
        """Bring `run` to the signal, and return its factors in full size, with their loss."""
        self._reader.note_misfit(run.loss, self._core)
        run.converge(self._reader.yardstick.noise)
        self._reader.note_misfit(run.loss, self._core)
        factors = [self._reader.context.tensor(factor) for factor in balance(run.factors)]
        return [self._bases[mode] @ factor for mode, factor in enumerate(factors)], run.loss

    def search(self, rank: int, effort: float = 1.0) -> tuple[list[Tensor], float]:
        """The best of several starts. The core's axes must be its singular vectors, in order."""
        reader, context, source = self._reader, self._context, self._source
        # No model within these bases does better than their leading corner, or not by much.
        corner = leading_corner(self._core, dict.fromkeys(self._bases, rank))
        bound = self._yardstick.squared_norm - squared_norm(corner)
        reader.note_misfit(bound, self._core)
        bound *= 1 + _noise_share(reader.plan.shape, corner.shape, rank)

        def cost(data: Source) -> int:
            return data.n_stored * rank + _OVERHEAD

        budget = int(effort * _BUDGET_SWEEPS * cost(reader.source)) // cost(source)

        def random_factors() -> list[Tensor]:
            return [context.normal(reader.generator, (size, rank)) for size in source.shape]

        # The core's axes are singular vectors, so this is TensorLy's SVD start.
        singular = [
            np.hstack([context.eye(len(f), min(len(f), rank)), f[:, len(f) :]])
            for f in random_factors()
        ]
        algebraic = algebraic_starts(self._core, rank, reader.plan.shape, reader.generator)
        best = search(
            self._solver,
            [singular, *algebraic],
            replace(_EFFORT, budget=budget),
            reader.generator,
            random_start=random_factors,
            floor=bound,
        )
        return self._finish(best)


def _noise_share(shape: Sequence[int], core: Sequence[int], rank: int) -> float:
    """By what share the further parameters of a Tucker core lower the loss on noise alone."""
    tucker = tucker_parameters(shape, core)
    further = tucker - cp_parameters(shape, rank)
    return min(0.02, 2 * max(0, further) / max(1, math.prod(shape) - tucker))
