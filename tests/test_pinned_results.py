"""Seeded results and pass counts of every solver on every kind of source.

They guard changes that should alter neither. After one that is meant to, check the differences
and record them with ``python -m tests.test_pinned_results``.
"""

import json
from functools import partial
from pathlib import Path

import dask
import dask.array
import numpy as np
import pytest
import sparse

import tensorly_hcs as hcs
from tensorly_hcs import decomposition as ours

from .helpers import add_noise, from_cp, host, multiply, random, rebuild
from .inputs import Sliceable

PINS = Path(__file__).parent / "fixtures" / "pinned_results.json"
SHAPES = {"small": (20, 18, 16), "large": (64, 56, 48)}


def mixture(shape):
    factors = [random((size, 3), mode) ** 2 for mode, size in enumerate(shape)]
    return add_noise(from_cp(np.ones(3), factors), 0.1), factors


def partial_tucker(tensor, **options):
    (core, factors), _ = ours.partial_tucker(tensor, 3, [0, 2], **options)
    return multiply(host(core), [host(factor) for factor in factors], [0, 2])


def train(tensor, **options):
    return ours.tensor_train(tensor, **options).to_tensor()


def solvers(factors):
    """Each takes a tensor and further options, and gives a model or its dense tensor."""
    start = [factor + 0.1 for factor in factors]
    return {
        "tucker": partial(ours.tucker, rank=3),
        "tucker, no sweep": partial(ours.tucker, rank=3, n_iter_max=0),
        "tucker, random start": partial(ours.tucker, rank=3, init="random"),
        "tucker, fixed factor": partial(ours.tucker, rank=3, init=start, fixed_factors=[1]),
        "tucker, max_error": partial(ours.tucker, max_error=0.15),
        "partial_tucker": partial_tucker,
        "parafac": partial(ours.parafac, rank=3),
        "parafac, random start": partial(ours.parafac, rank=3, init="random"),
        "parafac, fixed mode": partial(ours.parafac, rank=3, init=(None, start), fixed_modes=[1]),
        "non_negative_parafac": partial(ours.non_negative_parafac, rank=3),
        "non_negative_tucker": partial(ours.non_negative_tucker, rank=3),
        "tensor_train": partial(train, rank=3),
        "tensor_train, max_error": partial(train, max_error=0.15),
        "rank_sweep": lambda x, **options: ours.rank_sweep(x, [3], **options).models[3],
    }


def run(size, solver, kind):
    """The relative error, and the number of passes where they can be counted."""
    data, factors = mixture(SHAPES[size])
    stored, options = Sliceable(data), {"random_state": 0}
    tensor = {"memory": data, "disk": stored, "sparse": sparse.COO(data)}.get(kind.split()[-1])
    if kind == "Dask":
        tensor = dask.array.from_array(stored, 32, name=False, meta=data[:0, :0, :0])
    elif kind == "stream":
        tensor = hcs.StreamingSketch(data.shape, 4, random_state=0)
        tensor.update(data)
    if kind.startswith("masked"):
        options["mask"] = random(data.shape, 5) < 1
    with dask.config.set(scheduler="synchronous"):
        model = solvers(factors)[solver](tensor, **options)
    dense = model if isinstance(model, np.ndarray) else rebuild(model)
    return [np.linalg.norm(dense - data) / np.linalg.norm(data), stored.n_read // data.size]


def is_supported(solver, kind):
    if kind == "stream":
        return "fixed" not in solver and "partial" not in solver
    takes_gaps = "max_error" not in solver and solver not in ("rank_sweep", "tensor_train")
    return takes_gaps or "masked" not in kind


CASES = [
    f"{size}; {solver}; {kind}"
    for size in SHAPES
    for solver in solvers([])
    for kind in ("memory", "disk", "Dask", "sparse", "stream", "masked memory", "masked disk")
    if is_supported(solver, kind)
]


@pytest.mark.parametrize("case", CASES)
def test_the_result_is_the_pinned_one(case):
    error, passes = run(*case.split("; "))
    assert [pytest.approx(error, rel=1e-6), passes] == json.loads(PINS.read_text())[case]


if __name__ == "__main__":
    lines = [f"{json.dumps(case)}: {json.dumps(run(*case.split('; ')))}" for case in CASES]
    PINS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
