import numpy as np
import pytest
import scipy.optimize
import tensorly.decomposition as reference
from hypothesis import given
from hypothesis import strategies as st
from tensorly import datasets

import tensorly_hcs as hcs
from tensorly_hcs.backend.cpu.hals import hals_update
from tensorly_hcs.decomposition import non_negative_parafac, non_negative_tucker

from ..helpers import add_noise, error, from_cp, host, multiply, native, random, rebuild, spikes
from ..inputs import KINDS, Sliceable, each_kind

both = pytest.mark.parametrize("decompose", [non_negative_parafac, non_negative_tucker])
PEERS = {
    non_negative_parafac: reference.non_negative_parafac_hals,
    non_negative_tucker: reference.non_negative_tucker_hals,
}


def parts(shape, rank):
    return [random((size, rank), size) ** 2 for size in shape]


def mixture(shape, rank=3, noise=0.05):
    return add_noise(from_cp(np.ones(rank), parts(shape, rank)), noise)


def assert_non_negative(model):
    assert all(host(part).min() >= 0 for part in (model[0], *model[1]))


def test_the_update_converges_to_non_negative_least_squares():
    design, targets = random((30, 4), 1), random((200, 30), 2)
    factor, product, gram = random((200, 4)), targets @ design, design.T @ design
    for _ in range(10):
        factor = hals_update(factor, product, gram)
    expected = [scipy.optimize.nnls(design, target)[0] for target in targets]
    np.testing.assert_allclose(factor, expected, atol=1e-10)


@both
def test_noisy_mixtures_are_fitted(backend, decompose):
    data = mixture((60, 50, 55))
    model, errors = decompose(native(data), 3, random_state=0, return_errors=True)
    assert_non_negative(model)
    assert errors[-1] == pytest.approx(error(data, model), rel=1e-6)
    assert errors[-1] < 0.0505


@both
@each_kind
def test_every_source(decompose, kind):
    data = mixture((60, 50, 55))
    model, errors = decompose(kind(data), 3, random_state=0, return_errors=True)
    assert_non_negative(model)
    assert errors[-1] == pytest.approx(error(data, model), rel=1e-6)
    assert errors[-1] < 0.051


@both
@pytest.mark.usefixtures("projections")
def test_data_on_disk_is_read_a_bounded_number_of_times(decompose):
    data = Sliceable(mixture((60, 50, 55)))
    decompose(data, 3, random_state=0, n_iter_max=0)
    assert data.n_read == 4 * np.prod(data.shape)


@both
def test_a_stream(decompose):
    data, stream = mixture((60, 50, 55)), hcs.StreamingSketch((60, 50, 55), 5, random_state=0)
    stream.update(data)
    model, errors = decompose(stream, 3, random_state=0, return_errors=True)
    assert_non_negative(model)
    assert errors[-1] == pytest.approx(hcs.estimate_error(stream, model))
    assert error(data, model) < 0.055


@both
def test_real_data_is_fitted_as_well_as_by_tensorly(decompose):
    data = datasets.load_indian_pines().tensor[::3, ::3, ::3].astype(float)
    rank = 6 if decompose is non_negative_parafac else [6] * 3
    theirs = error(data, PEERS[decompose](data, rank, random_state=0))
    for seed in range(3):
        assert error(data, decompose(data, rank, random_state=seed)) <= 1.02 * theirs


def test_a_full_core_is_found():
    data = multiply(random((3, 4, 5)) ** 2, [random((30, r), r) ** 2 for r in (3, 4, 5)])
    assert error(data, non_negative_tucker(data, (3, 4, 5), random_state=0)) < 5e-3


@both
@pytest.mark.parametrize("kind", ["memory", "sparse"])
def test_spikes(decompose, kind):
    for seed in range(5):
        data = abs(spikes((60, 60, 60), 5, seed))
        assert error(data, decompose(KINDS[kind](data), 5, random_state=seed)) < 1e-3


@both
@given(
    shape=st.lists(st.integers(2, 7), min_size=2, max_size=5),
    dtype=st.sampled_from(["f4", "f8", "i2"]),
    shift=st.sampled_from([-50, 0, 20]),
)
def test_any_real_data_gives_a_finite_model_no_worse_than_zero(decompose, shape, dtype, shift):
    data = (10 * random(shape) + shift).astype(dtype)
    model = decompose(data, 2, random_state=0)
    assert model.factors[0].dtype == ("f4" if dtype == "f4" else "f8")
    assert_non_negative(model)
    assert error(data, model) <= 1 + 1e-5


@both
@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_extreme_units(decompose, unit):
    data = mixture((20, 25, 30)) * unit
    model = decompose(data, 3, random_state=0)
    assert error(data, model) < 0.051
    assert error(data, decompose(data, 3, init=model, n_iter_max=0)) < 0.051


@both
def test_zeros_and_complex_data(decompose):
    for seed in range(100):  # In some, a Gram matrix becomes subnormal on its way to zero.
        assert not rebuild(decompose(np.zeros((5, 6, 7)), 2, random_state=seed)).any()
    with pytest.raises(TypeError, match="complex"):
        decompose(random((5, 6, 7), dtype=complex), 2)


def test_fixed_modes_and_signed_starts():
    factors = parts((20, 25, 30), 3)
    data, start = from_cp(np.ones(3), factors), (None, [random((20, 3)), *factors[1:]])
    assert_non_negative(non_negative_parafac(data, 3, init=start, n_iter_max=0))
    signed = non_negative_parafac(data, 3, init=start, fixed_modes=[0])
    np.testing.assert_array_equal(signed.factors[0], start[1][0])
    assert min(factor.min() for factor in signed.factors[1:]) >= 0
    model = non_negative_parafac(data, 3, init=start, fixed_modes=[1, 2])
    np.testing.assert_array_equal(model.factors[2], factors[2])
    np.testing.assert_allclose(model.factors[0], factors[0], atol=1e-5)
