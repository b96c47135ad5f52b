"""How many buckets each mode gets, in sketches that are meant to keep a subspace."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from .._checks import format_bytes

# Stacked hashes per mode. With one, large entries that collide make the recovery fail.
FACTOR_LAYERS, CORE_LAYERS = 2, 4
_SPARE_ENTRIES = 1 << 16
# The length that a growing mode is planned for, as a multiple of the longest other one.
_GROWTH = 4

#: The buckets of each mode; None for an unhashed one.
Buckets = tuple[int | None, ...]


def share_buckets(sizes: Sequence[int], weights: Sequence[int], total: float) -> list[int]:
    """Bucket counts that multiply to about `total`, in proportion to `weights`.

    A mode that hashing would not shrink by a fifth keeps its size.
    """
    counts, hashed = list(sizes), list(range(len(sizes)))
    while hashed:
        kept = math.prod(size for mode, size in enumerate(sizes) if mode not in hashed)
        factor = (total / kept / math.prod(weights[mode] for mode in hashed)) ** (1 / len(hashed))
        shortest = min(hashed, key=lambda mode: sizes[mode] / weights[mode])
        if factor * weights[shortest] < 0.8 * sizes[shortest]:
            for mode in hashed:
                counts[mode] = min(sizes[mode], max(2, round(factor * weights[mode])))
            break
        hashed.remove(shortest)
    return counts


@dataclass(frozen=True)
class StreamSizes:
    """A stream's leave-one-out sketches, its core sketch, and a held-out one for the error."""

    factors: tuple[Buckets, ...]
    core: Buckets
    spare: Buckets

    @property
    def all(self) -> tuple[Buckets, ...]:
        return *self.factors, self.core, self.spare

    def entries(self, shape: Sequence[int]) -> int:
        """The total number of entries in the sketches, for data of `shape`."""
        return sum(math.prod(sketch_shape(shape, buckets)) for buckets in self.all)

    def excess(self, shape: Sequence[int], ranks: Sequence[int]) -> float:
        """By what share the squared error is expected to exceed that of the best model."""

        def ratio(rank: int, rows: int) -> float:
            return rank / (rows - rank) if rows > rank else math.inf

        # Least squares in each hashed mode amplifies what the factors miss by this much.
        gains = [ratio(rank, m) if m else 0.0 for rank, m in zip(ranks, self.core, strict=True)]
        total = math.prod(gain for gain in gains if gain) if any(gains) else 0.0
        for mode, buckets in enumerate(self.factors):
            if any(buckets) and ranks[mode] < shape[mode]:
                columns = math.prod(sketch_shape(shape, buckets)) // shape[mode]
                total += ratio(ranks[mode], columns) * (1 + gains[mode])
        # Real residuals are not white: some lies along the factors of the other modes.
        return total + 0.05 * sum(gains)


def sketch_shape(shape: Sequence[int], buckets: Buckets) -> tuple[int, ...]:
    """The shape of a sketch of data of `shape`."""
    return tuple(count or size for size, count in zip(shape, buckets, strict=True))


def _in_layers(counts: Sequence[float], sizes: Sequence[int], layers: int) -> Buckets:
    rounded = [max(2, round(count / layers)) * layers for count in counts]
    triples = zip(rounded, counts, sizes, strict=True)
    return tuple(count if max(count, wish) < size else None for count, wish, size in triples)


def _stream_sizes(
    sizes: Sequence[int],
    ranks: Sequence[int],
    columns_per_rank: float,
    core_ratio: float,
    spare: float,
) -> StreamSizes:
    factors = []
    for mode, rank in enumerate(ranks):
        others = [other for other in range(len(sizes)) if other != mode]
        counts = share_buckets(
            [sizes[k] for k in others], [ranks[k] + 1 for k in others], columns_per_rank * rank
        )
        factors.append(
            _in_layers([*counts[:mode], 2 * sizes[mode], *counts[mode:]], sizes, FACTOR_LAYERS)
        )
    core = _in_layers([core_ratio * rank + 4 for rank in ranks], sizes, CORE_LAYERS)
    return StreamSizes(
        tuple(factors), core, _in_layers(share_buckets(sizes, [1] * len(sizes), spare), sizes, 1)
    )


def plan_stream(
    shape: Sequence[int | None], ranks: Sequence[int], itemsize: int, max_bytes: int | None
) -> StreamSizes:
    """The default sizes, or the most accurate ones within `max_bytes`."""
    order = len(shape)
    sizes = [size or 1 << 62 for size in shape]
    if max_bytes is None:
        # The factors and the core then each add about 4% to the squared error.
        return _stream_sizes(
            sizes, ranks, 12 if order == 2 else 80, 1 + 25 ** (1 / order), _SPARE_ENTRIES
        )
    horizon = max(_GROWTH * max(filter(None, shape)), 2 * max(ranks))
    planned = [size or horizon for size in shape]
    spare = min(_SPARE_ENTRIES, max(256, max_bytes // itemsize // 32))
    candidates = [
        _stream_sizes(sizes, ranks, 2 * 1.2**columns, 1.25 * 1.12**core, spare)
        for columns in range(36)
        for core in range(24)
    ]
    usable = {
        item: excess
        for item in dict.fromkeys(candidates)
        if (excess := item.excess(planned, ranks)) < math.inf
    }
    fitting = [item for item in usable if item.entries(planned) * itemsize <= max_bytes]
    if not fitting:
        least = min(item.entries(planned) for item in usable) * itemsize
        raise ValueError(
            f"max_bytes is {max_bytes}, but a sketch of rank {tuple(ranks)} needs at least about "
            f"{least} ({format_bytes(least)}). Raise it, lower the rank, or use float32."
        )
    return min(fitting, key=lambda item: (usable[item], item.entries(planned)))
