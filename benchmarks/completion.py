"""Tensors of which most cells are missing."""

import math
import re
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import sparse
import tensorly as tl
import tensorly.decomposition as reference
from tensorly import datasets

import tensorly_hcs as hcs
import tensorly_hcs.decomposition as ours

from .data import real_tensors
from .harness import in_fresh_process, timed


def hidden_error(truth, mask, model):
    hidden = ~mask & np.isfinite(truth)
    return np.linalg.norm((model.to_tensor() - truth)[hidden]) / np.linalg.norm(truth[hidden])


def draw_mask(shape, share, seed, fibre_mode=None):
    sizes = [1 if mode == fibre_mode else size for mode, size in enumerate(shape)]
    return np.broadcast_to(np.random.default_rng([seed, 1]).random(sizes) < share, shape)


def imitation(seed):
    """The shape and the gaps of the Tensor-cell2cell protocol's data, which is not public."""
    generator, shape = np.random.default_rng([seed, 2]), (12, 1054, 10, 10)
    clean = tl.cp_to_tensor((None, [generator.gamma(0.5, size=(size, 10)) for size in shape]))
    mask = draw_mask(shape, 0.094, seed)
    noisy = np.maximum(clean + 0.2 * clean.std() * generator.standard_normal(shape), 0)
    return noisy * mask, mask, clean


def published_job():
    """TensorLy gets the protocol's keywords. It needs minutes for a fit, so it makes one."""
    ours.non_negative_parafac(np.ones((3, 3, 3)), 2, mask=draw_mask((3, 3, 3), 0.9, 0))
    for seed in range(5):
        data, mask, clean = imitation(seed)
        seconds, model = timed(
            partial(ours.non_negative_parafac, data, 10, mask=mask, random_state=0)
        )
        print(f"draw {seed}: {seconds:.2f} s, hidden error {hidden_error(clean, mask, model):.4f}")
    data, mask, clean = imitation(0)
    sweep = partial(ours.rank_sweep, data, mask=mask, non_negative=True, random_state=0)
    first, found = timed(partial(sweep, range(1, 26), n_restarts=20, holdout=0.1))
    rank = found.ranks[found.holdout_errors[:, 0].argmin()]
    second, final = timed(partial(sweep, [rank], n_restarts=100))
    print(found)
    error = hidden_error(clean, mask, final.models[rank])
    print(
        f"600 fits: {first:.0f} + {second:.0f} s; rank {rank}, hidden error {error:.4f}", flush=True
    )
    options = {"init": "random", "n_iter_max": 500, "tol": 1e-8, "random_state": 0}
    seconds, model = timed(partial(reference.non_negative_parafac, data, 10, mask=mask, **options))
    print(
        f"tensorly, one fit at rank 10: {seconds:.0f} s, {600 * seconds / (first + second):.0f}x; "
        f"hidden error {hidden_error(clean, mask, model):.4f}"
    )


def ridge_als(data, mask, rank, ridge, n_sweeps=50):
    """Plain ALS on the observed cells, with one ridge for every column."""
    generator, coords, values = np.random.default_rng(0), np.nonzero(mask), data[mask]
    unit = 2 * (np.mean(values**2) ** 0.5 / rank) ** (1 / data.ndim)
    factors = [unit * generator.random((size, rank)) for size in data.shape]
    groups = [
        np.split(np.argsort(indices), np.bincount(indices, minlength=size).cumsum()[:-1])
        for indices, size in zip(coords, data.shape, strict=True)
    ]
    for mode in list(range(data.ndim)) * n_sweeps:
        design = math.prod(f[coords[k]] for k, f in enumerate(factors) if k != mode)
        for row, cells in enumerate(groups[mode]):
            part = design[cells]
            gram = part.T @ part + ridge * np.eye(rank)
            factors[mode][row] = np.linalg.solve(gram, part.T @ values[cells])
    return tl.cp_tensor.CPTensor((None, factors))


