"""The gate for changes to the solvers: bounds on the error and on the passes over the data.

Every solver meets every kind of source. No digit of a seeded result is held.
"""

from functools import partial

import dask
import dask.array
import numpy as np
import pytest
import sparse
from tensorly import datasets

import tensorly_hcs as hcs
from tensorly_hcs import decomposition as ours

from ..helpers import add_noise, error, from_cp, host, multiply, random, rebuild
from ..inputs import Sliceable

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
        "constrained_parafac": partial(ours.constrained_parafac, rank=3, simplex={1: 1}),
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
    takes_gaps = not solver.startswith(("rank_sweep", "tensor_train"))
    return takes_gaps or "masked" not in kind


CASES = [
    f"{size}; {solver}; {kind}"
    for size in SHAPES
    for solver in solvers([])
    for kind in ("memory", "disk", "Dask", "sparse", "stream", "masked memory", "masked disk")
    if is_supported(solver, kind)
]


#: The data has 10% noise, so a model that has found the signal ends just below 0.1.
NOISE = 0.1
#: The bounds of models that cannot get there: too few sweeps, a wrong fixed factor, a loose bound.
LOOSER = {"no sweep": 0.12, "fixed factor": 0.111, "fixed mode": 0.115, "max_error": 0.15}
#: The most passes over large complete data. The small tensor is loaded, and needs no more.
PASSES = {
    "tucker": 3,
    "tucker, no sweep": 2,
    "tucker, random start": 4,
    "tucker, fixed factor": 3,
    "tucker, max_error": 2,
    "partial_tucker": 3,
    "parafac": 4,
    "parafac, random start": 7,
    "parafac, fixed mode": 10,
    "non_negative_parafac": 7,
    "constrained_parafac": 7,
    "non_negative_tucker": 7,
    "tensor_train": 3,
    "tensor_train, max_error": 8,
    "rank_sweep": 3,
}


@pytest.mark.usefixtures("projections")
@pytest.mark.parametrize("case", CASES)
def test_the_error_and_the_passes_are_within_their_bounds(case):
    size, solver, kind = case.split("; ")
    found, passes = run(size, solver, kind)
    # A stream is read once, and so keeps more of the noise.
    assert found <= LOOSER.get(solver.split(", ")[-1], NOISE * (1.005 if kind == "stream" else 1))
    if "masked" not in kind:
        assert passes <= PASSES[solver]
    else:  # The observed cells are gathered, but by the one model that has to fill the gaps.
        assert passes <= (70 if solver == "non_negative_tucker" else 1)


REAL = {
    "serology": lambda: datasets.load_covid19_serology().tensor,
    "kinetic": lambda: datasets.load_kinetic().tensor,
    "pines": lambda: datasets.load_indian_pines().tensor[::2, ::2, ::2].astype(float),
}


@pytest.mark.parametrize(
    ("name", "solver", "rank", "best"),
    [
        ("serology", "parafac", 4, 0.43465),
        ("serology", "tucker", 4, 0.42748),
        ("kinetic", "parafac", 3, 0.04977),
        ("kinetic", "tucker", 3, 0.04501),
        ("kinetic", "non_negative_parafac_hals", 3, 0.05104),
        ("pines", "parafac", 6, 0.0906),
        ("pines", "tucker", 6, 0.08893),
        ("pines", "non_negative_parafac_hals", 6, 0.09529),
    ],
)
@pytest.mark.usefixtures("either_plan")
def test_real_tensors_come_near_the_best_known_error(name, solver, rank, best):
    """`best` is the least error of four runs of TensorLy's solver, of 400 sweeps each."""
    data = REAL[name]()
    found = [error(data, getattr(ours, solver)(data, rank, random_state=s)) for s in range(5)]
    assert np.median(found) <= 1.002 * best
    assert max(found) <= 1.01 * best
