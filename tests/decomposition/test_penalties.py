"""Ridge terms, sparsity and the choice of non-negative modes, against their own objectives."""

import numpy as np
import pytest
import tensorly as tl
import tensorly.decomposition as reference
from tensorly.datasets import load_covid19_serology

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import non_negative_parafac_hals, non_negative_tucker_hals, parafac

from ..helpers import (
    add_noise,
    assert_close,
    cp_data,
    error,
    from_cp,
    host,
    native,
    random,
    rebuild,
)
from ..inputs import each_kind

SMALL, LARGE = (12, 11, 10), (60, 50, 45)
tensorlys_warning = pytest.mark.filterwarnings("ignore:Sparsity coefficient is ignored")


def ridge_loss(data, model, l2_reg, mask=1):
    residual = np.linalg.norm((data - rebuild(model)) * mask)
    return residual**2 + l2_reg * sum(np.linalg.norm(host(f)) ** 2 for f in model.factors)


def sparse_loss(data, model, coefficient, parts=None):
    parts = model.factors if parts is None else parts
    return np.linalg.norm(data - rebuild(model)) ** 2 / 2 + coefficient * sum(map(np.sum, parts))


def spiky(shape, rank=3):
    """Half of the entries of each factor are zeros."""
    factors = [np.maximum(random((size, rank), size), 0) for size in shape]
    return add_noise(from_cp(np.ones(rank), factors), 0.1), factors


@each_kind
@pytest.mark.parametrize("shape", [SMALL, LARGE, (400, 350)])
@pytest.mark.parametrize("init", ["svd", "random"])
def test_a_ridge_term_reaches_tensorlys_minimum(kind, shape, init):
    data = cp_data(shape, 3, 0.1)
    l2_reg = 0.05 * np.linalg.norm(data) ** (2 - 2 / len(shape))
    model, errors = parafac(
        kind(data), 3, init=init, l2_reg=l2_reg, random_state=0, return_errors=True
    )
    theirs = reference.parafac(data, 3, init=parafac(data, 3, random_state=0), l2_reg=l2_reg, tol=0)
    assert ridge_loss(data, model, l2_reg) == pytest.approx(ridge_loss(data, theirs, l2_reg), 1e-3)
    assert errors[-1] == pytest.approx(error(data, model))
    assert errors[-1] > 0.11


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_a_ridge_term_on_every_backend(backend, dtype):
    data = cp_data(SMALL, 3, 0.1, dtype=dtype)
    model = parafac(native(data), 3, l2_reg=5, random_state=0)
    assert host(model.factors[0]).dtype == dtype
    with tl.backend_context("numpy"):
        theirs = reference.parafac(data, 3, init=parafac(data, 3, random_state=0), l2_reg=5, tol=0)
    assert ridge_loss(data, model, 5) <= 1.001 * ridge_loss(data, theirs, 5)


def test_a_ridge_term_on_real_data_and_on_its_stream():
    data = load_covid19_serology().tensor
    theirs = min(
        ridge_loss(
            data, reference.parafac(data, 3, init="random", l2_reg=20, random_state=seed), 20
        )
        for seed in range(3)
    )
    assert ridge_loss(data, parafac(data, 3, l2_reg=20, random_state=0), 20) <= 1.001 * theirs
    exact = cp_data(LARGE, 3)
    stream = hcs.StreamingSketch(LARGE, 3, random_state=0)
    stream.update(exact)
    found, expected = (parafac(x, 3, l2_reg=100, random_state=0) for x in (stream, exact))
    assert_close(rebuild(found), rebuild(expected), 1e-3)


def test_a_ridge_term_with_fixed_modes_is_ridge_regression():
    data, factors = cp_data(SMALL, 3, 0.1), [random((size, 3), size) for size in SMALL]
    model = parafac(data, 3, init=(None, factors), fixed_modes=[1, 2], l2_reg=30)
    design = np.einsum("jr,kr->jkr", *factors[1:]).reshape(-1, 3)
    rows = np.linalg.solve(design.T @ design + 30 * np.eye(3), design.T @ data.reshape(12, -1).T)
    assert_close(model.factors[0], rows.T)


@pytest.mark.parametrize("share", [0.3, 0.9])
def test_a_ridge_term_under_a_mask(share):
    data, mask = cp_data(SMALL, 2, 0.1), np.random.default_rng(0).random(SMALL) < share
    model = parafac(data, 2, mask=mask, l2_reg=2, random_state=0)
    theirs = reference.parafac(data, 2, mask=mask, l2_reg=2, n_iter_max=500, tol=0)
    assert ridge_loss(data, model, 2, mask) == pytest.approx(
        ridge_loss(data, theirs, 2, mask), 5e-3
    )


@pytest.mark.parametrize("unit", [1e-150, 1e-6, 1e6, 1e150])
def test_penalties_follow_the_size_of_the_data(unit):
    data = spiky(SMALL)[0]
    for solve in (
        lambda u: parafac(data * u, 3, l2_reg=0.5 * u ** (4 / 3), random_state=0),
        lambda u: non_negative_parafac_hals(
            data * u, 3, sparsity_coefficients=0.5 * u ** (5 / 3), random_state=0
        ),
    ):
        assert_close(rebuild(solve(unit)) / unit, rebuild(solve(1.0)), 2e-3)


