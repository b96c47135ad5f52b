"""Files larger than the working memory, and Dask. The files go to the temporary folder."""

import contextlib
import functools
import math
import os
import tempfile
import threading
import time
from pathlib import Path

import dask.array
import distributed
import numpy as np
from tensorly.cp_tensor import CPTensor
from tensorly.tt_tensor import TTTensor

from tensorly_hcs import decomposition
from tensorly_hcs.sources.chunked import ChunkedSource
from tensorly_hcs.sources.dask_array import DaskSource

from .data import tucker_tensor
from .harness import in_fresh_process, timed


def write_file(path, shape, rank=20):
    """A CP tensor with 10% noise, slab by slab. Returns the factors of the clean one."""
    generator = np.random.default_rng(0)
    first, second, third = (generator.standard_normal((size, rank)) for size in shape)
    out = np.lib.format.open_memmap(path, "w+", np.float64, shape)
    for index, row in enumerate(first):
        out[index] = (second * row) @ third.T + 0.1 * rank**0.5 * generator.standard_normal(
            shape[1:]
        )
    out.flush()
    return first, second, third


def clean_error(clean, model):
    """The relative distance to the CP tensor with the factors `clean`, which is never formed."""
    total = math.prod(factor.T @ factor for factor in clean).sum()
    if isinstance(model, TTTensor):
        pairs = zip(model.factors, clean, strict=True)
        steps = [np.einsum("aib,ir->rab", core, true) for core, true in pairs]
        inner, own = functools.reduce(np.matmul, steps).sum(), np.sum(model[-1] ** 2)
        return math.sqrt((total - 2 * inner + own) / total)
    overlaps = [factor.T @ true for factor, true in zip(model.factors, clean, strict=True)]
    if isinstance(model, CPTensor):
        inner, own = math.prod(overlaps).sum(), model.norm() ** 2
    else:
        inner, own = np.einsum("abc,ar,br,cr", model.core, *overlaps), np.sum(model.core**2)
    return math.sqrt((total - 2 * inner + own) / total)


def private_bytes():
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith("RssAnon"))


def watch_scans(source_class):
    """Record the seconds and the answers' bytes of each pass from now on."""
    passes, scan = [], source_class.scan

    def recording(self, *arguments):
        seconds, answers = timed(lambda: scan(self, *arguments))
        passes.append((seconds, sum(getattr(answer, "nbytes", 0) for answer in answers)))
        return answers

    source_class.scan = recording
    return passes


def decompose_file(path, name, clean):
    """Runs in a fresh process, whose private memory is sampled."""
    function, samples = getattr(decomposition, name), []
    function(tucker_tensor((120,) * 3, 20).tensor, 20)

    def sample():
        while True:
            samples.append(private_bytes())
            time.sleep(0.005)

    threading.Thread(target=sample, daemon=True).start()
    passes, runs = watch_scans(ChunkedSource), []
    for _ in range(3):
        tensor = np.load(path, mmap_mode="r")
        seconds, model = timed(lambda x=tensor: function(x, 20, random_state=0))
        runs.append((seconds, clean_error(clean, model), passes.copy()))
        passes.clear()
    return *min(runs), max(samples)


