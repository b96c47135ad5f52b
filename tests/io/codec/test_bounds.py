"""The bound holds for what ``load`` gives back, and is not wasted."""

import os

import dask.array as da
import h5py
import netCDF4
import numpy as np
import pytest
import sparse
import tensorly as tl
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from tensorly.datasets import load_indian_pines, load_kinetic

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import tucker

from ...inputs import DENSE_KINDS, each_dense_kind
from .fields import climate, errors, low_rank, smooth

BOUNDS = {"max_error": 0.03, "rmse": 0.04, "atol": 0.1}
each_bound = pytest.mark.parametrize(("name", "bound"), BOUNDS.items())
may_grow = pytest.mark.filterwarnings("ignore:.*larger than the data")


@each_bound
@each_dense_kind
@pytest.mark.parametrize("make", [smooth, low_rank])
def test_each_bound_on_each_source(path, small_tiles, make, kind, name, bound):
    data = make()
    before = data.copy()
    reported = hcs.compress(kind(data), path, **{name: bound}).errors
    reached = errors(hcs.load(path), data)
    assert bound / 2 < reached[name] <= bound
    assert reported == pytest.approx(reached)
    np.testing.assert_array_equal(data, before)


@pytest.mark.parametrize("rmse", [0.3, 0.03, 1e-5])
def test_the_bound_is_used_up(path, rmse):
    assert 0.99 * rmse < errors(hcs.compress(smooth(), path, rmse=rmse), smooth())["rmse"] <= rmse


def test_every_backend(backend, path):
    data = smooth().astype(np.float32)
    hcs.compress(tl.tensor(data, dtype=tl.float32), path, rmse=0.1, mask=tl.tensor(data > -1))
    found = hcs.load(path)[...]
    assert type(found) is np.ndarray and found.dtype == np.float32
    assert errors(found, np.where(data > -1, data, np.nan))["rmse"] <= 0.1


@may_grow
@pytest.mark.parametrize("dtype", ["u1", "i2", ">u2", "i8", "f2", "f4", ">f8", "?"])
@pytest.mark.parametrize("bound", [{"rmse": 3}, {"rmse": 0.2}, {"atol": 2.5}, {"atol": 0.01}])
def test_the_bound_holds_in_the_type_of_the_data(path, dtype, bound):
    data = np.clip(128 + 90 * smooth((20, 16, 12)), 0, 255).astype(dtype)
    found = np.asarray(hcs.compress(data, path, **bound))
    assert found.dtype == data.dtype.newbyteorder("=")
    assert all(errors(found, data)[name] <= value for name, value in bound.items())


@may_grow
@settings(max_examples=60)
@given(
    shape=st.lists(st.integers(1, 9), min_size=1, max_size=5),
    scale=st.sampled_from([1e-200, 1.0, 1e200]),
    offset=st.sampled_from([0, 1e5]),
    power=st.sampled_from([0, 1, 9]),
    level=st.sampled_from([1e-6, 0.05, 0.9]),
    name=st.sampled_from(list(BOUNDS)),
    has_gaps=st.booleans(),
)
def test_awkward_data(tmp_path_factory, shape, scale, offset, power, level, name, has_gaps):
    random, path = np.random.default_rng(shape), tmp_path_factory.mktemp("awkward") / "a"
    data = scale * (offset + random.uniform(-1, 1, shape) ** power)
    data.flat[1::3] = np.nan if has_gaps else data.flat[1::3]
    bound = level if name == "max_error" else level * scale
    assert errors(hcs.compress(data, path, **{name: bound}), data)[name] <= bound


@pytest.mark.parametrize("shape", [(70_000,), (3000, 7), (2, 2500, 3), (2,) * 14])
def test_long_modes_and_high_orders(path, shape):
    data = np.sin(np.arange(np.prod(shape)) / 50).reshape(shape)
    array = hcs.compress(data, path, rmse=0.01)
    assert errors(array, data)["rmse"] <= 0.01
    assert array.ratio > 25


@pytest.mark.parametrize("dtype", [np.float32, np.int16])
def test_a_tile_that_is_large_enough_to_be_sampled(path, dtype):
    data = (20 * smooth((140, 130, 120))).astype(dtype)
    array = hcs.compress(data, path, rmse=1.0)
    assert 0.97 < errors(array, data)["rmse"] <= array.errors["rmse"] <= 1


