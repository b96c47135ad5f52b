"""MATLAB's structs, cell arrays and toolbox objects."""

import uuid

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from tensorly_hcs import read_tensor
from tensorly_hcs.decomposition import parafac

from ..helpers import error
from .field_files import COUNTS, DATA, GAPS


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
