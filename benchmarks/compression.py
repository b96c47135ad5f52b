"""``compress`` beside the block codecs, and on a file that is larger than its working memory."""

import math
import tempfile
import threading
import time
from functools import partial
from pathlib import Path

import numpy as np
import xarray
from tensorly.datasets import load_indian_pines

import tensorly_hcs as hcs

from . import block_codecs
from .data import external
from .harness import in_fresh_process, timed
from .scale import private_bytes, write_file

LEVELS = 0.1, 0.02


def fields():
    """Each in the type in which it is published."""
    yield "Indian Pines", np.ascontiguousarray(load_indian_pines().tensor)
    if path := external("mri.npy"):
        yield "MRI", np.load(path)
    for name, file, variable in (
        ("air temperature", "A1B_north_america.nc", "air_temperature"),
        ("sea temperature", "ostia_monthly.nc", "surface_temperature"),
    ):
        if path := external(file):
            yield name, xarray.load_dataset(path)[variable].values
    for name, file, shape in (
        ("wmag91", "wmag91.float", (91, 91, 91)),
        ("vorticity", "vorticity.128_128_41", (41, 128, 128)),
    ):
        if path := external(file):
            yield name, np.fromfile(path, np.float32).reshape(shape)


def other_fields():
    """Data on which no constant of the codec was chosen."""
    if path := external("E1_north_america.nc"):
        yield "air temperature, E1", xarray.load_dataset(path)["air_temperature"].values
    if path := external("999x999.float"):
        yield "a 999 x 999 field", np.fromfile(path, np.float32).reshape(999, 999)
    if path := external("vorticity.512_512"):
        yield "a vorticity slice", np.fromfile(path, np.float32).reshape(512, 512)
    if path := external("roi_2.npy"):
        yield "GC-MS", np.load(path)
    if path := external("cifar10_test.npy"):
        yield "1000 CIFAR-10 images", np.load(path)[:1000].reshape(3000, 32, 32)


def best_time(work, rounds=3):
    return min(timed(work)[0] for _ in range(rounds))


def ours(field, rmse, path):
    write = best_time(partial(hcs.compress, field, path, rmse=rmse))
    read, found = timed(lambda: np.asarray(hcs.load(path)))
    error = math.sqrt(np.nanmean((found.astype(float) - field) ** 2))
    return block_codecs.Result(path.stat().st_size, error, write, read)


def sizes(cases=fields):
    print("\nBytes at equal error; then that error over the bound, and seconds to write and read")
    ratios = []
    with tempfile.TemporaryDirectory() as folder:
        for name, field in cases():
            for level in LEVELS:
                rmse = level * float(np.nanstd(field, dtype=float))
                results = {"here": ours(field, rmse, Path(folder) / "field.hcs")}
                results |= block_codecs.at_their_best(field, rmse)
                ratios.append(results["here"].n_bytes / results["SPERR"].n_bytes)
                print(f"{name} at {level:.0%}, {field.nbytes} bytes: {ratios[-1]:.3f} of SPERR's")
                for codec, (n_bytes, error, write, read) in results.items():
                    print(f"  {codec:6}{n_bytes:10}{error / rmse:8.3f}{write:8.2f}{read:8.2f}")
    print(f"Geometric mean over SPERR: {math.exp(np.log(ratios).mean()):.2f}")


def parts():
    if not (path := external("mri.npy")):
        return
    scan = np.load(path)
    with tempfile.TemporaryDirectory() as folder:
        for level in LEVELS:
            hcs.compress(scan, file := Path(folder) / "mri.hcs", rmse=level * scan.std())
            opening, array = timed(partial(hcs.load, file))
            whole = best_time(partial(np.asarray, array))
            print(f"\nMRI at {level:.0%}: {opening:.2f} s to load, {whole:.2f} s for all cells")
            keys = {f"a slice of mode {k}": (*[slice(None)] * k, 150) for k in range(3)}
            works = {name: partial(array.__getitem__, key) for name, key in keys.items()}
            works["a series"] = partial(array.__getitem__, np.s_[:, 150, 150])
            for name, work in (works | {"a mean": partial(array.mean, 0)}).items():
                seconds = best_time(work)
                print(f"  {name:20}{1000 * seconds:6.1f} ms, {whole / seconds:.0f} times faster")


def compress_file(path, bound):
    """Runs in a fresh process, whose private memory is sampled."""
    samples = []

    def sample():
        while True:
            samples.append(private_bytes())
            time.sleep(0.005)

    threading.Thread(target=sample, daemon=True).start()
    work = partial(hcs.compress, hcs.read_tensor(path), path.with_suffix(".hcs"), **bound)
    seconds, array = timed(work)
    return seconds, max(samples), array.file_size, array.errors


def large_file():
    with tempfile.TemporaryDirectory() as folder:
        write_file(path := Path(folder) / "tensor.npy", (1000, 1000, 1000))
        print("\nAn 8 GB file of rank 20 with 10% noise, in the page cache")
        for bound in {"max_error": 0.11}, {"atol": 2.5}:
            seconds, peak, n_bytes, errors = in_fresh_process(compress_file, path, bound)
            print(
                f"{bound}: {seconds:.1f} s, private {peak / 1e6:.0f} MB, {n_bytes} bytes, {errors}"
            )


BENCHMARKS = {
    "codec": sizes,
    "codec-others": partial(sizes, other_fields),
    "codec-parts": parts,
    "codec-large": large_file,
}
