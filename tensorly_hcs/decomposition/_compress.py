"""A Tucker fit for any plan, and its use as a small stand-in for the data."""

from collections.abc import Mapping, Sequence

from ..backend import HOST, to_host
from ..sources.compressed import CompressedSource
from ._hooi import OrthonormalFit, TuckerFit
from ._reader import Bases, Reader
from ._unloaded import UnloadedTuckerFit


def begin_tucker(
    reader: Reader, ranks: Mapping[int, int], start: Bases | None = None, fixed: Sequence[int] = ()
) -> OrthonormalFit:
    """The solver that suits the reader's plan, at its first model."""
    solver = UnloadedTuckerFit if reader.plan.is_unloaded else TuckerFit
    return solver(reader, ranks, start, fixed)


def padded(shape: Sequence[int], ranks: Sequence[int]) -> dict[int, int]:
    """The ranks of a compression that leaves a model of these ranks room to move."""
    pairs = enumerate(zip(shape, ranks, strict=True))
    return {mode: min(size, rank + min(10, rank + 2)) for mode, (size, rank) in pairs}


def compress(reader: Reader, ranks: Mapping[int, int]) -> CompressedSource:
    """The reader's source at these ranks, with the basis vectors in order of importance."""
    if isinstance(reader.source, CompressedSource):
        reader.vet()
        return reader.source
    fit = begin_tucker(reader, ranks)
    if reader.plan.is_unloaded or not reader.plan.is_direct:
        fit.sweep()
    core = HOST.pack(to_host(fit.core), reader.context.dtype)
    return CompressedSource(core, [fit.factors[mode] for mode in sorted(ranks)], reader.context)
