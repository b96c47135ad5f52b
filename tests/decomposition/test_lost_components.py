"""CP finds every component, and restarts those that die."""

import numpy as np
import pytest
import sparse
import tensorly as tl

from tensorly_hcs.decomposition import non_negative_parafac, parafac, rank_sweep

from ..helpers import assert_close, error, from_cp, native, random
from ..inputs import each_kind, on_dask

pytestmark = pytest.mark.long


def blocks(seed, order, count=None, rank_each=1):
    """Disconnected blocks of unequal sides and weights, in shuffled order, and their factors."""
    generator = np.random.default_rng(seed)
    count, factors = count or generator.integers(5, 21), []
    for _ in range(order):
        sides = generator.integers(rank_each + 1, 30 // order, count)
        owners = generator.permutation(np.repeat(np.arange(count), sides))
        is_own = owners[:, None] == np.repeat(np.arange(count), rank_each)
        factors.append(is_own * generator.random(is_own.shape))
    factors[0] *= np.repeat(10 ** generator.uniform(-2, 0, count), rank_each)
    coords, values = [], []
    for columns in zip(*(factor.T for factor in factors), strict=True):
        cells = np.reshape(np.meshgrid(*map(np.flatnonzero, columns)), (order, -1))
        coords.append(cells)
        values.append(np.prod([column[at] for column, at in zip(columns, cells, strict=True)], 0))
    return sparse.COO(np.hstack(coords), np.hstack(values), tuple(map(len, factors))), factors


def distance(truth, factors):
    def inner(left, right):
        return np.prod([a.T @ b for a, b in zip(left, right, strict=True)], 0).sum()

    squared = inner(truth, truth) - 2 * inner(truth, factors) + inner(factors, factors)
    return np.sqrt(abs(squared) / inner(truth, truth))


@pytest.mark.parametrize(("order", "rank_each"), [(3, 1), (4, 1), (3, 2)])
def test_disconnected_blocks_are_recovered_for_every_seed(order, rank_each):
    for seed in range(40):
        tensor, truth = blocks(seed, order, rank_each=rank_each)
        model = parafac(tensor, truth[0].shape[1], random_state=seed)
        assert distance(truth, model.factors) < 1e-4


def test_blocks_of_an_order_too_high_for_a_core():
    for seed in range(30):
        tensor, truth = blocks(seed, 6, count=12)
        assert distance(truth, parafac(tensor, 12, random_state=seed).factors) < 1e-4


@pytest.mark.parametrize("solve", [parafac, non_negative_parafac])
@pytest.mark.parametrize("kind", [lambda x: x, sparse.COO.todense, on_dask])
def test_blocks_in_every_form(solve, kind):
    for seed in range(4):
        tensor, truth = blocks(seed, 3, count=12)
        assert distance(truth, solve(kind(tensor), 12, random_state=seed).factors) < 1e-4


def test_a_rank_sweep_finds_all_blocks():
    tensor, truth = blocks(0, 3, count=12)
    assert distance(truth, rank_sweep(tensor, [12], random_state=0).models[12].factors) < 1e-4


def test_below_the_number_of_blocks_the_largest_are_kept():
    for seed in range(10):
        tensor, truth = blocks(seed, 3, count=20)
        energies = np.sort(np.prod([(factor**2).sum(0) for factor in truth], 0))
        found = distance(truth, parafac(tensor, 4, random_state=seed).factors)
        assert found < 1.001 * np.sqrt(energies[:-4].sum() / energies.sum())


def test_on_real_counts_the_default_start_is_no_worse_than_a_random_one():
    image = tl.datasets.load_indian_pines().tensor
    # How often two bands take each pair of levels, by row of the image.
    coords = [np.indices(image.shape[:2])[0], image[..., 30] // 20, image[..., 120] // 5]
    coords = np.reshape(coords, (3, -1)).astype(int)
    tensor = sparse.COO(coords, np.ones(coords.shape[1]), tuple(coords.max(1) + 1))
    for seed in range(5):
        default, by_chance = (
            parafac(tensor, 8, init=init, random_state=seed, return_errors=True)[1][-1]
            for init in ("svd", "random")
        )
        assert default <= by_chance


def dead_start(factors, death):
    start = [factor.copy() for factor in factors]
    for mode, factor in enumerate(start):
        if death == "copy":
            factor[:, 1:3] = factor[:, :1]
        elif death == "zero" or mode > 0:
            factor[:, 1:3] = 0
    return None, start


@each_kind
@pytest.mark.parametrize("solve", [parafac, non_negative_parafac])
@pytest.mark.parametrize("death", ["zero", "zero but in one mode", "copy"])
@pytest.mark.parametrize("count", [5, 12], ids=["small", "large"])
def test_dead_components_of_a_start_come_back(kind, solve, death, count):
    tensor, truth = blocks(1, 3, count=count)
    for seed in range(3):
        start = dead_start(truth, death)
        model = solve(kind(tensor.todense()), count, init=start, random_state=seed)
        assert distance(truth, model.factors) < 1e-4


@pytest.mark.parametrize("solve", [parafac, non_negative_parafac])
def test_they_come_back_under_a_mask_and_beside_a_fixed_mode(backend, solve):
    truth = [random((size, 4), mode) ** 2 for mode, size in enumerate((20, 19, 18))]
    data, (_, start) = from_cp(np.ones(4), truth), dead_start(truth, "zero")
    mask = random(data.shape) < 1
    assert error(data, solve(native(data), 4, init=(None, start), mask=mask)) < 1e-3
    model = solve(native(data), 4, init=(None, [truth[0], *start[1:]]), fixed_modes=[0])
    assert error(data, model) < 1e-4
    assert_close(model.factors[0], truth[0])


def test_components_that_nothing_can_revive_do_no_harm():
    data = -abs(random((12, 11, 10)))
    model, errors = non_negative_parafac(data, 3, random_state=0, return_errors=True)
    assert errors[-1] == pytest.approx(1)
    assert not model.to_tensor().any()
