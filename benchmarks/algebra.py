"""The paper's experiments, factorised sketches, and the "hcs" tenalg backend."""

import numpy as np
import tensorly as tl
import tensorly.decomposition as reference

import tensorly_hcs as hcs
from examples import paper_experiments

from .data import cp_tensor
from .harness import measure, report


def paper():
    # The bucket counts nearest to a compression ratio of 8.
    for experiment, side, options in [
        (paper_experiments.uneven_matrix, 18, {}),
        (paper_experiments.kronecker_product, 320, {}),
        (paper_experiments.contraction, 18, {}),
        (paper_experiments.contraction, 18, {"n_repeats": 1}),
    ]:
        exact, order, _, methods = experiment(**options)
        results = measure(
            {name: lambda seed, f=f, m=side: f(m) for name, f in methods.items()},
            rounds=5,
            calls=3,
            memory=True,
        )
        sizes = []
        for name, compress in methods.items():
            nbytes, decode = compress(side)
            results[name].error = paper_experiments.relative_error(exact, decode)
            sizes.append(f"{name} {nbytes / 1e6:.3f}")
        count = options.get("n_repeats", paper_experiments.N_REPEATS)
        repeats = "1 repeat" if count == 1 else f"{count} repeats"
        report(f"{experiment.__name__}, ratio {exact.size / side**order:.1f}, {repeats}", results)
        print(f"MB kept: {'; '.join(sizes)}")


def factorised():
    generator = np.random.default_rng(0)
    factors = [generator.standard_normal((10**6, 10)) for _ in range(3)]
    models = {
        "Tucker": tl.tucker_tensor.TuckerTensor((generator.standard_normal((10,) * 3), factors)),
        "CP": tl.cp_tensor.CPTensor((np.ones(10), factors)),
    }

    def work(model, seed):
        sketch = hcs.sketch(model, 1000, random_state=seed)
        product = hcs.tenalg.mode_dot(sketch, factors[0].T, 0)
        return sketch.norm(), hcs.tenalg.inner(sketch, sketch), sketch.entries([[1, 2, 3]]), product

    results = measure({name: lambda seed, m=model: work(m, seed) for name, model in models.items()})
    report("Sides of 10^6, rank 10: sketch, norm, inner product, entry and mode product", results)


def tenalg_backend():
    data = cp_tensor((300, 300, 300), 20)

    def sweeps(name):
        with tl.tenalg.backend_context(name):
            return reference.parafac(
                data.tensor, 20, init="random", n_iter_max=10, tol=0, random_state=0
            )

    contenders = {
        f'tenalg backend "{name}"': lambda seed, n=name: sweeps(n) for name in ("hcs", "core")
    }
    results = measure(contenders, *data.errors)
    report("Ten sweeps of tensorly.parafac, 300^3, rank 20", results)


BENCHMARKS = {"paper": paper, "factorised": factorised, "tenalg": tenalg_backend}
