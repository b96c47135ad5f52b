import dask.array as da
import numpy as np
import pytest
import tensorly.decomposition as reference
from tensorly import datasets

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import (
    CP,
    non_negative_parafac,
    non_negative_tucker,
    parafac,
    partial_tucker,
    tucker,
)

from ..helpers import add_noise, assert_close, cp_data, from_cp, multiply, native, random, rebuild
from ..inputs import Sliceable, each_dense_kind, on_dask

both = pytest.mark.parametrize("decompose", [tucker, parafac])


def observed(shape, missing=0.3, seed=5):
    return np.random.default_rng(seed).random(shape) >= missing


def error_on(cells, array, model):
    unit = np.abs(array[cells]).max()
    difference = (rebuild(model) - array)[cells] / unit
    return np.linalg.norm(difference) / np.linalg.norm(array[cells] / unit)


@both
@pytest.mark.parametrize("shape", [(20, 25, 30), (60, 50, 55)])
def test_hidden_cells_are_recovered(backend, decompose, shape):
    data, mask = cp_data(shape, 3, 0.05), observed(shape)
    holed = np.where(mask, data, np.nan)
    model, errors = decompose(
        native(holed), 3, mask=native(mask), random_state=0, return_errors=True
    )
    assert error_on(~mask, data, model) < 0.053
    assert errors[-1] == pytest.approx(error_on(mask, data, model), rel=1e-8)
    assert errors == sorted(errors, reverse=True)
    assert np.array_equal(np.isnan(holed), ~mask)


@both
def test_what_hidden_cells_hold_and_how_they_are_marked_changes_nothing(decompose):
    data, mask = cp_data((20, 25, 30), 3, 0.05), observed((20, 25, 30))
    expected = rebuild(decompose(data, 3, mask=mask, random_state=0))
    half = observed(mask.shape, 0.5, 9)
    for junk in (np.nan, np.inf, 1e300, 0):
        holed = np.where(mask, data, junk)
        for tensor, given in [
            (holed, mask.astype(float)),
            (holed, mask.astype(np.uint8).tolist()),
            (np.ma.array(holed, mask=~mask), None),
            (np.ma.array(holed, mask=~mask & half), mask | half),
        ]:
            assert np.array_equal(
                rebuild(decompose(tensor, 3, mask=given, random_state=0)), expected
            )


@both
@each_dense_kind
def test_masks_on_every_dense_source(decompose, kind, filling):
    data, mask = cp_data((60, 50, 55), 3, 0.05), observed((60, 50, 55))
    holed = kind(np.where(mask, data, np.nan))
    model, errors = decompose(holed, 3, mask=kind(mask), random_state=0, return_errors=True)
    assert error_on(~mask, data, model) < 0.052
    assert errors[-1] == pytest.approx(error_on(mask, data, model), rel=1e-8)


@pytest.mark.parametrize("kind", [np.asarray, Sliceable, on_dask])
def test_data_and_mask_may_be_of_different_kinds(kind, backend):
    data, mask = cp_data((12, 14, 10), 2), observed((12, 14, 10))
    for tensor, given in [(kind(data), native(mask)), (native(data), kind(mask))]:
        assert error_on(~mask, data, tucker(tensor, 2, mask=given, n_iter_max=12)) < 0.01


def test_a_dask_masked_array():
    data, mask = cp_data((12, 14, 10), 2), observed((12, 14, 10))
    tensor = da.ma.masked_invalid(on_dask(np.where(mask, data, np.nan)))
    assert error_on(~mask, data, tucker(tensor, 2, n_iter_max=12)) < 0.01


@both
@pytest.mark.parametrize(
    ("dtype", "unit", "most"),
    [("f8", 1, 1e-9), ("f8", 1e200, 1e-9), ("f8", 1e-200, 1e-9), ("f4", 1, 1e-4), ("c16", 1, 1e-9)],
)
def test_exact_data_is_completed_exactly(decompose, dtype, unit, most):
    data, mask = cp_data((20, 25, 30), 3, dtype=dtype) * unit, observed((20, 25, 30))
    model = decompose(data, 3, mask=mask, random_state=0)
    assert model.factors[0].dtype == dtype
    assert error_on(~mask, data, model) < most


@both
def test_most_cells_may_be_missing(decompose):
    data, mask = cp_data((50, 50, 50), 3, 0.05), observed((50, 50, 50), 0.9)
    assert error_on(~mask, data, decompose(data, 3, mask=mask, random_state=0)) < 0.055


@both
@pytest.mark.parametrize("name", ["Kinetic", "IL-2"])
def test_real_data_with_gaps_is_completed_as_well_as_by_tensorly(decompose, name):
    if name == "Kinetic":
        found = datasets.load_kinetic()
        data = np.where(found.missing_values_position, np.nan, found.tensor)[:, :, :, ::3]
    else:
        data = datasets.load_IL2data().tensor
    mask = np.isfinite(data) & observed(data.shape)
    hidden, rank = np.isfinite(data) & ~mask, 3 if decompose is parafac else [3] * 4
    theirs = getattr(reference, decompose.__name__)(np.where(mask, data, 0), rank, mask=mask)
    ours = decompose(data, rank, mask=mask, random_state=0)
    assert error_on(hidden, data, ours) <= 1.05 * error_on(hidden, data, theirs)


