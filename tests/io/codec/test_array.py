"""The open file behaves as the NumPy array of all its cells does."""

import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pytest

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import tucker

from .fields import low_rank, smooth

CASES = {
    "tiles": (smooth(), {"rmse": 0.05}),
    "corrections": (smooth(), {"atol": 0.05}),
    "shared": (low_rank(), {"rmse": 0.05}),
    "gaps": (np.where(smooth((1, 26, 22), 1) > 1, np.nan, smooth()), {"rmse": 0.05}),
}
KEYS = [
    np.s_[3],
    np.s_[-1, 5, 2],
    np.s_[:, 4, 7],
    np.s_[..., np.int64(20)],
    np.s_[::-3, None, 2:100:7],
    np.s_[5:5],
    np.s_[()],
    np.s_[[7, 2, 7, -1]],
    np.s_[[]],
    np.s_[3, :, [1, 0]],
    np.s_[[[1], [25]], ..., [3, 21, 3]],
    np.s_[True, 2],
]


@pytest.fixture(params=CASES)
def array(request, path, small_tiles):
    data, bound = CASES[request.param]
    hcs.compress(data, path, **bound)
    return hcs.load(path)


def test_indices(array):
    whole = np.asarray(array)
    for key in *KEYS, whole[:, :, 0] > 0, (slice(None), np.arange(whole.shape[1]) % 3 == 0):
        assert type(array[key]) is type(whole[key])
        np.testing.assert_allclose(array[key], whole[key], atol=1e-12, strict=True)
    for key in 50, (0, -99), (0, 0, 0, 0), 1.5, "a", np.ones(3, bool), (..., ...):
        with pytest.raises(IndexError):
            array[key]


@pytest.mark.filterwarnings("ignore:Mean of empty slice")
def test_means_leave_out_the_gaps(array):
    whole = np.asarray(array)
    for axis in None, 0, -1, (0, 2), ():
        np.testing.assert_allclose(array.mean(axis), np.nanmean(whole, axis), atol=1e-12)
    found = np.mean(array, axis=1, keepdims=True)
    np.testing.assert_allclose(found, np.nanmean(whole, 1, keepdims=True), atol=1e-12, strict=True)


@pytest.mark.parametrize("dtype", [np.uint8, np.int16])
def test_the_mean_of_integers_that_may_be_clipped(path, dtype):
    data = np.pad(np.full((10, 10, 10), 255, dtype), 12)
    array = hcs.compress(
        data + (9 * smooth(data.shape) > 9).astype(dtype) * (data == 0), path, rmse=15
    )
    np.testing.assert_allclose(array.mean(0), array[...].mean(0), atol=0.5)


def test_dask_pickles_and_read_tensor(array, path):
    whole = np.asarray(array)
    for same in da.from_array(array, chunks=13), pickle.loads(pickle.dumps(array)):
        np.testing.assert_allclose(same[...], whole, atol=1e-12)
    np.testing.assert_array_equal(hcs.read_tensor(path)[...], whole)
    assert len(pickle.dumps(array)) < 400


def test_a_decomposition_takes_it_and_leaves_out_its_gaps(path):
    clean = low_rank((30, 26, 22), noise=0)
    array = hcs.compress(
        clean, path, rmse=1e-3, mask=np.random.default_rng(0).random(clean.shape) > 0.2
    )
    assert abs(tucker(array, 3, random_state=0).to_tensor() - clean).max() < 0.02


def test_parts_are_computed_without_the_whole(path):
    data = low_rank((150, 140, 130), noise=0)
    hcs.compress(data, path, rmse=1e-3)
    tracemalloc.start()
    array = hcs.load(path)
    parts = array[:, 7], array[:, 3, 4], array.mean((0, 2))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.nbytes / 10
    for part, expected in zip(parts, [data[:, 7], data[:, 3, 4], data.mean((0, 2))], strict=True):
        np.testing.assert_allclose(part, expected, atol=0.02)


def test_an_open_array_outlives_its_file_but_its_pickle_does_not(path):
    array = hcs.compress(smooth(), path, atol=0.1)
    hcs.compress(array, path, atol=1)
    assert abs(array[...] - smooth()).max() <= 0.1
    with pytest.raises(ValueError, match="has changed"):
        pickle.loads(pickle.dumps(array))


@pytest.mark.long
def test_dask_in_other_processes(path, small_tiles):
    import dask

    with dask.config.set(scheduler="processes", num_workers=2):
        array = hcs.compress(da.from_array(smooth(), 20), path, atol=0.1)
        assert abs(da.from_array(array, chunks=20).compute() - smooth()).max() <= 0.1
