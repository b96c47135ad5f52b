"""Models of the observed cells alone: scarce data, sparse completion, weights and new samples."""

import logging
import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import sparse
import tensorly as tl
import tensorly.decomposition as reference
import torch
import xarray as xr
from tensorly import datasets

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import (
    CP,
    CP_NN,
    Tucker,
    non_negative_parafac,
    non_negative_tucker,
    parafac,
    partial_tucker,
    tucker,
)

from ..helpers import (
    add_noise,
    assert_close,
    cp_data,
    from_cp,
    host,
    multiply,
    native,
    peak_bytes,
    random,
    rebuild,
    tucker_data,
)
from ..inputs import Sliceable, each_dense_kind, on_dask
from .test_missing_values import both, error_on, observed

SHAPE = (30, 28, 26)


def positive_data(shape, rank, seed=0):
    generator = np.random.default_rng([seed, 7])
    return from_cp(np.ones(rank), [generator.gamma(0.5, size=(size, rank)) for size in shape])


def listed(data, mask):
    return sparse.COO(np.nonzero(mask), data[mask], data.shape, fill_value=np.nan)


@both
@pytest.mark.parametrize(
    ("dtype", "unit", "most"),
    [("f8", 1, 1e-9), ("f8", 1e200, 1e-9), ("f8", 1e-200, 1e-9), ("f4", 1, 1e-5), ("c16", 1, 1e-9)],
)
def test_the_regulariser_vanishes_on_exact_data(decompose, dtype, unit, most):
    data, mask = cp_data(SHAPE, 3, dtype=dtype) * unit, observed(SHAPE, 0.85)
    model = decompose(data, 3, mask=mask, random_state=0)
    assert model.factors[0].dtype == dtype
    assert error_on(~mask, data, model) < most


@pytest.mark.parametrize(("shape", "rank"), [((60, 50), 3), ((20, 18, 16), 17), ((9, 8, 7, 8), 2)])
def test_other_orders_and_ranks(shape, rank):
    data, mask = positive_data(shape, min(rank, 3)), observed(shape, 0.5)
    for decompose in parafac, non_negative_parafac:
        # Far above the true rank, many models fit the cells exactly, and the seed picks one.
        models = [decompose(data, rank, mask=mask, random_state=seed) for seed in range(5)]
        errors = [error_on(~mask, data, model) for model in models]
        assert np.median(errors) < 0.01
        assert max(errors) < (0.05 if rank > 3 else 0.02)


def test_a_full_tucker_core_at_ninety_percent_missing(backend):
    clean, mask = tucker_data((40, 40, 40), (4, 3, 5)), observed((40, 40, 40), 0.9)
    data = add_noise(clean, 0.05)
    model, errors = tucker(
        native(data), (4, 3, 5), mask=native(mask), random_state=0, return_errors=True
    )
    assert error_on(~mask, clean, model) < 0.02
    assert errors[-1] == pytest.approx(error_on(mask, data, model))
    for factor in map(host, model.factors):
        assert_close(factor.T @ factor, np.eye(factor.shape[1]))


@pytest.mark.parametrize("seed", range(3))
def test_no_component_is_lost(seed):
    clean, mask = cp_data((18,) * 4, 5, seed=seed), observed((18,) * 4, 0.94, seed)
    assert (
        error_on(~mask, clean, parafac(add_noise(clean, 0.1), 5, mask=mask, random_state=seed))
        < 0.04
    )


@both
@pytest.mark.parametrize("gaps", [(438, 6, 11), (438, 6, 1)], ids=["cells", "fibres"])
def test_real_data_that_overfits_is_regularised(decompose, gaps):
    data = datasets.load_covid19_serology().tensor
    mask = np.broadcast_to(observed(gaps, 0.6), data.shape)
    with warnings.catch_warnings(action="ignore"):  # Some patients have no cell left.
        ours = decompose(data, 4, mask=mask, random_state=0)
        theirs = getattr(reference, decompose.__name__)(data * mask, 4, mask=mask, random_state=0)
    assert error_on(~mask, data, ours) < min(0.7, error_on(~mask, data, theirs))


