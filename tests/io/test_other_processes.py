"""Lazy arrays in forked and spawned processes, and in pickles."""

import multiprocessing
import os
import pickle
import threading
import warnings
from contextlib import chdir
from pathlib import Path

import dask.array as da
import h5py
import joblib
import netCDF4
import nibabel
import numpy as np
import pytest
import tifffile
import xarray
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from tensorly_hcs import read_tensor
from tensorly_hcs.decomposition import tucker
from tensorly_hcs.io.handle import Handle, Origin
from tensorly_hcs.sources import as_array

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*fork"),
    pytest.mark.filterwarnings("ignore:Some slices have no observed cell"),
]
can_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="This system cannot fork")

RNG = np.random.default_rng(0)
COUNTS = np.einsum("i,j,k", *(RNG.integers(1, 40, size) for size in (24, 40, 50)))
GAPS = RNG.random(COUNTS.shape) < 0.05
MARKED = np.where(GAPS, -1, COUNTS)
PATIENCE = 300  # Seconds, after which a child counts as stuck.


def write_netcdf(path, values, kind, n_records=0, **attributes):
    with netCDF4.Dataset(path, "w", format=kind) as file:
        for name, size in zip("tyx", (None, *values.shape[1:]), strict=True):
            file.createDimension(name, size)
        file.createVariable("t", "f8", ("t",))[:] = np.arange(n_records or len(values))
        variable = file.createVariable("v", values.dtype, tuple("tyx"), fill_value=-1)
        variable[:] = values
        variable.setncatts(attributes)


def write_hdf5(path, values):
    with h5py.File(path, "w") as file:
        file.create_dataset("v", data=values, compression="gzip")


def write_link(path):
    write_hdf5("target.h5", COUNTS)
    with h5py.File(path, "w") as file:
        file["link"] = h5py.ExternalLink("target.h5", "/v")


def write_nifti(path, slope=1):
    image = nibabel.Nifti1Image(np.int32(COUNTS), np.eye(4))
    image.header.set_slope_inter(slope, 0)
    nibabel.save(image, path)


def write_pages(path):
    for page in np.int32(COUNTS):
        tifffile.imwrite(path, page, append=True)


def write_zarr(path, values, **attributes):
    zarr.create_array(path, data=values, attributes={"_FillValue": -1, **attributes})


CLASSIC, UNSIGNED = "NETCDF3_CLASSIC", {"_Unsigned": "true"}
NO_DATA = [(42113, "s", 0, "-1", True)]
WRITERS = {
    "map.npy": lambda path: np.save(path, COUNTS),
    "classic.nc": lambda path: write_netcdf(path, np.int32(COUNTS), CLASSIC),
    "classic-gaps.nc": lambda path: write_netcdf(path, np.int32(MARKED), CLASSIC),
    "classic-unsigned.nc": lambda path: write_netcdf(path, np.int16(MARKED), CLASSIC, **UNSIGNED),
    "gaps.nc": lambda path: write_netcdf(path, MARKED, "NETCDF4"),
    "unsigned.nc": lambda path: write_netcdf(path, np.int16(MARKED), "NETCDF4", **UNSIGNED),
    "packed.nc": lambda path: write_netcdf(path, 2 * MARKED + GAPS, "NETCDF4", scale_factor=0.5),
    "short.nc": lambda path: write_netcdf(path, COUNTS[:-1], "NETCDF4", len(COUNTS)),
    "plain.h5": lambda path: write_hdf5(path, COUNTS),
    "link.h5": write_link,
    "gaps.zarr": lambda path: write_zarr(path, MARKED),
    "unsigned.zarr": lambda path: write_zarr(path, np.int16(MARKED), **UNSIGNED),
    "packed.zarr": lambda path: write_zarr(path, 2 * MARKED + GAPS, scale_factor=0.5),
    "map.nii": write_nifti,
    "scaled.nii": lambda path: write_nifti(path, 2),
    "plain.nii.gz": write_nifti,
    "scaled.nii.gz": lambda path: write_nifti(path, 2),
    "map.tif": lambda path: tifffile.imwrite(path, COUNTS, byteorder=">"),
    "zlib.tif": lambda path: tifffile.imwrite(path, COUNTS, compression="zlib"),
    "pages.tif": write_pages,
    "gaps.tif": lambda path: tifffile.imwrite(path, MARKED, extratags=NO_DATA),
}


@pytest.fixture(scope="module")
def tensors(tmp_path_factory):
    """Opened by relative paths, in a folder that is then left."""
    with chdir(tmp_path_factory.mktemp("files")), warnings.catch_warnings(action="ignore"):
        for name, write in WRITERS.items():
            write(name)
        return {name: read_tensor(name) for name in WRITERS}


def expected_of(name):
    """What was written, with NaN in the missing cells."""
    values = COUNTS * (2.0 if "scaled" in name else 1.0)
    if any(word in name for word in ("gaps", "unsigned", "packed")):
        values[GAPS] = np.nan
    if "short" in name:
        values[-1] = np.nan
    return values


def as_solvers_see(tensor, index=slice(None)):
    return np.ma.filled(np.ma.array(as_array(tensor)[index, :, :], dtype=float), np.nan)


def slice_by_slice(tensor):
    return np.stack([as_solvers_see(tensor, slice(i, i + 1))[0] for i in range(tensor.shape[0])])


