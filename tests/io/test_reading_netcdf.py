"""NetCDF's conventions, in files that netCDF4 and xarray write. Any stray warning is an error."""

import itertools
import re

import h5py
import netCDF4
import numpy as np
import pytest
import xarray
import zarr

from tensorly_hcs import read_tensor
from tensorly_hcs.decomposition import tensor_train, tucker

from ..helpers import error

DATA = np.arange(1, 25).reshape(2, 3, 4)
GAPPY = np.ma.array(DATA, mask=DATA > 22)
TYPES = ["i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"]


@pytest.fixture
def write(tmp_path):
    def write(values, dtype, fill_value=None, format="NETCDF4", **attributes):
        with netCDF4.Dataset(tmp_path / "a.nc", "w", format=format) as file:
            for name, size in zip("tyx", values.shape, strict=True):
                file.createDimension(name, size)
            variable = file.createVariable("v", dtype, tuple("tyx"), fill_value=fill_value)
            variable.setncatts(attributes)
            variable.set_auto_scale("scale_factor" not in attributes)
            variable[:] = values
        return tmp_path / "a.nc"

    return write


@pytest.mark.parametrize(
    ("dtype", "fill_value"), [*itertools.product(TYPES, [None, False, 99]), ("i1", 99), ("u1", 99)]
)
def test_only_an_array_with_gaps_gets_a_warning(write, dtype, fill_value):
    np.testing.assert_array_equal(read_tensor(write(DATA, dtype, fill_value)), DATA)
    marker = np.dtype(dtype).type(fill_value or netCDF4.default_fillvals[dtype])
    with pytest.warns(UserWarning, match=re.escape(f"cells with {marker!s} (2 found).")):
        tensor = read_tensor(write(GAPPY.astype(dtype), dtype, fill_value))
    np.testing.assert_array_equal(tensor[...] == marker, GAPPY.mask)


def test_gaps_in_the_classic_model(write):
    with pytest.warns(UserWarning, match=r"9.96921e\+36 \(2 found"):
        read_tensor(write(GAPPY, "f4", format="NETCDF4_CLASSIC"))


def test_the_default_marker_is_data_beside_another_or_outside_netcdf(write, tmp_path):
    assert read_tensor(write(DATA + 231, "u1", fill_value=0))[-1, -1, -1] == 255
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["v"] = np.uint8([0, 255])
    assert read_tensor(tmp_path / "a.h5")[1] == 255


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"valid_range": [3, 23]}, r"below 3.0 \(2 found\) and with values above 23.0 \(1 found"),
        ({"valid_min": 2}, r"below 2.0 \(1 found"),
        ({"valid_max": 20}, r"above 20.0 \(4 found"),
        ({"missing_value": [-1, 5]}, r"cells with 5.0 \(1 found"),
    ],
)
def test_attributes_that_mark_gaps(write, attributes, message):
    with pytest.warns(UserWarning, match=message):
        read_tensor(write(DATA, "f4", **attributes))
    assert read_tensor(write(np.full((2, 2, 2), 9), "f4", **attributes))[0, 0, 0] == 9


@pytest.mark.parametrize("marker", [1e20, "1e20", np.bytes_("1e20")])
def test_a_marker_of_another_type_than_the_array(tmp_path, marker):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["v"] = np.float32([1, 1e20])
        file["v"].attrs["missing_value"] = marker
    with pytest.warns(UserWarning, match=r"1e\+20 \(1 found"):
        read_tensor(tmp_path / "a.h5")


