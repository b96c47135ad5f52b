"""The sketch in training code, beside plain PyTorch, NumPy and scikit-learn; and ``einsum``."""

from functools import partial

import numpy as np
import tensorly as tl

import tensorly_hcs as hcs

from .data import real_tensors
from .harness import measure, report


def with_gradient(function, *inputs):
    """One forward and one backward pass, from a gradient of ones."""
    import torch

    def work(seed):
        output = function(*inputs)
        torch.autograd.grad(output, inputs, torch.ones_like(output))
        return output.detach()

    return work


def pooling():
    import torch

    for batch, positions, features, count in (16, 49, 512, 8192), (64, 1, 2048, 16000):
        layer = hcs.nn.CompactBilinearPooling(features, features, count, random_state=0)
        inputs = [torch.randn(batch, positions, features, requires_grad=True) for _ in range(2)]
        contenders = {
            name: [with_gradient(way, *inputs) for way in ways]
            for name, ways in {"CompactBilinearPooling": [layer], **plain_pooling(layer)}.items()
        }
        title = f"Pooling {batch} x {positions} x {features} to {count}, forward and backward"
        exact = layer(*(x.detach().double() for x in inputs))
        report(title, measure(contenders, partial(distance, exact.numpy()), calls=3))


def distance(exact, found):
    return np.linalg.norm(np.asarray(found) - exact) / np.linalg.norm(exact)


def plain_pooling(layer):
    """Ways to pool with the layer's hashes, with every table ready."""
    import torch

    count, tables = layer.out_features, layer.sketch
    buckets, signs = (tables.buckets_0, tables.buckets_1), (tables.signs_0, tables.signs_1)
    signs, joint = (
        [s.float() for s in signs],
        ((buckets[0][:, None] + buckets[1]) % count).flatten(),
    )

    def gram(x, y):
        return ((x * signs[0]).mT @ (y * signs[1])).flatten(1)

    def by_index_add(x, y):
        return x.new_zeros(len(x), count).index_add(1, joint, gram(x, y))

    def by_scatter(x, y):
        return x.new_zeros(len(x), count).scatter_add(1, joint.expand(len(x), -1), gram(x, y))

    def by_fft(*inputs):
        left, right = (
            torch.fft.rfft(x.new_zeros(*x.shape[:2], count).index_add(2, buckets[k], x * signs[k]))
            for k, x in enumerate(inputs)
        )
        return torch.fft.irfft((left * right).sum(1), count)

    return {"Gram matrix and scatter": [by_index_add, by_scatter], "FFT": [by_fft]}


def count_sketch():
    vector, count = np.random.default_rng(0).standard_normal(7_000_000), 90_000
    sketch = partial(hcs.sketch_vector, n_repeats=5, random_state=0)
    tables = list(
        zip(*sketch(vector, count).operator._locate(0, np.arange(len(vector))), strict=True)
    )

    def by_bincount(tables, seed):
        return np.stack([np.bincount(buckets, signs * vector, count) for buckets, signs in tables])

    exact, parts = by_bincount(tables, 0), np.array_split(vector, 60)
    contenders = {
        "sketch_vector": lambda seed: sketch(vector, count).values,
        "bincount, stored tables": [
            partial(by_bincount, [(buckets, signs.astype(kind)) for buckets, signs in tables])
            for kind in (np.int8, float)
        ],
        "the same of a list of 60": lambda seed: sketch(parts, count).values,
    }
    results = measure(contenders, partial(distance, exact), memory=True)
    folded = {
        "folded to (300, 300)": lambda seed: sketch(vector, (300, 300)),
        "folded and shuffled": lambda seed: sketch(vector, (300, 300), shuffle="random"),
        "the same, of the list": lambda seed: sketch(parts, (300, 300), shuffle="random"),
    }
    results |= measure(folded, memory=True)
    report("Count sketch of 7 million values into 5 x 90,000 buckets", results, vector.nbytes)


def sketch_gradient():
    import torch

    operator = hcs.HigherOrderCountSketch((256,) * 3, 32, random_state=0)
    for dtype in torch.float32, torch.float64:
        tensor = torch.randn(operator.shape, dtype=dtype, requires_grad=True)
        dense = [torch.tensor(operator.matrix(mode), dtype=dtype) for mode in range(3)]
        with tl.backend_context("pytorch"):
            ways = {
                "the operator": lambda x: operator(x).values[0],
                "multi_mode_dot": partial(tl.tenalg.multi_mode_dot, matrix_or_vec_list=dense),
            }
            exact = ways["multi_mode_dot"](tensor.detach()).numpy()
            contenders = {name: with_gradient(way, tensor) for name, way in ways.items()}
            results = measure(contenders, partial(distance, exact), rounds=5, calls=3)
        report(f"Sketch of 256^3 to 32^3 with its gradient, {dtype}", results)


def polynomial():
    from sklearn.datasets import load_digits
    from sklearn.kernel_approximation import PolynomialCountSketch

    pines = next(tensor for name, tensor, *_ in real_tensors() if name == "Indian Pines")
    spectra = np.reshape(pines, (-1, pines.shape[2]))[::4]
    for name, samples in ("digits", load_digits().data), ("Indian Pines", spectra):
        samples = np.ascontiguousarray(samples - samples.mean(0))
        samples /= np.linalg.norm(samples, axis=1, keepdims=True)
        for degree in 2, 3:
            kernel, errors = (samples[:500] @ samples[:500].T) ** degree, {}

            def ours(seed, x=samples, degree=degree):
                factors = [x.T] * degree
                return (
                    hcs.tenalg.khatri_rao(factors, sketch_shape=2048, random_state=seed).values[0].T
                )

            def theirs(seed, x=samples, degree=degree):
                options = {"degree": degree, "n_components": 2048, "random_state": seed}
                return PolynomialCountSketch(**options).fit_transform(x)

            contenders = {"khatri_rao": ours, "PolynomialCountSketch": theirs}
            results = measure(contenders)
            for label, make in contenders.items():
                features = (make(seed, samples[:500]) for seed in range(60))
                errors[label] = [distance(kernel, x @ x.T) for x in features]
                results[label].error = np.mean(errors[label])
            report(f"Degree {degree} of {name} {samples.shape}; the kernel's mean error", results)


def network():
    generator, size, inner = np.random.default_rng(0), 20_000, 30
    shapes = (size, inner), (inner, size, inner), (inner, size)
    operands = [generator.standard_normal(shape) for shape in shapes]
    work = partial(hcs.tenalg.einsum, "ia,ajb,bk->ijk", *operands, sketch_shape=100)
    results = measure({"einsum": lambda seed: work(random_state=seed)}, memory=True)
    title = "einsum of a chain with free sides of 20,000, to 100^3 buckets"
    report(title, results, sum(operand.nbytes for operand in operands))


BENCHMARKS = {
    "pooling": pooling,
    "count-sketch": count_sketch,
    "sketch-gradient": sketch_gradient,
    "polynomial": polynomial,
    "einsum": network,
}
