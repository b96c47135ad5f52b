"""How a decomposition reads its data, planned without a look at its values.

A *view* is the data with some modes compressed onto slightly oversampled bases. It is
small, so the solver can afford many exact sweeps on it for the price of one pass. Two
passes take turns, and between them every mode is uncompressed in some view. The bases of
the first pass come from leave-one-out sketches.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ..sketching.sizes import share_buckets
from ..sources import Source

# Data this small is its own view.
SMALL_ENTRIES = 1 << 17
# A view holds at most this many entries, unless a single uncompressed mode needs more.
_VIEW_ENTRIES = 1 << 23
# A sketch with c columns raises the error by about rank / (2 c).
_SKETCH_COLUMNS_PER_RANK = 300
# Exact sweeps follow the sketch of sparse data, and it must not cost more than they do.
_SPARSE_SKETCH_ENTRIES = 1 << 16


@dataclass(frozen=True)
class Plan:
    """The passes over a tensor of `shape`."""

    shape: tuple[int, ...]
    ranks: Mapping[int, int]
    #: For each decomposed mode, the number of basis vectors that are carried along.
    widths: Mapping[int, int]
    #: The passes that take turns: for each, its views; for each view, its compressed modes.
    passes: Sequence[Sequence[tuple[int, ...]]] = (((),),)

    #: Whether every step of a direct plan reads the source, which is too large to load.
    is_unloaded: bool = False
    #: What a sketch may hold, unless its mode is so long that it needs more.
    sketch_entries: int = _VIEW_ENTRIES
    #: The most sweeps that a solver makes on one view.
    view_sweeps: int = 20

    @property
    def is_direct(self) -> bool:
        """Whether no view pays, so that the solver runs on the data itself."""
        return not self.passes[0][0]

    def views(self, turn: int) -> Sequence[tuple[int, ...]]:
        """The views of a pass."""
        return self.passes[turn % len(self.passes)]

    def sketch_shape(self, mode: int) -> list[int]:
        """The shape of the sketch that hashes every mode but `mode`.

        With several views to a pass there are more sketches, so each is smaller.
        """
        size, width = self.shape[mode], self.widths[mode]
        affordable = min(math.prod(self.shape) // 16, self.sketch_entries) // size
        columns = max(
            (2 if self.is_unloaded else 4) * width,
            min(_SKETCH_COLUMNS_PER_RANK * width, affordable) // len(self.views(0)) ** 3,
        )
        others = [other for other in range(len(self.shape)) if other != mode]
        sizes = share_buckets(
            [self.shape[other] for other in others],
            [self.widths.get(other, width) for other in others],
            columns,
        )
        return [*sizes[:mode], size, *sizes[mode:]]


def oversampled(shape: Sequence[int], ranks: Mapping[int, int]) -> dict[int, int]:
    """A few more vectors than each rank, in multiples of four for the product kernel."""
    return {
        mode: min(shape[mode], -(-(rank + max(4, rank // 5)) // 4) * 4)
        for mode, rank in ranks.items()
    }


def make_plan(source: Source, ranks: Mapping[int, int], use_views: bool = True) -> Plan:
    """Choose the views for a decomposition of the modes in `ranks`."""
    shape, size = source.shape, math.prod(source.shape)
    widths = oversampled(shape, ranks)
    if size <= SMALL_ENTRIES:
        return Plan(shape, ranks, widths)
    if source.is_sparse:
        return Plan(shape, ranks, widths, is_unloaded=True, sketch_entries=_SPARSE_SKETCH_ENTRIES)
    direct = Plan(shape, ranks, widths, is_unloaded=not source.is_resident and size > _VIEW_ENTRIES)
    if not use_views:
        return direct
    budget = min(size // 4, _VIEW_ENTRIES)
    shrinking = [mode for mode in sorted(widths) if widths[mode] < shape[mode]]

    def entries(free: Sequence[int]) -> int:
        return math.prod(
            widths[mode] if mode in shrinking and mode not in free else length
            for mode, length in enumerate(shape)
        )

    # The longest mode stays free in the first view: its sketch would be the largest.
    waiting = sorted(shrinking, key=lambda mode: -shape[mode])
    views, total = [], 0
    while waiting:
        free = waiting[:1]
        for mode in waiting[1:] + [mode for mode in shrinking if mode not in waiting]:
            if entries([*free, mode]) <= budget:
                free.append(mode)
        views.append(tuple(mode for mode in shrinking if mode not in free))
        total += entries(free)
        waiting = [mode for mode in waiting if mode not in free]
    if len(views) < 2 or total >= size:
        return direct
    # Each pass leaves out one view. The others then have a compressed mode in common, and
    # share the one large product that the pass needs.
    return Plan(shape, ranks, widths, [views[:-1], [*views[:-2], views[-1]]])
