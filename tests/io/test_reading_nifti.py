"""NIfTI, against nibabel."""

import gzip

import nibabel
import numpy as np
import pytest

from tensorly_hcs import read_tensor
from tensorly_hcs.decomposition import tucker

from ..helpers import error
from .field_files import DATA, assert_slices_like, write_nifti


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
