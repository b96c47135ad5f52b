"""MATLAB files as MATLAB writes them, which differs from what ``savemat`` does."""

import struct
import warnings
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tensorly as tl

from tensorly_hcs import read_tensor

SAMPLES = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
needs_samples = pytest.mark.skipif(not SAMPLES.is_dir(), reason="SciPy came without its test data")

COUNTS = np.arange(1, 25, dtype=np.uint8).reshape(2, 3, 4)
STORAGE = {"int8": 1, "uint8": 2, "int16": 3, "int32": 5, "uint32": 6, "float64": 9}
OBJECT, DOUBLE, SINGLE, UINT8, INT16, UINT32, OPAQUE = 3, 6, 7, 9, 10, 13, 17
LOGICAL, COMPLEX = 0x200, 0x800
MATRIX, COMPRESSED = 14, 15


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def numbers(values):
    return element(STORAGE[values.dtype.name], values.tobytes("F"))


def text(value):
    return element(STORAGE["int8"], value.encode())


def variable(name, flags, shape, *parts):
    start = numbers(np.uint32([flags, 0])) + numbers(np.int32(shape)) + text(name)
    return element(MATRIX, start + b"".join(parts))


def array(name, flags, *parts):
    return variable(name, flags, parts[0].shape, *map(numbers, parts))


def toolbox_tensor(name, flags, *parts):
    names = numbers(np.int32([8])), text("data".ljust(8, "\0") + "size".ljust(8, "\0"))
    fields = array("", flags, *parts), array("", DOUBLE, np.uint8([parts[0].shape]))
    return variable(name, OBJECT, (1, 1), text("tensor"), *names, *fields)


def opaque(name, kind):
    start = numbers(np.uint32([OPAQUE, 0])) + text(name) + text("MCOS") + text(kind)
    return element(MATRIX, start + array("", UINT32, np.uint32([[0xDD000000, 2, 1, 1, 1, 1]]).T))


WORKSPACE = array("", UINT8, np.ones((1, 64), np.uint8))


@pytest.fixture(params=["plain", "compressed"])
def read(request, tmp_path):
    def read(*variables, **options):
        if request.param == "compressed":
            packed = map(zlib.compress, variables)
            variables = [struct.pack("<II", COMPRESSED, len(item)) + item for item in packed]
        header = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM"
        (tmp_path / "a.mat").write_bytes(header + b"".join(variables))
        return read_tensor(tmp_path / "a.mat", **options)

    return read


@pytest.mark.parametrize("write", [array, toolbox_tensor])
@pytest.mark.parametrize(
    ("flags", "parts", "expected"),
    [
        (DOUBLE, [COUNTS], np.float64(COUNTS)),
        (DOUBLE, [-np.int32(COUNTS)], -np.float64(COUNTS)),
        (SINGLE, [COUNTS], np.float32(COUNTS)),
        (INT16, [COUNTS], np.int16(COUNTS)),
        (UINT8, [COUNTS], COUNTS),
        (UINT8 | LOGICAL, [COUNTS % 2], COUNTS % 2 == 1),
        (DOUBLE | COMPLEX, [COUNTS, COUNTS / 10], COUNTS + 1j * (COUNTS / 10)),
        (SINGLE | COMPLEX, [COUNTS, COUNTS], np.complex64(COUNTS * (1 + 1j))),
    ],
)
def test_narrowed_numbers_get_their_class_back(read, write, flags, parts, expected):
    np.testing.assert_array_equal(read(write("X", flags, *parts)), expected, strict=True)


@pytest.mark.parametrize("write", [array, toolbox_tensor])
def test_rounding_by_scipy_is_announced(read, write):
    with pytest.warns(UserWarning, match="single precision"):
        found = read(write("X", DOUBLE | COMPLEX, np.int32(COUNTS), COUNTS))
    np.testing.assert_array_equal(found, COUNTS * (1 + 1j), strict=True)


@pytest.mark.parametrize("write", [array, toolbox_tensor])
def test_opaque_objects_are_passed_over(read, write):
    variables = opaque("s", "string"), write("X", DOUBLE, COUNTS), opaque("T", "table"), WORKSPACE
    np.testing.assert_array_equal(read(*variables), np.float64(COUNTS), strict=True)
    with pytest.raises(ValueError, match=r"no tensor 'T'.*\['X'\].*table2array"):
        read(*variables, variable="T")
    with pytest.raises(ValueError, match=r"no numeric array.*table2array"):
        read(opaque("T", "table"), WORKSPACE)


