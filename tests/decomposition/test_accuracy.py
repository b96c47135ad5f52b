"""Errors beside TensorLy's, on synthetic, coherent and real data."""

import functools

import numpy as np
import pytest
import tensorly as tl
import tensorly.decomposition as reference
from tensorly import datasets

from tensorly_hcs.decomposition import parafac, partial_tucker, tucker

from ..helpers import (
    assert_close,
    cp_data,
    error,
    host,
    multiply,
    native,
    random,
    spikes,
    tucker_data,
)

pytestmark = pytest.mark.long

DATA = {
    "pines": lambda: datasets.load_indian_pines().tensor[:80, :70, ::2].astype(float),
    "kinetic": lambda: datasets.load_kinetic().tensor,
    "serology": lambda: datasets.load_covid19_serology().tensor,
    "matrix": lambda: datasets.load_indian_pines().tensor[:, :, :20].reshape(725, -1).astype(float),
    "noisy tucker": lambda: tucker_data((70, 80, 90), (8, 8, 8), 0.1),
    "noisy cp": lambda: cp_data((70, 80, 90), 6, 0.1),
    "five modes": lambda: cp_data((14,) * 5, 3, 0.1),
}


@functools.cache
def with_reference_error(name, method, rank):
    with tl.backend_context("numpy"):
        data = DATA[name]()
        return data, error(data, getattr(reference, method)(data, rank, random_state=0))


@pytest.mark.parametrize(
    ("name", "rank"),
    [
        ("pines", (10, 10, 5)),
        ("kinetic", (4, 4, 4, 4)),
        ("serology", (3, 3, 3)),
        ("matrix", (20, 20)),
        ("noisy tucker", (8, 8, 8)),
        ("five modes", (3,) * 5),
    ],
)
@pytest.mark.usefixtures("either_plan")
def test_tucker_matches_tensorly(backend, name, rank):
    data, expected = with_reference_error(name, "tucker", rank)
    for seed in range(4):
        model, errors = tucker(native(data), rank, random_state=seed, return_errors=True)
        assert error(data, model) <= 1.01 * expected
        assert errors[-1] == pytest.approx(error(data, model), rel=1e-6)
        for factor in map(host, model.factors):
            assert_close(factor.T @ factor, np.eye(factor.shape[1]))


@pytest.mark.parametrize(
    ("name", "rank"),
    [
        ("pines", 8),
        ("kinetic", 4),
        ("serology", 2),
        ("matrix", 5),
        ("noisy cp", 6),
        ("five modes", 3),
    ],
)
def test_parafac_matches_tensorly(backend, name, rank):
    data, expected = with_reference_error(name, "parafac", rank)
    for seed in range(3):
        model, errors = parafac(native(data), rank, random_state=seed, return_errors=True)
        assert error(data, model) <= 1.02 * expected
        assert errors[-1] == pytest.approx(error(data, model), rel=1e-6)


@pytest.mark.parametrize(
    "shape", [(500, 400), (70, 60, 50), (24,) * 4, (13,) * 5, (9,) * 6, (9, 8, 7)]
)
@pytest.mark.parametrize("coherent", [False, True])
@pytest.mark.usefixtures("either_plan")
def test_exact_input_is_recovered_for_every_seed(shape, coherent):
    rank = min(10, min(shape) // 3)
    for seed in range(40):
        data = (
            spikes(shape, rank, seed)
            if coherent
            else tucker_data(shape, [rank] * len(shape), seed=seed)
        )
        assert error(data, tucker(data, rank, random_state=seed)) < 1e-10


@pytest.mark.parametrize("size", [30, 90])
@pytest.mark.usefixtures("either_plan")
def test_singular_values_below_the_reach_of_a_gram_matrix(backend, size):
    core = np.zeros((7, 7, 7))
    core[np.diag_indices(7, 3)] = 0.01 ** np.arange(7)
    data = multiply(core, [np.linalg.qr(random((size, 7), mode))[0] for mode in range(3)])
    assert error(data, tucker(native(data), 7, random_state=0)) < 1e-13


@pytest.mark.parametrize("modes", [[1], [2, 0], [0, 1]])
@pytest.mark.usefixtures("either_plan")
def test_partial_tucker_matches_tensorly(backend, modes):
    with tl.backend_context("numpy"):
        data, ranks = DATA["pines"](), [7, 5][: len(modes)]
    (core, factors), errors = partial_tucker(native(data), ranks, modes, random_state=0)
    restored = multiply(host(core), [host(factor) for factor in factors], modes)
    found = np.linalg.norm(data - restored) / np.linalg.norm(data)
    by_mode = [rank for _, rank in sorted(zip(modes, ranks, strict=True))]
    expected = reference.partial_tucker(native(data), by_mode, sorted(modes))[1][-1]
    assert found <= 1.01 * float(expected)
    assert errors[-1] == pytest.approx(found, rel=1e-6)


def test_a_rank_below_that_of_five_way_data():
    data = cp_data((12,) * 5, 6)
    expected = error(data, reference.tucker(data, [3] * 5))
    assert (
        max(error(data, tucker(data, 3, random_state=seed)) for seed in range(15)) < 1.01 * expected
    )


@pytest.mark.parametrize(("decompose", "margin"), [(tucker, 1.01), (parafac, 1.02)])
@pytest.mark.parametrize(("shape", "rank"), [((600, 700), 10), ((70, 60, 50), 6), ((24,) * 4, 4)])
@pytest.mark.usefixtures("either_plan")
def test_more_spikes_than_the_rank(decompose, margin, shape, rank):
    generator, data = np.random.default_rng(0), np.zeros(shape)
    sizes = np.sort(generator.lognormal(size=3 * rank))
    data[tuple(generator.choice(n, 3 * rank, replace=False) for n in shape)] = sizes
    best = np.linalg.norm(sizes[:-rank]) / np.linalg.norm(sizes)
    assert (
        max(error(data, decompose(data, rank, random_state=seed)) for seed in range(20))
        < margin * best
    )


@pytest.mark.parametrize("shape", [(7, 9), (300, 600)])
@pytest.mark.parametrize("rank", [3, 12])
@pytest.mark.usefixtures("either_plan")
def test_cp_of_a_matrix_is_its_truncated_svd(backend, shape, rank):
    data = cp_data(shape, 12, 0.1, dtype=np.complex128)
    values = np.linalg.svd(data, compute_uv=False)
    model = parafac(native(data), rank, random_state=0)
    assert [tuple(factor.shape) for factor in model.factors] == [(size, rank) for size in shape]
    assert (
        error(data, model) <= 1.005 * np.linalg.norm(values[rank:]) / np.linalg.norm(values) + 1e-12
    )


def converged_error(data, ranks):
    return error(data, reference.tucker(data, ranks, n_iter_max=30, tol=1e-9))


@pytest.mark.parametrize(
    ("shape", "ranks", "decay"),
    [((1200, 20, 20, 3), (40, 8, 8, 3), 0.5), ((200, 200, 3, 3), (20, 20, 3, 3), 0.2)],
)
@pytest.mark.usefixtures("either_plan")
def test_slowly_falling_spectra_come_within_a_thousandth_of_convergence(shape, ranks, decay):
    factors = [
        np.linalg.qr(random((size, size), mode))[0] / np.arange(1, size + 1) ** decay
        for mode, size in enumerate(shape)
    ]
    data = multiply(random(shape, 9), factors)
    best = converged_error(data, ranks)
    for seed in range(3):
        assert error(data, tucker(data, ranks, random_state=seed)) < 1.001 * best