@pytest.mark.parametrize("bound", [{"atol": 0}, {"rmse": 0}, {"atol": 0.9}])
def test_integers_can_be_kept_exactly(path, bound):
    counts = np.random.default_rng(0).poisson(np.exp(smooth())).astype(np.int32)
    array = hcs.compress(counts, path, **bound)
    np.testing.assert_array_equal(array[...], counts, strict=True)
    shares = np.unique(counts, return_counts=True)[1] / counts.size
    assert 8 * array.file_size < -counts.size * shares @ np.log2(shares)


@each_bound
@each_dense_kind
def test_gaps_come_back_and_what_they_hold_never_matters(path, small_tiles, kind, name, bound):
    data, mask = smooth((24, 26, 22)), smooth((1, 26, 22), seed=1) > -0.5
    data[3, 4] = np.nan
    hcs.compress(kind(np.where(mask, data, np.inf)), path, mask=mask, **{name: bound})
    written, expected = path.read_bytes(), np.where(mask, data, np.nan)
    assert errors(hcs.load(path), expected)[name] <= bound
    if kind is DENSE_KINDS["memory"]:
        hcs.compress(np.ma.array(data, mask=np.isnan(expected)), path, **{name: bound})
        assert path.read_bytes() == written


def test_integers_with_gaps_are_whole_floats(path):
    data = np.ma.masked_less((50 * smooth()).astype(np.int16), -60)
    found = hcs.compress(da.from_array(data, 15), path, atol=1)[...]
    assert found.dtype == np.float32
    np.testing.assert_array_equal(found, np.rint(found))
    assert errors(found, data.astype(float).filled(np.nan))["atol"] <= 1


@pytest.mark.parametrize("opened", ["netCDF4", "Dask", "not decoded"])
def test_a_packed_netcdf_variable(path, opened):
    field, stored = 1e5 + 100 * climate().drop_vars("time").astype(float), path.with_suffix(".nc")
    packing = {"dtype": "i2", "scale_factor": 0.5, "add_offset": 1.3e5, "_FillValue": -32768}
    field.to_netcdf(stored, encoding={"sst": packing})
    with netCDF4.Dataset(stored) as file:
        variable, expected = file["sst"], file["sst"][:].filled(np.nan)
        if opened == "not decoded":
            variable = xr.load_dataarray(stored, mask_and_scale=False)
            expected = 2 * (expected - 1.3e5)
        tensor = da.from_array(variable, 10, lock=True) if opened == "Dask" else variable
        assert errors(hcs.compress(tensor, path, atol=5), expected)["atol"] <= 5


def test_the_file_of_the_tensor_itself_is_not_replaced(tmp_path):
    np.save(path := tmp_path / "a.npy", smooth())
    with pytest.raises(ValueError, match="would be lost"):
        hcs.compress(hcs.read_tensor(path), path, rmse=0.1)
    np.testing.assert_array_equal(np.load(path), smooth())


def test_mostly_missing_data_costs_little_more_than_its_mask(path):
    x, y, z = np.ogrid[:40, :40, :40]
    data = np.sin(x / 9 + y / 7) * np.cos(z / 11)
    mask = np.random.default_rng(0).random(data.shape) < 0.35
    assert hcs.compress(data, path, rmse=0.01, mask=mask).file_size < 1.2 * data.size / 8


def test_low_rank_at_the_end_of_its_type(path, small_tiles):
    data = (low_rank() * (3e38 / abs(low_rank()).max())).astype(np.float32)
    assert errors(hcs.compress(data, path, max_error=0.05), data)["max_error"] <= 0.05


def test_a_file_that_marks_its_gaps(path, small_tiles):
    data = np.where(smooth(seed=1) > 1, -999, smooth())
    with h5py.File(path.with_suffix(".h5"), "w") as file:
        file.create_dataset("x", data=data, chunks=(1, 26, 22)).attrs["_FillValue"] = -999.0
    with pytest.warns(UserWarning, match="marks missing"):
        stored = hcs.read_tensor(path.with_suffix(".h5"))
    array = hcs.compress(stored, path, atol=0.1)
    assert errors(array, np.where(data == -999, np.nan, data))["atol"] <= 0.1


