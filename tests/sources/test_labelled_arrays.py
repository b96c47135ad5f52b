"""xarray's arrays are matched by name. All modes have one size, so that positions would fit too."""

import pickle

import numpy as np
import pytest
import sparse
import xarray

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import (
    CP,
    Tucker,
    non_negative_parafac,
    non_negative_tucker,
    parafac,
    partial_tucker,
    tucker,
)

from ..helpers import assert_close, cp_data, peak_bytes, random, rebuild

DIMS = ("t", "y", "x")
DATA = xarray.DataArray(
    cp_data((8, 8, 8), 2, 0.05), dims=DIMS, coords={dim: np.arange(8) / 10 for dim in DIMS}
)
SEEN = DATA.copy(data=np.random.default_rng(1).random(DATA.shape) > 0.3)
SHUFFLE = [3, 0, 7, 1, 6, 2, 5, 4]
BRIEF = {"n_iter_max": 2, "random_state": 0}
STORES = ["memory", "Dask", "file"]

both = pytest.mark.parametrize("estimator", [Tucker, CP])


@pytest.fixture
def store(tmp_path):
    opened = []

    def stored(array, where):
        if where != "file":
            return array.chunk(5) if where == "Dask" else array
        path = tmp_path / f"{len(opened)}.nc"
        array.to_netcdf(path)
        opened.append(xarray.open_dataarray(path))
        return opened[-1]

    yield stored
    for array in opened:
        array.close()


def scrambled(array):
    return array.isel(x=SHUFFLE).transpose("y", "x", "t")


def assert_marks(mask, cells, where=lambda array: array):
    found = tucker(where(DATA.where(cells, -999)), 2, mask=mask, **BRIEF)
    assert_close(rebuild(found), rebuild(tucker(DATA.data, 2, mask=cells, **BRIEF)), 1e-8)


@pytest.mark.parametrize(
    "fit",
    [
        lambda x, **options: tucker(x, 2, **options),
        lambda x, **options: partial_tucker(x, 2, **options)[0],
        lambda x, **options: parafac(x, 2, **options),
        lambda x, **options: non_negative_parafac(x, 2, **options),
        lambda x, **options: non_negative_tucker(x, 2, **options),
        lambda x, **options: CP(2, **options).fit_transform(x),
        lambda x, **options: Tucker(2, **options).fit_transform(x),
    ],
)
def test_every_solver_matches_a_mask_by_name(fit):
    holed = abs(DATA).where(SEEN, -999)
    expected = fit(holed.data, mask=SEEN.data, **BRIEF)
    assert_close(rebuild(fit(holed, mask=scrambled(SEEN), **BRIEF)), rebuild(expected))


@pytest.mark.parametrize("data_in", STORES)
@pytest.mark.parametrize("mask_in", STORES)
@pytest.mark.filterwarnings("ignore:Some slices have no observed cell")
def test_masks_are_reordered_and_broadcast_wherever_they_lie(store, data_in, mask_in):
    land = SEEN.isel(t=0, drop=True)
    for mask, cells in [
        (scrambled(SEEN), SEEN.data),
        (land.isel(y=SHUFFLE).T, np.broadcast_to(land.data, DATA.shape)),
        (SEEN.y > 0.1, np.broadcast_to(np.arange(8)[:, None] > 1, DATA.shape)),
    ]:
        assert_marks(store(mask, mask_in), cells, lambda array: store(array, data_in))


def test_a_broadcast_mask_stays_small_beside_dask_data():
    data = xarray.DataArray(np.broadcast_to(1.0, (400, 200, 200)), dims=DIMS).chunk(t=400)
    land = xarray.DataArray(np.ones((200, 200), bool), dims=DIMS[1:])

    def set_up():
        with pytest.raises(ValueError, match="rank is 0"):
            tucker(data, 0, mask=land)

    assert peak_bytes(set_up) < data.size / 4