def read_and_sum(path):
    buffer, total = np.empty(1 << 20), 0.0
    with open(path, "rb", buffering=0) as file:
        file.seek(128)
        while count := file.readinto(buffer):
            total += buffer[: count // 8].sum()
    return total


def on_disk():
    for shape in ((464, 464, 464), (1000, 1000, 1000)):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "tensor.npy"
            clean = write_file(path, shape)
            read = min(timed(lambda p=path: read_and_sum(p))[0] for _ in range(3))
            mapped = min(timed(lambda p=path: np.load(p, mmap_mode="r").sum())[0] for _ in range(3))
            print(f"\n{path.stat().st_size / 1e9:.1f} GB .npy file in the page cache, rank 20")
            print(f"Reading and summing: {read:.2f} s; summing a memory map: {mapped:.2f} s")
            for name in ("tucker", "parafac", "tensor_train"):
                found = in_fresh_process(decompose_file, path, name, clean)
                seconds, to_clean, passes, private = found
                listed = ", ".join(f"{s:.2f} s ({size / 1e6:.0f} MB)" for s, size in passes)
                print(
                    f"{name:13}{seconds:6.2f} s, to clean {to_clean:.3g}, "
                    f"private {private / 1e6:.0f} MB without the mapped pages"
                )
                print(f"        passes, with the size of their answers: {listed}")


def drop_pages(path):
    """Take this one file out of the page cache. Pages that are dirty or mapped would stay."""
    with open(path, "rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def fetched_bytes():
    """What this process has read from storage, and not from the page cache."""
    lines = Path("/proc/self/io").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("read_bytes"))


def open_hdf5(path, mode="r"):
    import h5py  # The other benchmarks run without it.

    return h5py.File(path, mode)


def write_compressed(path, array):
    """With the chunks and the level that h5py picks, as in most users' files."""
    with open_hdf5(path, "w") as file:
        return file.create_dataset("tensor", data=array, compression="gzip").chunks


def read_compressed(path):
    with open_hdf5(path) as file:
        return file["tensor"][...].sum()


def tucker_of_file(path):
    with contextlib.ExitStack() as stack:
        if path.suffix == ".h5":
            tensor = stack.enter_context(open_hdf5(path))["tensor"]
        else:
            tensor = np.load(path, mmap_mode="r")
        return decomposition.tucker(tensor, 20, random_state=0, return_errors=True)


def read_and_decompose(path, read, clean, is_cold):
    """Runs in a fresh process, so that nothing maps the file. Returns the lines to print."""
    decomposition.tucker(tucker_tensor((120,) * 3, 20).tensor, 20)
    passes = watch_scans(ChunkedSource)

    def run(work):
        if is_cold:
            drop_pages(path)
        fetched, busy = fetched_bytes(), time.process_time()
        seconds, result = timed(lambda: work(path))
        fetched, busy = fetched_bytes() - fetched, time.process_time() - busy
        usage = f"{seconds:6.2f} s, CPU {busy:.2f} s, {fetched / 1e6:.0f} MB from storage"
        return seconds, usage, result

    read_seconds, read_usage, _ = run(read)
    seconds, usage, (model, errors) = run(tucker_of_file)
    return [
        f"one read{read_usage}",
        f"tucker  {usage}: {seconds / read_seconds:.2f} reads",
        f"        error {errors[-1]:.5f}, to clean {clean_error(clean, model):.3g}",
        f"        {len(passes)} passes: {', '.join(f'{s:.2f} s' for s, _ in passes)}",
    ]


def slow_files(cold_side=500, compressed_side=320):
    """The CPU time and the bytes from storage tell whether the disk or the cores bound a run."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "tensor.npy"
        clean = write_file(path, (cold_side,) * 3)
        print(f"\n{path.stat().st_size / 1e9:.1f} GB .npy file, not in the page cache, rank 20")
        print(*in_fresh_process(read_and_decompose, path, read_and_sum, clean, True), sep="\n")
    with tempfile.TemporaryDirectory() as folder:
        plain, path = Path(folder) / "tensor.npy", Path(folder) / "tensor.h5"
        clean = write_file(plain, (compressed_side,) * 3)
        chunks = write_compressed(path, np.load(plain, mmap_mode="r"))
        print(
            f"\n{path.stat().st_size / 1e6:.0f} MB HDF5 file in the page cache, rank 20: "
            f"gzip of {plain.stat().st_size / 1e6:.0f} MB in chunks of {chunks}"
        )
        print(*in_fresh_process(read_and_decompose, path, read_compressed, clean, False), sep="\n")


def on_dask():
    print("\nTucker of 800^3 at rank 20 on Dask, with the chunks in the workers' memory")
    passes = watch_scans(DaskSource)
    for chunks in ((400, 400, 400), (50, 800, 800)):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "tensor.npy"
            clean = write_file(path, (800, 800, 800))
            expected = decomposition.tucker(np.load(path, mmap_mode="r"), 20, random_state=0).core
            seconds, model = scale_out(path, chunks)
        difference = np.linalg.norm(model.core - expected) / np.linalg.norm(expected)
        sizes = ", ".join(f"{size / 1e6:.0f}" for _, size in passes[-3:])
        print(f"Chunks {chunks}: 1 worker {seconds[0]:.2f} s, 2 workers {seconds[1]:.2f} s")
        print(f"  error to clean {clean_error(clean, model):.3g}")
        print(f"  the core is off that without Dask by {difference:.1e}; MB to the client: {sizes}")


def scale_out(path, chunks):
    """The best times of a cluster of one worker and one of two, which take turns."""

    def read(block_info):
        window = tuple(slice(*span) for span in block_info[None]["array-location"])
        return np.array(np.load(path, mmap_mode="r")[window])

    layout = dask.array.core.normalize_chunks(chunks, (800, 800, 800))
    array = dask.array.map_blocks(read, chunks=layout, meta=np.empty((0, 0, 0)))
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with contextlib.ExitStack() as stack:
        setups, seconds = [], [math.inf] * 2
        for count in (1, 2):
            cluster = stack.enter_context(distributed.LocalCluster(n_workers=count, **options))
            client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
            setups.append((client, client.persist(array)))
        for _ in range(6):
            for index, (client, held) in enumerate(setups):
                with dask.config.set(scheduler=client.get), client.as_current():
                    took, model = timed(lambda x=held: decomposition.tucker(x, 20, random_state=0))
                seconds[index] = min(seconds[index], took)
    return seconds, model


BENCHMARKS = {"on-disk": on_disk, "slow-files": slow_files, "dask": on_dask}
