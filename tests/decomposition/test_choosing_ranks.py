import math

import dask.array as da
import numpy as np
import pytest
import sparse
from hypothesis import given
from hypothesis import strategies as st
from tensorly import datasets

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import Tucker, parafac, rank_sweep, tucker
from tensorly_hcs.decomposition._tucker import spectral

from ..helpers import (
    DTYPES,
    add_noise,
    cp_data,
    error,
    host,
    multiply,
    native,
    random,
    spikes,
    tucker_data,
)
from ..inputs import Sliceable, each_kind


def n_parameters(shape, ranks):
    return math.prod(ranks) + np.dot(shape, ranks)


def hosvd_ranks(array, bound):
    """The textbook rule: each mode in turn may lose an equal share of the squared error."""
    share = bound**2 * np.linalg.norm(array) ** 2 / array.ndim
    for mode in range(array.ndim):
        matrix = np.moveaxis(array, mode, 0).reshape(array.shape[mode], -1)
        values, vectors = np.linalg.eigh(matrix @ matrix.conj().T)
        rank = max(1, np.sum(np.cumsum(values) > share))
        array = multiply(array, [vectors[:, -rank:].conj().T], [mode])
    return array.shape


def assert_small_and_within(array, model, bound):
    assert error(array, model) <= bound
    reference = n_parameters(array.shape, hosvd_ranks(array, bound))
    assert n_parameters(array.shape, tuple(model.core.shape)) <= 1.1 * reference


def smooth(size):
    grid = np.linspace(0, 9, size)
    return 1 / (1 + grid[:, None, None] + grid[:, None] + grid)


def streamed(array, rank):
    stream = hcs.StreamingSketch(array.shape, rank, random_state=0)
    stream.update(array)
    return stream


def test_max_error_finds_the_true_ranks(backend):
    data = tucker_data((70, 60, 50), (3, 7, 5), 0.02)
    model, errors = tucker(native(data), max_error=0.05, random_state=0, return_errors=True)
    assert tuple(model.core.shape) == (3, 7, 5)
    assert errors[-1] == pytest.approx(error(data, model), rel=1e-6)
    for factor in map(host, model.factors):
        np.testing.assert_allclose(factor.T @ factor, np.eye(factor.shape[1]), atol=1e-10)


@each_kind
@pytest.mark.parametrize("ranks", [(4, 5, 6), (40, 8, 35)])
def test_max_error_on_every_source(kind, ranks):
    data = tucker_data((64, 50, 70), ranks, 0.03)
    assert_small_and_within(data, tucker(kind(data), max_error=0.1, random_state=0), 0.1)


@pytest.mark.parametrize("ranks", [(4, 5, 6), (40, 8, 25)])
@pytest.mark.parametrize("length", [300, 1600])
def test_max_error_with_a_long_mode(backend, ranks, length):
    data = tucker_data((length, 12, 30), ranks, 0.01)
    model = tucker(native(data), max_error=0.02, random_state=0)
    assert tuple(model.core.shape) == ranks
    assert error(data, model) <= 0.02


@given(st.lists(st.integers(1, 9), min_size=2, max_size=5), st.floats(0.01, 0.95), DTYPES)
def test_max_error_holds_on_noise_of_any_shape(shape, bound, dtype):
    data = random(shape, 3, dtype)
    model = tucker(data, max_error=bound, random_state=0)
    assert model.core.dtype == dtype
    assert_small_and_within(data, model, bound)


@pytest.mark.parametrize("bound", [0.1, 0.04, 0.01])
def test_max_error_on_real_data(bound):
    data = datasets.load_indian_pines().tensor[:100, :100].astype(float)
    assert_small_and_within(data, tucker(data, max_error=bound, random_state=0), bound)


@each_kind
@pytest.mark.parametrize(("dtype", "bound", "most"), [("f8", 1e-11, 14), ("f4", 1e-4, 6)])
def test_bounds_below_the_noise_of_norms_are_true(kind, dtype, bound, most):
    data = smooth(60).astype(dtype)
    model = tucker(kind(data), max_error=bound, random_state=0)
    assert error(data.astype(float), model) <= bound
    assert max(model.core.shape) <= most