@pytest.mark.parametrize("value", [0.0, -7.1, np.nan])
def test_a_constant_is_exact(path, small_tiles, value):
    data = np.full((30, 30, 30), value)
    np.testing.assert_array_equal(hcs.compress(data, path, max_error=0.1)[...], data)


def test_real_data_beats_the_saved_model_and_its_error(path):
    for load, share in (load_indian_pines, 15), (load_kinetic, 5):
        data = load().tensor[:60, :60]
        hcs.save(path, tucker(data, max_error=0.03, random_state=0))
        saved, array = path.stat().st_size, hcs.compress(data, path, max_error=0.03)
        assert errors(array, data)["max_error"] <= 0.03
        assert array.file_size < saved / share


def test_tiles_of_low_rank_share_their_factors(path, monkeypatch):
    data = low_rank((90, 80, 70))
    alone = hcs.compress(data, path, rmse=0.012).file_size
    assert alone < 2 * 3 * sum(data.shape)
    monkeypatch.setattr("tensorly_hcs.io.codec.tiling._TILE_ENTRIES", 20_000)
    assert hcs.compress(data, path, rmse=0.012).file_size < 1.2 * alone


def test_an_empty_tile_leaves_its_error_to_the_others(path, small_tiles):
    data = np.concatenate([smooth((20, 22, 22)), np.zeros((60, 22, 22))])
    found = hcs.compress(data, path, rmse=0.05)
    assert errors(found[:20], data[:20])["rmse"] == pytest.approx(0.1, rel=0.02)


def test_land_costs_far_less_than_a_constant_in_its_place_would(path):
    data, mask = smooth(), ((np.indices((26, 22)) - 8) ** 2).sum(0) > 70
    with_cliffs = hcs.compress(data * mask, path, rmse=0.05 * mask.mean() ** 0.5).file_size
    assert hcs.compress(data, path, rmse=0.05, mask=mask).file_size < with_cliffs / 1.5


def test_a_file_larger_than_the_data_gets_a_warning(path):
    noise = np.random.default_rng(0).random((30, 30), np.float32)
    with pytest.warns(UserWarning, match="larger than the data's 3.6 kB. Raise"):
        assert errors(hcs.compress(noise, path, atol=1e-11), noise)["atol"] <= 1e-11


@pytest.mark.parametrize(
    ("data", "keywords", "kind", "message"),
    [
        (smooth(), {}, ValueError, "no bound; expected exactly one"),
        (smooth(), {"rmse": 1, "atol": 1}, ValueError, "rmse and atol; expected exactly one"),
        (smooth(), {"rmse": "1"}, TypeError, "expected a number"),
        (smooth(), {"atol": -1}, ValueError, "at least 0"),
        (smooth(), {"rmse": np.nan}, ValueError, "finite"),
        (smooth(), {"max_error": 5}, ValueError, "below 1"),
        (smooth(), {"atol": 0}, ValueError, "no promise below"),
        (smooth(), {"atol": 1, "mask": np.full(22, 0.5)}, ValueError, "fractions"),
        (smooth(), {"atol": 1, "mask": np.ones(5)}, ValueError, "mask has shape"),
        (np.array([1, -np.inf]), {"atol": 1}, ValueError, "holds -inf"),
        (1j * smooth(), {"atol": 1}, TypeError, "real and .imag"),
        (np.ones((0, 3)), {"atol": 1}, ValueError, "sizes above 0"),
        (sparse.eye(4), {"atol": 1}, TypeError, "is sparse"),
        ("a.npy", {"atol": 1}, TypeError, "expected an array"),
    ],
)
def test_a_refusal_leaves_the_old_file(path, data, keywords, kind, message):
    path.write_bytes(b"old")
    with pytest.raises(kind, match=message):
        hcs.compress(data, path, **keywords)
    assert path.read_bytes() == b"old"
    assert os.listdir(path.parent) == [path.name]


def test_a_write_that_fails_halfway_leaves_the_old_file(path, small_tiles, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    path.write_bytes(b"old")
    monkeypatch.setattr("tensorly_hcs.io.codec.container.FrameWriter.finish", interrupt)
    with pytest.raises(KeyboardInterrupt):
        hcs.compress(smooth(), path, rmse=0.1)
    assert path.read_bytes() == b"old"
    assert os.listdir(path.parent) == [path.name]
