"""Sketching, Tucker and CP of dense tensors in memory."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
import pyttb
import scipy.sparse
import tensorly as tl
import tensorly.decomposition as reference

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import parafac, tucker
from tensorly_hcs.multilinear.products import multiply_modes

from . import plain_numpy
from .data import cp_tensor, external, real_tensors, relative_error, tucker_tensor
from .harness import measure, one_threaded_blas, report


def load_kernels():
    """So that no first round is lost to compiling."""
    for dtype in (np.float32, np.float64):
        parafac(cp_tensor((130,) * 3, 3).tensor.astype(dtype), 3)
    for side in 10, 80:
        tensor = cp_tensor((side,) * 3, 3).tensor
        parafac(tensor, 3, mask=tensor > np.median(tensor))


def sketch():
    tensor = np.random.default_rng(0).standard_normal((400, 400, 400))
    flat, operator = tensor.ravel(), hcs.HigherOrderCountSketch(tensor.shape, 50, random_state=0)
    dense = [operator.matrix(mode) for mode in range(3)]

    def sparse_products(matrices, seed):
        # The first two products read their operands in place; only small slices are transposed.
        first, second, third = matrices
        slices = (first @ tensor.reshape(len(tensor), -1)).reshape(-1, *tensor.shape[1:])
        return np.stack([(third @ (second @ matrix).T).T for matrix in slices])

    contenders = {
        "hcs.sketch": lambda seed: hcs.sketch(tensor, 50, random_state=0).values[0],
        "SciPy sparse products": [
            partial(sparse_products, list(map(layout, dense)))
            for layout in (scipy.sparse.csr_array, scipy.sparse.csc_array)
        ],
        "multi_mode_dot": lambda seed: tl.tenalg.multi_mode_dot(tensor, dense),
        "x @ x": lambda seed: flat @ flat,
    }
    exact = tl.tenalg.multi_mode_dot(tensor, dense)

    def error(values):
        return np.linalg.norm(values - exact) / np.linalg.norm(exact) if values.ndim else 0

    report(
        "Sketch 400^3 to 50^3",
        measure(contenders, error, rounds=5, calls=3, memory=True),
        tensor.nbytes,
    )


def seeded(seed, function, *arguments, **options):
    """Call a solver of pyttb's. They draw from NumPy's global state, and use both BLAS."""
    np.random.seed(seed)
    with one_threaded_blas():
        return function(*arguments, **options)


def with_both_starts(name, tensor, rank):
    """TensorLy's default start is slow, and its random one often as good."""
    solve = partial(getattr(reference, name), tensor, rank)
    return {
        "tensorly, random start": lambda seed: solve(init="random", random_state=seed),
        "tensorly, default start": lambda seed: solve(random_state=seed),
    }


def with_each_eigensolver(solve, *arguments):
    """Which one is faster depends on the sizes and on the machine."""
    return [
        lambda seed, eigh=eigh: solve(*arguments, eigh=eigh) for eigh in plain_numpy.EIGENSOLVERS
    ]


def tucker_synthetic():
    data, rank = tucker_tensor((400, 400, 400), 20), [20] * 3
    tensor, theirs = data.tensor, pyttb.tensor(np.asfortranarray(data.tensor), copy=False)
    contenders = {
        "hcs tucker": lambda seed: tucker(tensor, rank, random_state=seed),
        "hcs tucker, n_iter_max=0": lambda seed: tucker(
            tensor, rank, n_iter_max=0, random_state=seed
        ),
        "Gram ST-HOSVD": with_each_eigensolver(plain_numpy.st_hosvd, tensor, rank),
        "pyttb tucker_als": lambda seed: seeded(seed, pyttb.tucker_als, theirs, rank, printitn=0)[
            0
        ],
        "pyttb hosvd": lambda seed: seeded(
            seed, pyttb.hosvd, theirs, 0.1, verbosity=0, ranks=list(rank)
        ),
    } | with_both_starts("tucker", tensor, rank)
    results = measure(contenders, *data.errors, memory=True)
    matrix = np.ones((20, 400))
    least_work = {
        "one read": lambda seed: np.vdot(tensor, tensor),
        "one product, NumPy": lambda seed: plain_numpy.multiply(tensor, matrix, 0),
        "one product, ours": lambda seed: multiply_modes(tensor, {0: matrix}),
    }
    results |= measure(least_work)
    report("Tucker 400^3, rank 20, 10% noise", results, tensor.nbytes)


