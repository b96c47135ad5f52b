import errno
import json
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
import tensorly as tl

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import tucker

from ..helpers import assert_close, error, host, random, rebuild
from ..saved_objects import OBJECTS, STREAM_DATA

FIXTURES = Path(__file__).parents[1] / "fixtures" / "v1"


def assert_same(found, expected):
    assert type(found) is type(expected)
    if isinstance(found, hcs.HigherOrderCountSketch):
        assert found == expected
    elif isinstance(found, hcs.SketchedTensor):
        assert tl.is_tensor(found.values)
        assert host(found.values).dtype == host(expected.values).dtype
        assert (found.operator, found._spent) == (expected.operator, expected._spent)
        assert_close(found.to_tensor(), expected.to_tensor())
        assert_close((found + expected).values, 2 * expected.values)
    elif isinstance(found, hcs.StreamingSketch):
        found.update(STREAM_DATA[13:])
        model = tucker(found, 2)
        assert error(STREAM_DATA, model) < 1e-10
        assert hcs.estimate_error(found, model) < 1e-10
    elif isinstance(found, tl.tr_tensor.TRTensor | tl.parafac2_tensor.Parafac2Tensor):
        pairs = [[*m.factors, *getattr(m, "projections", ()), m[0]] for m in (found, expected)]
        for part, twin in zip(*pairs, strict=True):
            assert tl.is_tensor(part)
            assert_close(part, twin)
    else:
        assert tl.is_tensor(found[0])
        assert_close(rebuild(found), rebuild(expected))


@pytest.mark.parametrize("name", OBJECTS)
def test_round_trip_and_between_backends(backend, name, tmp_path):
    hcs.save(tmp_path / "a", OBJECTS[name]())
    assert_same(hcs.load(str(tmp_path / "a")), OBJECTS[name]())
    with tl.backend_context("numpy"):
        assert_same(hcs.load(tmp_path / "a"), OBJECTS[name]())
    assert os.listdir(tmp_path) == ["a"]


@pytest.mark.parametrize("name", OBJECTS)
def test_files_of_format_version_1_open(backend, name):
    assert_same(hcs.load(FIXTURES / f"{name}.hcs"), OBJECTS[name]())


@pytest.mark.parametrize("seen", [0, 20])
def test_a_loaded_stream_resumes_to_the_same_result(tmp_path, seen):
    data, stream = random((40, 30, 28)), hcs.StreamingSketch((None, 30, 28), 3)
    if seen:
        stream.update(data[:seen])
    hcs.save(tmp_path / "s.hcs", stream)
    resumed = hcs.load(tmp_path / "s.hcs")
    for item in (stream, resumed):
        item.update(data[seen:])
    np.testing.assert_array_equal(*(tucker(s, 3, random_state=0).core for s in (stream, resumed)))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    hcs.save(tmp_path / "a", OBJECTS["cp"]())
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        hcs.save(tmp_path / "a", OBJECTS["tucker"]())
    with pytest.raises(TypeError, match="ndarray cannot be saved"):
        hcs.save(tmp_path / "a", np.ones(3))
    assert os.listdir(tmp_path) == ["a"]
    assert_same(hcs.load(tmp_path / "a"), OBJECTS["cp"]())


@pytest.mark.long
def test_no_damage_goes_unnoticed(tmp_path):
    good, path = (FIXTURES / "tucker.hcs").read_bytes(), tmp_path / "a"
    expected = OBJECTS["tucker"]()
    for position in range(len(good)):
        path.write_bytes(good[:position])
        with pytest.raises(ValueError, match="truncated or corrupt"):
            hcs.load(path)
        path.write_bytes(good[:position] + bytes([good[position] ^ 0x14]) + good[position + 1 :])
        try:
            loaded = hcs.load(path)
        except ValueError as refusal:
            assert "corrupt" in str(refusal) or "not written by" in str(refusal)
        else:  # The byte was one that ZIP readers ignore, such as a date.
            assert_same(loaded, expected)


def test_foreign_and_newer_files(tmp_path):
    np.savez(tmp_path / "a.npz", x=np.ones(3))
    (tmp_path / "a.pkl").write_bytes(pickle.dumps([1]))
    for name in ("a.npz", "a.pkl"):
        with pytest.raises(ValueError, match="not written by"):
            hcs.load(tmp_path / name)
    with zipfile.ZipFile(tmp_path / "new.hcs", "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "tensorly-hcs", "version": 3}))
    with pytest.raises(ValueError, match="version 3, newer"):
        hcs.load(tmp_path / "new.hcs")


def test_a_path_may_start_at_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    operator = hcs.HigherOrderCountSketch((4, 5), 2, random_state=0)
    hcs.save("~/operator.hcs", operator)
    assert hcs.load("~/operator.hcs") == hcs.load(tmp_path / "operator.hcs") == operator


def test_a_folder_that_refuses_is_named_without_the_draft(tmp_path, monkeypatch):
    def refuse(path, mode):  # Permissions would not stop an administrator.
        raise PermissionError(errno.EACCES, "Permission denied", str(path))

    operator = hcs.HigherOrderCountSketch((4, 4), 2, random_state=0)
    (tmp_path / "folder").mkdir()
    with pytest.raises(OSError, match=r"Cannot write .*folder: .*Pass the name of a file"):
        hcs.save(tmp_path / "folder", operator)
    monkeypatch.setattr("tensorly_hcs.io.archive.open", refuse, raising=False)
    with pytest.raises(PermissionError, match=r"Cannot write .*a\.hcs: Permission denied") as found:
        hcs.save(tmp_path / "a.hcs", operator)
    assert "draft" not in str(found.value)
    assert [path.name for path in tmp_path.iterdir()] == ["folder"]
