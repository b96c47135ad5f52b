"""The code that an error about the input suggests is taken from the message, and run."""

import re

import h5py
import numpy as np
import pandas
import pytest
import scipy.sparse
import sparse
import tensorly as tl
import torch
import xarray

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import CP, parafac, rank_sweep, tucker

from ..helpers import assert_close, cp_data, error, host, rebuild
from ..inputs import on_dask

DATA = cp_data((4, 5, 6), 2)
NAMES = {"numpy": np, "sparse": sparse}


def refusal(call, tensor):
    with pytest.raises((TypeError, ValueError)) as caught:
        call(tensor)
    return str(caught.value)


def whole(tensor):
    return rebuild(tucker(tensor))


def converted(tensor):
    code = re.search(r".* with (.*)\.$", refusal(whole, tensor))[1]
    code = f"tensor{code}" if code[0] in ".[" else code
    return eval(code, NAMES | {"tensor": tensor, "name": "v", "column": "v"})


@pytest.mark.parametrize(
    "model",
    [
        tl.random.random_cp((4, 5, 6), 2),
        tl.random.random_tucker((4, 5, 6), [2, 2, 2]),
        tl.random.random_tt((4, 5, 6), [1, 2, 2, 1]),
        tl.random.random_tr((4, 5, 6), [2, 2, 2, 2]),
        tl.random.random_tt_matrix((2, 3, 2, 3), [1, 2, 1]),
        tl.random.random_parafac2([(4, 5)] * 3, 2),
    ],
    ids=lambda model: type(model).__name__,
)
def test_factorised_tensors(model):
    assert_close(whole(converted(model)), model.to_tensor())


def test_the_parts_of_a_model():
    parts = tuple(tucker(DATA))
    assert "tl.tucker_to_tensor" in refusal(whole, parts)
    assert_close(whole(tl.tucker_to_tensor(parts)), DATA)


def pyttb_stand_in(name, **members):
    # Its to_tensor gives another pyttb object, which would be refused again.
    members |= {"__module__": f"pyttb.{name}", "shape": DATA.shape, "to_tensor": lambda self: self}
    return type(name, (), members)()


def test_pyttb_objects():
    for name in ("tensor", "ktensor", "ttensor"):
        dense = pyttb_stand_in(name, double=lambda self: DATA)
        assert f"is a {name} from pyttb" in refusal(whole, dense)
        assert_close(whole(converted(dense)), DATA)
    listed = pyttb_stand_in("sptensor", subs=np.argwhere(DATA), vals=DATA.reshape(-1, 1))
    assert_close(converted(listed).todense(), DATA)


def test_pandas_objects():
    counts = np.arange(20).reshape(4, 5)
    for frame in (pandas.DataFrame(counts), pandas.DataFrame(counts, dtype="Int64")):
        assert_close(whole(converted(frame)), counts)
    column = xarray.DataArray(DATA, name="v").to_series()
    for table in (column, column.to_frame()):
        assert_close(whole(converted(table)), DATA)
    assert_close(converted(pandas.Series([1, 2], dtype="Int64")), np.array([1.0, 2.0]))


def test_collections_of_arrays(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["v"] = DATA
        for group in (file, {"v": DATA}, xarray.DataArray(DATA, name="v").to_dataset()):
            assert_close(whole(converted(group)), DATA)


def test_paths_and_iterators(tmp_path):
    np.save(tmp_path / "a.npy", DATA)
    assert "read_tensor" in refusal(whole, tmp_path / "a.npy")
    assert_close(whole(hcs.read_tensor(tmp_path / "a.npy")), DATA)
    slices = iter(DATA)
    assert "list()" in refusal(whole, slices)
    assert_close(whole(list(slices)), DATA)


MATRIX = cp_data((6, 7), 2)
SPOILT = MATRIX.copy()
SPOILT[1, 2], SPOILT[3, 4] = np.nan, np.inf
ZEROED = np.where(np.isfinite(SPOILT), SPOILT, 0)

DENSE = {"NumPy": np.array, "Dask": on_dask, "xarray": xarray.DataArray, "PyTorch": torch.tensor}
SPARSE = {
    "sparse": sparse.COO,
    "sparse xarray": lambda x: xarray.DataArray(sparse.COO(x)),
    "SciPy": scipy.sparse.lil_array,
    "sparse PyTorch": lambda x: torch.tensor(x).to_sparse(),
}


def streamed(block):
    stream = hcs.StreamingSketch(MATRIX.shape, 6, random_state=0)
    stream.update(block)
    return rebuild(tucker(stream, 6, random_state=0))


WITHOUT_MASK = {
    "tensor_train": lambda x: rebuild(hcs.decomposition.tensor_train(x, max_error=0.01)),
    "sketch": lambda x: hcs.sketch(x, 3, random_state=0).values,
    "entry_variance": lambda x: hcs.entry_variance(x, 3),
    "update": streamed,
}


@pytest.fixture
def spoilt(request):
    with tl.backend_context("pytorch" if "PyTorch" in request.param else "numpy"):
        yield (DENSE | SPARSE)[request.param](SPOILT)


@pytest.mark.parametrize("call", WITHOUT_MASK.values(), ids=WITHOUT_MASK)
@pytest.mark.parametrize("spoilt", DENSE | SPARSE, indirect=True)
def test_nan_where_there_is_no_mask(call, spoilt):
    message, names = refusal(call, spoilt), NAMES | {"tensor": spoilt}
    assert "mask" not in message
    code = re.search(r"zeros: (.*)\.$", message)[1]
    exec(code if code.startswith("tensor =") else f"tensor = {code}", names)
    assert_close(host(call(names["tensor"])), host(call(ZEROED)), 1e-6)


@pytest.mark.parametrize("spoilt", DENSE, indirect=True)
def test_nan_where_there_is_a_mask(spoilt):
    code = re.search(r"mask=(.*)\. Or replace", refusal(whole, spoilt))[1]
    mask = eval(code, NAMES | {"tensor": spoilt})
    assert error(MATRIX, parafac(spoilt, 2, mask=mask, random_state=0)) < 0.01
    message = refusal(lambda x: tucker(x, 2, mask=np.ones(MATRIX.shape)), spoilt)
    assert "count as observed" in message
    fitted = CP(2, random_state=0).fit(xarray.DataArray(MATRIX))
    for call in fitted.transform, lambda x: rank_sweep(x, [1]):
        assert f"values. If they are gaps, leave them out: mask={code}." in refusal(call, spoilt)


@pytest.mark.parametrize("spoilt", SPARSE, indirect=True)
def test_sparse_data_is_offered_no_mask(spoilt):
    assert "mask" not in refusal(whole, spoilt)
