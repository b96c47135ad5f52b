"""Variables of netCDF4, and xarray's arrays in files."""

import dask.array as da
import netCDF4
import numpy as np
import pytest
import xarray

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import rank_sweep, tucker
from tensorly_hcs.sources.chunked import ChunkedSource

from ..helpers import assert_close, cp_data, error, peak_bytes, rebuild

DIMS, CHUNKS = ("t", "y", "x"), (25, 30, 40)
DATA = cp_data((90, 80, 70), 3, 0.05)
SEEN = np.random.default_rng(0).random(DATA.shape) > 0.1


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("netcdf") / "data.nc"
    with netCDF4.Dataset(path, "w") as file:
        for dim, size in zip(DIMS, DATA.shape, strict=True):
            file.createDimension(dim, size)
        variables = {"full": DATA, "holed": np.ma.array(DATA, mask=~SEEN), "seen": SEEN}
        for name, values in variables.items():
            file.createVariable(name, "f8", DIMS, chunksizes=CHUNKS)[:] = values
    return path


@pytest.fixture
def file(path):
    with netCDF4.Dataset(path) as opened:
        yield opened


@pytest.fixture
def dataset(path):
    with xarray.open_dataset(path) as opened:
        yield opened


@pytest.fixture
def windows(monkeypatch):
    found, read = [], ChunkedSource._read

    def recorded(self, window):
        found.append(window)
        return read(self, window)

    monkeypatch.setattr(ChunkedSource, "_read", recorded)
    return found


def on_dask(variable):
    return da.from_array(variable, (50, 60, 70), lock=True)


def assert_whole_chunks(windows, chunks):
    assert len(windows) > 1
    assert all(span.start % n == 0 for w in windows for span, n in zip(w, chunks, strict=True))


@pytest.mark.parametrize("mask", [None, SEEN], ids=["complete", "masked"])
@pytest.mark.parametrize("reader", ["file", "dataset"])
def test_blocks_follow_the_chunks(request, windows, reader, mask, filling):
    variable = request.getfixturevalue(reader)["full"]
    assert error(DATA, tucker(variable, 3, mask=mask, n_iter_max=3, random_state=0)) < 0.051
    assert_whole_chunks(windows, CHUNKS)


def test_chunks_follow_a_transposition(dataset, windows):
    sketches = [hcs.sketch(x.T, 5, random_state=0).values for x in (dataset["full"], DATA)]
    assert_close(*sketches)
    assert_whole_chunks(windows, CHUNKS[::-1])


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_a_data_array_stays_in_its_file(tmp_path, suffix):
    path, values = tmp_path / f"large.{suffix}", cp_data((160, 160, 160), 2)
    written = xarray.Dataset({"v": (DIMS, values)})
    options = {"consolidated": False} if suffix == "zarr" else {}
    (written.to_zarr if options else written.to_netcdf)(path, **options)

    def sketch():
        with xarray.open_dataset(path, engine="zarr" if options else None, **options) as opened:
            return hcs.sketch(opened["v"], 5, random_state=0).values

    assert_close(sketch(), hcs.sketch(values, 5, random_state=0).values)
    assert peak_bytes(sketch) < 0.8 * values.nbytes


def test_masked_chunks_that_hide_nothing_are_complete_data(file):
    lazy, plain = on_dask(file["full"]), on_dask(DATA)
    for options in ({"rank": 3}, {"max_error": 0.06}):
        found, expected = (tucker(x, random_state=0, **options) for x in (lazy, plain))
        assert_close(rebuild(found), rebuild(expected))
    assert rank_sweep(lazy, [3], n_restarts=2, random_state=0).errors[0, 0] < 0.051


@pytest.mark.parametrize("kind", [lambda variable: variable, on_dask], ids=["plain", "Dask"])
def test_hidden_cells_are_never_data(file, kind):
    holed = kind(file["holed"])
    for call in (
        lambda: hcs.decomposition.tensor_train(holed, max_error=0.1),
        lambda: hcs.sketch(holed, 3),
    ):
        with pytest.raises(ValueError, match="hidden cells"):
            call()
    assert error(DATA, tucker(holed, 3, mask=SEEN, n_iter_max=3, random_state=0)) < 0.051


def test_the_remedies_for_hidden_cells(file):
    holed, expected = file["holed"], hcs.sketch(DATA * SEEN, 5, random_state=0).values
    with pytest.raises(ValueError, match=r"numpy.ma.array\(tensor\[:\]\).*dask.array.from_array"):
        tucker(holed, 3)
    for filled in (np.ma.array(holed[:]).filled(0), da.ma.filled(holed, 0)):
        assert_close(hcs.sketch(filled, 5, random_state=0).values, expected)
    lazy = da.from_array(holed, lock=True)
    assert error(DATA, tucker(lazy, 3, n_iter_max=3, random_state=0)) < 0.051


def test_dask_data_with_hidden_cells_and_a_mask_in_a_file(dataset, filling):
    data = da.ma.masked_array(on_dask(DATA), on_dask(DATA > 5))
    found = tucker(data, 3, mask=dataset["seen"], n_iter_max=1, random_state=0)
    expected = tucker(DATA, 3, mask=SEEN & (DATA <= 5), n_iter_max=1, random_state=0)
    assert_close(rebuild(found), rebuild(expected), 1e-6)
