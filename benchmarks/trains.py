"""Tensor trains, beside TensorLy and a TT-SVD by Gram matrices."""

from functools import partial

import numpy as np
import tensorly.decomposition as reference

from tensorly_hcs.decomposition import tensor_train, tensor_train_matrix

from . import plain_numpy
from .data import real_tensors, relative_error, train_tensor
from .dense import with_each_eigensolver
from .harness import measure, report
from .resnet import kernels


def contenders(tensor, rank):
    ranks = [1, *[rank] * (tensor.ndim - 1), 1]
    return {
        "hcs tensor_train": lambda seed: tensor_train(tensor, rank, random_state=seed),
        "Gram TT-SVD": with_each_eigensolver(plain_numpy.tt_svd, tensor, ranks),
        "tensorly": lambda seed: reference.tensor_train(tensor, rank),
        "tensorly, randomized_svd": lambda seed: reference.tensor_train(
            tensor, rank, svd="randomized_svd", random_state=seed
        ),
    }


def synthetic():
    for size, order, rank in (20, 6, 10), (2, 24, 10), (300, 3, 20):
        data = train_tensor((size,) * order, rank)
        results = measure(contenders(data.tensor, rank), *data.errors, rounds=2)
        results |= measure({"one read": lambda seed, x=data.tensor: np.vdot(x, x)})
        report(f"Tensor train of {size}^{order}, rank {rank}, 10% noise", results)


def real():
    tensors = {name: tensor for name, tensor, *_ in real_tensors()}
    small, large = (kernels()[f"layer{k}.1.conv2.weight"] for k in (1, 4))
    for name, tensor in (tensors | {"Small kernel": small, "Large kernel": large}).items():
        for rank in 5, 30:
            results = measure(contenders(tensor, rank), partial(relative_error, tensor), calls=2)
            report(f"{name} {tensor.shape}, rank {rank}", results)
    matrix = large.reshape(8, 8, 8, 16, 16, 18)
    solvers = {
        "hcs tensor_train_matrix": lambda seed: tensor_train_matrix(matrix, 30, random_state=seed),
        "tensorly": lambda seed: reference.tensor_train_matrix(matrix, 30),
        "tensorly, randomized_svd": lambda seed: reference.tensor_train_matrix(
            matrix, 30, svd="randomized_svd"
        ),
    }
    report("Large kernel as a matrix, rank 30", measure(solvers, partial(relative_error, matrix)))


def tt_svd_parameters(tensor, bound):
    """Those of the textbook TT-SVD, which gives each step an equal share of the squared bound."""
    share, rest, total = bound**2 * np.vdot(tensor, tensor) / (tensor.ndim - 1), tensor[None], 0
    for size in tensor.shape[:-1]:
        left, values, right = np.linalg.svd(rest.reshape(len(rest) * size, -1), full_matrices=False)
        rank = max(1, np.sum(np.cumsum(values[::-1] ** 2) > share))
        rest, total = values[:rank, None] * right[:rank], total + len(left) * rank
    return total + rest.size


def bounded():
    tensors = {name: tensor for name, tensor, *_ in real_tensors()}
    tensors["12^6 of rank 8, 10% noise"] = train_tensor((12,) * 6, 8).tensor
    print(f"\n{'max_error':28}{'bound':>7}{'error':>9}{'parameters':>12}{'of TT-SVD':>11}")
    for name, tensor in tensors.items():
        for bound in 0.3, 0.12, 0.03:
            model = tensor_train(tensor, max_error=bound)
            size, error = sum(core.size for core in model), relative_error(tensor, model)
            ratio = size / tt_svd_parameters(tensor, bound)
            print(f"{name:28}{bound:7}{error:9.4f}{size:12}{ratio:11.3f}")


BENCHMARKS = {"trains": synthetic, "real-trains": real, "bounded-trains": bounded}
