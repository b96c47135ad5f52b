"""MATLAB structs, NetCDF, NIfTI and TIFF, against the libraries that write them."""

import gzip
import sys
import uuid

import h5py
import netCDF4
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray
from numpy.testing import assert_allclose, assert_array_equal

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

from ..helpers import assert_close, error, from_cp, peak_bytes, rebuild

RNG = np.random.default_rng(0)
DATA = from_cp(np.ones(2), [RNG.random((size, 2)) for size in (6, 7, 8)])
COUNTS = (1000 * DATA).astype(np.uint16)
GAPS = RNG.random(DATA.shape) < 0.1
GAPPY = np.ma.array(DATA, mask=GAPS)
CLASSIC = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]
PACKING = {"scale_factor": 1e-4, "add_offset": 1.0}
SLICES = [..., 2, -1, np.s_[1:5:2, 3], np.s_[..., 1::3], np.s_[1, ..., 2], np.s_[1, 2, 3]]


def assert_slices_like(tensor, expected):
    assert (tensor.shape, tensor.dtype.newbyteorder("=")) == (expected.shape, expected.dtype)
    assert_allclose(np.asarray(tensor), expected, rtol=1e-6)
    for selection in SLICES:
        assert_allclose(tensor[selection], expected[selection], rtol=1e-6)


class Dataset(dict):
    """The fields of a dataset object of PLS_Toolbox."""


def for_scipy(value):
    if not isinstance(value, dict):
        return value
    record = np.empty((1, 1), [(name, object) for name in value])
    for name, item in value.items():
        record[name][0, 0] = for_scipy(item)
    return scipy.io.matlab.MatlabObject(record, "dataset") if isinstance(value, Dataset) else record


def store_references(group, name, items):
    contents = group.file.require_group("#refs#")
    named = {uuid.uuid4().hex: item for item in items.flat}
    store(contents, named)
    group[name] = np.array([[contents[key].ref for key in named]], h5py.ref_dtype).T


def store(group, fields):
    for name, value in fields.items():
        if isinstance(value, dict):
            store(group.create_group(name), value)
            kind = "dataset" if isinstance(value, Dataset) else "struct"
        elif isinstance(value, str):
            group[name], kind = np.uint16([list(value.encode())]).T, "char"
        elif value.dtype == object:
            store_references(group, name, value)
            kind = "cell"
        elif value.dtype.names:
            for field in value.dtype.names:
                store_references(group.require_group(name), field, value[field])
            kind = "struct"
        else:
            group[name], kind = value.T, value.dtype.name.replace("float64", "double")
        group[name].attrs["MATLAB_class"] = np.bytes_(kind)


@pytest.fixture(params=["7", "7.3"])
def write_mat(request, tmp_path):
    def write(**variables):
        path = tmp_path / "a.mat"
        if request.param == "7":
            scipy.io.savemat(path, {name: for_scipy(item) for name, item in variables.items()})
        else:
            with h5py.File(path, "w", userblock_size=512) as file:
                store(file, variables)
        return path

    return write


def test_an_array_in_nested_structs(write_mat):
    path = write_mat(run={"note": "text", "raw": {"X": COUNTS}, "fit": {"X": DATA, "Y": DATA[0]}})
    for name, expected in {"run.raw.X": COUNTS, "run.raw": COUNTS, "run.fit.X": DATA}.items():
        assert_array_equal(read_tensor(path, variable=name), expected, strict=True)
    for name, message in {
        None: r"several tensors.*\['run.fit.X', 'run.fit.Y', 'run.raw.X'\]",
        "run.fit": r"several tensors.*\['run.fit.X', 'run.fit.Y'\]",
        "run.fit.Z": r"no tensor 'run.fit.Z'.*'run.fit.X'",
        "run.note": "no tensor 'run.note'",
    }.items():
        with pytest.raises(ValueError, match=message):
            read_tensor(path, variable=name)


