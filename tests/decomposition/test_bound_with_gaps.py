"""``tucker(max_error=...)`` bounds the error on the observed cells."""

import numpy as np
import pytest
import sparse
from tensorly import datasets

from tensorly_hcs.decomposition import Tucker, _tuning, tucker
from tensorly_hcs.decomposition._tucker import bounded_gaps

from ..helpers import host, native, random, rebuild, tucker_data
from ..inputs import Sliceable, each_dense_kind, on_dask

SHAPE, RANKS = (30, 35, 40), (3, 4, 5)
DATA = tucker_data(SHAPE, RANKS, 0.02)


def observed(share, shape=SHAPE):
    return np.random.default_rng(1).random(shape) < share


SEEN = observed(0.7)
HOLED = np.where(SEEN, DATA, np.nan)


def error_on(weights, data, model):
    unit = abs(data).max()
    squares = abs(data / unit - rebuild(model) / unit) ** 2
    return np.sqrt((weights * squares).sum() / (weights * abs(data / unit) ** 2).sum())


def assert_recovered(model, mask=SEEN):
    assert tuple(model.core.shape) == RANKS
    assert error_on(mask, DATA, model) <= 0.03
    assert error_on(~mask, DATA, model) <= 0.023


def test_the_true_ranks_are_found(backend):
    options = {"max_error": 0.03, "random_state": 0, "return_errors": True}
    model, errors = tucker(native(HOLED), mask=native(SEEN), **options)
    assert_recovered(model)
    assert errors[-1] == pytest.approx(error_on(SEEN, DATA, model))
    for factor in map(host, model.factors):
        np.testing.assert_allclose(factor.T @ factor, np.eye(factor.shape[1]), atol=1e-10)


@each_dense_kind
@pytest.mark.parametrize("is_loaded", [True, False], ids=["small", "large"])
def test_every_source(kind, is_loaded, monkeypatch):
    if not is_loaded:
        monkeypatch.setattr(_tuning, "FEW_CELLS", 0)
    assert_recovered(tucker(kind(HOLED), mask=kind(SEEN), max_error=0.03, random_state=0))


@pytest.mark.usefixtures("projections")
def test_on_partial_projections(monkeypatch):
    monkeypatch.setattr(_tuning, "FEW_CELLS", 0)
    data = tucker_data((70, 60, 50), RANKS, 0.02)
    mask = observed(0.7, data.shape)
    model = tucker(Sliceable(data), mask=mask, max_error=0.03, random_state=0)
    assert model.core.shape == RANKS
    assert error_on(mask, data, model) <= 0.03


@pytest.mark.parametrize(
    "gappy",
    [
        np.ma.masked_invalid(HOLED),
        on_dask(np.ma.masked_invalid(HOLED)),
        sparse.COO.from_numpy(HOLED, fill_value=np.nan),
    ],
    ids=["masked array", "masked chunks", "list of cells"],
)
def test_tensors_that_know_their_gaps(backend, gappy):
    assert_recovered(Tucker(max_error=0.03, random_state=0).fit_transform(gappy))


def test_hidden_values_do_not_matter_and_a_seed_repeats():
    first, second = (
        tucker(np.where(SEEN, DATA, value), mask=SEEN, max_error=0.03, random_state=0)
        for value in (np.inf, 1e9)
    )
    np.testing.assert_array_equal(first.core, second.core)


def test_scarce_cells():
    mask = observed(0.1)
    assert_recovered(tucker(DATA, mask=mask, max_error=0.03, random_state=0), mask)


@pytest.mark.parametrize("kind", [np.asarray, Sliceable])
@pytest.mark.parametrize("unit", [1, 1e-3])
def test_weights(kind, unit):
    weights = unit * SEEN * np.random.default_rng(2).random(SHAPE)
    data = DATA + 0.3 * DATA.std() * (weights < 0.02 * unit) * random(SHAPE)
    model, errors = tucker(
        kind(data), mask=weights, max_error=0.03, random_state=0, return_errors=True
    )
    assert model.core.shape == RANKS
    assert errors[-1] == pytest.approx(error_on(weights, data, model))
    assert errors[-1] <= 0.03


def test_very_unequal_weights(backend):
    data = tucker_data(SHAPE, RANKS, dtype=np.float32)
    weights = SEEN * np.logspace(-4, 0, SHAPE[-1])
    model = tucker(native(data), mask=native(weights), max_error=1e-4, random_state=0)
    assert tuple(model.core.shape) == RANKS
    assert error_on(weights, data, model) <= 1e-4