@pytest.mark.parametrize("decompose", [parafac, non_negative_parafac])
def test_an_explicit_ridge_of_zero_is_obeyed(decompose):
    data, mask = add_noise(positive_data(SHAPE, 2), 0.5), observed(SHAPE, 0.8)
    free = decompose(data, 2, mask=mask, l2_reg=0, tol=1e-13, n_iter_max=500, random_state=0)
    regularised = decompose(data, 2, mask=mask, random_state=0)
    assert error_on(mask, data, free) < error_on(mask, data, regularised)
    # At an unpenalised minimum, the residual is orthogonal to the model.
    fitted = rebuild(free)[mask]
    assert abs(fitted @ (data[mask] - fitted)) < 1e-6 * fitted @ fitted


@pytest.mark.parametrize(
    ("shape", "gaps", "missing", "strategy"),
    [
        ((70, 60, 50), (70, 60, 50), 0.3, "projections"),
        ((70, 60, 50), (70, 60, 50), 0.9, "observed cells"),
        ((70, 60, 50), (70, 60, 1), 0.3, "observed cells"),
        ((12, 11, 10), (12, 11, 10), 0.3, "observed cells"),
    ],
)
def test_the_planner_fills_only_few_and_scattered_gaps(shape, gaps, missing, strategy, caplog):
    with caplog.at_level(logging.INFO, "tensorly_hcs"):
        parafac(cp_data(shape, 2, 0.1), 2, mask=observed(gaps, missing), n_iter_max=0)
    assert strategy in caplog.text


@each_dense_kind
def test_every_source_gives_the_same_model(kind):
    data, mask = cp_data(SHAPE, 2, 0.1), observed(SHAPE, 0.9)
    expected = rebuild(parafac(data, 2, mask=mask, random_state=0))
    holed = kind(np.where(mask, data, np.nan))
    for given in kind(mask), sparse.COO.from_numpy(mask):
        assert_close(rebuild(parafac(holed, 2, mask=given, random_state=0)), expected)


@both
def test_data_on_disk_is_read_once(decompose):
    data = Sliceable(cp_data((70, 60, 50), 2, 0.1))
    decompose(data, 2, mask=observed(data.shape, 0.9), random_state=0)
    assert data.n_read == 70 * 60 * 50


@both
def test_every_sparse_form_gives_the_same_model(backend, decompose):
    data, mask = cp_data(SHAPE, 2, 0.1), observed(SHAPE, 0.9)
    data[tuple(np.argwhere(mask)[:50].T)] = 0
    expected, more = (
        rebuild(decompose(data, 2, mask=mask, random_state=0)),
        mask | observed(SHAPE, 0.9, 1),
    )
    cells = listed(data, mask)
    for tensor, given in [
        (cells, None),
        (sparse.GCXS(cells), None),
        (xr.DataArray(cells), None),
        (listed(np.where(mask, data, np.nan), more), None),
        (listed(data, more), mask),
        (listed(data, more), sparse.COO.from_numpy(mask)),
        (sparse.COO.from_numpy(data * more), sparse.COO.from_numpy(mask)),
        (sparse.COO.from_numpy(data * more), mask),
        (da.from_array(cells, chunks=15, asarray=False), None),
    ]:
        model = decompose(tensor, 2, mask=given, random_state=0)
        assert tl.is_tensor(model.factors[0])
        assert_close(rebuild(model), expected)


def test_sparse_masks_of_other_libraries_and_one_that_lists_the_gaps(torch_backend):
    data, mask = cp_data((40, 30), 2), observed((40, 30), 0.5)
    for tensor, given in [
        (data, scipy.sparse.csr_array(mask)),
        (torch.from_numpy(data * mask).to_sparse(), torch.from_numpy(mask).to_sparse()),
        (data, sparse.COO.from_numpy(mask, fill_value=True)),
    ]:
        assert error_on(~mask, data, parafac(tensor, 2, mask=given, random_state=0)) < 1e-6


@pytest.mark.parametrize("decompose", [parafac, non_negative_parafac, tucker])
@pytest.mark.long
def test_nothing_is_made_dense(decompose):
    generator, shape = np.random.default_rng(3), (1500,) * 3
    truth = tl.cp_tensor.CPTensor((None, [generator.random((size, 2)) for size in shape]))
    seen = np.unique(generator.integers(1500, size=(60_000, 3)), axis=0)
    unseen = generator.integers(1500, size=(1000, 3))
    data, found = sparse.COO(seen.T, hcs.predict(truth, seen), shape, fill_value=np.nan), []
    assert peak_bytes(lambda: found.append(decompose(data, 2, random_state=0))) < 40e6
    assert_close(hcs.predict(found[0], unseen), hcs.predict(truth, unseen), 1e-4)


