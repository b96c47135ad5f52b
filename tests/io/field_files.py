"""Small data, and writers of NetCDF, NIfTI and TIFF files to read it back from."""

import netCDF4
import nibabel
import numpy as np
import tifffile
from numpy.testing import assert_allclose

from ..helpers import from_cp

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


def write_netcdf(path, values, kind=CLASSIC[0], dtype="f8", fill_value=None, **attributes):
    with netCDF4.Dataset(path, "w", format=kind) as file:
        for name, size in zip("tyx", (None, *values.shape[1:]), strict=True):
            file.createDimension(name, size)
        file.createVariable("x", "f8", ("x",))[:] = np.arange(values.shape[2])
        variable = file.createVariable("v", dtype, tuple("tyx"), fill_value=fill_value)
        variable.setncatts(attributes)
        variable[:] = values
    return path


def write_nifti(path, values, kind=nibabel.Nifti1Image, dtype=None, byte_order="<"):
    header = kind.header_class(endianness=byte_order)
    nibabel.save(kind(values, np.eye(4), header, dtype=dtype or values.dtype), path)
    return path


def write_tiff(path, values, **options):
    tifffile.imwrite(path, values, **options)
    return path


def write_scanimage(path, frames):
    with tifffile.TiffWriter(path) as file:
        for frame in frames:
            file.write(frame, description="state.configPath=''", metadata=None)
    return path
