"""Ranks by error, the rank sweep, missing values and non-negative models."""

import math
from functools import partial

import numpy as np
import pyttb
import scipy.io
import tensorly.decomposition as reference
from tensorly import datasets, random

import tensorly_hcs as hcs
import tensorly_hcs.decomposition as ours

from .data import cp_tensor, external, relative_error, tucker_tensor
from .dense import seeded
from .harness import measure, report, timed


def indian_pines():
    return np.ascontiguousarray(datasets.load_indian_pines().tensor, float)


def max_error():
    for rank, noise, bound in [
        (20, 0.02, 0.05),
        (20, 0.1, 0.12),
        (60, 0.02, 0.05),
        (20, 0.1, 0.05),
    ]:
        tensor, clean = tucker_tensor((400,) * 3, rank, noise)
        compare_with_hosvd(f"400^3, rank {rank}, {noise:.0%} noise", tensor, bound, clean)
    compare_with_hosvd("Indian Pines", indian_pines(), 0.05)


def max_error_with_gaps():
    tensor = indian_pines()
    print("\nIndian Pines with max_error=0.05: seconds, ranks, and the observed and hidden errors")
    for share in 0, 0.3, 0.9:
        hidden = np.random.default_rng(0).random(tensor.shape) < share
        work = partial(ours.tucker, tensor, max_error=0.05, mask=~hidden if share else None)
        seconds, model = min(
            (timed(partial(work, random_state=k)) for k in range(3)), key=lambda r: r[0]
        )
        residual, parts = model.to_tensor() - tensor, [~hidden, hidden] if share else [~hidden]
        errors = [np.linalg.norm(residual[part]) / np.linalg.norm(tensor[part]) for part in parts]
        print(f"{share:4.0%} hidden: {seconds:.2f}, {model.core.shape}, {np.round(errors, 4)}")


def compare_with_hosvd(name, tensor, bound, clean=None):
    theirs, ranks = pyttb.tensor(np.asfortranarray(tensor), copy=False), {}

    def error(model):
        ranks.setdefault(type(model).__name__, set()).add(tuple(map(int, model.core.shape)))
        return relative_error(tensor, model)

    contenders = {
        "hcs tucker": lambda seed: ours.tucker(tensor, max_error=bound, random_state=seed),
        "pyttb hosvd": lambda seed: seeded(seed, pyttb.hosvd, theirs, bound, verbosity=0),
    }
    clean_error = None if clean is None else partial(relative_error, clean)
    report(f"{name}, max_error={bound}", measure(contenders, error, clean_error))
    for label, found in zip(contenders, ranks.values(), strict=True):
        size, rank = max((math.prod(rank) + np.dot(tensor.shape, rank), rank) for rank in found)
        print(f"{label:36}at most {size} parameters, at rank {rank}")


def rank_sweep():
    tensor = indian_pines()
    contenders = {
        "hcs, ranks 2, 4, ..., 20, 5 restarts": lambda seed: ours.rank_sweep(
            tensor, range(2, 21, 2), random_state=seed
        ).models[20],
    }
    report("Rank sweep of Indian Pines", measure(contenders, partial(relative_error, tensor)))
    if path := external("aminoacids.mat"):
        amino_acids = scipy.io.loadmat(path)["X"]["data"][0, 0]
        print(f"\nAmino acids\n{ours.rank_sweep(amino_acids, range(1, 7), random_state=0)}")


def complete(name, tensor, function, rank, clean=None):
    """Hide 30% of the known cells, and score on those."""
    tensor = np.ascontiguousarray(tensor)
    known = np.isfinite(tensor)
    hidden = known & (np.random.default_rng(0).random(tensor.shape) < 0.3)
    mask = known & ~hidden
    holed, theirs = np.where(mask, tensor, 0), getattr(reference, function)

    def error(truth, model):
        return np.linalg.norm((model.to_tensor() - truth)[hidden]) / np.linalg.norm(truth[hidden])

    solvers = {
        "hcs": getattr(ours, function),
        "tensorly": theirs,
        "tensorly, random start": partial(theirs, init="random"),
    }
    contenders = {
        label: lambda seed, solve=solve: solve(holed, rank, mask=mask, random_state=seed)
        for label, solve in solvers.items()
    }
    errors = [partial(error, truth) for truth in (tensor, clean) if truth is not None]
    report(f"{function} of {name}, rank {rank}, 30% hidden", measure(contenders, *errors, rounds=2))


def missing():
    for make, function, rank in [(tucker_tensor, "tucker", [10] * 3), (cp_tensor, "parafac", 10)]:
        tensor, clean = make((200,) * 3, 10)
        complete("200^3", tensor, function, rank, clean)
    kinetic = datasets.load_kinetic()
    for name, tensor in [
        ("Kinetic", np.where(kinetic.missing_values_position, np.nan, kinetic.tensor)),
        ("IL-2", datasets.load_IL2data().tensor),
    ]:
        complete(name, tensor, "tucker", [3] * 4)
        complete(name, tensor, "parafac", 3)


def non_negative():
    tensor = indian_pines()
    for name, rank in [("non_negative_parafac", 20), ("non_negative_tucker", [20] * 3)]:
        theirs = getattr(reference, f"{name}_hals")
        solvers = {
            "hcs": getattr(ours, name),
            "tensorly HALS": theirs,
            "tensorly HALS, random start": partial(theirs, init="random"),
        }
        contenders = {
            label: lambda seed, solve=solve, rank=rank: solve(tensor, rank, random_state=seed)
            for label, solve in solvers.items()
        }
        results = measure(contenders, partial(relative_error, tensor), rounds=2)
        report(f"{name} of Indian Pines, rank 20", results)


def predict():
    """Beside rebuilding the tensor and indexing it."""
    shape, seed = (200,) * 3, {"random_state": 0}
    models = {
        "Tucker, rank 10": random.random_tucker(shape, [10] * 3, **seed),
        "Tucker, rank 100": random.random_tucker(shape, [100] * 3, **seed),
        "CP, rank 50": random.random_cp(shape, 50, **seed),
        "train, rank 30": random.random_tt(shape, [1, 30, 30, 1], **seed),
        "ring, rank 8": random.random_tr(shape, [8] * 4, **seed),
        "PARAFAC2, rank 10": random.random_parafac2([shape[1:]] * shape[0], 10, **seed),
    }
    counts = 100, 10_000, 300_000, 3_000_000
    cells = np.random.default_rng(0).integers(shape, size=(max(counts), 3))

    def ratio(model, chosen):
        contenders = {
            "predict": lambda _: hcs.predict(model, chosen),
            "rebuild": lambda _: model.to_tensor()[tuple(chosen.T)],
        }
        results = measure(contenders, rounds=1, calls=3)
        return results["predict"].seconds / results["rebuild"].seconds

    print("\nThe time of predict over that of rebuilding 200^3")
    print(f"{'cells':20}", *(f"{count:10}" for count in counts))
    for name, model in models.items():
        print(f"{name:20}", *(f"{ratio(model, cells[:n]):10.2f}" for n in counts), flush=True)


BENCHMARKS = {
    "max-error": max_error,
    "max-error-gaps": max_error_with_gaps,
    "rank-sweep": rank_sweep,
    "missing": missing,
    "non-negative": non_negative,
    "predict": predict,
}