def test_a_small_file_in_single_precision_is_read_once():
    stored = Sliceable(HOLED.astype(np.float32))
    model = tucker(stored, mask=SEEN, max_error=0.03, random_state=0)
    assert_recovered(model)
    assert (model.core.dtype, stored.n_read) == (np.float32, DATA.size)


@pytest.mark.parametrize(
    ("dtype", "unit", "bound"),
    [
        (np.float64, 1, 1e-12),
        (np.float64, 1e200, 1e-3),
        (np.float32, 1e-25, 1e-5),
        (np.complex128, 1, 1e-8),
    ],
)
def test_exact_data_of_any_type_and_size(dtype, unit, bound):
    data = tucker_data(SHAPE, RANKS, dtype=dtype) * dtype(unit)
    model = tucker(data, mask=SEEN, max_error=bound, random_state=0)
    assert (model.core.shape, model.core.dtype) == (RANKS, dtype)
    assert error_on(SEEN, data, model) <= bound


@pytest.mark.parametrize("value", [0, 7])
def test_a_constant_has_rank_one(value):
    model = tucker(np.where(SEEN, value, np.nan), mask=SEEN, max_error=0.01)
    assert model.core.shape == (1, 1, 1)
    np.testing.assert_allclose(rebuild(model), value)


@pytest.mark.parametrize("shape", [(9, 12), (6, 1, 7), (8, 9, 10), (4, 5, 4, 6)])
def test_a_bound_below_the_noise_holds_and_warns(shape):
    data, mask = random(shape), observed(0.7, shape)
    with pytest.warns(UserWarning, match="says little of the gaps"):
        model = tucker(data, mask=mask, max_error=1e-3, random_state=0)
    assert error_on(mask, data, model) <= 1e-3


@pytest.mark.parametrize("mask_shape", [(49, 49, 67), (49, 49, 1)], ids=["cells", "pixels"])
def test_real_data_takes_no_more_than_when_complete(mask_shape):
    data, mask = datasets.load_indian_pines().tensor[::3, ::3, ::3], observed(0.7, mask_shape)
    model, complete = (tucker(data, mask=m, max_error=0.06, random_state=0) for m in (mask, None))
    sizes = [sum(part.size for part in (m.core, *m.factors)) for m in (model, complete)]
    assert sizes[0] <= 1.1 * sizes[1]
    assert error_on(mask, data, model) <= 0.06
    assert error_on(~mask, data, model) <= (0.07 if mask_shape[-1] > 1 else 0.2)


def test_a_large_sparse_tensor_with_few_gaps():
    data = np.zeros((110, 110, 110))
    data[:30, :35, :40] = DATA
    mask = observed(0.98, data.shape)
    model = tucker(sparse.COO(data), mask=mask, max_error=0.03, random_state=0)
    assert model.core.shape == RANKS
    assert error_on(mask, data, model) <= 0.03
    with pytest.raises(ValueError, match="cannot be measured"):
        tucker(sparse.COO(data), mask=mask, max_error=1e-10)


@pytest.mark.parametrize("n_iter_max", [0, 2])
def test_every_reported_model_is_within_the_bound(n_iter_max, capsys):
    seen = []

    def callback(model, error):
        seen.append(error)
        assert error == pytest.approx(error_on(SEEN, DATA, model))

    options = {"callback": callback, "verbose": True, "n_iter_max": n_iter_max, "tol": None}
    tucker(HOLED, mask=SEEN, max_error=0.03, random_state=0, **options)
    assert len(seen) == n_iter_max + 1
    assert max(seen) <= 0.03
    assert "error" in capsys.readouterr().err


def test_refusals(monkeypatch):
    diagonal = sparse.COO(np.tile(np.arange(200), (3, 1)), 1.0, (200,) * 3, fill_value=np.nan)
    with pytest.raises(ValueError, match=r"lists 200 of its 8000000 cells.* Pass a rank"):
        tucker(diagonal, max_error=0.1)
    with pytest.raises(ValueError, match=r"leave them out: mask="):
        tucker(HOLED, max_error=0.1)
    with pytest.raises(ValueError, match="count as observed"):
        tucker(HOLED, mask=observed(0.9), max_error=0.1)
    monkeypatch.setattr(bounded_gaps, "_MOST_ROUNDS", 2)
    with pytest.raises(ValueError, match=r"has reached only 0\.\d+ on the observed cells"):
        tucker(HOLED, mask=SEEN, max_error=0.03)
