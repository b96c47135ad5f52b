"""The one way in which an algorithm sees its data."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

from .. import backend
from ..backend import Context, Tensor
from .advice import how_to_replace
from .requests import LargestMagnitude, Mttkrp, Projection, Request, SquaredNorm
from .sparse.coo import CooTensor

#: Called after each block, with the fraction of the pass that the block was.
Progress = Callable[[float], object] | None


class Source(ABC):
    """A tensor that answers requests, several of them in one pass over its data."""

    #: False where a pass reads from disk or runs on a cluster, so that passes must be few.
    is_resident = True
    #: Whether most entries are zeros that are not stored, and never to be formed.
    is_sparse = False
    #: What the user can do about NaN and inf, which depends on the input and on the function.
    remedy = how_to_replace(None)

    def __init__(
        self, shape: Sequence[int], results: Context, context: Context | None = None
    ) -> None:
        self.shape = tuple(int(size) for size in shape)
        #: The number of entries that a pass reads.
        self.n_stored = math.prod(self.shape)
        #: Where the user expects results.
        self.results = results
        #: Where requests are answered. Their matrices are there, or on the host.
        self.context = context or backend.working_context(results)
        #: What every entry is multiplied by as it is read.
        self.scale = 1.0

    @property
    def is_used_as_is(self) -> bool:
        """Whether the data is one array that the kernels read without converting or scaling it."""
        return False

    @property
    def block_shape(self) -> tuple[int, ...]:
        """The shape of the dense blocks in which stored data is read, or () if there are none."""
        return ()

    @abstractmethod
    def scan(self, requests: Sequence[Request], progress: Progress = None) -> list[Any]:
        """Answer `requests` in one pass."""

    def project(self, maps: Sequence[Any]) -> Tensor:
        """The tensor with a hash, a matrix or None applied to each mode, in one pass."""
        return self.scan([Projection(maps)])[0]

    def deliver(self, tensor: Tensor) -> Tensor:
        """A result, contiguous and where the user expects it."""
        context = self.results.with_dtype(backend.context(tensor).dtype)
        return backend.move(backend.of(tensor).pack(tensor, context.dtype), context)

    def to_tensor(self) -> Tensor:
        """All of the data in `context`. It may be the user's own array: never change it."""
        self.context.check_fits(self.shape, "The dense tensor", "Lower the rank.")
        return self.project([None] * len(self.shape))

    def nonzeros(self) -> CooTensor:
        """The entries of a source that `is_sparse`, in memory."""
        raise NotImplementedError

    def mttkrps(
        self, factors: Sequence[Tensor], modes: Sequence[int]
    ) -> Iterator[tuple[int, Tensor]]:
        """Yield each of `modes` with its MTTKRP, in any order.

        The caller may replace that mode's factor in `factors` before it takes the next.
        """
        for mode in modes:
            yield mode, self.scan([Mttkrp(factors, mode)])[0]

    def scaled(self, factor: float) -> Self:
        """A copy of this source that multiplies the data by `factor` as it reads."""
        source = copy.copy(self)
        source.scale = self.scale * factor
        return source

    def advised(self, remedy: str) -> Self:
        """A copy of this source whose errors on NaN and inf advise `remedy`."""
        source = copy.copy(self)
        source.remedy = remedy
        return source

    def largest_magnitude(self) -> float:
        """The largest absolute value. Raises if the data is not finite."""
        largest: float = self.scan([LargestMagnitude()])[0]
        if not math.isfinite(largest):
            raise ValueError(
                f"The tensor holds {'NaN' if math.isnan(largest) else 'inf'}; expected finite "
                f"values. {self.remedy}"
            )
        return largest

    def check_finite(self) -> None:
        """Raise if the data holds NaN or inf."""
        self.largest_magnitude()

    def check_sums(self, sums: Tensor, headroom: float = 1.0) -> None:
        """Raise unless a sketch is finite. That also checks the data, since NaN and inf spread."""
        if not self.context.backend.is_finite(sums, headroom):
            raise ValueError(
                f"Sums of entries as large as {self.largest_magnitude():.3g} overflow "
                f"{self.context.dtype}. Scale the data down before sketching it."
            )

    def first_scan(
        self, requests: Sequence[Request], progress: Progress = None
    ) -> tuple[Self, float, list[Any]]:
        """A scan that also checks for NaN and inf. Returns a source, its squared norm and answers.

        Use that source from then on: where squares would overflow or underflow, it is
        scaled by a power of two.
        """
        *answers, squared_norm = self.scan([*requests, SquaredNorm()], progress)
        limit = self.context.epsilon**-3
        if 1 / limit < squared_norm < limit:
            return self, squared_norm, answers
        largest = self.largest_magnitude()
        if largest == 0:
            return self, 0.0, answers
        # The factor must itself be a normal number of the working precision.
        reach = 1020 if self.context.epsilon < 1e-10 else 124
        source = self.scaled(2.0 ** max(-reach, min(reach, -math.frexp(largest)[1])))
        *answers, squared_norm = source.scan([*requests, SquaredNorm()])
        return source, squared_norm, answers