def test_starts_fixed_modes_and_chosen_modes():
    factors = [random((size, 3), size) for size in SHAPE]
    data, mask = from_cp(np.ones(3), factors), observed(SHAPE, 0.85)
    cells = listed(data, mask)
    model = parafac(cells, 3, init=(None, [random((7, 3)), *factors[1:]]), fixed_modes=[1, 2])
    assert_close(model.factors[0], factors[0], 1e-8)
    exact = tucker(data, 3, random_state=0)
    assert_close(rebuild(tucker(cells, 3, init=exact, n_iter_max=0)), data)
    model = tucker(cells, 3, init=[2 * exact.factors[0], *factors[1:]], fixed_factors=[0])
    assert_close(model.factors[0], 2 * exact.factors[0])
    assert_close(rebuild(model), data, 1e-8)
    (core, found), _ = partial_tucker(cells, 3, [2, 0], random_state=0)
    assert_close(multiply(core, found, [2, 0]), data, 1e-6)


@both
def test_a_slice_without_cells_is_the_mean_of_the_others(decompose):
    data, mask = positive_data(SHAPE, 2), observed(SHAPE, 0.8)
    mask[:, 3] = False
    with pytest.warns(UserWarning, match=r"1 of mode 1 \(the first at index 3\)"):
        found = rebuild(decompose(listed(data, mask), 2, random_state=0))
    assert_close(found[:, 3], np.delete(data, 3, 1).mean(1), 1e-6)


@pytest.mark.parametrize("decompose", [tucker, parafac, non_negative_parafac, non_negative_tucker])
@pytest.mark.parametrize(
    ("kind", "shape"),
    [
        (np.asarray, (9, 8, 7)),
        (np.asarray, (50, 45, 40)),
        (Sliceable, (9, 8, 7)),
        (on_dask, (9, 8, 7)),
    ],
)
def test_fractions_weigh_cells(decompose, kind, shape):
    """At rank one, the weighted minimum is easily found by hand."""
    data = 1 + positive_data(shape, 2)
    weights = np.random.default_rng(1).random(shape) * np.where(data > np.median(data), 0.2, 1)
    vectors = [np.ones(size) for size in shape]
    for mode in [0, 1, 2] * 50:
        vectors[mode] = np.ones(shape[mode])
        others, axes = np.einsum("i,j,k->ijk", *vectors), tuple({0, 1, 2} - {mode})
        vectors[mode] = (weights * data * others).sum(axes) / (weights * others**2).sum(axes)

    def error(fitted):
        return np.sqrt((weights * (data - fitted) ** 2).sum() / (weights * data**2).sum())

    model, errors = decompose(kind(data), 1, mask=kind(weights), random_state=0, return_errors=True)
    assert errors[-1] == pytest.approx(error(rebuild(model)))
    assert errors[-1] == pytest.approx(error(np.einsum("i,j,k->ijk", *vectors)), 5e-3)


