"""``diagnose`` and the checks of a rank sweep, against tensorly-viz and dense arrays."""

import numpy as np
import pytest
import sparse
import tlviz
import xarray
from matplotlib import pyplot
from tensorly.datasets import load_covid19_serology

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import _tuning, diagnose, parafac, rank_sweep

from ..helpers import add_noise, assert_close, cp_data, from_cp, native, peak_bytes, random
from ..inputs import Sliceable, each_kind

DATA = cp_data((14, 12, 10), 3, 0.2)
MODEL = np.array([2.0, 1, 3, 0.5]), parafac(DATA, 4, random_state=0).factors


def assert_as_by_hand(found, data, model, weights=1.0):
    fitted = from_cp(*model)
    residual = np.where(weights, data - fitted, 0)
    expected = tlviz.model_evaluation.core_consistency(model, fitted + weights * residual)
    assert found.core_consistency == pytest.approx(expected)
    assert found.degeneracy == pytest.approx(tlviz.factor_tools.degeneracy_score(model))
    for mode, factor in enumerate(model[1]):
        others = tuple(k for k in range(data.ndim) if k != mode)
        assert_close(found.residuals[mode], (weights * residual**2).sum(others))
        assert_close(found.leverage[mode], tlviz.outliers.compute_leverage(factor))


@each_kind
@pytest.mark.parametrize("gaps", ["none", "cells", "fibres", "weights"])
def test_every_source(kind, gaps):
    draws = np.random.default_rng(0).random(DATA.shape)
    mask = {
        "none": None,
        "cells": draws < 0.7,
        "fibres": draws[0] < 0.8,
        "weights": draws / draws.max(),
    }[gaps]
    data = np.where(draws < 0.2, 0, DATA)
    stored = data if mask is None or kind == sparse.COO.from_numpy else np.where(mask, data, np.nan)
    found = diagnose(kind(stored), MODEL, mask=mask)
    assert_as_by_hand(found, data, MODEL, 1.0 if mask is None else mask)


def test_every_backend(backend):
    model = native(MODEL[0]), list(map(native, MODEL[1]))
    assert_as_by_hand(diagnose(native(DATA), model), DATA, MODEL)


@pytest.mark.long
def test_large_data_is_not_formed():
    shape = (300, 200, 150)
    model = np.ones(2), [random((size, 2), size) for size in shape]
    data, gaps = (sparse.random(shape, nnz=5000, random_state=seed) for seed in (0, 1))
    mask = sparse.COO(gaps.coords, 0.0, shape, fill_value=1.0)
    assert_as_by_hand(diagnose(data, model, mask=mask), data.todense(), model, mask.todense())
    for tensor in data, data.todense(), Sliceable(data.todense()):
        limit = 8 * data.size / (20 if tensor is data else 1.5)
        assert peak_bytes(lambda tensor=tensor: diagnose(tensor, model)) < limit


@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
def test_outliers_are_found_and_nothing_else(unit):
    for seed in range(3):
        factors = [np.random.default_rng([seed, n]).random((n, 3)) for n in (40, 30, 20)]
        factors[0][5, 0] = 15
        data = add_noise(from_cp(np.ones(3), factors), 0.05, seed)
        data[17] += 0.1 * random((30, 20), seed)
        found = diagnose(unit * data, parafac(unit * data, 3, random_state=0))
        assert [indices.tolist() for indices in found.outliers] == [[5, 17], [], []]


@pytest.mark.parametrize("noise", [0, 0.3])
def test_sound_data_seldom_has_outliers(noise):
    tensors = [cp_data((30, 20, 10), 3, noise, seed) for seed in range(20)]
    found = [diagnose(data, parafac(data, 3, random_state=0)).outliers for data in tensors]
    assert sum(len(indices) for by_mode in found for indices in by_mode) <= 4


def test_slices_with_few_cells_are_no_outliers():
    model, n_found = (np.ones(2), [random((size, 2), size) for size in (100, 10, 10)]), 0
    for seed in range(20):
        data, mask = add_noise(from_cp(*model), 0.2, seed), random((100, 10, 10), seed) < -1.4
        mask[15:] = True
        n_found += len(diagnose(data, model, mask=mask).outliers[0])
    assert n_found <= 1


