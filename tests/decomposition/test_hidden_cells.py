"""Predictions for the gaps hold up at generous ranks, from any start and by any route."""

import numpy as np
import pytest
import scipy.optimize
import sparse
import tensorly.decomposition as reference
from tensorly import datasets
from tensorly.datasets import load_covid19_serology

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import CP_NN, non_negative_parafac, parafac, rank_sweep, tucker

from ..helpers import add_noise, assert_close, error, from_cp, random, rebuild
from .test_missing_values import error_on, observed

each_solver = pytest.mark.parametrize("solve", [parafac, non_negative_parafac, tucker])


@each_solver
@pytest.mark.parametrize("rank", [1, 3, 5])
@pytest.mark.parametrize(("effect", "most"), [(0, 1.05), (0.7, 0.95)])
@pytest.mark.filterwarnings("ignore:Some slices have no observed cell")
def test_few_ratings_are_predicted_no_worse_than_by_their_mean(solve, rank, effect, most):
    generator, shape = np.random.default_rng(1), (1000, 800, 5)
    cells = np.unique(generator.integers(0, np.array(shape)[:, None], (3, 7000)), axis=1)
    stars = generator.choice([3.0, 4, 5], cells.shape[1]) + effect * random(1000)[cells[0]]
    hidden = generator.random(len(stars)) < 0.1
    known = sparse.COO(cells[:, ~hidden], stars[~hidden], shape, fill_value=np.nan)
    guesses = hcs.predict(solve(known, rank, random_state=0), cells[:, hidden].T)
    by_the_mean = np.linalg.norm(stars[hidden] - stars[~hidden].mean())
    assert np.linalg.norm(guesses - stars[hidden]) <= most * by_the_mean


@each_solver
@pytest.mark.parametrize("rank", [1, 2, 3])
def test_a_surplus_component_does_not_take_the_mean_from_a_large_row(solve, rank):
    data = np.array([2, 3, 5, 14, 90.0])[:, None] * (1 + 0.04 * random((5, 2000)))
    seen = observed(data.shape, 0.1)
    guesses = rebuild(solve(data, rank, mask=seen, random_state=0))[4, ~seen[4]]
    assert guesses.mean() == pytest.approx(90, rel=0.04)


@pytest.mark.parametrize("solve", [tucker, parafac])
def test_a_random_start_does_not_stick_in_the_gaps(solve):
    factors = [random((size, 3), mode) ** 2 for mode, size in enumerate((20, 18, 16))]
    data, mask = add_noise(from_cp(np.ones(3), factors), 0.1), observed((20, 18, 16), 0.16)
    for seed in range(20):
        assert error(data, solve(data, 3, mask=mask, init="random", random_state=seed)) < 0.1


@pytest.mark.parametrize("seed", range(5))
def test_very_few_cells_of_narrow_peaks_end_in_no_false_minimum(seed):
    """Like fluorescence data: each component is near zero in most of a long mode."""
    centres = np.array([0.3, 0.5, 0.65])
    peaks = [np.exp(-50 * (np.linspace(0, 1, n)[:, None] - centres) ** 2) for n in (200, 60)]
    clean = from_cp(np.ones(3), [abs(random((5, 3))), *peaks])
    mask = np.random.default_rng(seed).random(clean.shape) < 0.06
    model = parafac(add_noise(clean, 0.02), 3, mask=mask, random_state=seed)
    assert error_on(~mask, clean, model) < 0.1


def test_a_land_mask_at_a_high_rank_is_filled(caplog):
    factors = [np.cumsum(random((size, 12), size), 0) for size in (30, 16, 120)]
    data = 300 + add_noise(from_cp(0.7 ** np.arange(12), factors), 0.01)
    sea = np.cumsum(random((16, 120)), 1) < 4
    with caplog.at_level("INFO", "tensorly_hcs"):
        model = tucker(data, (12, 10, 40), mask=sea, random_state=0)
    assert "observed cells" not in caplog.text
    cells = np.broadcast_to(sea, data.shape)
    filled, by_hand = np.where(cells, data, data[cells].mean()), "svd"
    for _ in range(20):
        by_hand = reference.tucker(filled, (12, 10, 40), init=by_hand, n_iter_max=1)
        filled = np.where(cells, data, rebuild(by_hand))
    assert error_on(cells, data, model) <= error_on(cells, data, by_hand)


@pytest.mark.parametrize("has_mask", [False, True])
def test_non_negative_rows_are_exact_for_nearly_parallel_components(has_mask):
    factors = [1 + 0.04 * random((size, 3), size) for size in (9, 20, 15)]
    fitted = CP_NN(3, init=(None, factors), n_iter_max=0).fit(from_cp(np.ones(3), factors))
    samples = add_noise(from_cp(np.ones(3), [abs(random((30, 3))), *factors[1:]]), 0.1)
    design = fitted.inverse_transform(np.eye(3)).reshape(3, -1).T
    expected = np.array([scipy.optimize.nnls(design, sample.ravel())[0] for sample in samples])
    assert (expected == 0).any()
    mask = np.ones(samples.shape) if has_mask else None
    assert_close(fitted.transform(samples, mask=mask), expected, 1e-8)


@pytest.mark.parametrize("rank", [2, 5])
def test_one_task_has_one_answer(rank):
    data = load_covid19_serology().tensor
    mask = observed(data.shape, 0.6)
    direct = parafac(data, rank, mask=mask, random_state=0)
    swept = rank_sweep(data, [rank, 7], n_restarts=1, mask=mask, random_state=0).models[rank]
    with hcs.patch_tensorly():
        patched = reference.parafac(data * mask, rank, mask=mask, random_state=0)
    assert_close(rebuild(patched), rebuild(direct))
    assert error(rebuild(direct), swept) < 0.03


@pytest.mark.parametrize("seed", range(1, 4))
def test_filled_cp_of_real_data_does_not_crawl_through_a_swamp(seed):
    kinetic = datasets.load_kinetic()
    mask = ~kinetic.missing_values_position & observed(kinetic.tensor.shape, 0.3)
    _, errors = parafac(kinetic.tensor, 3, mask=mask, random_state=seed, return_errors=True)
    assert len(errors) <= 30