@pytest.mark.parametrize(
    "mask",
    [
        SEEN.reindex(x=[-1, *SEEN.x.data[::-1]], fill_value=False),
        SEEN.assign_coords(x=SEEN.x.astype(np.float32)),
        SEEN.variable.transpose("x", "t", "y"),
        SEEN.data,
        xarray.DataArray(SEEN.data),
        SEEN.rename(t="time").transpose("time", "x", "y"),
    ],
    ids=["wider", "float32 grid", "no coordinates", "plain", "unnamed", "one other name"],
)
def test_other_masks_that_mean_the_same_cells(mask):
    assert_marks(mask, SEEN.data)


def test_a_plain_tensor_takes_a_labelled_mask_by_position():
    assert_marks(SEEN.T, SEEN.data.T, lambda array: array.data)


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (SEEN.assign_coords(x=SEEN.x + 0.1), "coordinates of mask along 'x' do not match"),
        (SEEN.isel(y=[0, 0, 1, 2, 3, 4, 5, 6]), "along 'y' do not match"),
        (SEEN.drop_vars("t")[:5], "length 5 along 't'; expected the tensor's, 8"),
        (SEEN.rename(t="time").T, "Rename 'time'"),
        (SEEN.expand_dims("run"), "Rename 'run'"),
    ],
)
def test_masks_that_do_not_match_are_refused(mask, message):
    with pytest.raises(ValueError, match=message):
        tucker(DATA, 2, mask=mask)


@pytest.mark.filterwarnings("ignore:Some slices have no observed cell")
def test_the_remedies_for_other_coordinates():
    assert_marks(SEEN.assign_coords(x=SEEN.x + 5).drop_vars("x"), SEEN.data)
    assert_marks(SEEN[1:].reindex_like(DATA, fill_value=False), (SEEN & (SEEN.t > 0)).data)


@both
@pytest.mark.parametrize("where", [*STORES, "sparse"])
def test_new_samples_are_put_in_the_fitted_order(store, estimator, where):
    fitted = pickle.loads(pickle.dumps(estimator(2, random_state=0).fit(DATA)))
    samples = DATA.copy(data=random(DATA.shape)).assign_coords(t=DATA.t.data[::-1])
    given = scrambled(samples)
    given = given.copy(data=sparse.COO(given.data)) if where == "sparse" else store(given, where)
    assert_close(fitted.transform(given), fitted.transform(samples.data))


@both
def test_new_samples_with_other_labels(estimator):
    fitted = estimator(2, random_state=0).fit(DATA)
    expected, moved = fitted.transform(DATA.data), DATA.assign_coords(x=DATA.x + 5)
    with pytest.warns(UserWarning, match=r"along 'x'.* by position.*drop_vars\(\['x'\]\)"):
        assert_close(fitted.transform(moved), expected)
    assert_close(fitted.transform(moved.drop_vars(["x"])), expected)
    assert_close(fitted.transform(DATA.rename(t="sample")), expected)
    with pytest.raises(ValueError, match="Rename 'sample'"):
        fitted.transform(DATA.rename(t="sample").T)
    fitted.fit(DATA.data)
    assert_close(fitted.transform(DATA.T), fitted.transform(DATA.data.T))


def test_rows_and_vectors_may_lie_in_a_file(store):
    fitted, rows, vector = CP(2, random_state=0).fit(DATA), random((3, 2)), random((30,))
    found = fitted.inverse_transform(store(xarray.DataArray(rows), "file"))
    assert_close(found, fitted.inverse_transform(rows))
    vectors = store(xarray.DataArray(vector), "file"), vector
    assert_close(*(hcs.sketch_vector(u, (2, 3), random_state=0).values for u in vectors))


def test_a_stream_takes_the_order_of_its_first_labelled_block():
    named, plain = (hcs.StreamingSketch((None, 8, 8), 2, random_state=0) for _ in range(2))
    with pytest.raises(ValueError, match="does not lie within"):
        named.update(DATA.T[:, :, :4].pad(y=1))
    for block in (DATA[:4], DATA[4:].transpose("x", "t", "y")):
        named.update(block)
    plain.update(DATA.data)
    assert_close(*(rebuild(tucker(stream, 2, random_state=0)) for stream in (named, plain)), 1e-8)