def test_a_nested_array_is_the_default_only_without_a_plain_one(write_mat):
    assert_array_equal(read_tensor(write_mat(run={"X": DATA})), DATA)
    assert_array_equal(read_tensor(write_mat(run={"X": DATA}, Y=COUNTS)), COUNTS)


def test_a_dataset_stands_for_its_data(write_mat):
    path = write_mat(EEM=Dataset(name="text", data=DATA, userdata=COUNTS))
    for name in (None, "EEM", "EEM.data"):
        assert_array_equal(read_tensor(path, variable=name), DATA, strict=True)
    assert_array_equal(read_tensor(path, variable="EEM.userdata"), COUNTS, strict=True)


def test_a_cell_array_is_named_if_it_may_be_meant(write_mat):
    cell = np.empty((1, 2), object)
    cell[0] = [DATA, DATA]
    with pytest.raises(ValueError, match=r"'run\.parts' is a cell array"):
        read_tensor(write_mat(run={"parts": cell}))
    path = write_mat(parts=cell, X=DATA, Y=DATA)
    with pytest.raises(ValueError, match="'parts' is a cell array"):
        read_tensor(path, variable="parts")
    with pytest.raises(ValueError, match=r"\['X', 'Y'\] as variable=\.$"):
        read_tensor(path)


def cell_of(*items):
    cell = np.empty((1, len(items)), object)
    for index, item in enumerate(items):
        cell[0, index] = item
    return cell


def structs_of(*items):
    return np.array([[(item, "note") for item in items]], [("X", object), ("note", object)])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (cell_of(*DATA), "'X' is a cell array"),
        (cell_of(DATA[0], DATA[1, 2:]), "'X' is a cell array"),
        (cell_of(cell_of(*DATA), "note"), "'X' is a cell array"),
        (cell_of({"raw": DATA}), "'X' is a cell array"),
        (structs_of(*DATA), "'X' is an array of 6 structs"),
        ({"parts": cell_of(*DATA)}, "'X.parts' is a cell array"),
        ({"raw": DATA}, "'X.raw' is larger"),
    ],
)
def test_labels_are_not_taken_for_the_data(write_mat, data, message):
    labels = np.arange(6.0)[None]
    path = write_mat(X=data, y=labels)
    with pytest.raises(ValueError, match=f"holds 'y', but 'X.*variable='y'. {message}"):
        read_tensor(path)
    assert_array_equal(read_tensor(path, variable="y"), labels)
    with pytest.raises(ValueError, match=r"holds 'run.y', but 'run.X|several tensors"):
        read_tensor(write_mat(run={"X": data, "y": labels}), variable="run")


def test_a_tensor_is_read_beside_smaller_containers_and_any_struct(write_mat):
    names, axes = cell_of(*["a long name" * 50] * 6), cell_of(DATA[0, :1], DATA[1, :1])
    path = write_mat(X=DATA, names=names, axes=axes, notes=structs_of(*DATA[:, :1]))
    assert_array_equal(read_tensor(path), DATA)
    assert_array_equal(read_tensor(write_mat(X=DATA, fits={"all": np.stack([DATA] * 2)})), DATA)


@pytest.mark.parametrize(("kind", "fill"), [("incomplete", np.nan), ("sparse", 0)])
def test_the_type_of_an_sptensor_gives_its_fill_value(write_mat, kind, fill):
    values = np.where(DATA[~GAPS].min() == DATA, 0, DATA)
    fields = {"subs": np.argwhere(~GAPS) + 1.0, "vals": values[~GAPS][:, None]}
    tensor = read_tensor(write_mat(X=fields | {"size": np.array([[6.0, 7, 8]]), "type": kind}))
    assert_array_equal(tensor.todense(), np.where(GAPS, fill, values))
    assert (error(DATA, parafac(tensor, 2, random_state=0)) < 0.01) == (kind == "incomplete")