@pytest.mark.parametrize("unit", [1e-200, 1.0, 1e200])
def test_max_error_on_spikes_of_any_size(unit):
    data = spikes((90, 90, 90), 40, 0)
    model = tucker(sparse.COO.from_numpy(data * unit), max_error=0.01, random_state=0)
    assert error(data * unit, model) <= 0.01
    assert error(data * unit, tucker(data * unit, max_error=0.01, random_state=0)) <= 0.01


def test_max_error_of_zeros_is_rank_one():
    model = Tucker(max_error=0.1).fit_transform(np.zeros((8, 9, 10)))
    assert model.core.shape == (1, 1, 1)
    assert not model.to_tensor().any()


def test_max_error_on_a_stream(backend):
    data = tucker_data((80, 70, 60), (4, 5, 3), 0.02)
    stream = streamed(native(data), 10)
    model, errors = tucker(stream, max_error=0.06, return_errors=True)
    assert tuple(model.core.shape) == (4, 5, 3)
    assert errors[-1] == pytest.approx(hcs.estimate_error(stream, model))
    assert max(errors[-1], error(data, model)) <= 0.06
    with pytest.raises(ValueError, match=r"reaches only an estimated 0\.02.*higher rank"):
        tucker(stream, max_error=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 2}, "rank is not supported with max_error"),
        ({"init": "random"}, "init is not supported with max_error"),
        ({"fixed_factors": [0]}, "fixed_factors is not supported with max_error"),
        ({"max_error": 0}, "above 0 and below 1"),
        ({"max_error": 5}, "0.05 for 5%"),
        ({"max_error": float("nan")}, "above 0"),
        ({"max_error": "0.1"}, "expected a number"),
        ({"max_error": 1e-17}, "no promise below"),
    ],
)
def test_max_error_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tucker(random((6, 7, 8)), **({"max_error": 0.1} | options))


def test_the_sweep_shows_the_rank(backend):
    data = cp_data((60, 50, 55), 3, 0.05)
    sweep = rank_sweep(native(data), [1, 2, 3, 5], n_restarts=3, random_state=0)
    assert (sweep.ranks, sweep.errors.shape) == ((1, 2, 3, 5), (4, 3))
    assert sweep.errors[1, 0] > 0.3 > 0.051 > sweep.errors[2, 0] > sweep.errors[3, 0] > 0.049
    assert sweep.agreement[2] > 0.99 > 0.9 > sweep.agreement[3]
    for rank, errors in zip(sweep.ranks, sweep.errors, strict=True):
        assert errors[0] == pytest.approx(error(data, sweep.models[rank]), rel=1e-6)
    assert len(str(sweep).splitlines()) == 6


@each_kind
def test_the_sweep_on_every_source(kind):
    data = cp_data((60, 50, 55), 3, 0.05) * 1e100
    sweep = rank_sweep(kind(data), np.arange(2, 4), n_restarts=2, random_state=0)
    assert sweep.errors[1, 0] == pytest.approx(error(data, sweep.models[3]), rel=1e-6)
    assert sweep.errors[1, 0] < 0.051


def test_the_sweep_on_a_stream():
    data = cp_data((60, 50, 55), 3, 0.05)
    stream = streamed(data, 6)
    sweep = rank_sweep(stream, [3], n_restarts=1, random_state=0)
    assert sweep.errors[0, 0] == pytest.approx(hcs.estimate_error(stream, sweep.models[3]))
    assert error(data, sweep.models[3]) < 0.06
    assert np.isnan(sweep.agreement[0])


def test_the_sweep_is_as_good_as_full_fits_on_real_data():
    data = datasets.load_kinetic().tensor
    sweep = rank_sweep(data, [2, 4], random_state=0)
    for rank, errors in zip(sweep.ranks, sweep.errors, strict=True):
        assert errors[0] < 1.02 * error(data, parafac(data, rank, random_state=0))


@pytest.mark.parametrize("ranks", [3, [], [2, 2], [0, 1], [1.5], "12"])
def test_bad_ranks_are_refused(ranks):
    with pytest.raises((TypeError, ValueError), match="ranks"):
        rank_sweep(random((5, 6, 7)), ranks)