def cp_synthetic():
    data = cp_tensor((300, 300, 300), 20)
    tensor, theirs = data.tensor, pyttb.tensor(np.asfortranarray(data.tensor), copy=False)
    contenders = {
        "hcs parafac": lambda seed: parafac(tensor, 20, random_state=seed),
        "hcs parafac, n_iter_max=0": lambda seed: parafac(
            tensor, 20, n_iter_max=0, random_state=seed
        ),
        "plain NumPy ALS": as_plain_numpy(parafac, tensor, 20),
        # Fewer samples are faster and less accurate; 10 R log R is the usual advice.
        "randomised_parafac, 600 samples": lambda seed: reference.randomised_parafac(
            tensor, 20, 600, random_state=seed
        ),
        "pyttb cp_als": lambda seed: seeded(seed, pyttb.cp_als, theirs, 20, printitn=0)[0],
        "pyttb cp_als, nvecs start": lambda seed: seeded(
            seed, pyttb.cp_als, theirs, 20, init="nvecs", printitn=0
        )[0],
    } | with_both_starts("parafac", tensor, 20)
    results = measure(contenders, *data.errors, memory=True)
    report("CP 300^3, rank 20, correlated factors, 10% noise", results, tensor.nbytes)


def as_plain_numpy(ours, tensor, rank):
    """The rival is told our error, and stops within 0.1% of it; for CP with its minima, 1%."""
    error = relative_error(tensor, ours(tensor, rank, random_state=0))
    if ours is tucker:
        return with_each_eigensolver(plain_numpy.tucker, tensor, rank, 1.001 * error)
    solve = partial(plain_numpy.parafac, tensor, rank, 1.01 * error)
    return [partial(solve, start=start) for start in plain_numpy.STARTS]


def compare_on_real_data(name, ours, tensor, rank):
    tensor = np.ascontiguousarray(tensor, float)
    contenders = {
        f"hcs {ours.__name__}": lambda seed: ours(tensor, rank, random_state=seed),
        "plain NumPy": as_plain_numpy(ours, tensor, rank),
    } | with_both_starts(ours.__name__, tensor, rank)
    if ours is parafac:
        contenders["hcs parafac, TensorLy's keywords"] = lambda seed: parafac(
            tensor, rank, init="random", n_iter_max=100, tol=1e-8, random_state=seed
        )
    calls = 3 if tensor.size < 10**5 else 1
    results = measure(contenders, partial(relative_error, tensor), calls=calls)
    report(f"{name} {tensor.shape}, rank {rank}", results)


def real():
    for name, tensor, tucker_rank, cp_rank in real_tensors():
        compare_on_real_data(name, tucker, tensor, tucker_rank)
        compare_on_real_data(name, parafac, tensor, cp_rank)


def mri():
    if path := external("mri.npy"):
        compare_on_real_data("MRI", tucker, np.load(path), (20, 20, 20))


FIRST_CALL = """
import time, numpy, tensorly, tensorly.decomposition
tensor = numpy.random.default_rng(0).random(({side},) * 3)
started = time.perf_counter()
from tensorly_hcs.decomposition import non_negative_parafac, parafac, tucker
{call}
print(time.perf_counter() - started)
"""


def start_up():
    print("\nSeconds for the import and one call, beyond importing TensorLy, in three processes")
    for side, call in [
        (150, "tucker(tensor, 5)"),
        (150, "parafac(tensor, 5)"),
        (30, "parafac(tensor, 5)"),
        (30, "non_negative_parafac(tensor, 5)"),
        (30, "parafac(tensor, 5, mask=tensor > 0.7)"),
    ]:
        command = [sys.executable, "-c", FIRST_CALL.format(side=side, call=call)]
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            times = [float(subprocess.check_output(command, env=environment)) for _ in range(3)]
        print(f"{call:40} of {side:3}^3", *(f"{seconds:6.2f}" for seconds in times))


BENCHMARKS = {
    "sketch": sketch,
    "tucker": tucker_synthetic,
    "cp": cp_synthetic,
    "real": real,
    "mri": mri,
    "start-up": start_up,
}