def test_damage_is_not_taken_for_an_opaque_object(read):
    with pytest.raises(ValueError, match="corrupt"):
        read(opaque("T", "table"), array("X", DOUBLE, COUNTS), numbers(COUNTS))


def test_hidden_variables_come_last(read):
    hidden = array("__state__", DOUBLE, COUNTS[0])
    assert read(hidden, array("X", DOUBLE, COUNTS)).shape == (2, 3, 4)
    assert read(hidden, array("X", DOUBLE, COUNTS), variable="__state__").shape == (3, 4)
    assert read(hidden).shape == (3, 4)


@pytest.mark.parametrize("dtype", [bool, np.uint8])
def test_a_large_sparse_matrix_is_read_as_floats(tmp_path, dtype):
    matrix = scipy.sparse.csc_array((np.ones(1, dtype), ([5], [7])), (10**9, 10**5))
    scipy.io.savemat(tmp_path / "a.mat", {"S": matrix})
    found = read_tensor(tmp_path / "a.mat")
    assert (found.shape, found.coords.tolist()) == (matrix.shape, [[5], [7]])
    np.testing.assert_array_equal(found.data, np.ones(1), strict=True)


def test_a_declared_size_is_checked_in_its_class(read):
    with pytest.raises(MemoryError, match=f"{8 * 10**15} bytes"):
        read(variable("X", DOUBLE, [10**5] * 3, numbers(COUNTS)))


@needs_samples
@pytest.mark.parametrize("version", ["6.1_SOL2", "6.5.1_GLNX86", "7.4_GLNX86"])
def test_files_written_by_matlab(version):
    assert tl.norm(read_tensor(SAMPLES / f"test3dmatrix_{version}.mat")) == 70
    for name in ("double", "complex", "sparse", "sparsecomplex"):
        found = read_tensor(SAMPLES / f"test{name}_{version}.mat")
        assert found.dtype == (np.complex128 if "complex" in name else np.float64)
    with pytest.raises(ValueError, match="array of 2 structs"):
        read_tensor(SAMPLES / f"teststructarr_{version}.mat")


@needs_samples
@pytest.mark.parametrize("name", [None, "__function_workspace__"])
def test_the_workspace_of_a_function_is_no_data(name):
    with pytest.raises(ValueError, match=r"no numeric array|no tensor"):
        read_tensor(SAMPLES / "parabola.mat", variable=name)


def test_version_7_3_agrees(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["X"], file["#refs#/jc"] = COUNTS.T % 2, np.ones((2, 2))
        file["X"].attrs["MATLAB_class"] = np.bytes_("logical")
    np.testing.assert_array_equal(read_tensor(tmp_path / "a.mat"), COUNTS % 2 == 1, strict=True)


@pytest.mark.parametrize("kind", ["tensor", "sptensor"])
def test_labels_are_not_taken_for_a_classdef_tensor(read, kind):
    variables = opaque("X", kind), array("y", DOUBLE, COUNTS[0]), WORKSPACE
    with pytest.raises(ValueError, match=r"holds 'y', but 'X' may be the data.*struct\(X\)"):
        read(*variables)
    assert read(*variables, variable="y").shape == (3, 4)


def test_many_structs_are_loaded_in_one_search_of_the_file(tmp_path, monkeypatch):
    structs = {f"s{index}": {"a": np.ones(3)} for index in range(50)}
    scipy.io.savemat(tmp_path / "a.mat", structs | {"X": COUNTS})
    calls, load = [], scipy.io.loadmat
    monkeypatch.setattr(scipy.io, "loadmat", lambda *a, **k: calls.append(a) or load(*a, **k))
    np.testing.assert_array_equal(read_tensor(tmp_path / "a.mat"), COUNTS)
    assert len(calls) == 2


@pytest.mark.filterwarnings("error::DeprecationWarning")
def test_scipy_is_asked_for_sparse_arrays(tmp_path, monkeypatch):
    scipy.io.savemat(tmp_path / "a.mat", {"S": scipy.sparse.eye_array(3, format="csc")})
    load = scipy.io.loadmat

    def as_in_scipy_1_18(*arguments, spmatrix=True, **options):
        if spmatrix:
            warnings.warn("The default for spmatrix is changing", DeprecationWarning, stacklevel=2)
        with warnings.catch_warnings(action="ignore"):
            return load(*arguments, **options)

    monkeypatch.setattr(scipy.io, "loadmat", as_in_scipy_1_18)
    np.testing.assert_array_equal(read_tensor(tmp_path / "a.mat").todense(), np.eye(3))
