"""PARAFAC2 and tensor rings."""

from functools import partial

import numpy as np
import tensorly.decomposition as reference
from tensorly.parafac2_tensor import parafac2_to_slices

import tensorly_hcs.decomposition as ours

from .data import external, real_tensors, relative_error
from .harness import measure, report, timed


def ragged_slices(count, width=30, rank=5, noise=0.2):
    """Slices of 70 to 90 rows, with positive scores and a positive shared factor."""
    generator = np.random.default_rng(0)
    mixing, shared = generator.standard_normal((rank, rank)), generator.random((width, rank))
    clean = [
        np.linalg.qr(generator.standard_normal((length, rank)))[0] @ (mixing * row) @ shared.T
        for length, row in zip(
            generator.integers(70, 91, count), generator.random((count, rank)) + 0.1, strict=True
        )
    ]
    level = noise * np.concatenate(clean).std()
    return [matrix + level * generator.standard_normal(matrix.shape) for matrix in clean]


def slice_cases():
    """A name, the slices, the rank, and the seeds that the rivals get."""
    from matcouply.data import get_bike_data

    cities = get_bike_data()
    trips = [cities[city].values for city in ("oslo", "bergen", "trondheim")]
    yield "bikes", [np.ascontiguousarray(matrix, float) for matrix in trips], 4, 3
    if path := external("roi_2.npy"):
        yield "GC-MS", list(np.ascontiguousarray(np.load(path), float)), 3, 3
    yield "1000 synthetic slices", ragged_slices(1000), 5, 1


def parafac2():
    from matcouply.decomposition import parafac2_aoadmm

    for name, slices, rank, n_seeds in slice_cases():
        ours.parafac2(slices, rank, 2, nn_modes=[0, 2])

        def runs(solve, as_slices, count, slices=slices, rank=rank):
            for seed in range(count):
                seconds, model = timed(partial(solve, slices, rank, random_state=seed))
                data = np.concatenate(slices)
                yield (
                    seconds,
                    np.linalg.norm(np.concatenate(as_slices(model)) - data) / np.linalg.norm(data),
                )

        for nn_modes in None, [0, 2]:
            contenders = {
                "hcs": (partial(ours.parafac2, nn_modes=nn_modes), parafac2_to_slices, 10),
                "tensorly": (
                    partial(reference.parafac2, nn_modes=nn_modes),
                    parafac2_to_slices,
                    n_seeds,
                ),
            }
            if nn_modes:
                solve = partial(parafac2_aoadmm, non_negative={0: True, 2: True}, n_iter_max=100)
                contenders["MatCoupLy, 100 iterations"] = solve, lambda m: m.to_matrices(), 1
            print(f"\nPARAFAC2 of {name}, rank {rank}, nn_modes={nn_modes}")
            print(f"{'':28}{'median seconds':>15}{'median error':>14}{'worst':>10}")
            for label, contender in contenders.items():
                seconds, errors = np.transpose(list(runs(*contender)))
                row = f"{np.median(seconds):15.3f}{np.median(errors):14.5f}{errors.max():10.5f}"
                print(f"{label:28}{row}", flush=True)


def parafac2_scaling():
    print("\nPARAFAC2 of ever more synthetic slices")
    for count in 100, 1000, 10_000:
        fit = partial(ours.parafac2, ragged_slices(count), 5)
        print(f"{count:6}: {min(timed(partial(fit, random_state=s))[0] for s in range(2)):.2f} s")


def rings():
    cases = {name: tensor for name, tensor, *_ in real_tensors() if tensor.size > 10**6}
    if path := external("cifar10_test.npy"):
        cases["1000 CIFAR-10 images"] = np.load(path)[:1000].astype(float)
    for name, tensor in cases.items():
        for rank in 3, 5, [2, 10, *[20] * (tensor.ndim - 2), 2]:
            theirs = partial(reference.tensor_ring, tensor, rank)
            contenders = {
                "hcs": lambda seed, x=tensor, r=rank: ours.tensor_ring(x, r, random_state=seed),
                "tensorly": lambda seed, solve=theirs: solve(),
                "tensorly, randomised SVD": lambda s, f=theirs: f(
                    svd="randomized_svd", random_state=s
                ),
            }
            report(
                f"Ring of {name}, rank {rank}", measure(contenders, partial(relative_error, tensor))
            )


BENCHMARKS = {"parafac2": parafac2, "parafac2-scaling": parafac2_scaling, "rings": rings}