def write_netcdf(path, values, kind=CLASSIC[0], dtype="f8", fill_value=None, **attributes):
    with netCDF4.Dataset(path, "w", format=kind) as file:
        for name, size in zip("tyx", (None, *values.shape[1:]), strict=True):
            file.createDimension(name, size)
        file.createVariable("x", "f8", ("x",))[:] = np.arange(values.shape[2])
        variable = file.createVariable("v", dtype, tuple("tyx"), fill_value=fill_value)
        variable.setncatts(attributes)
        variable[:] = values
    return path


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


def test_gaps_are_refused_where_complete_data_is_needed(gappy):
    for call in (tensor_train, sketch, lambda tensor, _: tucker(tensor, max_error=0.1)):
        with pytest.raises(ValueError, match=r"marks some cells .* expected complete data"):
            call(gappy, 2)


def test_an_array_too_large_to_search(tmp_path, monkeypatch):
    monkeypatch.setattr(netcdf, "_SEARCHED_BYTES", 0)
    complete = read_tensor(write_netcdf(tmp_path / "a.nc", DATA))
    for model in (tucker(complete, 2), tucker(complete, max_error=1e-5), tensor_train(complete, 2)):
        assert error(DATA, model) < 1e-5
    assert error(DATA, tucker(read_tensor(write_netcdf(tmp_path / "b.nc", GAPPY)), 2)) < 1e-3


def write_nifti(path, values, kind=nibabel.Nifti1Image, dtype=None, byte_order="<"):
    header = kind.header_class(endianness=byte_order)
    nibabel.save(kind(values, np.eye(4), header, dtype=dtype or values.dtype), path)
    return path


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize(("dtype", "byte_order"), [("f8", "<"), ("f8", ">"), ("i2", "<")])
def test_nifti_agrees_with_nibabel(tmp_path, name, kind, dtype, byte_order):
    path = write_nifti(tmp_path / name, DATA, kind, dtype, byte_order)
    tensor = read_tensor(path)
    assert isinstance(tensor, np.memmap) == (name == "a.nii" and dtype == "f8")
    assert_slices_like(tensor, nibabel.load(path).get_fdata().astype(float))
    assert error(DATA, tucker(tensor, 2)) < 1e-4


def test_bad_nifti_is_refused(tmp_path):
    write_nifti(tmp_path / "pair.hdr", DATA, nibabel.Nifti1Pair)
    with pytest.raises(ValueError, match=r"header of a NIfTI pair.*one \.nii file"):
        read_tensor(tmp_path / "pair.hdr")
    with pytest.raises(ValueError, match="Drop variable="):
        read_tensor(write_nifti(tmp_path / "a.nii", DATA), variable="x")
    packed = bytearray(gzip.compress((tmp_path / "a.nii").read_bytes(), 0))
    packed[-100] ^= 1
    (tmp_path / "a.nii.gz").write_bytes(packed)
    with pytest.raises(ValueError, match="corrupt"):
        read_tensor(tmp_path / "a.nii.gz")


def write_tiff(path, values, **options):
    tifffile.imwrite(path, values, **options)
    return path


@pytest.mark.parametrize(
    ("values", "options", "is_mapped"),
    [
        (COUNTS, {}, True),
        (COUNTS, {"byteorder": ">", "bigtiff": True}, True),
        (np.stack([COUNTS, COUNTS + 1, COUNTS + 2]), {"imagej": True}, True),
        (COUNTS, {"compression": "zlib", "predictor": True}, False),
        (COUNTS, {"compression": "lzw", "metadata": None}, False),
        (COUNTS, {"tile": (16, 16)}, False),
        (COUNTS > 300, {}, False),
        (np.stack([COUNTS] * 5), {"compression": "zlib", "ome": True}, False),
        (np.stack([COUNTS] * 3, -1), {"compression": "zlib", "photometric": "rgb"}, False),
    ],
)
def test_tiff_gives_what_was_written(tmp_path, values, options, is_mapped):
    tensor = read_tensor(write_tiff(tmp_path / "a.tif", values, **options))
    assert isinstance(tensor, np.memmap) == is_mapped
    assert_slices_like(tensor, values)
    assert_close(*(rebuild(tensor_train(x, 2, random_state=0)) for x in (tensor, values)), 1e-4)