def test_refusals():
    data, mask = random((6, 7, 8)), observed((6, 7, 8))
    cells = listed(data, mask)
    for call, message in [
        (lambda: parafac(listed(data + np.inf, mask), 2), "holds inf"),
        (lambda: parafac(listed(data, mask & False), 2), "Every cell is masked"),
        (lambda: parafac(cells, 2, mask=sparse.COO.from_numpy(mask * 2)), "outside 0 to 1"),
        (lambda: hcs.sketch(cells, 3), "fill value nan"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("decompose", [tucker, parafac])
def test_predict(backend, decompose, dtype):
    model = decompose(native(random((6, 7, 8, 3), dtype=dtype)), 3, n_iter_max=0, random_state=0)
    cells = np.random.default_rng(0).integers(-3, 3, size=(20_000, 4))
    found = hcs.predict(model, cells)
    assert tl.is_tensor(found)
    assert host(found).dtype == dtype
    assert_close(found, rebuild(model)[tuple(cells.T)])
    with pytest.raises(IndexError, match="outside the shape"):
        hcs.predict(model, [[6, 0, 0, 0]])
    with pytest.raises(TypeError, match="expected a CP, Tucker"):
        hcs.predict((model, []), cells)


@pytest.mark.parametrize("estimator", [CP, Tucker, CP_NN])
@pytest.mark.parametrize("mode", [0, 2])
def test_transform_fits_the_observed_cells(estimator, mode):
    fitted = estimator(3, random_state=0).fit(positive_data((9, 8, 7), 3))
    shape = [5 if k == mode else size for k, size in enumerate((9, 8, 7))]
    samples, weights = random(shape) + 0.3, observed(shape, 0.5) * np.linspace(0.2, 1, 8)[:, None]
    basis = np.moveaxis(fitted.inverse_transform(np.eye(3), mode), mode, 0).reshape(3, -1).T
    solve = scipy.optimize.nnls if estimator is CP_NN else np.linalg.lstsq

    def expected(mask):
        pairs = zip(
            *(np.moveaxis(x, mode, 0).reshape(5, -1) for x in (samples, mask**0.5)), strict=True
        )
        return np.array([solve(basis * roots[:, None], row * roots)[0] for row, roots in pairs])

    holed, mask = np.where(weights, samples, np.nan), weights > 0
    assert_close(fitted.transform(holed, mode, mask=weights), expected(weights), 1e-7)
    assert_close(fitted.transform(samples, mode), expected(np.ones(shape)), 1e-7)
    for tensor in np.ma.masked_invalid(holed), listed(samples, mask):
        assert_close(fitted.transform(tensor, mode), expected(mask), 1e-7)


def test_transform_takes_a_labelled_mask_along():
    data = xr.DataArray(cp_data((6, 6, 6), 2), dims=list("abc"), coords={"b": list("uvwxyz")})
    fitted, mask = CP(2, random_state=0).fit(data), data.copy(data=observed(data.shape))
    shuffled = data.where(mask).transpose("c", "a", "b").isel(b=slice(None, None, -1))
    for given in mask, np.isfinite(shuffled.values):
        assert_close(fitted.transform(shuffled, mask=given), fitted.decomposition_.factors[0], 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_large_mean_takes_one_component(seed):
    clean, mask = 300 + cp_data((20, 20, 20), 3, seed=seed), observed((20, 20, 20))
    model = parafac(clean + 0.02 * random(clean.shape, 99), 4, mask=mask, random_state=seed)
    assert (rebuild(model) - clean)[~mask].std() < 0.01


@pytest.mark.parametrize("decompose", [tucker, parafac])
def test_skewed_weights_leave_exact_data_exact(decompose):
    data, weights = cp_data((30, 30, 30), 2), np.exp(2 * random((30, 30, 30), 5))
    assert_close(
        rebuild(decompose(data, 2, mask=weights / weights.max(), random_state=0)), data, 1e-6
    )


@pytest.mark.parametrize("kind", [np.asarray, Sliceable])
def test_filling_does_not_depend_on_the_size_of_the_weights(kind):
    data, mask = positive_data((12, 11, 10), 2), observed((12, 11, 10))
    assert (
        error_on(~mask, data, non_negative_tucker(kind(data), 2, mask=1e-5 * mask, random_state=0))
        < 0.01
    )


@both
def test_a_nearly_complete_tensor_is_fitted_without_the_regulariser(decompose):
    data, mask = random((10, 10, 10)), np.ones((10, 10, 10), bool)
    mask[0, 0, 0] = False
    complete = error_on(mask, data, decompose(data, 5, random_state=0))
    assert error_on(mask, data, decompose(data, 5, mask=mask, random_state=0)) < 1.02 * complete


def test_a_mask_of_no_modes_broadcasts_to_sparse_data():
    data, mask = cp_data(SHAPE, 2), observed(SHAPE)
    assert error_on(~mask, data, parafac(listed(data, mask), 2, mask=np.array(1.0))) < 1e-6


@pytest.mark.parametrize("name", ["parafac", "non_negative_parafac"])
def test_under_the_patch_scarce_data_does_not_run_away(name):
    shape = (12, 60, 10, 10)
    clean, mask = positive_data(shape, 6), observed(shape, 0.95)
    with hcs.patch_tensorly():
        solve = getattr(reference, name)
        model = solve(add_noise(clean, 0.2) * mask, 10, mask=mask, init="random", random_state=0)
    assert error_on(~mask, clean, model) < 0.7
