"""Labels are never read in place of data that lies in a container, or in another file."""

import h5py
import numpy as np
import pytest
import scipy.sparse
import zarr
from numpy.testing import assert_array_equal

from tensorly_hcs import read_tensor

DATA, LABELS = np.arange(1.0, 211).reshape(5, 6, 7), np.arange(5)


def records(values):
    pairs = np.zeros(values.shape, [("real", float), ("imag", float)])
    pairs["real"] = values
    return pairs


def write(path, **members):
    path.parent.mkdir(exist_ok=True)
    if path.suffix == ".npz":
        np.savez(path, **members)
    elif path.suffix == ".zarr":
        zarr.save_group(path, zarr_format=2, **members)
    else:
        with h5py.File(path, "w") as file:
            file.update(members)
    return path


@pytest.mark.parametrize("name", ["a.npz", "a.h5", "a.zarr"])
def test_records_compete_if_they_are_larger(tmp_path, name):
    path = write(tmp_path / name, X=records(DATA), y=LABELS)
    with pytest.raises(ValueError, match=r"holds 'y', but 'X' may be the data.*holds records"):
        read_tensor(path)
    assert_array_equal(read_tensor(path, variable="y"), LABELS)
    assert_array_equal(read_tensor(write(tmp_path / "b" / name, X=DATA, y=records(LABELS))), DATA)


def test_ragged_rows_compete_and_text_does_not(tmp_path):
    rows = np.array([np.ones(size) for size in range(2, 7)], h5py.vlen_dtype(float))
    with pytest.raises(ValueError, match="holds 'y', but 'X' may be the data"):
        read_tensor(write(tmp_path / "a.h5", X=rows, y=LABELS))
    assert_array_equal(read_tensor(write(tmp_path / "b.h5", X=["word"] * 99, y=LABELS)), LABELS)


@pytest.mark.parametrize("data", [scipy.sparse.csr_array(DATA[0]), {"raw": DATA}])
def test_a_pickled_object_competes_if_it_is_larger(tmp_path, data):
    with pytest.raises(ValueError, match=r"holds 'y', but 'X' may be the data.*pickled"):
        read_tensor(write(tmp_path / "a.npz", X=data, y=LABELS))
    assert_array_equal(read_tensor(write(tmp_path / "b.npz", y=LABELS, X={"rank": 3})), LABELS)


def test_arrays_saved_one_after_another_are_refused(tmp_path):
    with open(tmp_path / "a.npy", "wb") as file:
        np.save(file, LABELS)
        np.save(file, DATA)
    with pytest.raises(ValueError, match="several arrays, saved one after another"):
        read_tensor(tmp_path / "a.npy")


@pytest.mark.parametrize(("target", "name"), [("/g/raw", "X"), ("/g", "X/raw"), ("/", "X/g/raw")])
def test_data_behind_an_external_link(tmp_path, target, name):
    write(tmp_path / "data.h5", **{"g/raw": DATA, "g/back": h5py.ExternalLink("a.h5", "/")})
    link = h5py.ExternalLink("data.h5", target)
    assert_array_equal(read_tensor(write(tmp_path / "a.h5", X=link)), DATA)
    path = write(tmp_path / "b.h5", X=link, y=LABELS)
    with pytest.raises(ValueError, match=rf"several tensors.*\['{name}', 'y'\]"):
        read_tensor(path)
    assert_array_equal(read_tensor(path, variable=name), DATA)


def test_a_broken_link_is_named(tmp_path):
    path = write(tmp_path / "a.h5", X=h5py.ExternalLink("absent.h5", "/X"), y=LABELS)
    with pytest.raises(ValueError, match=r"holds 'y', but 'X' .* link to another file"):
        read_tensor(path)
    alone = write(tmp_path / "b.h5", X=h5py.ExternalLink("absent.h5", "/"))
    for file, name in [(path, "X"), (alone, None)]:
        with pytest.raises(ValueError, match="'X' is a link to another file"):
            read_tensor(file, variable=name)


def test_a_second_name_is_no_second_array(tmp_path):
    links = {"soft": h5py.SoftLink("/X"), "outer": h5py.ExternalLink("a.h5", "/X")}
    assert_array_equal(read_tensor(write(tmp_path / "a.h5", X=DATA, **links)), DATA)


@pytest.mark.parametrize("fill", [0, np.nan])
def test_a_virtual_dataset_needs_its_sources(tmp_path, fill):
    layout = h5py.VirtualLayout(DATA.shape, float)
    for index, part in enumerate(DATA):
        write(tmp_path / f"{index}.h5", part=part)
        layout[index] = h5py.VirtualSource(f"{index}.h5", "part", part.shape)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("X", layout, fill)
    assert_array_equal(read_tensor(tmp_path / "a.h5"), DATA)
    (tmp_path / "3.h5").unlink()
    if fill == 0:
        with pytest.raises(ValueError, match=r"'part' in 3\.h5, which cannot be opened"):
            read_tensor(tmp_path / "a.h5")
    else:
        assert_array_equal(np.isnan(read_tensor(tmp_path / "a.h5")).all((1, 2)), LABELS == 3)
