"""Synthetic tensors, and real ones."""

import os
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
import tensorly as tl
from tensorly import datasets


class Noisy(NamedTuple):
    """A synthetic tensor, and the clean one that a model of it should find."""

    tensor: np.ndarray
    clean: np.ndarray

    @property
    def errors(self):
        """The two functions of a model that `measure` takes."""
        return partial(relative_error, self.tensor), partial(relative_error, self.clean)


def add_noise(clean, level, generator):
    noise = generator.standard_normal(clean.shape)
    noise *= level * np.linalg.norm(clean) / np.linalg.norm(noise)
    noise += clean
    return Noisy(noise, clean)


def tucker_tensor(shape, rank, noise=0.1, seed=0):
    generator = np.random.default_rng(seed)
    core = generator.standard_normal([min(rank, size) for size in shape])
    factors = [generator.standard_normal(size) for size in zip(shape, core.shape, strict=True)]
    return add_noise(tl.tucker_to_tensor((core, factors)), noise, generator)


def cp_tensor(shape, rank, noise=0.1, seed=0):
    """Columns share a direction, so that any two have a cosine of about 0.5."""
    generator = np.random.default_rng(seed)
    factors = [
        generator.standard_normal((size, rank)) + generator.standard_normal((size, 1))
        for size in shape
    ]
    return add_noise(tl.cp_to_tensor((None, factors)), noise, generator)


def train_tensor(shape, rank, noise=0.1, seed=0):
    generator, ranks = np.random.default_rng(seed), [1, *[rank] * (len(shape) - 1), 1]
    cores = [generator.standard_normal(size) for size in zip(ranks, shape, ranks[1:], strict=False)]
    return add_noise(tl.tt_to_tensor(cores), noise, generator)


def relative_error(tensor, model):
    residual = model.full().data if hasattr(model, "full") else model.to_tensor()
    residual -= tensor
    return float(np.linalg.norm(residual) / np.linalg.norm(tensor))


def external(name):
    """A public data file in the folder that HCS_BENCHMARK_DATA names, or None."""
    path = Path(os.environ.get("HCS_BENCHMARK_DATA", ".")) / name
    if not path.exists():
        print(f"Skipping {name}: put it in the folder that HCS_BENCHMARK_DATA names.")
        return None
    return path


def real_tensors():
    """Name, tensor, Tucker rank and CP rank.

    Most are stored in Fortran order, in which TensorLy must copy every unfolding. All get C order.
    """
    for name, tensor, *ranks in _as_stored():
        yield name, np.ascontiguousarray(tensor, float), *ranks


def _as_stored():
    yield "Indian Pines", datasets.load_indian_pines().tensor, (20, 20, 20), 20
    yield "Kinetic", datasets.load_kinetic().tensor, (4, 4, 4, 4), 4
    yield "COVID-19 serology", datasets.load_covid19_serology().tensor, (4, 4, 4), 4
    if path := external("aminoacids.mat"):
        yield "Amino acids", scipy.io.loadmat(path)["X"]["data"][0, 0], (3, 3, 3), 3
    if path := external("nyc_taxi.mat"):
        yield "NYC taxi", scipy.io.loadmat(path)["tensor"], (10, 10, 10), 10
