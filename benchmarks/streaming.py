"""One pass: accuracy, speed and the error estimate."""

import numpy as np
import tensorly as tl
from tensorly.tenalg import multi_mode_dot
from tensorly.tucker_tensor import TuckerTensor

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import tucker

from .data import real_tensors, relative_error, tucker_tensor
from .harness import measure, report


def streamed(tensor, rank, seed, **options):
    stream = hcs.StreamingSketch(tensor.shape, rank, random_state=seed, **options)
    for start in range(0, len(tensor), 10):
        stream.update(tensor[start : start + 10], (start,) + (0,) * (tensor.ndim - 1))
    return stream


def one_pass():
    data, rank = tucker_tensor((400, 400, 400), 20), [20] * 3
    tensor = data.tensor
    contenders = {
        "slabs of 10, then recovery": lambda seed: tucker(streamed(tensor, rank, seed), rank),
    }
    report(
        "One pass, 400^3, rank 20, 10% noise",
        measure(contenders, *data.errors),
    )
    print(f"Sketch size: {hcs.StreamingSketch(tensor.shape, rank).nbytes / tensor.nbytes:.2%}")


def gaussian_one_pass(tensor, rank, factor_size, core_size, seed):
    """The same scheme with dense Gaussian maps."""
    generator = np.random.default_rng(seed)
    factors = []
    for mode in range(tensor.ndim):
        maps = [generator.standard_normal((factor_size, size)) for size in tensor.shape]
        sketch = tl.unfold(multi_mode_dot(tensor, maps, skip=mode), mode)
        factors.append(np.linalg.svd(sketch, full_matrices=False)[0][:, :rank])
    maps = [generator.standard_normal((core_size, size)) for size in tensor.shape]
    inverses = [np.linalg.pinv(m @ factor) for m, factor in zip(maps, factors, strict=True)]
    return TuckerTensor((multi_mode_dot(multi_mode_dot(tensor, maps), inverses), factors))


def capped():
    data = tucker_tensor((300, 300, 300), 10, noise=1e-3)
    tensor, cap = data.tensor, int(0.016 * data.tensor.nbytes)
    contenders = {
        "max_bytes 1.6% of the data": lambda seed: tucker(
            streamed(tensor, 10, seed, max_bytes=cap), 10
        ),
        "Gaussian maps, sizes 20 and 40": lambda seed: gaussian_one_pass(tensor, 10, 20, 40, seed),
    }
    results = measure(contenders, *data.errors)
    report("One pass, 300^3, rank 10, noise 1e-3", results)


def spikes():
    exact = 0
    for seed in range(40):
        generator, tensor = np.random.default_rng(seed), np.zeros((120,) * 3)
        tensor[tuple(generator.integers(120, size=(3, 10)))] = generator.standard_normal(10)
        exact += relative_error(tensor, tucker(streamed(tensor, 10, seed), 10)) < 1e-10
    print(f"\nOne pass, 10 spikes in 120^3, rank 10: exact in {exact} seeds of 40")


def error_estimate():
    print("\nestimate_error over 20 seeds: within 15%, worst deviation;")
    print("error over in-memory error: worst, median")
    for name, tensor, rank, _ in real_tensors():
        truths, deviations = [], []
        for seed in range(20):
            stream = streamed(tensor, rank, seed)
            model = tucker(stream, rank)
            truths.append(relative_error(tensor, model))
            deviations.append(abs(hcs.estimate_error(stream, model) / truths[-1] - 1))
        ratios = np.divide(truths, relative_error(tensor, tucker(tensor, rank, random_state=0)))
        print(
            f"{name:36}{sum(d <= 0.15 for d in deviations):4}{max(deviations):9.1%}"
            f"{max(ratios):9.2f}{np.median(ratios):9.2f}"
        )


BENCHMARKS = {"one-pass": one_pass, "capped": capped, "spikes": spikes, "estimate": error_estimate}
