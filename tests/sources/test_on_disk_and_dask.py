import dask
import dask.array
import distributed
import h5py
import numpy as np
import pytest
import tensorly as tl
import xarray
import zarr

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import _tuning, parafac, tucker

from ..helpers import assert_close, cp_data, error, peak_bytes, rebuild

DATA = cp_data((90, 80, 70), 4, 0.1)
CHUNKS = (25, 30, 40)


class Recorded:
    """Nothing but shape, dtype and slicing, and a count of how often each entry is read."""

    def __init__(self, array, chunks=None):
        self._array, self.shape, self.dtype, self.chunks = array, array.shape, array.dtype, chunks
        self.reads, self.windows = np.zeros(array.shape, np.uint8), []

    def __getitem__(self, window):
        self.reads[window] += 1
        self.windows.append(window)
        return self._array[window].copy()


@pytest.fixture(params=["memmap", "fortran memmap", "hdf5", "zarr", "plain", "dask", "xarray"])
def stored(request, tmp_path):
    kind = request.param
    if kind.endswith("memmap"):
        np.save(tmp_path / "x.npy", np.asarray(DATA, order="C" if kind == "memmap" else "F"))
        yield np.load(tmp_path / "x.npy", mmap_mode="r")
    elif kind == "hdf5":
        with h5py.File(tmp_path / "x.h5", "w") as file:
            yield file.create_dataset("x", data=DATA, chunks=CHUNKS)
    elif kind == "zarr":
        array = zarr.open_array(
            tmp_path / "x.zarr", mode="w", shape=DATA.shape, chunks=CHUNKS, dtype="f8"
        )
        array[:] = DATA
        yield array
    elif kind == "plain":
        yield Recorded(DATA)
    else:
        array = dask.array.from_array(DATA, chunks=((50, 0, 40), 30, 40))
        yield array if kind == "dask" else xarray.DataArray(array)


@pytest.mark.usefixtures("either_plan")
def test_results_equal_those_in_memory(backend, stored):
    sketches = [
        hcs.sketch(x, (9, None, 7), n_repeats=2, random_state=0).values for x in (stored, DATA)
    ]
    assert_close(*sketches)
    for decompose in (tucker, parafac):
        found, expected = (decompose(x, 4, random_state=0) for x in (stored, DATA))
        assert tl.is_tensor(found.factors[0])
        assert_close(rebuild(found), rebuild(expected), 1e-8)
    stream = hcs.StreamingSketch(DATA.shape, 4, random_state=0)
    stream.update(stored)
    assert error(DATA, tucker(stream, 4)) < 0.11


@pytest.mark.parametrize("most_entries", [1 << 23, 1 << 13], ids=["one projection", "several"])
@pytest.mark.parametrize(("decompose", "passes"), [(tucker, 3), (parafac, 4)])
@pytest.mark.usefixtures("projections")
def test_few_passes_of_whole_chunks(monkeypatch, most_entries, decompose, passes):
    monkeypatch.setattr(_tuning, "PROJECTION_ENTRIES", most_entries)
    stored = Recorded(DATA, CHUNKS)
    assert error(DATA, decompose(stored, 4, random_state=0)) < 0.1
    assert 2 < stored.reads.min() == stored.reads.max() <= passes
    assert all(
        span.start % n == 0 for w in stored.windows for span, n in zip(w, CHUNKS, strict=True)
    )


@pytest.mark.parametrize(("decompose", "margin"), [(tucker, 1.01), (parafac, 1.02)])
def test_the_plan_for_huge_data_is_accurate_on_real_data(monkeypatch, decompose, margin):
    data = tl.datasets.load_indian_pines().tensor.astype(float)
    best = error(data, decompose(data, 10, random_state=0))
    monkeypatch.setattr(_tuning, "PROJECTION_ENTRIES", 1 << 18)
    for seed in range(3):
        assert error(data, decompose(Recorded(data), 10, random_state=seed)) < margin * best


def test_memory_stays_far_below_the_data():
    stored = Recorded(np.broadcast_to(np.arange(300.0), (300, 300, 300)))
    assert peak_bytes(lambda: tucker(stored, 2, random_state=0)) < 0.5 * 8 * 300**3


@pytest.mark.parametrize("wrap", [Recorded, lambda x: dask.array.from_array(x, CHUNKS)])
@pytest.mark.usefixtures("either_plan")
def test_awkward_values(wrap):
    integers = (DATA * 20).astype(">i2")
    assert_close(*(tucker(x, 4, random_state=0).core for x in (wrap(integers), integers)), 1e-8)
    assert error(DATA * 1e200, tucker(wrap(DATA * 1e200), 4)) < 0.1
    with pytest.raises(ValueError, match="NaN"):
        tucker(wrap(np.where(DATA.max() == DATA, np.nan, DATA)), 4)
    with pytest.raises(ValueError, match="masked"):
        hcs.sketch(wrap(np.ma.masked_greater(DATA, 5)), 4)


def test_a_failing_read_reaches_the_caller():
    class Broken(Recorded):
        def __getitem__(self, window):
            raise OSError("disk failure")

    with pytest.raises(OSError, match="disk failure"):
        tucker(Broken(DATA), 4)


def test_unknown_chunk_sizes_are_refused():
    array = dask.array.from_array(DATA, CHUNKS)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        tucker(array[array[:, 0, 0] > 0], 4)


@pytest.mark.long
def test_a_cluster_gives_the_same_answer_even_if_a_worker_dies(tmp_path):
    def die_once(block, block_id=None):
        import os

        if block_id == (2, 1, 1) and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return block

    array, expected = dask.array.from_array(DATA, CHUNKS), tucker(DATA, 4, random_state=0)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(
            **options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}
        ) as cluster,
        distributed.Client(cluster),
    ):
        healthy = tucker(array, 4, random_state=0)
        disturbed = tucker(array.map_blocks(die_once, meta=DATA[:0, :0, :0]), 4, random_state=0)
    assert (tmp_path / "died").exists()
    assert_close(healthy.core, expected.core, 1e-8)
    assert_close(disturbed.core, healthy.core)


@pytest.mark.parametrize("decompose", [tucker, parafac])
@pytest.mark.usefixtures("either_plan")
def test_a_random_start_gets_the_passes_that_it_needs(decompose):
    found, expected = (
        decompose(x, 4, init="random", random_state=0) for x in (Recorded(DATA), DATA)
    )
    assert_close(rebuild(found), rebuild(expected), 1e-6)


def test_data_that_no_projection_serves_is_not_loaded(monkeypatch):
    monkeypatch.setattr(_tuning, "PROJECTION_ENTRIES", 1 << 16)
    monkeypatch.setattr("tensorly_hcs.sources.base.Source.to_tensor", None)
    stored = Recorded(DATA)
    assert hcs.decomposition.partial_tucker(stored, 4, [1], random_state=0)[1][-1] < 0.1
    assert stored.reads.max() <= 6
    assert error(DATA, parafac(stored, 4, init=parafac(stored, 4), fixed_modes=[0])) < 0.1