def test_a_huge_ridge_term_leaves_zeros():
    assert not rebuild(parafac(cp_data(SMALL, 3) * 1e-200, 3, l2_reg=1)).any()


@tensorlys_warning
@each_kind
@pytest.mark.parametrize("shape", [SMALL, LARGE])
def test_sparse_factors_reach_tensorlys_minimum_and_the_true_zeros(kind, shape):
    data, factors = spiky(shape)
    weight = float(5e-4 * np.linalg.norm(data) ** (5 / 3))
    model, errors = non_negative_parafac_hals(
        kind(data), 3, sparsity_coefficients=weight, random_state=0, return_errors=True
    )
    theirs = reference.non_negative_parafac_hals(
        data, 3, init=(None, factors), sparsity_coefficients=weight
    )
    assert sparse_loss(data, model, weight) <= 1.001 * sparse_loss(data, theirs, weight)
    assert errors[-1] == pytest.approx(error(data, model))
    plain = non_negative_parafac_hals(data, 3, random_state=0)
    zeros = [sum((f == 0).sum() for f in fit.factors) for fit in (plain, model)]
    assert zeros[0] < zeros[1]


def test_sparsity_of_one_mode_thins_that_factor():
    data = spiky(LARGE)[0]
    plain, thin = (
        non_negative_parafac_hals(data, 3, sparsity_coefficients=[None, c, None], random_state=0)
        for c in (None, 10.0)
    )
    assert (thin.factors[1] == 0).sum() > 1.2 * (plain.factors[1] == 0).sum()
    assert error(data, thin) < 1.05 * error(data, plain)


@each_kind
@pytest.mark.parametrize("nn_modes", [{0, 2}, [1], None])
@pytest.mark.parametrize("shape", [SMALL, LARGE])
def test_only_the_chosen_modes_are_non_negative(kind, nn_modes, shape):
    factors = [random((size, 3), size) for size in shape]
    clean = from_cp(
        np.ones(3), [abs(f) if k in (nn_modes or ()) else f for k, f in enumerate(factors)]
    )
    model = non_negative_parafac_hals(
        kind(add_noise(clean, 0.01)), 3, nn_modes=nn_modes, random_state=0
    )
    assert error(clean, model) < 0.005
    assert all(model.factors[mode].min() >= 0 for mode in nn_modes or ())


def test_sparsity_of_an_unconstrained_mode_is_reported():
    with pytest.warns(UserWarning, match=r"no effect on modes \[1, 2\]"):
        non_negative_parafac_hals(spiky(SMALL)[0], 3, nn_modes={0}, sparsity_coefficients=0.1)


@each_kind
def test_sparse_tucker_beats_tensorlys_loss(kind):
    data, options = spiky(LARGE)[0], {"core_sparsity_coefficient": 2.0, "random_state": 0}
    model, errors = non_negative_tucker_hals(
        kind(data), [3] * 3, sparsity_coefficients=[2.0] * 3, return_errors=True, **options
    )
    theirs = reference.non_negative_tucker_hals(
        data,
        [3] * 3,
        10,
        non_negative_tucker_hals(data, 3),
        sparsity_coefficients=[2.0] * 3,
        **options,
    )
    losses = [sparse_loss(data, fit, 2, [fit.core, *fit.factors]) for fit in (model, theirs)]
    assert losses[0] <= losses[1]
    assert errors[-1] == pytest.approx(error(data, model))
    assert all(part.min() >= 0 for part in (model.core, *model.factors))


@pytest.mark.parametrize("fixed", [[0], [2], [0, 1, 2]])
def test_fixed_modes_of_non_negative_tucker(backend, fixed):
    data, factors = spiky(SMALL)
    start = [f if mode in fixed else f + 0.3 for mode, f in enumerate(factors)]
    model = non_negative_tucker_hals(
        native(data), 3, init=(abs(random((3,) * 3)), start), fixed_modes=fixed
    )
    assert error(data, model) < 0.102
    for mode in fixed:
        np.testing.assert_array_equal(host(model.factors[mode]), factors[mode])


@pytest.mark.parametrize(
    ("solver", "name", "value"),
    [
        (parafac, "l2_reg", -1),
        (parafac, "l2_reg", "much"),
        (parafac, "l2_reg", np.nan),
        (non_negative_parafac_hals, "sparsity_coefficients", [0.1]),
        (non_negative_parafac_hals, "sparsity_coefficients", -0.1),
        (non_negative_parafac_hals, "nn_modes", [3]),
        (non_negative_tucker_hals, "core_sparsity_coefficient", -1),
        (non_negative_tucker_hals, "algorithm", "other"),
    ],
)
def test_bad_values_are_named(solver, name, value):
    with pytest.raises(ValueError, match=name):
        solver(np.ones((3, 3, 3)), 2, **{name: value})
