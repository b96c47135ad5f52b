"""Bootstrap intervals hold the true factors as often as they claim to."""

import numpy as np
import pytest
import tensorly.decomposition as theirs
import xarray
from scipy.optimize import linear_sum_assignment
from threadpoolctl import threadpool_limits

from tensorly_hcs.decomposition import CP, CP_NN, ConstrainedCP, Tucker, _tuning, bootstrap

from ..helpers import add_noise, assert_close, from_cp, host, native, random
from ..inputs import each_kind


def mixture(seed, shape=(25, 14, 10)):
    factors = [np.random.default_rng([seed, n]).random((n, 2)) ** 2 + 0.1 for n in shape]
    return add_noise(from_cp(np.ones(2), factors), 0.1, seed), factors


DATA = mixture(0)[0]


@pytest.mark.parametrize(("kind", "share"), [(CP, 1), (CP_NN, 1), (CP, 0.7)])
@pytest.mark.long
def test_coverage(kind, share):
    covered = []
    for seed in range(30):
        data, factors = mixture(seed)
        mask = np.random.default_rng(seed).random(data.shape) < share
        found = bootstrap(kind(2), data, n_resamples=100, mask=mask, random_state=seed)
        units = [factor / np.linalg.norm(factor, axis=0) for factor in factors]
        order = linear_sum_assignment(abs(found.model.factors[1].T @ units[1]), maximize=True)[1]
        intervals = [found.interval(mode, 0.9) for mode in range(3)]
        pairs = zip(intervals, (unit[:, order] for unit in units), strict=True)
        covered.append([np.mean((low <= true) & (true <= high)) for (low, high), true in pairs])
    assert np.mean(covered, 0) == pytest.approx([0.9] * 3, abs=0.05)


@pytest.mark.parametrize(
    "estimator",
    [CP(2), CP(2, l2_reg=0.1), ConstrainedCP(2, non_negative=True, l1_reg=0.1)],
    ids=repr,
)
@pytest.mark.parametrize("is_masked", [False, True])
@pytest.mark.parametrize("mode", [0, 2])
def test_a_refit_is_the_estimators_fit_to_the_resample(estimator, is_masked, mode):
    mask = random(DATA.shape) < (1 if is_masked else np.inf)
    refits = bootstrap(estimator, DATA, mode=mode, n_resamples=2, mask=mask, random_state=0)
    size, generator = DATA.shape[mode], np.random.default_rng([0, 1]).spawn(1)[0]
    data, mask = np.take([DATA, mask], generator.integers(size, size=size), mode + 1)
    options = estimator._options() | {"n_iter_max": 1000, "random_state": 0}
    loadings = type(estimator)(2, **options).fit_transform(data, mask=mask).factors[1]
    loadings /= np.linalg.norm(loadings, axis=0)
    loadings = loadings[:, (refits.factors[1][0].T @ loadings).argmax(1)]
    moved = np.linalg.norm(loadings - refits.model.factors[1])
    assert np.linalg.norm(loadings - refits.factors[1][0]) < 0.15 * moved


def intervals(tensor, **options):
    found = bootstrap(CP_NN(2), tensor, n_resamples=8, random_state=0, **options)
    return np.hstack([found.interval(mode, 0.5) for mode in range(3)])


@each_kind
@pytest.mark.parametrize("is_copied", [True, False])
def test_every_source_gives_the_same_intervals(kind, is_copied, monkeypatch):
    expected = intervals(DATA)
    if not is_copied:
        monkeypatch.setattr(_tuning, "CHEAP_ENTRIES", 0)
        monkeypatch.setattr(_tuning, "PROJECTION_ENTRIES", 1000)
    assert_close(intervals(kind(DATA)), expected, 2e-3)


def test_every_backend(backend):
    assert_close(intervals(native(DATA)), intervals(DATA), 1e-6)
    single = bootstrap(CP(2), native(DATA.astype(np.float32)), n_resamples=3)
    assert single.interval(1)[0].dtype == host(single.model.factors[1]).dtype == np.float32


@pytest.mark.parametrize("unit", [1e-200, 1e200])
@pytest.mark.parametrize("mask", [None, random(DATA.shape) < 1], ids=["complete", "masked"])
def test_any_scale(unit, mask):
    assert_close(intervals(unit * DATA, mask=mask), intervals(DATA, mask=mask), 2e-3)


def test_threads_change_nothing():
    with threadpool_limits(1):
        expected = intervals(DATA)
    np.testing.assert_array_equal(intervals(DATA), expected)


def test_a_fitted_estimator_gives_the_order_the_signs_and_the_mask():
    mask = random(DATA.shape[1:]) < 1
    data = np.where(mask, DATA, np.nan)
    first, second, third = CP(2, normalize_factors=True).fit_transform(data, mask=mask).factors
    weights = CP(2, normalize_factors=True).fit_transform(data, mask=mask).weights
    model = weights[::-1], [-first[:, ::-1], -second[:, ::-1], third[:, ::-1]]
    estimator = CP.from_model(model, mask=mask)
    low, high = bootstrap(estimator, data, n_resamples=50).interval(1)
    assert ((low < model[1][1]) & (model[1][1] < high)).all()
    assert estimator.decomposition_.factors[1] is model[1][1]


@pytest.mark.parametrize(
    "estimator", [CP(2, l2_reg=1), ConstrainedCP(2, smoothness={0: 1})], ids=repr
)
@pytest.mark.long
def test_the_scores_lie_within_their_intervals_under_a_penalty(estimator):
    found = bootstrap(estimator, DATA, n_resamples=40, random_state=0)
    low, high = found.interval(0)
    assert ((low <= found.model.factors[0]) & (found.model.factors[0] <= high)).all()


def test_other_labels_than_were_fitted_are_refused():
    labelled = xarray.DataArray(DATA, {"b": range(14)}, ("a", "b", "c"))
    with pytest.raises(ValueError, match=r"other coordinates than were fitted along \['b'\]"):
        bootstrap(CP(2).fit(labelled), labelled[:, ::-1])


def test_every_refit_meets_the_constraints():
    found = bootstrap(ConstrainedCP(2, monotonicity={2: True}), DATA, n_resamples=5)
    assert (np.diff(found.factors[2], axis=1) >= 0).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bootstrap(Tucker(2), DATA), "expected one of this package's CP"),
        (lambda: bootstrap(CP, DATA), "expected one of this package's CP"),
        (
            lambda: bootstrap(CP(2, init=(None, mixture(0)[1]), fixed_modes=[0, 1, 2]), DATA),
            "every",
        ),
        (lambda: bootstrap(theirs.CP(2), DATA), "expected one of this package's CP"),
        (lambda: bootstrap(CP(2, sparsity=0.1, n_iter_max=2), DATA), "Drop sparsity"),
        (lambda: bootstrap(CP(2).fit(DATA[1:]), DATA), "The model has shape"),
        (lambda: bootstrap(CP(1), DATA[:1]), "expected several samples"),
        (lambda: bootstrap(CP(2), DATA, n_resamples=1), "expected at least 2"),
        (lambda: bootstrap(CP(2), 1j * DATA), "complex"),
        (lambda: bootstrap(CP(2), DATA, n_resamples=2).interval(0, 95), "level is 95"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
