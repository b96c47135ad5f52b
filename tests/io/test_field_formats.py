"""What NetCDF, NIfTI and TIFF share: lazy slices, truncated files and missing libraries."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tensorly_hcs import read_tensor

from ..helpers import peak_bytes
from .field_files import DATA, PACKING, write_netcdf, write_nifti, write_scanimage, write_tiff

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