@pytest.mark.parametrize("name", WRITERS)
def test_a_pickle_keeps_the_values_and_the_gaps(tensors, name):
    content = pickle.dumps(tensors[name])
    copy = pickle.loads(content)
    assert (type(copy), copy.shape) == (type(tensors[name]), COUNTS.shape)
    assert_array_equal(as_solvers_see(copy), expected_of(name))
    assert len(content) < 5000 or name.startswith("map")


@pytest.mark.parametrize("name", ["classic.nc", "plain.h5", "plain.nii.gz", "zlib.tif"])
def test_a_file_that_has_changed_is_not_reopened(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    content = pickle.dumps(read_tensor(path))
    os.utime(path, (0, 0))
    with pytest.raises(ValueError, match=r"Cannot reopen .*has changed.*Open it again"):
        pickle.loads(content)[0]
    path.unlink()
    with pytest.raises(ValueError, match=r"Cannot reopen .*is not there"):
        pickle.loads(content)[0]


def in_forks(function, n_children=3):
    """What `function` returns in each of several children that inherit everything."""
    context = multiprocessing.get_context("fork")
    results = context.Queue()

    def run():
        try:
            results.put(function())
        except Exception as error:
            results.put(error)

    children = [context.Process(target=run, daemon=True) for _ in range(n_children)]
    for child in children:
        child.start()
    try:
        found = [results.get(timeout=PATIENCE) for _ in children]
    finally:
        for child in children:
            child.kill()
            child.join()
    for item in found:
        if isinstance(item, Exception):
            raise item
    return found


def assert_right_in_busy_forks(tensor, expected):
    """A thread of the parent reads all the while, and so holds the locks at most forks."""
    is_done, was_right = threading.Event(), []

    def keep_reading():
        while not (is_done.is_set() and was_right):
            was_right.append(np.array_equal(slice_by_slice(tensor), expected, equal_nan=True))

    reader = threading.Thread(target=keep_reading)
    reader.start()
    try:
        found = in_forks(lambda: [slice_by_slice(tensor) for _ in range(3)])
    finally:
        is_done.set()
        reader.join()
    assert_array_equal(found, np.broadcast_to(expected, np.shape(found)))
    assert was_right and all(was_right)


@can_fork
@pytest.mark.long
@pytest.mark.parametrize("name", WRITERS)
def test_forked_children_read_rightly(tensors, name):
    assert_right_in_busy_forks(tensors[name], expected_of(name))


@can_fork
@pytest.mark.long
@pytest.mark.parametrize("name", ["classic-gaps.nc", "gaps.nc"])
def test_forked_children_read_an_array_of_xarray_rightly(tmp_path, name):
    WRITERS[name](tmp_path / name)
    with xarray.open_dataset(tmp_path / name, engine="netcdf4") as dataset:
        assert_right_in_busy_forks(dataset["v"], expected_of(name))


@can_fork
@pytest.mark.long
@pytest.mark.parametrize("shares_lock", [False, True])
def test_a_lock_that_is_held_at_the_fork_is_free_in_the_child(tmp_path, shares_lock):
    (tmp_path / "a").write_text("content")
    handle = Handle(Origin.of(tmp_path / "a"), Path.open, shares_lock)
    is_held, is_done = threading.Event(), threading.Event()

    def read():
        with handle.opened() as file:
            return file.read()

    def hold():
        with handle.opened():
            is_held.set()
            is_done.wait()

    holder = threading.Thread(target=hold)
    holder.start()
    is_held.wait()
    try:
        assert in_forks(read) == ["content"] * 3
    finally:
        is_done.set()
        holder.join()
    assert read() == "content"


@can_fork
@pytest.mark.long
@pytest.mark.parametrize("name", ["classic.nc", "gaps.nc", "plain.nii.gz", "zlib.tif"])
def test_forked_children_fit_the_model_of_the_parent(tensors, name):
    def fit():
        return tucker(tensors[name], 1, random_state=0).to_tensor()

    expected = fit()
    assert_allclose(expected, COUNTS, rtol=1e-2)
    for found in in_forks(fit):
        assert_allclose(found, expected, rtol=1e-6)


def by_spawning(tensors):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.map_async(as_solvers_see, tensors).get(PATIENCE)


def by_joblib(tensors):
    return joblib.Parallel(2)(map(joblib.delayed(as_solvers_see), tensors))


def by_a_dask_client(tensors):
    from distributed import Client

    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with Client(**options) as client:
        return client.gather(client.map(as_solvers_see, client.scatter(tensors)))


@pytest.mark.long
@pytest.mark.parametrize("run", [by_spawning, by_joblib, by_a_dask_client])
def test_workers_read_rightly(tensors, run):
    for name, found in zip(tensors, run(list(tensors.values())), strict=True):
        assert_array_equal(found, expected_of(name), err_msg=name)


@pytest.mark.long
def test_the_process_scheduler_of_dask_reads_rightly(tensors):
    arrays = [da.from_array(tensor, (12, 40, 25)) for tensor in tensors.values()]
    computed = da.compute(*arrays, scheduler="processes", num_workers=2)
    for name, found in zip(tensors, computed, strict=True):
        is_seen = ~np.isnan(expected_of(name))
        assert_array_equal(found[is_seen], expected_of(name)[is_seen], err_msg=name)