def test_tiff_pages_written_one_by_one_are_a_stack(tmp_path):
    for page in COUNTS:
        write_tiff(tmp_path / "a.tif", page, append=True)
    assert_slices_like(read_tensor(tmp_path / "a.tif"), COUNTS)
    with pytest.raises(TypeError, match="expected integers and slices"):
        read_tensor(tmp_path / "a.tif")[[0, 2]]


def test_a_series_of_a_tiff_is_chosen_by_number(tmp_path):
    for series in (COUNTS, DATA[0]):
        write_tiff(tmp_path / "a.tif", series, append=True)
    assert_array_equal(read_tensor(tmp_path / "a.tif", variable="1"), DATA[0])
    with pytest.raises(ValueError, match=r"\['0', '1'\] as variable="):
        read_tensor(tmp_path / "a.tif")


def no_data(text):
    return [(42113, "s", 0, text, False)]


@pytest.mark.parametrize("options", [{}, {"compression": "zlib"}, {"byteorder": ">"}])
@pytest.mark.parametrize(
    ("dtype", "text", "marker"),
    [
        ("i2", "-32768", -32768),
        ("i2", "-9999.0", -9999),
        ("u2", "0", 0),
        ("f4", "-9999,9", -9999.9),
        ("f4", "-3.40282e+38", np.finfo("f4").min),
        ("f8", "nan", np.nan),
    ],
)
def test_the_no_data_value_of_a_geotiff(tmp_path, options, dtype, text, marker):
    heights = np.full(DATA.shape, 300, dtype)
    options = options | {"extratags": no_data(text)}
    complete = read_tensor(write_tiff(tmp_path / "a.tif", heights, **options))
    assert_slices_like(complete, heights)
    assert isinstance(complete, np.memmap) == ("compression" not in options)
    heights[GAPS] = marker
    tensor = read_tensor(write_tiff(tmp_path / "b.tif", heights, **options))
    assert_array_equal(np.asarray(tensor), np.where(GAPS, np.nan, 300))
    assert_allclose(rebuild(tucker(tensor, 1, random_state=0)), 300, rtol=1e-2)


@pytest.mark.parametrize("text", ["-1", "256", "0.5", "nan", "none"])
def test_a_no_data_value_that_no_cell_can_have(tmp_path, text):
    image = np.arange(256, dtype="u1").reshape(16, 16)
    tensor = read_tensor(write_tiff(tmp_path / "a.tif", image, extratags=no_data(text)))
    assert_array_equal(tensor, image, strict=True)


def test_absent_tiles_of_a_geotiff_are_missing(tmp_path):
    tiles = iter([np.ones((16, 16), "i2"), None])
    options = {"shape": (16, 32), "dtype": "i2", "tile": (16, 16), "extratags": no_data("32767")}
    tensor = read_tensor(write_tiff(tmp_path / "a.tif", tiles, **options))
    assert_array_equal(tensor[0], [1] * 16 + [np.nan] * 16)


@pytest.mark.parametrize("metadata", [{}, None])
def test_pages_with_different_no_data_values_are_refused(tmp_path, metadata):
    for text in ("0", "9"):
        options = {"append": True, "metadata": metadata, "extratags": no_data(text)}
        write_tiff(tmp_path / "a.tif", COUNTS[0], **options)
    with pytest.raises(ValueError, match="no-data values 0, 9; expected one for all"):
        read_tensor(tmp_path / "a.tif")


@pytest.mark.parametrize("way", ["a mask page", "a.tif.msk", "a.tif.aux.xml", "NODATA_VALUES"])
def test_the_masks_of_a_geotiff_get_a_warning(tmp_path, way):
    tags = [(42112, "s", 0, '<Item name="NODATA_VALUES">0</Item>', True)] * (way == "NODATA_VALUES")
    path = write_tiff(tmp_path / "a.tif", COUNTS[0], extratags=tags, metadata=None)
    if way == "a mask page":
        write_tiff(path, ~GAPS[0], append=True, subfiletype=4, photometric="mask", metadata=None)
    elif not tags:
        (tmp_path / way).write_text("<NoDataValue>0</NoDataValue>")
    with pytest.warns(UserWarning, match=f"marks missing cells by {way}, which is not applied"):
        assert_array_equal(read_tensor(path, variable="0"), COUNTS[0])


