"""Test data, and oracles that share no code with the package."""

import functools
import subprocess
import sys
import textwrap
import tracemalloc

import numpy as np
import tensorly as tl
import torch
from hypothesis import strategies as st

DTYPES = st.sampled_from([np.float32, np.float64, np.complex64, np.complex128])


def native(array):
    """A NumPy array as a tensor of the active backend, with its dtype and layout."""
    if tl.get_backend() == "pytorch":
        return torch.from_numpy(np.asarray(array)).to(torch.empty(0).device)
    return array if tl.get_backend() == "numpy" else tl.tensor(array)


def host(tensor):
    if isinstance(tensor, torch.Tensor):
        return tensor.numpy(force=True)
    return tensor.get() if hasattr(tensor, "get") else np.asarray(tensor)


def random(shape, seed=0, dtype=np.float64):
    generator = np.random.default_rng(seed)
    values = generator.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * generator.standard_normal(shape)
    return values.astype(dtype)


def to_tf32(array):
    """Single precision with ten bits of mantissa; any other type as it is."""
    if array.dtype.char not in "fF":
        return array
    bits = np.ascontiguousarray(array).view(np.uint32)
    return ((bits + 0x1000) & 0xFFFFE000).view(array.dtype)


def multiply(array, matrices, modes=None):
    for mode, matrix in zip(modes or range(len(matrices)), matrices, strict=True):
        array = np.moveaxis(np.tensordot(matrix, array, (1, mode)), 0, mode)
    return array


def from_cp(weights, factors):
    operands = [item for mode, f in enumerate(factors) for item in (f, [mode + 1, 0])]
    return np.einsum(weights, [0], *operands, list(range(1, len(factors) + 1)), optimize=True)


def add_noise(array, level, seed=0):
    noise = random(array.shape, seed + 1000, array.dtype)
    return np.ascontiguousarray(
        array + noise * float(level * np.linalg.norm(array) / np.linalg.norm(noise))
    )


def tucker_data(shape, ranks, noise=0.0, seed=0, dtype=np.float64):
    sizes = enumerate(zip(shape, ranks, strict=True))
    factors = [random(size, 10 * seed + mode + 1, dtype) for mode, size in sizes]
    return add_noise(multiply(random(ranks, 10 * seed, dtype), factors), noise, seed)


def cp_data(shape, rank, noise=0.0, seed=0, dtype=np.float64):
    factors = [random((size, rank), 10 * seed + mode, dtype) for mode, size in enumerate(shape)]
    return add_noise(from_cp(np.ones(rank, dtype), factors), noise, seed)


def spikes(shape, count, seed):
    generator = np.random.default_rng(seed)
    array = np.zeros(shape)
    array[tuple(generator.integers(size, size=count) for size in shape)] = generator.choice(
        [-1.0, 1.0], count
    )
    return array


def train_data(shape, rank, seed=0, dtype=np.float64):
    ranks = [1, *[rank] * (len(shape) - 1), 1]
    sizes = enumerate(zip(ranks, shape, ranks[1:], strict=False))
    return from_train([random(size, 100 * seed + mode, dtype) for mode, size in sizes])


def from_train(cores):
    array = functools.reduce(lambda left, core: np.tensordot(left, core, 1), cores)[0, ..., 0]
    if cores[0].ndim == 3:
        return array
    return array.transpose(*range(0, array.ndim, 2), *range(1, array.ndim, 2))


def rebuild(model):
    if isinstance(model, tl.tt_tensor.TTTensor | tl.tt_matrix.TTMatrix):
        return from_train([host(core) for core in model.factors])
    first, factors = host(model[0]), [host(factor) for factor in model[1]]
    return from_cp(first, factors) if first.ndim == 1 else multiply(first, factors)


def error(array, model):
    unit = np.abs(array).max()
    return np.linalg.norm(array / unit - rebuild(model) / unit) / np.linalg.norm(array / unit)


def oracle_sketch(operator, array):
    modes = range(len(operator.shape))
    return np.stack(
        [multiply(array, [operator.matrix(k, r) for k in modes]) for r in range(operator.n_repeats)]
    )


def assert_close(actual, expected, tolerance=None):
    actual, expected = host(actual), host(expected)
    assert actual.shape == expected.shape
    tolerance = tolerance or (2e-4 if actual.dtype.char in "fF" else 1e-10)
    scale = np.abs(expected).max(initial=0) or 1
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale)


def peak_bytes(work):
    """What NumPy allocates at most while `work` runs, once its kernels are loaded."""
    work()
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def run_python(code, env=None):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, env=env)
    assert done.returncode == 0, done.stderr
    return done.stdout
