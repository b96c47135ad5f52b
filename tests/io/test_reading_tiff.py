"""TIFF stacks, GeoTIFF and ScanImage, against tifffile."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from tensorly_hcs import read_tensor
from tensorly_hcs.decomposition import tensor_train, tucker

from ..helpers import assert_close, rebuild
from .field_files import COUNTS, DATA, GAPS, assert_slices_like, write_scanimage, write_tiff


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