@pytest.mark.parametrize("decompose", [non_negative_parafac, non_negative_tucker])
def test_non_negative_models_take_masks(decompose):
    data = from_cp(np.ones(3), [random((size, 3), size) ** 2 for size in (20, 25, 30)])
    mask = observed(data.shape)
    model = decompose(np.ma.array(data, mask=~mask), 3, random_state=0)
    assert min(factor.min() for factor in model.factors) >= 0
    assert error_on(~mask, data, model) < 0.01


def test_masks_go_with_starts_fixed_modes_and_chosen_modes():
    factors = [random((size, 3), size) for size in (20, 25, 30)]
    data, mask = from_cp(np.ones(3), factors), observed((20, 25, 30))
    start = (None, [random((20, 3)), *factors[1:]])
    model = CP(3, mask=mask, init=start, fixed_modes=[1, 2]).fit_transform(data)
    assert_close(model.factors[0], factors[0], 1e-8)
    (core, found), _ = partial_tucker(data, 3, [2, 0], mask=mask, random_state=0)
    assert_close(multiply(core, found, [2, 0]), data, 1e-6)
    exact = tucker(data, 3)
    assert_close(rebuild(tucker(data, 3, mask=mask, init=exact, n_iter_max=0)), data)


@both
def test_an_unobserved_slice_and_a_full_mask(decompose):
    data, mask = cp_data((20, 25, 30), 3), np.ones((20, 25, 30), bool)
    assert error_on(mask, data, decompose(data, 3, mask=mask, random_state=0)) < 1e-7
    mask[4] = False
    with pytest.warns(UserWarning, match=r"no observed cell: 1 of mode 0 \(the first at index 4"):
        assert error_on(mask, data, decompose(data, 3, mask=mask, random_state=0)) < 1e-4
        assert not rebuild(decompose(np.where(mask, 0, np.nan), 3, mask=mask)).any()


@both
def test_refusals(decompose):
    data, mask = random((6, 7, 8)), observed((6, 7, 8))
    stream = hcs.StreamingSketch(data.shape, 2)
    stream.update(data)
    for tensor, given, message in [
        (stream, mask, "mask is not supported for a StreamingSketch"),
        (data, mask[:, 0], r"mask has shape \(6, 8\); expected"),
        (data, mask * -0.5, "outside 0 to 1"),
        (Sliceable(data), mask * 2, "outside 0 to 1"),
        (Sliceable(data), np.where(mask, 1, np.nan), "outside 0 to 1"),
        (data, np.zeros(data.shape), "Every cell is masked"),
        (np.where(mask, np.nan, data), mask, "NaN"),
        (data, True, "mask is a bool"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            decompose(tensor, 2, mask=given)


@both
def test_a_step_that_overshoots_is_not_taken_for_convergence(decompose):
    data = from_cp(np.ones(3), [np.random.default_rng(n).random((n, 3)) for n in (30, 28, 26)])
    mask = np.broadcast_to(observed((30, 28, 1), 0.6), data.shape)
    assert error_on(mask, data, decompose(data, 3, mask=mask, tol=1e-8, random_state=0)) < 5e-3


@both
def test_masks_inside_lists_and_lazy_masks_are_kept(decompose):
    data, mask = cp_data((12, 14, 10), 2), observed((12, 14, 10))
    holed = np.ma.array(np.where(mask, data, -999), mask=~mask)
    flags = np.ma.array(np.ones(data.shape), mask=~mask)
    for tensor, given in [
        (list(holed), None),
        ([list(part) for part in holed], None),
        (holed.data, list(flags)),
        (holed.data, Sliceable(flags)),
        (holed.data, on_dask(flags)),
        (Sliceable(holed.data), on_dask(flags)),
        (Sliceable(holed.data), Sliceable(flags)),
    ]:
        assert error_on(~mask, data, decompose(tensor, 2, mask=given, n_iter_max=12)) < 0.01
    with pytest.raises(ValueError, match="masked"):
        hcs.sketch(list(holed), 3)


def test_surplus_components_do_not_settle_in_the_gaps():
    for seed in range(6):
        generator = np.random.default_rng(seed)
        clean = from_cp(np.ones(4), [generator.random((size, 4)) for size in (30, 28, 26)])
        data, mask = add_noise(clean, 0.05, seed), observed(clean.shape, seed=seed + 50)
        assert error_on(~mask, data, parafac(data, 6, mask=mask, random_state=seed)) < 0.056


@pytest.mark.parametrize("decompose", [tucker, parafac, non_negative_parafac, non_negative_tucker])
@pytest.mark.parametrize("unit", [1e-2, 1e-6])
def test_a_start_that_dwarfs_the_data_does_not_fill_its_gaps(decompose, unit):
    shape, generator = (20, 21, 22), np.random.default_rng(0)
    data = unit * from_cp(np.ones(3), [generator.random((size, 3)) for size in shape])
    centre = np.ones(3) if "parafac" in decompose.__name__ else generator.random((3, 3, 3))
    init, mask = (centre, [generator.random((size, 3)) for size in shape]), observed(shape)
    assert error_on(~mask, data, decompose(data, 3, mask=mask, init=init)) < 0.01


@pytest.mark.parametrize("decompose", [tucker, parafac, non_negative_parafac, non_negative_tucker])
def test_a_callback_may_change_the_model_that_it_is_shown(decompose):
    def erase(model, reported):
        for part in (model[0], *model.factors):
            part[...] = 0

    data, options = abs(cp_data((9, 10, 11), 2)), {"mask": observed((9, 10, 11)), "random_state": 0}
    expected = rebuild(decompose(data, 2, **options))
    assert_close(rebuild(decompose(data, 2, callback=erase, **options)), expected)
