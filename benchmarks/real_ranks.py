"""Tucker beside plain NumPy at the ranks that ``real`` and ``mri`` leave out; unusual ranks."""

import warnings
from functools import partial

import numpy as np
import tensorly.decomposition as reference

import tensorly_hcs.decomposition as ours

from . import plain_numpy
from .data import external, real_tensors, relative_error
from .dense import as_plain_numpy
from .harness import measure, report
from .resnet import kernels


def cases():
    tensors = {name: tensor for name, tensor, *_ in real_tensors()}
    ranks = {"Indian Pines": [(80, 80, 30)], "NYC taxi": [(20, 20, 100)]}
    if path := external("mri.npy"):
        tensors["MRI"], ranks["MRI"] = np.load(path), [(48, 48, 34), (120, 120, 100)]
    if path := external("cifar10_test.npy"):
        images = np.load(path)[:3000].transpose(0, 2, 3, 1)
        tensors["CIFAR-10"], ranks["CIFAR-10"] = images, [(40, 4, 4, 3), (100, 16, 16, 3)]
    tensors["ResNet kernel"] = kernels()["layer4.0.conv2.weight"]
    ranks["ResNet kernel"] = [(32, 32, 3, 3), (128, 128, 3, 3)]
    for name in sorted(ranks.keys() & tensors.keys()):
        yield name, np.ascontiguousarray(tensors[name], float), ranks[name]


def tucker_at_many_ranks():
    for name, tensor, ranks in cases():
        for rank in ranks:
            contenders = {
                "hcs tucker": lambda seed, x=tensor, r=rank: ours.tucker(x, r, random_state=seed),
                "plain NumPy": as_plain_numpy(ours.tucker, tensor, rank),
            }
            results = measure(contenders, partial(relative_error, tensor))
            report(f"{name} {tensor.shape}, rank {rank}", results)
            converged = relative_error(tensor, plain_numpy.tucker(tensor, rank, 0, max_sweeps=15))
            print(
                f"{results['hcs tucker'].error / converged:.5f} times the error of 15 HOOI sweeps"
            )


def seeded(solve, tensor, rank, seed):
    return solve(tensor, rank, random_state=seed)


def awkward_shapes():
    generator = np.random.default_rng(0)
    for name, shape, rank in [
        ("tucker", (2000, 6), (1000, 3)),
        ("tucker", (2000, 6, 5), None),
        ("parafac", (32, 32, 3, 3, 3), "same"),
    ]:
        tensor = generator.standard_normal(shape)
        contenders = {
            module.__name__: partial(seeded, getattr(module, name), tensor, rank)
            for module in (ours, reference)
        }
        with warnings.catch_warnings(action="ignore"):  # TensorLy's, of ranks above a size.
            results = measure(contenders, partial(relative_error, tensor), rounds=2)
        report(f"{name} of {shape}, rank {rank}", results)


BENCHMARKS = {
    "awkward-shapes": awkward_shapes,
    "real-ranks": tucker_at_many_ranks,
}
