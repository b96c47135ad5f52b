"""Arguments at the edge of their range give the right model, or a quick refusal."""

import itertools

import numpy as np
import pytest
import sparse

from tensorly_hcs.decomposition import (
    non_negative_parafac,
    non_negative_parafac_hals,
    non_negative_tucker,
    non_negative_tucker_hals,
    parafac,
    rank_sweep,
    tensor_train,
    tucker,
)

from ..helpers import assert_close, error, from_cp, multiply, random, rebuild

DATA = from_cp(np.ones(2), [abs(random((size, 2), size)) for size in (12, 11, 10)])
SEEN = np.random.default_rng(0).random(DATA.shape) < 0.7


@pytest.mark.parametrize("solve", [parafac, tucker, non_negative_parafac, non_negative_tucker])
@pytest.mark.parametrize("unit", [1e-300, 1e-40])
def test_tiny_weights_count_by_their_ratios(solve, unit):
    weights = SEEN * np.random.default_rng(1).uniform(0.5, 1, DATA.shape)
    assert error(DATA, solve(DATA, 2, mask=weights * unit, random_state=0)) < 1e-3


def test_a_ridge_is_weighed_against_the_weights_as_given():
    light = parafac(DATA, 1, mask=SEEN * 1e-200, l2_reg=3e-200, random_state=0)
    full = parafac(DATA, 1, mask=SEEN, l2_reg=3, random_state=0)
    assert_close(rebuild(light), rebuild(full), 1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("weight", [1e60, 1e308])
@pytest.mark.parametrize(
    "solve",
    [
        lambda x, weight: parafac(x, 2, l2_reg=weight),
        lambda x, weight: parafac(x, 2, l2_reg=weight, init="random"),
        lambda x, weight: parafac(x, 2, l2_reg=weight, mask=SEEN),
        lambda x, weight: non_negative_parafac(x, 2, l2_reg=weight),
        lambda x, weight: non_negative_parafac_hals(x, 2, sparsity_coefficients=weight),
        lambda x, weight: non_negative_tucker_hals(
            x, 2, sparsity_coefficients=weight, core_sparsity_coefficient=weight
        ),
    ],
)
def test_a_huge_penalty_gives_zeros(solve, weight, dtype):
    np.random.seed(0)
    assert abs(rebuild(solve(DATA.astype(dtype), weight))).max() < 1e-20


@pytest.mark.parametrize("bound", [1e-12, 1e-13, 2e-14])
@pytest.mark.parametrize(("function", "rank"), [(np.sin, 2), (lambda t: t**2 + 1, 3)])
def test_a_tiny_bound_still_compresses_a_train(function, rank, bound):
    data = function(40 * np.linspace(0, 1, 2**16)).reshape((2,) * 16)
    model = tensor_train(data, max_error=bound)
    assert max(model.rank) == rank
    assert error(data, model) <= bound


@pytest.mark.parametrize("weakest", [1e-2, 2e-4, 1e-7])
def test_weak_directions_are_found_to_rounding(weakest):
    factors = [np.linalg.qr(random((size, 2), size))[0] for size in (20, 21, 22)]
    data = multiply(np.einsum("i,ij,ik->ijk", [1, weakest], np.eye(2), np.eye(2)), factors)
    assert error(data, tensor_train(data, 2)) < 1e-14
    assert tucker(data, max_error=3e-14, random_state=0).rank == (2, 2, 2)


@pytest.mark.parametrize("solve", [parafac, tucker, tensor_train, non_negative_tucker])
def test_an_absurd_ratio_is_refused(solve):
    with pytest.raises(ValueError, match=r"rank is 1e\+300; a float is the ratio"):
        solve(DATA, 1e300)


def test_a_large_ratio_means_full_ranks():
    assert error(DATA, tensor_train(DATA, 1e15)) < 1e-13
    with pytest.warns(UserWarning, match="above its size"):
        assert tucker(DATA, 1e15).rank == DATA.shape


@pytest.mark.parametrize("ranks", [range(1, 10**9), itertools.count(1)])
def test_endless_ranks_are_refused(ranks):
    with pytest.raises(ValueError, match="more than 1000 entries"):
        rank_sweep(DATA, ranks)


def test_a_high_rank_needs_cells():
    five = sparse.COO(np.tile(np.arange(5), (3, 1)), 1.0, (200,) * 3, fill_value=np.nan)
    for solve in parafac, non_negative_parafac, lambda x, r, mask: rank_sweep(x, [r], mask=mask):
        with pytest.raises(ValueError, match="rank is 1000, but no slice has more than"):
            solve(DATA, 1000, mask=SEEN)
    with (
        pytest.warns(UserWarning, match="no observed cell"),
        pytest.raises(ValueError, match="rank is 100, but no slice has more than 1 observed"),
    ):
        tucker(five, 100)


@pytest.mark.long
def test_a_full_non_negative_core_of_high_order_fits_the_observed_cells():
    data, seen = abs(random((2,) * 12)), random((2,) * 12, 1) < 0.5
    model = non_negative_tucker(data, 2, mask=seen, random_state=0)
    assert_close(rebuild(model)[seen], data[seen], 0.01)
