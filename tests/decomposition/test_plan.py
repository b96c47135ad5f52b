"""The planner, without any data."""

import logging
import math
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tensorly_hcs.decomposition import _tuning, parafac, tucker
from tensorly_hcs.decomposition._plan import Strategy, make_plan

from ..helpers import cp_data


def plan(shape, rank, kind="memory", **options):
    source = SimpleNamespace(
        shape=shape,
        n_stored=10**6 if kind == "sparse" else math.prod(shape),
        is_sparse=kind == "sparse",
        is_resident=kind != "disk",
    )
    return make_plan(source, {k: min(rank, size) for k, size in enumerate(shape)}, **options)


@pytest.mark.parametrize(
    ("shape", "rank", "kind", "strategy"),
    [
        ((40, 40, 40), 5, "memory", Strategy.IN_MEMORY),
        ((40, 40, 40), 5, "disk", Strategy.IN_MEMORY),
        ((40, 40, 40), 5, "sparse", Strategy.IN_MEMORY),
        ((400, 400, 400), 20, "memory", Strategy.PROJECTED),
        ((100, 100, 100), 5, "memory", Strategy.IN_MEMORY),
        ((100, 100, 100), 5, "disk", Strategy.IN_MEMORY),
        ((400, 400, 400), 100, "memory", Strategy.IN_MEMORY),
        ((400, 400, 400), 100, "disk", Strategy.PROJECTED),
        ((10_000,) * 3, 20, "disk", Strategy.PROJECTED),
        ((400, 400, 400), 350, "memory", Strategy.IN_MEMORY),
        ((100, 100, 100), 90, "disk", Strategy.IN_MEMORY),
        ((400, 400, 400), 350, "disk", Strategy.MATRIX_FREE),
        ((10**6,) * 4, 10, "sparse", Strategy.MATRIX_FREE),
    ],
)
def test_the_strategy(shape, rank, kind, strategy):
    assert plan(shape, rank, kind).strategy is strategy


def test_fixed_modes_rule_projections_out():
    assert plan((400,) * 3, 20, may_project=False).strategy is Strategy.IN_MEMORY
    assert plan((400,) * 3, 20, "disk", may_project=False).strategy is Strategy.MATRIX_FREE


@given(shape=st.lists(st.integers(200, 3000), min_size=3, max_size=5), rank=st.integers(1, 12))
def test_two_passes_leave_every_mode_whole_once(shape, rank):
    found = plan(tuple(shape), rank, "disk")
    assert found.strategy is Strategy.PROJECTED
    projections = [modes for turn in (0, 1) for modes in found.projections(turn)]
    assert not set.intersection(*map(set, projections))
    for modes in projections:
        is_least = len(modes) == len(shape) - 1
        assert is_least or math.prod(found.projected_shape(modes)) <= _tuning.PROJECTION_ENTRIES
    for mode, size in enumerate(shape):
        sketch = found.sketch_shape(mode)
        assert sketch[mode] == size
        assert math.prod(sketch) // size >= found.oversampled_ranks[mode] > rank


def test_a_long_mode_of_high_rank_is_whole_in_one_small_projection_only():
    source = SimpleNamespace(
        shape=(10_000, 32, 32), n_stored=10_240_000, is_sparse=False, is_resident=True
    )
    assert str(make_plan(source, {0: 40, 1: 4, 2: 4})).endswith("(10000, 8, 8), then (48, 32, 32)")


def test_it_prints():
    assert str(plan((400, 300, 200), 20)) == (
        "shape (400, 300, 200) at ranks {0: 20, 1: 20, 2: 20}, on partial projections: "
        "(400, 300, 24), then (400, 24, 200)"
    )
    assert str(plan((9, 8), 2)) == "shape (9, 8) at ranks {0: 2, 1: 2}, in memory"


@pytest.mark.parametrize("solve", [tucker, parafac])
def test_it_is_logged(solve, caplog):
    with caplog.at_level(logging.INFO, "tensorly_hcs"):
        solve(cp_data((70, 60, 50), 3), 3, random_state=0)
    expected = plan((70, 60, 50), 3, is_for_als=solve is parafac)
    assert caplog.record_tuples == [("tensorly_hcs", logging.INFO, f"{solve.__name__}: {expected}")]