@pytest.mark.parametrize("kind", [sparse.COO, lambda data: da.from_array(data, chunks=-1)])
@pytest.mark.long
def test_the_bound_holds_along_long_single_precision_fibres(kind):
    # One long row of ones, and single ones below it. Rank one leaves an error of 0.0322.
    length, count = 300_000, 312
    coords = [np.r_[np.zeros(length, int), 1 + np.arange(count)], np.arange(length + count)]
    data = sparse.COO(coords, np.ones(length + count, "f4"), (1 + count, length + count))
    model, errors = tucker(kind(data), max_error=0.032, return_errors=True, random_state=0)
    core, left, right = (part.astype(float) for part in (model.core, *model.factors))
    overlap = np.sum((left @ core)[coords[0]] * right[coords[1]])
    squares = np.sum((left @ core).T @ (left @ core) * (right.T @ right))
    true_error = math.sqrt(1 + (squares - 2 * overlap) / data.nnz)
    assert model.core.dtype == model.factors[0].dtype == "f4"
    assert true_error <= 0.032
    assert errors[-1] == pytest.approx(true_error, rel=1e-3)


@pytest.mark.long
def test_rounding_along_a_long_mode_does_not_raise_the_rank_of_a_constant():
    data = np.full((3, 2_000_000), 0.1, "f4")
    model = tucker(data, max_error=1e-4, random_state=0)
    assert model.core.shape == (1, 1)
    assert error(data.astype(float), model) <= 1e-4


@pytest.mark.parametrize("n_spikes", [0, 6])
def test_a_sketched_spectrum_finds_the_ranks(backend, n_spikes):
    shape = (60, 130, 140)
    clean = tucker_data(shape, (5, 9, 7))
    data = add_noise(clean + np.linalg.norm(clean) * spikes(shape, n_spikes, 0), 0.1)
    model = tucker(native(data), max_error=0.11, random_state=0)
    assert tuple(model.core.shape) == (5 + n_spikes, 9 + n_spikes, 7 + n_spikes)
    assert error(data, model) <= 0.11


def test_a_sketch_that_misses_a_component_is_not_trusted(monkeypatch):
    data = tucker_data((60, 130, 140), (12, 9, 7), 0.01)
    misleading = tucker_data((60, 30, 40), (2, 2, 2), 0.01, seed=1)
    monkeypatch.setattr(spectral, "leave_one_out_sketches", lambda passes, modes: [misleading])
    assert tucker(data, max_error=0.02, random_state=0).core.shape == (12, 9, 7)


def test_noise_that_differs_by_mode_is_not_all_dropped_in_the_first():
    shape = (80, 200, 200)
    bases = [np.linalg.qr(random(size, 7))[0] for size in zip(shape, (2, 20, 20), strict=True)]
    parts = [
        multiply(random((2, 20, 20), 1), bases),
        multiply(random((80, 20, 20), 2), bases[1:], [1, 2]),
        multiply(random((2, 200, 200), 3), bases[:1], [0]),
    ]
    pairs = zip([1, 0.094, 0.067], parts, strict=True)
    data = np.ascontiguousarray(sum(size * part / np.linalg.norm(part) for size, part in pairs))
    model = tucker(data, max_error=0.1, random_state=0)
    assert error(data, model) <= 0.1
    assert n_parameters(shape, model.core.shape) <= n_parameters(shape, hosvd_ranks(data, 0.1))


@pytest.mark.usefixtures("projections")
def test_ranks_that_cannot_fall_take_no_more_passes_than_given_ones():
    data = Sliceable(tucker_data((130, 140, 150), (4, 5, 6), 0.02))
    assert tucker(data, max_error=0.05, random_state=0).core.shape == (4, 5, 6)
    assert data.n_read == 3 * math.prod(data.shape)


def test_cancelling_components_fake_no_drop_in_a_single_precision_sweep():
    for seed in range(12):
        data = cp_data((20, 20, 20), 2, 0.02, seed, np.float32)
        sweep = rank_sweep(data, range(3, 7), random_state=seed)
        found = [error(data, model) for model in sweep.models.values()]
        np.testing.assert_allclose(sweep.errors[:, 0], found, rtol=2e-3)