def write_scanimage(path, frames):
    with tifffile.TiffWriter(path) as file:
        for frame in frames:
            file.write(frame, description="state.configPath=''", metadata=None)
    return path


@pytest.mark.parametrize("n_frames", [1, 3, 5, 6, 20])
@pytest.mark.parametrize("trailing", [0, 16, 1000])
def test_classic_scanimage(tmp_path, n_frames, trailing):
    frames = np.random.default_rng(0).integers(0, 999, (n_frames, 8, 8), "i2")
    path = write_scanimage(tmp_path / "a.tif", frames)
    path.write_bytes(path.read_bytes() + bytes(trailing))
    assert_array_equal(np.asarray(read_tensor(path)).reshape(frames.shape), frames)


@pytest.mark.long
def test_classic_scanimage_beyond_its_offsets(tmp_path):
    frames = np.arange(1, 7, dtype="i2")[:, None, None] * np.ones((1024, 1024), "i2")
    path = write_scanimage(tmp_path / "a.tif", frames)
    with tifffile.TiffFile(path, is_scanimage=False) as file:
        first, second = (page.dataoffsets[0] for page in file.pages[:2])
    with open(path, "r+b") as file:  # The hole takes no room on most file systems.
        file.seek(first + 1099 * (second - first))
        file.write(frames[2].tobytes())
    tensor = read_tensor(path)
    assert tensor.shape == (1100, 1024, 1024)
    assert_array_equal(tensor[:6], frames)
    assert_array_equal(tensor[-1], frames[2])


WRITERS = {
    "classic.nc": write_netcdf,
    "packed.nc": lambda path, values: write_netcdf(path, values, "NETCDF4", "i2", **PACKING),
    "a.nii": write_nifti,
    "a.nii.gz": write_nifti,
    "plain.tif": write_tiff,
    "imagej.tif": lambda path, values: write_tiff(path, np.float32(values), imagej=True),
    "scanimage.tif": write_scanimage,
    "zlib.tif": lambda path, values: write_tiff(path, values, compression="zlib"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_slice_does_not_load_the_file(tmp_path, name):
    values = np.resize(DATA, (100, 80, 60))
    path = WRITERS[name](tmp_path / name, values)
    tensor = read_tensor(path)
    selection = np.s_[..., 3] if "nii" in name else 3
    assert_allclose(tensor[selection], values[selection], atol=1e-4)
    assert not isinstance(tensor, np.ndarray) or isinstance(tensor, np.memmap)
    assert peak_bytes(lambda: np.array(tensor[selection])) < values.nbytes / 4


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("kept", [0.001, 0.05, 0.3, 0.6])
def test_a_truncated_file_is_refused(tmp_path, name, kept):
    path = WRITERS[name](tmp_path / name, DATA)
    content = path.read_bytes()
    path.write_bytes(content[: int(kept * len(content))])
    with pytest.raises(ValueError, match=r"Cannot read .*truncated or corrupt.*Restore it"):
        read_tensor(path)


@pytest.mark.parametrize(
    ("name", "library", "extra"),
    [
        ("classic.nc", "netCDF4", "netcdf"),
        ("packed.nc", "h5py", "hdf5"),
        ("a.nii.gz", "nibabel", "nifti"),
        ("plain.tif", "tifffile", "tiff"),
    ],
)
def test_a_missing_library_names_its_extra(tmp_path, monkeypatch, name, library, extra):
    path = WRITERS[name](tmp_path / name, DATA)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=rf"needs {library}.*install {library}.*\[{extra}\]"):
        read_tensor(path)
