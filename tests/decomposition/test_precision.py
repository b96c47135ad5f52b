"""Tucker searches in single precision and in Krylov spaces, and neither shows in its results."""

import tracemalloc

import numpy as np
import pytest
import tensorly as tl
import tensorly.decomposition as reference

from tensorly_hcs.decomposition import _tuning, tucker

from ..helpers import add_noise, error, multiply, random, rebuild, tucker_data


def assert_exact_to_double_precision(data, model, errors):
    for factor in model.factors:
        assert abs(factor.conj().T @ factor - np.eye(factor.shape[1])).max() < 1e-13
    assert errors[-1] ** 2 == pytest.approx(error(data, model) ** 2, abs=1e-13)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize(
    ("shape", "ranks"),
    [((60, 50, 55), (8, 8, 8)), ((90, 80, 100), (6, 30, 12)), ((900, 20, 20), (20, 10, 10))],
)
@pytest.mark.parametrize("n_iter_max", [0, None])
def test_factors_and_errors_have_double_precision(dtype, shape, ranks, n_iter_max):
    factors = [random(sides, k, dtype) for k, sides in enumerate(zip(shape, ranks, strict=True))]
    data = add_noise(multiply(random(ranks, 9, dtype), factors), 0.1)
    found = tucker(data, ranks, n_iter_max=n_iter_max, random_state=0, return_errors=True)
    assert_exact_to_double_precision(data, *found)
    assert found[1][-1] < 0.1


@pytest.mark.parametrize("offset", [0, 1e5, 1e7])
@pytest.mark.parametrize("ranks", [(12, 12, 8), (45, 45, 60)])
def test_real_data_is_as_well_fitted_as_by_tensorly_whatever_its_mean(offset, ranks):
    data = tl.datasets.load_indian_pines().tensor[:90, :80, ::2] + float(offset)
    model, errors = tucker(data, ranks, random_state=0, return_errors=True)
    assert_exact_to_double_precision(data, model, errors)
    assert error(data, model) < 1.003 * error(data, reference.tucker(data, ranks))


@pytest.mark.parametrize("size", [2, 3, 8, 30, 100])
def test_rounding_that_repeats_itself_is_not_taken_for_a_residual(size):
    for seed in range(10):
        data = random((size, 1, 1), seed) * np.ones((600, 2000 // size))
        assert error(data, tucker(data, [1, 1, 1], random_state=seed)) < 1e-12


@pytest.mark.parametrize("unit", [1e-22, 1e20])
def test_units_whose_squares_single_precision_cannot_hold(unit):
    data = tucker_data((90, 80, 70), (5, 5, 5), 0.1)
    data /= np.linalg.norm(data)
    found, expected = (rebuild(tucker(x, [5] * 3, random_state=0)) for x in (data * unit, data))
    assert np.linalg.norm(found / unit - expected) < 1e-5


@pytest.mark.parametrize("longest", [1500, 10], ids=["by a Gram matrix", "by a sketch"])
def test_large_integer_data_is_never_converted_as_a_whole(monkeypatch, longest):
    data = tl.datasets.load_indian_pines().tensor.astype(np.uint16)
    expected = error(data, tucker(data, (25, 25, 20), random_state=0))
    monkeypatch.setattr(_tuning, "PROJECTION_ENTRIES", 1 << 20)
    monkeypatch.setattr(_tuning, "GRAM_SIZE", longest)
    tracemalloc.start()
    model = tucker(data, (25, 25, 20), random_state=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * data.size / 2
    assert error(data, model) < 1.001 * expected
