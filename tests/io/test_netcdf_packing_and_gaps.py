"""Packed values and gaps in NetCDF, against netCDF4 and xarray."""

import h5py
import numpy as np
import pytest
import xarray
from numpy.testing import assert_array_equal

from tensorly_hcs import read_tensor, sketch
from tensorly_hcs.decomposition import (
    CP,
    non_negative_parafac,
    non_negative_tucker,
    parafac,
    rank_sweep,
    tensor_train,
    tucker,
)
from tensorly_hcs.io import netcdf

from ..helpers import assert_close, error, rebuild
from .field_files import (
    CLASSIC,
    COUNTS,
    DATA,
    GAPPY,
    GAPS,
    PACKING,
    assert_slices_like,
    write_netcdf,
)


def by_xarray(path):
    with xarray.open_dataset(path, engine="netcdf4") as dataset:
        return dataset["v"].values


@pytest.mark.parametrize("kind", [*CLASSIC, "NETCDF4"])
@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_packed_netcdf_agrees_with_xarray(tmp_path, kind, precision):
    packing = {name: precision(value) for name, value in PACKING.items()}
    path = write_netcdf(tmp_path / "a.nc", GAPPY, kind, "i2", -32000, units="K", **packing)
    expected, tensor = by_xarray(path), read_tensor(path)
    assert_array_equal(np.isnan(expected), GAPS)
    assert_slices_like(tensor, expected)
    assert "units" in tensor.attrs and not tensor.attrs.keys() & {*packing, "_FillValue"}


@pytest.mark.parametrize("kind", CLASSIC)
def test_classic_netcdf_without_packing(tmp_path, kind):
    path = write_netcdf(tmp_path / "a.nc", COUNTS, kind, "i2")
    assert_slices_like(read_tensor(path), np.int16(COUNTS))
    assert_array_equal(read_tensor(path, variable="x"), np.arange(8))
    path = write_netcdf(tmp_path / "b.nc", GAPPY, kind)
    assert_slices_like(read_tensor(path), GAPPY.filled(np.nan))


def test_unsigned_bytes_in_classic_netcdf(tmp_path):
    values = np.uint8(np.arange(DATA.size).reshape(DATA.shape) % 250)
    path = write_netcdf(tmp_path / "a.nc", values, CLASSIC[0], "i1", -1, _Unsigned="true")
    assert_slices_like(read_tensor(path), values)


def test_bad_packing_is_refused(tmp_path):
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file["v"] = COUNTS
        file["v"].attrs["scale_factor"] = [1, 2]
    with pytest.raises(ValueError, match=r"scale_factor is .*expected one finite number"):
        read_tensor(tmp_path / "a.nc")


@pytest.fixture(params=["classic", "markers", "NaN"])
def gappy(request, tmp_path):
    path = tmp_path / "a.nc"
    if request.param == "classic":
        return read_tensor(write_netcdf(path, GAPPY))
    if request.param == "NaN":
        return read_tensor(write_netcdf(path, GAPPY, "NETCDF4", fill_value=np.nan))
    with pytest.warns(UserWarning, match="leave them out"):
        return read_tensor(write_netcdf(path, GAPPY, "NETCDF4", fill_value=-999))


@pytest.mark.parametrize("solver", [tucker, parafac, non_negative_parafac, non_negative_tucker])
def test_gaps_are_missing_cells(gappy, solver):
    options = {"n_iter_max": 5, "random_state": 0}
    expected = solver(DATA, 2, mask=~GAPS, **options)
    assert_close(rebuild(solver(gappy, 2, **options)), rebuild(expected), 1e-6)


def test_gaps_are_filled_block_by_block_beside_a_mask(gappy, filling):
    mask, options = np.arange(DATA.size).reshape(DATA.shape) % 11 > 0, {"random_state": 0}
    expected = tucker(DATA, 2, mask=mask & ~GAPS, n_iter_max=3, **options)
    found = tucker(gappy, 2, mask=mask, n_iter_max=3, **options)
    assert_close(rebuild(found), rebuild(expected), 1e-6)


def test_gaps_in_a_sweep_and_in_new_samples(gappy):
    options = {"n_restarts": 2, "random_state": 0}
    expected = rank_sweep(DATA, [1], mask=~GAPS, **options)
    assert_close(rank_sweep(gappy, [1], **options).errors, expected.errors, 1e-6)
    model = CP(2, random_state=0).fit(DATA)
    assert_close(model.transform(gappy), model.transform(DATA, mask=~GAPS), 1e-6)


def test_gaps_within_an_error_bound(gappy):
    misfit = rebuild(tucker(gappy, max_error=1e-3, random_state=0)) - DATA
    assert np.linalg.norm(misfit[~GAPS]) <= 1e-3 * np.linalg.norm(DATA[~GAPS])
    assert np.linalg.norm(misfit) <= 2e-3 * np.linalg.norm(DATA)


def test_gaps_are_refused_where_complete_data_is_needed(gappy):
    for call in (tensor_train, sketch, lambda tensor, _: tensor_train(tensor, max_error=0.1)):
        with pytest.raises(ValueError, match=r"marks some cells .* expected complete data"):
            call(gappy, 2)


def test_an_array_too_large_to_search(tmp_path, monkeypatch):
    monkeypatch.setattr(netcdf, "_SEARCHED_BYTES", 0)
    complete = read_tensor(write_netcdf(tmp_path / "a.nc", DATA))
    for model in (tucker(complete, 2), tucker(complete, max_error=1e-5), tensor_train(complete, 2)):
        assert error(DATA, model) < 1e-5
    assert error(DATA, tucker(read_tensor(write_netcdf(tmp_path / "b.nc", GAPPY)), 2)) < 1e-3
