"""An xarray comes back through ``xarray.open_dataarray`` with all its labels."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tensorly_hcs as hcs

from .fields import climate, errors, smooth

pytestmark = pytest.mark.filterwarnings("ignore:.*larger than the data")
COORDINATES = {
    "dates": pd.date_range("2020", periods=4),
    "zoned": pd.date_range("2020", periods=4, tz="Europe/Oslo"),
    "durations": pd.to_timedelta([1, 2, 3, None], "h"),
    "periods": pd.period_range("2020-01", periods=4, freq="M"),
    "words": ["a", "bé", "", "d"],
    "objects": np.array(["a", None, 2.5, datetime.date(2020, 1, 2)], object),
    "bins": pd.interval_range(0, 2, 4),
    "categories": pd.CategoricalIndex(list("abca"), list("cba"), ordered=True),
    "nullable": pd.Index([1, 2, None, 4], dtype="Int64"),
}


def assert_same_labels(found, expected):
    xr.testing.assert_identical(found, expected.copy(data=found.values))
    assert all(found[name].dtype == coord.dtype for name, coord in expected.coords.items())


@pytest.mark.parametrize("chunks", [None, {}])
def test_a_climate_field(path, chunks):
    field = climate()
    hcs.compress(field if chunks is None else field.chunk(time=5), path, atol=0.1)
    found = xr.open_dataarray(path, chunks=chunks)
    assert not found.variable._in_memory
    selection = {"time": [7, 2, 7], "lat": 3, "lon": [1, 9]}
    assert errors(found.isel(selection), field.isel(selection))["atol"] <= 0.1
    assert errors(found, field)["atol"] <= 0.1
    assert_same_labels(found, field)
    assert found.time.dt.calendar == "360_day"


@pytest.mark.parametrize("index", COORDINATES.values(), ids=COORDINATES)
def test_each_kind_of_coordinate(path, index):
    field = xr.DataArray(smooth((4, 5)), {"x": index}, ("x", "y"))
    field = field.assign_coords(area=(("y", "x"), smooth((5, 4))))
    hcs.compress(field, path, atol=0.1)
    assert_same_labels(xr.open_dataarray(path), field)


@pytest.mark.parametrize("name", [None, "lat", ("a", 1)])
def test_names_and_stacked_dimensions(path, name):
    field = climate().stack(cell=("lat", "lon"))
    field.name = name
    hcs.compress(field, path, atol=0.1)
    assert_same_labels(xr.open_dataarray(path), field)


def test_attributes_keep_their_types(path):
    attrs = {
        "scalars": [np.float32(0.1), np.int8(3), True, None, b"\xff", float("inf"), np.str_("")],
        "others": [1j, pd.NaT, pd.Timedelta(5), pd.Timestamp(0, tz="Asia/Tokyo"), datetime.time(3)],
        "nested": {1: (2, [3]), "array": "tuple"},
        "times": [
            datetime.datetime(2020, 1, 2, 3),
            datetime.timedelta(1),
            pd.Timestamp(2020, 1, 2),
        ],
    }
    hcs.compress(climate().assign_attrs(attrs), path, atol=1)
    assert repr(xr.open_dataarray(path).attrs) == repr(climate().attrs | attrs)


def test_what_only_a_pickle_could_keep_is_refused(path):
    with pytest.raises(TypeError, match=r"attrs\['hook'\] holds a builtin.*Convert it"):
        hcs.compress(climate().assign_attrs(hook=print), path, atol=1)
    zoned = pd.date_range("2020", periods=12, tz="dateutil/Europe/Paris")
    with pytest.raises(ValueError, match="could not be read back"):
        hcs.compress(climate().assign_coords(time=zoned), path, atol=1)
    assert not path.exists()


def test_a_file_that_is_compressed_again_keeps_its_labels(path):
    hcs.compress(hcs.compress(climate(), path, atol=0.1), path, atol=1)
    assert_same_labels(xr.open_dataarray(path, decode_times=False), climate())


def test_a_mask_is_matched_by_name_and_a_plain_array_opens_too(tmp_path):
    field, path = climate(), tmp_path / "no suffix"
    hcs.compress(field, path, atol=0.1, mask=(field.lat > 0)[::-1])
    assert errors(xr.open_dataarray(path), field.where(field.lat > 0))["atol"] <= 0.1
    hcs.compress(field.values, path, atol=0.1)
    assert xr.open_dataarray(path).dims == ("dim_0", "dim_1", "dim_2")
