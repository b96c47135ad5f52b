import numpy as np
import pytest
import sparse
import xarray

from tensorly_hcs.decomposition import CP, CP_NN, Tucker

from ..helpers import assert_close, cp_data, from_cp, host, native, random, rebuild
from ..inputs import each_kind

both = pytest.mark.parametrize("estimator", [Tucker, CP])


def with_rows(model, rows, mode):
    return rebuild((model[0], [rows if k == mode else f for k, f in enumerate(model[1])]))


def least_squares(model, samples, mode):
    def unfold(array):
        return np.moveaxis(array, mode, 0).reshape(array.shape[mode], -1)

    design = unfold(with_rows(model, np.eye(model[1][mode].shape[1]), mode))
    return np.linalg.lstsq(design.T, unfold(samples).T)[0].T


@both
@pytest.mark.parametrize("mode", [0, 1, -1])
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_transform_is_least_squares_and_inverts(backend, estimator, mode, dtype):
    options = {"normalize_factors": True} if estimator is CP else {}
    fitted = estimator(3, random_state=0, **options).fit(
        native(cp_data((9, 10, 11), 3, 0.1, 0, dtype))
    )
    shape = [9, 10, 11]
    shape[mode] = 4
    samples = random(shape, 7, dtype)
    rows = fitted.transform(native(samples), mode)
    assert host(rows).dtype == dtype
    assert_close(rows, least_squares(fitted.decomposition_, samples, mode % 3))
    expected = with_rows(fitted.decomposition_, host(rows), mode % 3)
    assert_close(fitted.inverse_transform(rows, mode), expected)


@both
@each_kind
def test_held_out_samples_of_exact_data_come_back(estimator, kind):
    data = cp_data((20, 30, 25), 3)
    fitted = estimator(3, random_state=0).fit(data[:, :20])
    rows = fitted.transform(kind(data[:, 20:]), mode=1)
    assert_close(fitted.inverse_transform(rows, mode=1), data[:, 20:], 1e-6)
    assert_close(fitted.transform(data[:, :20], mode=1), fitted.decomposition_.factors[1], 1e-6)


@both
@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_extreme_units_and_surplus_rank(estimator, unit):
    data = cp_data((8, 9, 10), 2)
    fitted = estimator(4, random_state=0).fit(data * unit)
    assert_close(fitted.inverse_transform(fitted.transform(data * unit)) / unit, data, 1e-5)


@both
def test_refusals(estimator):
    data = random((5, 6, 7))
    with pytest.raises(ValueError, match="not fitted"):
        estimator(2).transform(data)
    fitted = estimator(2).fit(data)
    for call, message in [
        (lambda: fitted.transform(data[0]), r"expected \(n_samples, 6, 7\)"),
        (lambda: fitted.transform(data[:2], mode=1), r"expected \(5, n_samples, 7\)"),
        (lambda: fitted.transform(data, mode=3), "has 3 modes"),
        (lambda: fitted.transform(data * np.nan), "NaN"),
        (lambda: fitted.transform(data * np.nan, mask=data > 0), "count as observed"),
        (lambda: fitted.inverse_transform(np.ones((4, 3))), r"expected \(n_samples, 2\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def labelled(data, names):
    return xarray.DataArray(data, {"what": list(names)}, ["who", "what", "when"])


@pytest.mark.parametrize("estimator", [Tucker, CP, CP_NN])
@pytest.mark.parametrize("form", ["broadcast", "tiled", "labelled", "sparse"])
def test_a_mask_that_all_samples_share_is_kept(estimator, form):
    data = from_cp(np.ones(2), [abs(random((size, 2), size)) for size in (12, 9, 8)])
    sea = random((9, 8)) < 0.6
    given, mask = data * sea, sea
    if form == "labelled":
        given = labelled(given, "abcdefghi")
        mask = given[0].copy(data=sea).T.isel(what=slice(None, None, -1))
    elif form != "broadcast":
        mask = np.tile(sea, (12, 1, 1))
        mask = sparse.COO(mask) if form == "sparse" else mask
    fitted = estimator(2, mask=mask, random_state=0).fit(given)
    assert_close(fitted.transform(given[:5]), fitted.decomposition_.factors[0][:5], 1e-4)


@both
def test_a_mask_of_the_fitted_samples_alone_gets_a_warning(estimator):
    data = cp_data((12, 9, 8), 2)
    seen = random(data.shape) < 0.6
    fitted = estimator(2, mask=seen, random_state=0).fit(data * seen)
    with pytest.warns(UserWarning, match="differs from sample to sample"):
        fitted.transform(data * seen)
    for rows in (
        fitted.transform(data * seen, mask=seen),
        fitted.transform(np.ma.array(data, mask=~seen)),
    ):
        assert_close(rows, fitted.decomposition_.factors[0], 1e-4)


@both
@pytest.mark.parametrize("fill", ["dense", 0.0, np.nan])
@pytest.mark.parametrize("has_mask", [False, True])
def test_other_labels_are_matched_by_label(estimator, fill, has_mask):
    fitted = estimator(2, random_state=0).fit(labelled(cp_data((9, 4, 7), 2, 0.1), "abcd"))
    new, seen = random((3, 4, 7)), random((3, 4, 7), 1) < (1 if has_mask else 9)
    stored = new if fill == "dense" else sparse.COO.from_numpy(new, fill_value=fill)
    samples, options = labelled(stored, "dbec"), {"mask": seen} if has_mask else {}
    values, mask = new[:, [0, 1, 3, 0]], seen[:, [0, 1, 3, 0]]
    values[:, 0], mask[:, 0] = 0, fill == 0
    with pytest.warns(
        UserWarning, match="1 of the labels along 'what' were not fitted, such as 'e'"
    ):
        found = fitted.transform(samples, **options)
    assert_close(found, fitted.transform(values, mask=mask))
    if not has_mask:
        assert_close(fitted.transform(samples.isel(what=[0, 1, 3]).T), found)