def best_ridge_error(truth, mask, rank):
    """The ridge and the sweeps are chosen by the hidden cells, which no solver can see."""
    data = np.where(mask, truth, 0)
    unit = np.mean(data[mask] ** 2) ** (1 - 1 / data.ndim)

    @cache
    def error(exponent, n_sweeps=50):
        model = ridge_als(data, mask, rank, unit * 10.0**exponent, n_sweeps)
        return hidden_error(truth, mask, model)

    best = min(range(-3, 3), key=error)
    for step in 0.5, 0.25, 0.125:
        best = min(best, best - step, best + step, key=error)
    # A weak ridge converges slowly, but stopping early can help too.
    return min(error(best), error(best, 300))


#: For each real tensor: the observed share, and the mode along which whole fibres are missing.
GAPS = {
    "Indian Pines": [(0.03, None)],
    "Kinetic": [(0.03, None), (0.1, None), (0.3, 0)],
    "COVID-19 serology": [(0.3, None), (0.7, None), (0.7, 2)],
    "Amino acids": [(0.1, None), (0.7, 1)],
    "NYC taxi": [(0.03, None), (0.1, None), (0.1, 2)],
}


def scarce():
    print(f"{'':38}{'CP':>8}{'s':>6}{'TensorLy':>10}{'s':>6}{'ridge ALS':>10}", end="")
    print(f"{'Tucker':>9}{'s':>6}{'TensorLy':>10}{'s':>6}")
    for name, truth, ranks, rank in real_tensors():
        if name == "Kinetic":
            truth = np.where(datasets.load_kinetic().missing_values_position, np.nan, truth)
        for share, fibre_mode in GAPS[name]:
            mask = draw_mask(truth.shape, share, 0, fibre_mode) & np.isfinite(truth)
            mask, label = np.ascontiguousarray(mask), "cells" if fibre_mode is None else "fibres"
            data = np.ascontiguousarray(np.where(mask, truth, 0))
            line = f"{name}, {share:.0%} of the {label}".ljust(38)
            for function, size in ("parafac", rank), ("tucker", ranks):
                for module in ours, reference:
                    solve = partial(
                        getattr(module, function), data, size, mask=mask, random_state=0
                    )
                    with warnings.catch_warnings(action="ignore"):  # Of slices without a cell.
                        seconds, model = timed(solve)
                    line += f"{hidden_error(truth, mask, model):9.4f}{seconds:6.1f}"
                line += f"{best_ridge_error(truth, mask, rank):10.4f}" if size is rank else ""
            print(line, flush=True)


def _complete_a_large_tensor(n_cells):
    generator, shape = np.random.default_rng(5), (20_000,) * 3
    truth = tl.cp_tensor.CPTensor((None, [generator.random((size, 4)) for size in shape]))
    flat = np.unique(generator.integers(math.prod(shape), size=n_cells))
    coords = np.array(np.unravel_index(flat, shape))
    data = sparse.COO(coords, hcs.predict(truth, coords.T), shape, fill_value=np.nan, sorted=True)
    with warnings.catch_warnings(action="ignore"):
        ours.parafac(data[:2000, :2000, :2000], 1)  # Loads the kernels.
    seconds, model = timed(partial(ours.parafac, data, 4, random_state=0))
    unseen = generator.integers(20_000, size=(100_000, 3))
    found, expected = hcs.predict(model, unseen), hcs.predict(truth, unseen)
    error = np.linalg.norm(found - expected) / np.linalg.norm(expected)
    # getrusage would report the parent's peak, which a spawned process inherits.
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    return seconds, error, int(peak) * 1024 / 1e6


def large():
    for n_cells in 2_000_000, 20_000_000:
        seconds, error, megabytes = in_fresh_process(_complete_a_large_tensor, n_cells)
        print(
            f"{n_cells} cells: {seconds:.1f} s, unseen error {error:.2g}, {megabytes:.0f} MB in all"
        )


BENCHMARKS = {"published-job": published_job, "scarce": scarce, "large-completion": large}
