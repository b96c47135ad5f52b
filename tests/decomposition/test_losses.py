"""``generalized_parafac`` minimises the loss that it names, and finds what least squares misses."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
import sparse
import tlviz
from tensorly.metrics import congruence_coefficient
from threadpoolctl import threadpool_limits

import tensorly_hcs as hcs
from tensorly_hcs.backend.cpu import kernels
from tensorly_hcs.decomposition import (
    generalized_parafac,
    non_negative_parafac,
    parafac,
    rank_sweep,
)

from ..helpers import add_noise, assert_close, error, from_cp, host, native, peak_bytes, random
from ..inputs import each_kind

each_loss = pytest.mark.parametrize("loss", ["poisson", "bernoulli", "huber"])


def sample(loss, shape=(20, 18, 16), rank=2, seed=0):
    """The data, and the tensor of its rates, its logits or its clean values."""
    generator = np.random.default_rng(seed)
    factors = [generator.standard_normal((size, rank)) for size in shape]
    clean = from_cp(np.ones(rank), [f**2 for f in factors] if loss == "poisson" else factors)
    if loss == "poisson":
        return generator.poisson(clean).astype(float), clean
    if loss == "bernoulli":
        return 1.0 * (generator.logistic(size=shape) < 2 * clean), 2 * clean
    spikes = 50 * generator.random(shape) * (generator.random(shape) < 0.1)
    return add_noise(clean, 0.05, seed) + spikes, clean


#: How near the clean tensor a fit must come.
NEAR = {"poisson": 0.1, "bernoulli": 0.4, "huber": 0.03}
#: Each cell's negative log-likelihood, from SciPy.
LIKELIHOODS = {
    "poisson": lambda x, m: -scipy.stats.poisson.logpmf(x, m),
    "bernoulli": lambda x, m: -scipy.special.log_expit((2 * x - 1) * m),
    "huber": lambda x, m: scipy.special.huber(0.2, x - m),
}


@each_loss
@pytest.mark.parametrize("gaps", ["none", "cells", "weights"])
@pytest.mark.parametrize("shape", [(9, 8), (6, 5, 4), (4, 3, 3, 2, 3)])
def test_scipy_cannot_lower_the_stated_objective(loss, gaps, shape):
    data, draws = sample(loss, shape)[0], np.random.default_rng(1).random(shape)
    mask = {"none": draws < 1, "cells": draws < 0.9, "weights": draws**0.3 / 2}[gaps]
    options = {
        "poisson": {},
        "bernoulli": {"l2_reg": 0.2},
        "huber": {"threshold": 0.2, "l2_reg": 0.2},
    }[loss]

    def objective(flat):
        model = from_cp(np.ones(2), np.split(flat.reshape(-1, 2), np.cumsum(shape)[:-1]))
        return (mask * LIKELIHOODS[loss](data, model)).sum() + options.get(
            "l2_reg", 0
        ) / 2 * flat @ flat

    model = generalized_parafac(
        data, 2, loss, mask=mask, n_iter_max=2000, random_state=0, **options
    )
    found = np.concatenate(model.factors).ravel()
    bounds = [(1e-9, None) if loss == "poisson" else (None, None)] * len(found)
    slack = 0.01 * sum(shape) if loss == "poisson" else 0  # What the least rates may cost.
    assert (
        objective(found)
        <= 1.001 * scipy.optimize.minimize(objective, found, bounds=bounds).fun + slack
    )


@each_loss
@each_kind
@pytest.mark.parametrize("is_masked", [False, True])
def test_every_source(loss, kind, is_masked):
    (data, clean), options = sample(loss), {"random_state": 0, "n_init": 1}
    if is_masked:
        options["mask"] = random(data.shape, 7) < 1
    model = generalized_parafac(
        kind(np.where(options.get("mask", 1), data, -7)), 2, loss, **options
    )
    assert error(clean, model) < NEAR[loss]
    assert_close(model.to_tensor(), generalized_parafac(data, 2, loss, **options).to_tensor())


@each_loss
def test_every_backend(backend, loss):
    data, clean = sample(loss)
    model = generalized_parafac(native(data.astype(np.float32)), 2, loss, random_state=0)
    assert all(type(f) is type(native(data)) and host(f).dtype == np.float32 for f in model.factors)
    assert error(clean, model) < NEAR[loss]


@each_loss
def test_the_portable_path_reaches_the_same_loss(loss, monkeypatch):
    data = sample(loss)[0]
    options = {"mask": random(data.shape) < 1, "return_errors": True, "random_state": 0}
    expected = generalized_parafac(data, 2, loss, **options)[1][-1]
    monkeypatch.setattr(kernels, "load", lambda *arguments: None)
    assert generalized_parafac(data, 2, loss, **options)[1][-1] == pytest.approx(expected, 1e-3)


@each_loss
@pytest.mark.long
def test_threads_change_nothing(loss):
    data = sample(loss, (60, 50, 48))[0]
    with threadpool_limits(1):
        expected = generalized_parafac(data, 3, loss, n_iter_max=2, n_init=2, random_state=0)
    found = generalized_parafac(data, 3, loss, n_iter_max=2, n_init=2, random_state=0)
    assert_close(found.factors[0], expected.factors[0])


@each_loss
def test_the_keywords_of_parafac(loss, capsys):
    (data, clean), seen = sample(loss), []
    model, errors = generalized_parafac(
        data, 2, loss, n_iter_max=5, tol=None, normalize_factors=True, verbose=True, random_state=0,
        return_errors=True, callback=lambda model, error: seen.append(error),
    )  # fmt: skip
    assert (seen[1:], len(errors)) == (errors, 5)
    assert "generalized_parafac" in capsys.readouterr().err
    assert_close(np.linalg.norm(model.factors[1], axis=0), np.ones(2))
    kept = generalized_parafac(data, 2, loss, init=model, n_iter_max=0)
    assert_close(kept.to_tensor(), model.to_tensor(), 1e-4)
    poor = None, [abs(random((size, 2), size)) for size in data.shape]
    assert error(clean, generalized_parafac(data, 2, loss, init=poor)) < NEAR[loss]
    assert_close(hcs.predict(model, [[1, 2, 3]]), model.to_tensor()[1, 2, 3:4])


@pytest.mark.parametrize("loss", ["poisson", "huber"])
@pytest.mark.parametrize("unit", [1e-200, 1e-3, 1e200])
def test_any_scale(loss, unit):
    data, clean = sample(loss)
    assert (
        error(unit * clean, generalized_parafac(unit * data, 2, loss, random_state=0)) < NEAR[loss]
    )


@each_loss
@pytest.mark.parametrize("value", [0, 1])
def test_constant_data(loss, value):
    found = generalized_parafac(np.full((6, 7, 8), value), 2, loss, random_state=0).to_tensor()
    found = scipy.special.expit(found) if loss == "bernoulli" else found
    assert abs(found - value).max() < (0.1 if loss == "bernoulli" else 1e-3)
    assert found.min() > 0 or loss != "poisson"


def events(shape, rank, count, seed):
    """Clustered events, as a sparse tensor of counts, and their factors."""
    generator = np.random.default_rng(seed)
    factors = [generator.dirichlet(np.full(size, 0.03), rank).T for size in shape]
    coords = [[generator.choice(len(f), count, p=f[:, r]) for f in factors] for r in range(rank)]
    return sparse.COO(np.hstack(coords), 1.0, shape), factors


def test_every_cluster_of_events_is_found_and_no_rate_is_zero():
    for seed in range(5):
        counts, factors = events((100, 80, 60), 6, 5000, seed)
        model = generalized_parafac(counts, 6, random_state=seed)
        assert congruence_coefficient(factors, model.factors)[0] > 0.98
        assert model.to_tensor().min() > 0
        assert model.to_tensor().sum() == pytest.approx(counts.data.sum(), 1e-3)


def test_counts_take_memory_for_their_nonzeros_alone():
    counts = sparse.random((3000, 3000, 3000), nnz=400_000, random_state=0)
    assert peak_bytes(lambda: generalized_parafac(counts, 4, n_iter_max=1)) < 200 * counts.nnz


def test_large_sparse_counts_with_a_few_gaps():
    counts = events((200, 180, 160), 3, 5000, 0)[0]
    mask = sparse.COO(counts.coords[:, ::7], 0.0, counts.shape, fill_value=1.0)
    model = generalized_parafac(counts, 3, mask=mask, random_state=0)
    on_observed = (model.to_tensor() * mask.todense()).sum()
    assert on_observed == pytest.approx((counts * mask).data.sum(), 1e-3)


def test_real_counts_are_predicted_better_than_by_least_squares():
    trips = tlviz.data.load_oslo_city_bike().values[::3, 0, ::2].astype(int)
    later = np.random.default_rng(0).binomial(trips, 0.5)
    models = [
        fit(trips - later, 4, random_state=0) for fit in (generalized_parafac, non_negative_parafac)
    ]
    ours, squares = (LIKELIHOODS["poisson"](later, m.to_tensor() + 0.01).sum() for m in models)
    assert ours < 0.99 * squares


def test_outliers_that_ruin_least_squares_are_ignored():
    for seed in range(5):
        data, clean = sample("huber", rank=3, seed=seed)
        assert error(clean, parafac(data, 3, random_state=0)) > 0.5
        assert error(clean, generalized_parafac(data, 3, "huber", random_state=seed)) < 0.03


@pytest.mark.parametrize("sentinel", [100, 9999, -1e9])
@pytest.mark.parametrize("threshold", [None, 0.015])
def test_sentinels_neither_capture_a_component_nor_end_the_fit(sentinel, threshold):
    clean = from_cp(np.ones(2), [np.random.default_rng(n).random((n, 2)) for n in (15, 16, 17)])
    data = np.where(random(clean.shape, 1) > 2, sentinel, clean + 0.01 * random(clean.shape))
    model = generalized_parafac(data, 2, "huber", threshold=threshold, random_state=0)
    assert error(clean, model) < 0.008


@pytest.mark.parametrize("loss", ["poisson", "huber"])
def test_a_sweep_of_zeros(loss):
    sweep = rank_sweep(np.zeros((6, 7, 8)), [1, 2], loss=loss, random_state=0)
    assert abs(sweep.models[2].to_tensor()).max() < 1e-2


def test_a_ridge_of_scatter_captures_no_non_negative_component():
    bands = np.arange(40)[:, None]
    peaks = [np.exp(-(((bands - centres) / 6) ** 2)) for centres in ([8, 18, 30], [25, 10, 18])]
    clean = from_cp(np.ones(3), [np.random.default_rng(0).random((15, 3)), *peaks])
    data = add_noise(clean, 0.02) + 10 * (bands == bands.T)
    for seed in range(3):
        model = generalized_parafac(data, 3, "huber", non_negative=True, random_state=seed)
        assert error(clean, model) < 0.02
        assert min(factor.min() for factor in model.factors) >= 0


def test_separable_data_keeps_finite_logits():
    is_one = sample("bernoulli")[1] > 0
    logits = generalized_parafac(is_one, 2, "bernoulli", random_state=0).to_tensor()
    assert abs(logits).max() < 200
    assert np.mean((logits > 0) == is_one) > 0.95


@each_loss
@pytest.mark.parametrize("kind", [np.asarray, sparse.COO])
@pytest.mark.long
def test_a_sweep_scores_held_out_data_by_the_loss(loss, kind):
    data, clean = sample(loss, (40, 18, 16))
    sweep = rank_sweep(kind(data), [1, 2, 4], n_restarts=2, loss=loss, split_half=0, random_state=0)
    assert sweep.suggested_rank == 2
    assert sweep.holdout_errors[0, 0] > 1.01 * sweep.holdout_errors[1, 0]
    assert sweep.split_half[1] > 0.95
    assert error(clean, sweep.models[2]) < 1.2 * NEAR[loss]
    assert repr(sweep).endswith("suggested rank: 2")


def test_sparse_counts_are_thinned_and_never_formed():
    counts = events((3000, 2000, 1000), 3, 5000, 0)[0]
    sweep = rank_sweep(counts, [2, 3, 6], n_restarts=2, loss="poisson", holdout=0.3, random_state=0)
    assert sweep.suggested_rank == 3
    total = np.prod([factor.sum(0) for factor in sweep.models[3].factors], 0).sum()
    assert total == pytest.approx(counts.data.sum(), 0.03)


COUNTS = sample("poisson")[0]
HUGE = sparse.COO([[0], [1], [2]], 1.0, (10**5,) * 3)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (COUNTS - 1, {}, r"holds -1 at \(\d+, \d+, \d+\).*counts of at least 0"),
        (sparse.COO(-COUNTS), {}, "counts of at least 0"),
        (COUNTS, {"loss": "bernoulli"}, "expects 0 or 1"),
        (np.where(COUNTS, COUNTS, np.nan), {}, "holds NaN.*mask"),
        (1j * COUNTS, {}, "complex"),
        (HUGE, {"loss": "bernoulli"}, "must visit zeros too"),
        (HUGE, {"loss": "huber"}, "must visit zeros too"),
        (COUNTS, {"loss": "gamma"}, "Pass one of 'poisson', 'bernoulli', 'huber'"),
        (COUNTS, {"non_negative": False}, "expects non-negative factors"),
        (COUNTS, {"l2_reg": 1}, "without a penalty"),
        (COUNTS, {"threshold": 1}, "loss='huber'"),
        (COUNTS, {"loss": "huber", "threshold": 0}, "expected a positive number"),
        (COUNTS, {"loss": "huber", "non_negative": {0: True}}, "Pass a bool"),
    ],
)
def test_bad_input_is_refused(data, options, message):
    with pytest.raises((TypeError, ValueError, MemoryError), match=message):
        generalized_parafac(data, 2, **options)


def test_fractions_cannot_be_thinned():
    with pytest.raises(ValueError, match="expected whole counts"):
        rank_sweep(COUNTS / 2, [1], loss="poisson")
