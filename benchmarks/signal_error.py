"""The distance from the clean tensor, over that of a solver that is run to convergence."""

import itertools

import dask.array
import numpy as np
import tensorly.decomposition as reference

import tensorly_hcs.decomposition as ours

from .data import cp_tensor, tucker_tensor

CASES = [((150,) * 3, 10), ((45,) * 4, 5), ((20,) * 5, 3)]
NOISES = (0.001, 0.01, 0.1, 1, 2)
SEEDS = 5


def converged(name, data, rank):
    """TensorLy on the noisy tensor, started from an exact model of the clean one."""
    start = getattr(ours, name)(data.clean, rank, random_state=0)
    assert data.errors[1](start) < 1e-6
    ranks = rank if name == "parafac" else [rank] * data.tensor.ndim
    n_sweeps = 30 if name == "parafac" else 6
    return getattr(reference, name)(data.tensor, ranks, init=start, tol=0, n_iter_max=n_sweeps)


def signal():
    print(
        f"\nError to the clean tensor over a converged solver's, worst of {SEEDS} seeds in memory"
    )
    print(f"and one on Dask; in brackets with n_iter_max=0\n{'noise':32}", *NOISES, sep=" " * 11)
    models = ("tucker", tucker_tensor), ("parafac", cp_tensor)
    for (name, make), (shape, rank) in itertools.product(models, CASES):
        solve, cells = getattr(ours, name), []
        for noise in NOISES:
            data = make(shape, rank, noise)
            error, chunked = data.errors[1], dask.array.from_array(data.tensor, shape[0] // 2)
            inputs = enumerate([data.tensor] * SEEDS + [chunked])
            worst = np.max([error(solve(x, rank, random_state=seed)) for seed, x in inputs])
            rough = error(solve(data.tensor, rank, n_iter_max=0, random_state=0))
            best = error(converged(name, data, rank))
            cells.append(f"{worst / best:.3f} ({rough / best:.1f})")
        print(f"{f'{name} {shape}, {rank}':36}", *cells, sep="   ", flush=True)


BENCHMARKS = {"signal": signal}