def test_the_report_and_the_plot_use_labels():
    data = xarray.DataArray(DATA.copy(), {"well": list("abcdefghijklmn")}, ("well", "time", "dye"))
    model = parafac(data, 3, random_state=0)
    data[2] += random((12, 10))
    found = diagnose(data, model)
    assert repr(found).splitlines()[2].split() == ["outliers", "in", "well", "c"]
    axes = found.plot().axes
    assert [axis.get_title() for axis in axes] == ["well", "time", "dye"]
    assert [text.get_text() for text in axes[0].texts] == ["c"]
    pyplot.close("all")


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match=r"expected the tensor's, \(13, 12, 10\)"):
        diagnose(DATA[1:], MODEL)
    with pytest.raises(TypeError, match="expected a CPTensor"):
        diagnose(DATA, hcs.decomposition.tucker(DATA, 2))
    with pytest.raises(ValueError, match="NaN or inf"):
        diagnose(np.where(DATA > 3, np.nan, DATA), MODEL)
    stream = hcs.StreamingSketch(DATA.shape, 4)
    stream.update(DATA)
    with pytest.raises(TypeError, match="StreamingSketch"):
        diagnose(stream, MODEL)
    with pytest.raises(ValueError, match="split_half is 3, but"):
        rank_sweep(DATA, [1], split_half=3)


@each_kind
@pytest.mark.parametrize("is_non_negative", [False, True])
@pytest.mark.parametrize("is_masked", [False, True])
@pytest.mark.long
def test_a_sweep_validates_on_every_source(kind, is_non_negative, is_masked):
    data = add_noise(from_cp(np.ones(2), [random((n, 2), n) ** 2 for n in (12, 30, 10)]), 0.1)
    mask = random(data.shape) < 1 if is_masked else None
    sweep = rank_sweep(
        kind(data), [3, 1, 2], n_restarts=2, mask=mask, non_negative=is_non_negative, split_half=1,
        random_state=0,
    )  # fmt: skip
    assert sweep.suggested_rank == 2
    assert sweep.split_half[2] > 0.99 > 0.97 > sweep.split_half[0]
    expected = [diagnose(data, sweep.models[rank], mask=mask).core_consistency for rank in (1, 2)]
    assert sweep.core_consistency[1:] == pytest.approx(expected)
    assert repr(sweep).endswith("suggested rank: 2")


def test_large_data_and_streams_are_halved_in_their_compression(monkeypatch):
    monkeypatch.setattr(_tuning, "PROJECTION_ENTRIES", 1 << 17)
    data = cp_data((70, 60, 50), 3, 0.3)
    stream, stored = hcs.StreamingSketch(data.shape, 8, random_state=0), Sliceable(data)
    stream.update(data)
    for tensor in stored, stream:
        sweep = rank_sweep(tensor, [2, 3, 4], split_half=0, random_state=0)
        assert sweep.split_half[1] > 0.98 > 0.95 > sweep.split_half[2]
        assert sweep.suggested_rank == 3
    assert stored.n_read <= 3 * data.size


@pytest.mark.parametrize("draw", ["standard_normal", "random"], ids=["apart", "coherent"])
def test_the_true_rank_is_suggested(draw):
    hits = 0
    for seed in range(20):
        rank, generator = 2 + seed % 4, np.random.default_rng(seed)
        factors = [getattr(generator, draw)((size, rank)) for size in (30, 25, 20)]
        data = add_noise(from_cp(np.ones(rank), factors), 0.3, seed)
        hits += rank_sweep(data, range(1, 8), random_state=seed).suggested_rank == rank
    assert hits >= 19


def test_real_data_gets_its_published_rank():
    sweep = rank_sweep(load_covid19_serology().tensor, range(1, 6), split_half=0, random_state=0)
    assert sweep.suggested_rank == 2


@pytest.mark.parametrize(
    ("data", "ranks"),
    [
        (random((20, 20, 20)), [1, 2, 3]),
        (np.zeros((5, 5, 5)), [1, 2]),
        (DATA, [4, 5]),
        (cp_data((14, 12, 10), 3), [4, 5]),
        (cp_data((20, 20), 2, 0.1), [1, 2]),
    ],
    ids=["noise", "zeros", "too high", "too high and exact", "matrix"],
)
def test_no_rank_passes(data, ranks):
    assert rank_sweep(data, ranks, random_state=0).suggested_rank is None
