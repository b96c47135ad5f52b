"""A tensor in Tucker form with orthonormal factors, which is never expanded."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

from ..backend import Context, Tensor
from ..multilinear.products import multiply_modes
from .base import Progress, Source
from .dense import DenseSource
from .requests import CoreProduct, Mttkrp, Projection, Request


class CompressedSource(Source):
    """Answers requests from the core and the factors. It takes matrices as maps, but no hashes."""

    def __init__(self, core: Tensor, bases: Sequence[Tensor], results: Context) -> None:
        self._inner = DenseSource(core)
        super().__init__([len(basis) for basis in bases], results, self._inner.context)
        self.core, self.bases = core, bases

    def scaled(self, factor: float) -> Self:
        source = type(self)(self.core * factor, self.bases, self.results)
        source.scale = self.scale * factor
        return source

    def scan(self, requests: Sequence[Request], progress: Progress = None) -> list[Any]:
        if progress:
            progress(1.0)
        return [self._answer(request) for request in requests]

    def _answer(self, request: Request) -> Any:
        if isinstance(request, Mttkrp):
            return next(self.mttkrps(request.factors, [request.mode]))[1]
        if not isinstance(request, Projection | CoreProduct):
            return self._inner.scan([request])[0]
        pairs = enumerate(zip(request.maps, self.bases, strict=True))
        maps = {mode: basis if item is None else item @ basis for mode, (item, basis) in pairs}
        if isinstance(request, Projection):
            return multiply_modes(self.core, maps)
        basis, library = maps.pop(request.mode), self.context.backend
        projection = multiply_modes(self.core, maps)
        return basis @ library.contract_others(projection, request.core, request.mode)

    def mttkrps(
        self, factors: Sequence[Tensor], modes: Sequence[int]
    ) -> Iterator[tuple[int, Tensor]]:
        def lowered(mode: int) -> Tensor:
            return self.bases[mode].conj().T @ factors[mode]

        small = [lowered(mode) for mode in range(len(factors))]
        for mode, product in self._inner.mttkrps(small, modes):
            yield mode, self.bases[mode] @ product
            small[mode] = lowered(mode)
