"""The default models against the clean tensor, beside solvers that are run to convergence."""

import functools

import numpy as np
import pytest
import tensorly.decomposition as reference

from tensorly_hcs.decomposition import _tuning, parafac, tucker

from ..helpers import add_noise, assert_close, from_cp, multiply, random, rebuild
from ..inputs import Sliceable, on_dask

pytestmark = pytest.mark.long

RANK = 3
SHAPES = [(90, 80, 70), (28, 27, 26, 25), (13,) * 5]


@functools.cache
def case(name, shape, noise, weakest=1.0):
    """The clean tensor, the data, and the signal error of TensorLy when started at the truth."""
    factors = [
        random((size, RANK), k) + 0.5 * random((size, 1), k + 9) for k, size in enumerate(shape)
    ]
    weights = np.geomspace(1, weakest, RANK)
    if name == "tucker" and weakest == 1:
        clean = multiply(random([RANK] * len(shape), 20), factors)
    else:
        clean = from_cp(weights, factors)
    data = add_noise(clean, noise)
    if name == "tucker":
        start = [np.linalg.qr(factor)[0] for factor in factors]
        best = reference.tucker(data, [RANK] * len(shape), init=start, tol=0, n_iter_max=10)
    else:
        best = reference.parafac(data, RANK, init=(weights, factors), tol=0, n_iter_max=25)
    return clean, data, np.linalg.norm(rebuild(best) - clean)


def worst_ratio(solve, found, kind=np.asarray, seeds=3):
    clean, data, best = found
    models = (solve(kind(data), RANK, random_state=seed) for seed in range(seeds))
    return max(np.linalg.norm(rebuild(model) - clean) for model in models) / best


@pytest.mark.parametrize("solve", [tucker, parafac])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("noise", [0.001, 0.1, 2])
@pytest.mark.usefixtures("either_plan")
def test_the_default_finds_the_signal(solve, shape, noise, monkeypatch):
    found = case(solve.__name__, shape, noise)
    for kind in (np.asarray, np.float32, Sliceable):
        assert worst_ratio(solve, found, kind) < 1.05
    assert worst_ratio(solve, found, on_dask, seeds=1) < 1.05
    monkeypatch.setattr(_tuning, "PROJECTION_ENTRIES", 1 << 15)  # The plan for huge data.
    assert worst_ratio(solve, found, Sliceable) < 1.05


@pytest.mark.parametrize("solve", [tucker, parafac])
@pytest.mark.parametrize("kind", [np.asarray, np.asfortranarray, Sliceable, on_dask])
@pytest.mark.usefixtures("either_plan")
def test_a_component_too_faint_for_the_sketches(solve, kind):
    found = case(solve.__name__, (36, 34, 32, 30), 2, weakest=0.1)
    assert worst_ratio(solve, found, kind, seeds=4) < 1.05


@pytest.mark.parametrize(("shape", "noise"), [((300, 100, 100), 3), ((1000, 40, 40), 2)])
def test_a_component_too_faint_for_a_start_without_spare_vectors(shape, noise):
    factors = [
        np.linalg.qr(random((size, RANK), k) + 0.5 * random((size, 1), k + 9))[0]
        for k, size in enumerate(shape)
    ]
    clean = from_cp(np.geomspace(1, 0.1, RANK), factors)
    data = add_noise(clean, noise)
    best = reference.tucker(data, [RANK] * 3, init=factors, tol=0, n_iter_max=6)
    assert worst_ratio(tucker, (clean, data, np.linalg.norm(rebuild(best) - clean))) < 1.05


@pytest.mark.parametrize(("solve", "most"), [(tucker, 3), (parafac, 4)])
@pytest.mark.usefixtures("projections")
def test_a_clear_signal_takes_few_passes(solve, most):
    data = case(solve.__name__, SHAPES[0], 0.1)[1]
    for options, passes in [({}, most), ({"n_iter_max": 0}, 2), ({"n_iter_max": 1}, 3)]:
        stored = Sliceable(data)
        solve(stored, RANK, random_state=0, **options)
        assert 2 * data.size <= stored.n_read <= passes * data.size


@pytest.mark.parametrize("solve", [tucker, parafac])
@pytest.mark.usefixtures("either_plan")
def test_hard_data_gets_the_same_passes_on_disk_as_in_memory(solve):
    data = add_noise(from_cp(np.ones(9), [random((60, 9), k) for k in range(3)]), 2)
    found, expected = (solve(x, 5, random_state=0) for x in (Sliceable(data), data))
    assert_close(rebuild(found), rebuild(expected), 1e-6)


@pytest.mark.parametrize("shape", [(30, 30, 30), (70, 60, 50)])
def test_nearly_parallel_components_are_parted(shape):
    factors = [random((size, 4), k) + 3 * random((size, 1), k + 9) for k, size in enumerate(shape)]
    clean = from_cp(np.ones(4), factors)
    # A converged model keeps the noise of as many cells as it has free parameters.
    least = 1e-3 * np.linalg.norm(clean) * np.sqrt(4 * (sum(shape) - 2) / clean.size)
    for seed in range(5):
        model = parafac(add_noise(clean, 1e-3), 4, random_state=seed)
        assert np.linalg.norm(rebuild(model) - clean) < 1.1 * least


@pytest.mark.parametrize("kind", [np.asarray, Sliceable])
@pytest.mark.parametrize("bound", [0.025, 0.2])
@pytest.mark.parametrize("shape", [(60, 130, 140), (300, 120, 110)])
@pytest.mark.usefixtures("either_plan")
def test_ranks_from_a_bound_find_the_signal_too(kind, bound, shape):
    factors = [np.linalg.qr(random((size, RANK), k))[0] for k, size in enumerate(shape)]
    clean = from_cp(np.ones(RANK), factors)
    data = add_noise(clean, 0.02)
    best = reference.tucker(data, [RANK] * 3, init=factors, tol=0, n_iter_max=3)
    model = tucker(kind(data), max_error=bound, random_state=0)
    assert np.linalg.norm(rebuild(model) - clean) < 1.05 * np.linalg.norm(rebuild(best) - clean)
