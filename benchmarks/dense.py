"""Sketching, Tucker and CP of dense tensors in memory."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
import pyttb
import scipy.linalg
import scipy.sparse
import tensorly as tl
import tensorly.decomposition as reference
from tensorly.tucker_tensor import TuckerTensor

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import parafac, tucker

from .data import cp_tensor, real_tensors, relative_error, tucker_tensor
from .harness import measure, report


def sketch():
    tensor = np.random.default_rng(0).standard_normal((400, 400, 400))
    flat, operator = tensor.ravel(), hcs.HigherOrderCountSketch(tensor.shape, 50, random_state=0)
    dense = [operator.matrix(mode) for mode in range(3)]
    sparse = [scipy.sparse.csr_array(matrix) for matrix in dense]

    def sparse_products(seed):
        # The first product reads the data in place; only smaller results are transposed.
        result = tensor
        for matrix in sparse:
            product = matrix @ result.reshape(len(result), -1)
            result = np.moveaxis(product.reshape(-1, *result.shape[1:]), 0, -1)
        return result

    contenders = {
        "hcs.sketch": lambda seed: hcs.sketch(tensor, 50, random_state=0).values[0],
        "SciPy sparse products": sparse_products,
        "multi_mode_dot": lambda seed: tl.tenalg.multi_mode_dot(tensor, dense),
        "x @ x": lambda seed: flat @ flat,
    }
    exact = tl.tenalg.multi_mode_dot(tensor, dense)

    def error(values):
        return np.linalg.norm(values - exact) / np.linalg.norm(exact) if values.ndim else 0

    report("Sketch 400^3 to 50^3", measure(contenders, error, rounds=15), tensor.nbytes)


def gram_st_hosvd(tensor, rank):
    """No copy of the data, symmetric products, and only the wanted eigenvectors."""
    core, factors = tensor, []
    for size in tensor.shape:
        matrix = core.reshape(size, -1)
        top = scipy.linalg.eigh(matrix @ matrix.T, subset_by_index=(size - rank, size - 1))[1]
        factors.append(top)
        core = np.ascontiguousarray((top.T @ matrix).T).reshape(*core.shape[1:], rank)
    return TuckerTensor((core, factors))


def seeded(seed, function, *arguments, **options):
    np.random.seed(seed)
    return function(*arguments, **options)


def tucker_synthetic():
    tensor, rank = tucker_tensor((400, 400, 400), 20), [20] * 3
    theirs = pyttb.tensor(np.asfortranarray(tensor), copy=False)
    contenders = {
        "hcs tucker": lambda seed: tucker(tensor, rank, random_state=seed),
        "hcs tucker, n_iter_max=1": lambda seed: tucker(
            tensor, rank, n_iter_max=1, random_state=seed
        ),
        "tensorly tucker": lambda seed: reference.tucker(tensor, rank),
        "tensorly tucker, random start": lambda seed: reference.tucker(
            tensor, rank, init="random", random_state=seed
        ),
        "pyttb hosvd": lambda seed: pyttb.hosvd(theirs, 0.1, verbosity=0, ranks=list(rank)),
        "pyttb tucker_als": lambda seed: seeded(seed, pyttb.tucker_als, theirs, rank, printitn=0)[
            0
        ],
        "Gram ST-HOSVD": lambda seed: gram_st_hosvd(tensor, 20),
    }
    results = measure(contenders, partial(relative_error, tensor))
    flat, thin = tensor.ravel(), np.ones((20, 400))
    results |= measure(
        {"x @ x, then a rank-20 product": lambda seed: (flat @ flat, thin @ flat.reshape(400, -1))}
    )
    report("Tucker 400^3, rank 20, 10% noise", results, tensor.nbytes)


def cp_synthetic():
    tensor = cp_tensor((300, 300, 300), 20)
    theirs = pyttb.tensor(np.asfortranarray(tensor), copy=False)
    contenders = {
        "hcs parafac": lambda seed: parafac(tensor, 20, random_state=seed),
        "hcs parafac, n_iter_max=1": lambda seed: parafac(
            tensor, 20, n_iter_max=1, random_state=seed
        ),
        "tensorly parafac": lambda seed: reference.parafac(tensor, 20),
        "pyttb cp_als": lambda seed: seeded(seed, pyttb.cp_als, theirs, 20, printitn=0)[0],
    }
    # Fewer samples are faster and less accurate; 10 R log R is the usual advice.
    for samples in (600, 2000):
        contenders[f"randomised_parafac, {samples} samples"] = lambda seed, n=samples: (
            reference.randomised_parafac(tensor, 20, n, random_state=seed)
        )
    results = measure(contenders, partial(relative_error, tensor))
    report("CP 300^3, rank 20, correlated factors, 10% noise", results, tensor.nbytes)


def real():
    for name, tensor, *ranks in real_tensors():
        for ours, rank in zip((tucker, parafac), ranks, strict=True):
            contenders = {
                f"{label} {ours.__name__}": lambda seed, f=function, x=tensor, r=rank: f(
                    x, r, random_state=seed
                )
                for label, function in [
                    ("hcs", ours),
                    ("tensorly", getattr(reference, ours.__name__)),
                ]
            }
            results = measure(contenders, partial(relative_error, tensor), rounds=9, pause=0.1)
            report(f"{name} {tensor.shape}, rank {rank}", results, tensor.nbytes)


def start_up():
    code = """
import time, numpy, tensorly, tensorly.decomposition
tensor = numpy.random.default_rng(0).random((150, 150, 150))
started = time.perf_counter()
from tensorly_hcs.decomposition import tucker
tucker(tensor, 5)
print(time.perf_counter() - started)
"""
    print("\nImport and first tucker call on 150^3, beyond importing TensorLy")
    with tempfile.TemporaryDirectory() as cache:
        for label in ("first process ever", "second process", "third process"):
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            seconds = float(subprocess.check_output([sys.executable, "-c", code], env=environment))
            print(f"{label:36}{seconds:10.2f}")


BENCHMARKS = {
    "sketch": sketch,
    "tucker": tucker_synthetic,
    "cp": cp_synthetic,
    "real": real,
    "start-up": start_up,
}