def test_cells_that_were_never_written(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("v", (3, 10**6), "i2", chunks=(1, 10**5), fillvalue=-9)[0] = 1
    zarr.create_array(tmp_path / "a.zarr", shape=(3, 10**6), dtype="i2", fill_value=-9)[0] = 1
    for name in ("a.h5", "a.zarr"):
        with pytest.warns(UserWarning, match=r"-9 \(2000000 found"):
            read_tensor(tmp_path / name)
    zarr.ones((2, 2), store=tmp_path / "ones.zarr")
    assert read_tensor(tmp_path / "ones.zarr")[0, 0] == 1


def test_a_plain_fill_value_is_data(tmp_path):
    image = np.minimum(DATA * 20, 255).astype("u1")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("v", data=image, fillvalue=255)
    zarr.create_array(tmp_path / "a.zarr", data=image, fill_value=255)
    for name in ("a.h5", "a.zarr"):
        with pytest.warns(UserWarning, match="read as data"):
            tensor = read_tensor(tmp_path / name)
        assert error(image.astype(float), tucker(tensor, max_error=0.01)) <= 0.01


def test_an_array_that_cannot_be_searched_opens_with_a_warning(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("huge", (10**5,) * 3, "f4", chunks=(9, 9, 9), fillvalue=-9)
        file.create_dataset(
            "filtered", (4,), "f4", fillvalue=-9, compression=32123, allow_unknown_filter=True
        ).id.write_direct_chunk((0,), b"packed")
    for name in ("huge", "filtered"):
        with pytest.warns(UserWarning, match="with -9.0, and was not searched"):
            read_tensor(tmp_path / "a.h5", variable=name)


def save(dataset, folder, kind):
    if kind == "netcdf":
        dataset.to_netcdf(folder / "a.nc", engine="netcdf4")
        return folder / "a.nc"
    dataset.to_zarr(folder / "a.zarr", zarr_format=int(kind[-1]), consolidated=False)
    return folder / "a.zarr"


@pytest.mark.parametrize("kind", ["netcdf", "zarr 2", "zarr 3"])
@pytest.mark.parametrize(
    ("stored", "flag", "meant"), [("i1", "true", "u1"), ("i2", "True", "u2"), ("u1", "false", "i1")]
)
def test_integers_get_the_sign_that_is_meant(tmp_path, kind, stored, flag, meant):
    expected = (DATA * 5 - 60).astype(meant)
    variable = (tuple("tyx"), expected.view(stored), {"_Unsigned": flag})
    tensor = read_tensor(save(xarray.Dataset({"v": variable}), tmp_path, kind))
    assert isinstance(tensor, h5py.Dataset if kind == "netcdf" else zarr.Array)
    assert (tensor.dtype, tensor.attrs["_Unsigned"] in (flag, flag.encode())) == (meant, True)
    np.testing.assert_array_equal(np.asarray(tensor), expected, strict=True)
    np.testing.assert_array_equal(tensor[0, 1:], expected[0, 1:], strict=True)
    assert tensor[0, 0, 0] == expected[0, 0, 0]
    if kind == "netcdf":
        np.testing.assert_array_equal(tensor.astype(float)[0], expected[0])
    assert error(expected.astype(float), tucker(tensor, (2, 3, 4))) < 1e-10


def test_the_markers_of_unsigned_integers_are_unsigned(write):
    limits = {"_Unsigned": "true", "valid_range": np.int8([0, -6])}
    assert read_tensor(write(np.uint8(DATA * 10), "i1", -1, **limits))[-1, -1, -1] == 240
    with pytest.warns(UserWarning, match=r"with 255 \(2 found"):
        read_tensor(write((GAPPY * 10).astype("u1"), "i1", -1, **limits))


@pytest.mark.parametrize("kind", ["netcdf", "zarr 2", "zarr 3"])
def test_coordinates_are_read_only_by_name(tmp_path, kind):
    dataset = xarray.Dataset(
        {"v": (tuple("tyx"), DATA), "edges": (("t", "side"), [[0, 1], [1, 2]])},
        {"t": ("t", [0.5, 1.5], {"bounds": "edges"}), "height": (("y", "x"), DATA[0])},
    )
    path = save(dataset, tmp_path, kind)
    np.testing.assert_array_equal(read_tensor(path)[...], DATA)
    for name in ("t", "height", "edges"):
        np.testing.assert_array_equal(read_tensor(path, variable=name)[...], dataset[name])
    with pytest.raises(ValueError, match=r"no tensor 'x'. Pass one of \['v'\]"):
        read_tensor(path, variable="x")


def test_a_lone_coordinate_is_read(tmp_path):
    path = save(xarray.Dataset(coords={"t": [3, 4]}), tmp_path, "netcdf")
    assert read_tensor(path)[...].tolist() == [3, 4]


def test_a_variable_with_the_name_of_a_dimension(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        group = file.createGroup("g")
        group.createDimension("y", 3)
        group.createDimension("x", 4)
        group.createVariable("x", "f8", ("y", "x"))[:] = DATA[0]
    for name in (None, "g/x", "/g/_nc4_non_coord_x"):
        np.testing.assert_array_equal(read_tensor(tmp_path / "a.nc", variable=name), DATA[0])


both_formats = pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
PACKED = np.int16([[[-2000, 50, 100, 3000, -10220, 10220]]])


@both_formats
@pytest.mark.parametrize("precision", [np.float32, np.float64])
@pytest.mark.parametrize("scale", [0.01, -0.01, np.float32(0.01)])
@pytest.mark.parametrize("offset", [0.0, 273.15])
def test_floating_limits_on_packed_integers_are_unpacked_values(
    write, format, precision, scale, offset
):
    packing = {"format": format, "scale_factor": scale, "add_offset": offset}
    expected = PACKED * float(scale) + offset
    low, high = precision([offset - 102.2, offset + 102.2])
    for limits in ({"valid_range": [low, high]}, {"valid_min": low, "valid_max": high}):
        found = read_tensor(write(PACKED, "i2", **packing, **limits))[...]
        np.testing.assert_allclose(found, expected, rtol=1e-6)
    with pytest.warns(UserWarning, match=r"valid range excludes cells with values above .*1 found"):
        tensor = read_tensor(write(PACKED, "i2", **packing, valid_max=precision(offset + 102.197)))
    np.testing.assert_array_equal(np.isnan(tensor), expected == expected.max())


@both_formats
def test_integer_limits_are_packed_values(write, format):
    attributes = {"format": format, "scale_factor": 0.01, "valid_range": np.int16([0, 3000])}
    with pytest.warns(UserWarning, match=r"below 0 \(2 found\) and .* above 3000 \(1 found\)"):
        found = read_tensor(write(PACKED, "i2", **attributes))[0, 0]
    np.testing.assert_allclose(found, [np.nan, 0.5, 1, 30, np.nan, np.nan])
    # A marker outside the limits is the convention, and no cause for a warning.
    found = read_tensor(write(PACKED[..., :3], "i2", -2000, **attributes))[0, 0]
    np.testing.assert_allclose(found, [np.nan, 0.5, 1])


@both_formats
@pytest.mark.parametrize("valid_range", [[5], [5, 6, 7], "5 to 7"])
def test_a_range_without_two_numbers_is_ignored(write, format, valid_range):
    tensor = read_tensor(write(DATA, "f4", format=format, valid_range=valid_range))
    np.testing.assert_array_equal(tensor[...], DATA)
    assert error(DATA.astype(float), tensor_train(tensor, 2)) < 1e-5


@pytest.mark.parametrize(
    ("format", "stored", "meant", "attributes"),
    [
        ("NETCDF4", "u1", "u1", {}),
        ("NETCDF3_64BIT_DATA", "u1", "u1", {}),
        *(
            (format, "i1", meant, attributes)
            for format in ("NETCDF4", "NETCDF3_CLASSIC")
            for meant, attributes in [
                ("i1", {}),
                ("u1", {"_Unsigned": "true"}),
                ("u1", {"valid_range": np.int16([0, 255])}),
                ("u1", {"valid_min": 0.0, "valid_max": 255.0}),
            ]
        ),
    ],
)
def test_every_byte_is_valid_without_a_fill_value(write, format, stored, meant, attributes):
    image = np.arange(256).astype(meant).reshape(4, 8, 8)
    tensor = read_tensor(write(image.view(stored), stored, format=format, **attributes))
    np.testing.assert_array_equal(tensor[...], image, strict=True)
    assert error(image.astype(float), tensor_train(tensor, [1, 4, 8, 1])) < 1e-5


@pytest.mark.parametrize("dtype", ["f4", "u1"])
@pytest.mark.parametrize("longest", ["t", "other"])
@pytest.mark.parametrize("axes", ["tyx", "ytx"])
def test_records_that_were_never_written_are_missing(tmp_path, dtype, longest, axes):
    values = np.arange(1, 85).reshape(7, 3, 4).transpose(["tyx".index(name) for name in axes])
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for name, size in {"t": None, "y": 3, "x": 4}.items():
            file.createDimension(name, size)
        file.createGroup("g").createVariable("v", dtype, tuple(axes))[:] = values
        file.createVariable(longest, "f8", ("t",))[:] = np.arange(10)
    padding = [(0, 3 * (name == "t")) for name in axes]
    expected = np.pad(values.astype(float), padding, constant_values=np.nan)
    tensor = read_tensor(tmp_path / "a.nc", variable="g/v")
    assert tensor.shape == expected.shape
    for selection in (..., -1, 2, np.s_[1::3, -1], np.s_[8:, 1:], np.s_[..., 2], np.s_[-1, -1, 0]):
        np.testing.assert_array_equal(tensor[selection], expected[selection])
    with pytest.raises(ValueError, match="marks some cells"):
        tensor_train(tensor, 2)


@pytest.mark.parametrize(
    ("kind", "marker"),
    [
        ("netcdf", None),
        *itertools.product(["zarr 2", "zarr 3"], [None, complex(np.nan, np.nan), -9 + 2j]),
    ],
)
@pytest.mark.filterwarnings("ignore:The array marks missing cells with .-9.2j. .2 found")
def test_complex_gaps(tmp_path, kind, marker):
    values = np.einsum("i,j,k", np.arange(1, 5) * 1j, np.arange(1, 6) + 1j, np.arange(1, 7))
    gappy = values.copy()
    gappy[0, 1, 2] = gappy[3, 2, 1] = np.nan
    dataset = xarray.Dataset({"v": (tuple("tyx"), gappy)})
    if marker is not None:
        dataset["v"].encoding["_FillValue"] = marker
    if kind == "netcdf":
        dataset.to_netcdf(path := tmp_path / "a.nc", engine="netcdf4", auto_complex=True)
    else:
        path = save(dataset, tmp_path, kind)
    assert error(values, tucker(read_tensor(path), 1, random_state=0)) < 1e-3


def test_a_fill_value_beside_another_marker_gets_its_own_warning(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("v", (2, 3), "i2", fillvalue=-9).attrs["missing_value"] = -1
    with pytest.warns(UserWarning, match=r"unwritten cells with -9 \(6 found"):
        read_tensor(tmp_path / "a.h5")
