"""``parafac2`` finds the true factors and TensorLy's error, from any kind of slices."""

import dask.array
import numpy as np
import pytest
import scipy.sparse
import sparse
import tensorly.decomposition as theirs
import xarray
from matcouply.data import get_bike_data
from tensorly.metrics import congruence_coefficient
from tensorly.parafac2_tensor import Parafac2Tensor
from threadpoolctl import threadpool_limits

import tensorly_hcs as hcs
from tensorly_hcs.backend.cpu import kernels
from tensorly_hcs.decomposition import Parafac2, parafac, parafac2

from ..helpers import assert_close, host, native, peak_bytes, random
from ..inputs import Sliceable, each_kind

each_width = pytest.mark.parametrize("width", [9, 40], ids=["exact basis", "sketched basis"])


def ragged(noise=0.0, seed=0, count=15, width=25, rank=3, spread=6):
    """Slices, and their true scores and shared factor, which is positive and so coherent."""
    generator = np.random.default_rng(seed)
    scores, shared = generator.random((count, rank)) + 0.1, generator.random((width, rank))
    mixing, slices = np.eye(rank) + 0.3 * generator.standard_normal((rank, rank)), []
    for row in scores:
        draws = generator.standard_normal((20 + generator.integers(spread), rank))
        clean = np.linalg.qr(draws)[0] @ (mixing * row) @ shared.T
        slices.append(clean + noise * 0.15 * generator.standard_normal(clean.shape))
    return slices, scores, shared


def slices_of(model):
    scores, mixing, shared = map(host, model.factors)
    pairs = zip(model.projections, scores * host(model.weights), strict=True)
    return [host(projection) @ (mixing * row) @ shared.T for projection, row in pairs]


def error(slices, model, masks=None):
    data, fitted = np.concatenate(slices), np.concatenate(slices_of(model))
    shown, unit = ... if masks is None else np.concatenate(masks), np.nanmax(abs(data))
    return np.linalg.norm((data - fitted)[shown] / unit) / np.linalg.norm(data[shown] / unit)


def test_exact_data_gives_the_true_factors():
    matches = []
    for seed in range(20):
        slices, scores, shared = ragged(seed=seed, rank=2 + seed % 3)
        found = parafac2(slices, scores.shape[1], random_state=seed).factors
        matches.append(congruence_coefficient([scores, shared], found[::2], False)[0])
    assert np.sort(matches)[1] > 0.99


@each_width
@pytest.mark.parametrize("nn_modes", [None, [0, 2]])
def test_the_error_is_true_and_as_low_as_tensorlys(width, nn_modes):
    slices = ragged(0.5, count=8, width=width)[0]
    model, errors = parafac2(slices, 3, nn_modes=nn_modes, return_errors=True, random_state=0)
    assert errors[-1] == pytest.approx(error(slices, model))
    rival = theirs.parafac2(slices, 3, 60, "svd", nn_modes=nn_modes)
    assert errors[-1] <= 1.001 * error(slices, rival)
    assert all(model.factors[mode].min() >= 0 for mode in nn_modes or ())


@pytest.mark.long
def test_real_bike_trips_from_every_seed():
    """0.5645 is the median error of TensorLy's solver."""
    cities = get_bike_data()
    slices = [cities[city].values.astype(float) for city in ("oslo", "bergen", "trondheim")]
    for seed in range(5):
        assert error(slices, parafac2(slices, 4, random_state=seed)) < 1.002 * 0.5645


@each_kind
@each_width
@pytest.mark.parametrize("is_list", [True, False])
def test_every_source(kind, width, is_list):
    slices = ragged(0.1, count=5, width=width, spread=1)[0]
    data = list(map(kind, slices)) if is_list else kind(np.array(slices))
    found, expected = (parafac2(given, 3, random_state=0) for given in (data, slices))
    assert_close(np.array(slices_of(found)), np.array(slices_of(expected)), 1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_backend(backend, dtype):
    slices = ragged(0.1)[0]
    fitted = Parafac2(3, random_state=0).fit([native(matrix.astype(dtype)) for matrix in slices])
    model, scores = fitted.decomposition_, fitted.transform([native(slices[0].astype(dtype))])
    parts = [model.weights, *model.factors, *model.projections, scores]
    assert all(type(p) is type(native(slices[0])) and host(p).dtype == dtype for p in parts)
    assert error(slices, model) < 0.1


def test_lazy_slices_are_read_a_few_times():
    slices = list(map(Sliceable, ragged(0.3, width=200)[0]))
    parafac2(slices, 3, random_state=0)
    assert max(item.n_read / np.prod(item.shape) for item in slices) <= 8


def test_sparse_slices_stay_sparse():
    slices = [scipy.sparse.random_array((2000 + k, 5000), density=1e-3, rng=k) for k in range(4)]
    assert peak_bytes(lambda: parafac2(slices, 2, 20, n_init=1)) < 8 * 2000 * 5000 / 4


@each_width
@pytest.mark.parametrize("form", ["masks", "masked arrays", "sparse masks"])
def test_gaps_are_left_out_and_predicted(width, form):
    clean, slices = ragged(width=width)[0], []
    masks = [random(matrix.shape, index) < 0.8 for index, matrix in enumerate(clean)]
    slices = [np.where(mask, matrix, np.nan) for mask, matrix in zip(masks, clean, strict=True)]
    data = list(map(np.ma.masked_invalid, slices)) if form == "masked arrays" else slices
    mask = {"masks": masks, "sparse masks": list(map(sparse.COO, masks))}.get(form)
    model, errors = parafac2(data, 3, mask=mask, return_errors=True, random_state=0)
    assert errors[-1] == pytest.approx(error(slices, model, masks))
    assert error(clean, model) < 0.01
    assert np.isnan(slices[0][~masks[0]]).all()


def test_masks_are_matched_by_name_and_gaps_may_be_unstored():
    data = np.array(ragged(0.1, count=20, width=20, spread=1)[0])
    mask, dims = random(data.shape) < 1, ["slice", "row", "column"]
    expected = parafac2(data, 3, 5, mask=mask, random_state=0).factors[2]
    turned = xarray.DataArray(mask, dims=dims).transpose()
    unstored = sparse.COO.from_numpy(np.where(mask, data, np.nan), fill_value=np.nan)
    for given, shown in (xarray.DataArray(data, dims=dims), turned), (unstored, None):
        assert_close(parafac2(given, 3, 5, mask=shown, random_state=0).factors[2], expected, 1e-6)
    mask[3] = False
    with pytest.warns(UserWarning, match="the first at index 3"):
        parafac2(data, 3, 5, mask=mask)


def test_dask_with_sparse_chunks():
    data = np.array(ragged(spread=1)[0])
    chunked = dask.array.from_array(sparse.COO(data), chunks=10, asarray=False)
    assert error(data, parafac2(chunked, 3, random_state=0)) < 1e-4


def test_one_mask_serves_all_slices():
    slices = ragged(0.1)[0]
    shown = np.arange(25) != 3
    found = parafac2([np.where(shown, matrix, np.inf) for matrix in slices], 3, mask=shown)
    assert error(slices, found, [np.broadcast_to(shown, matrix.shape) for matrix in slices]) < 0.1


@each_width
def test_every_form_of_init(width):
    slices = ragged(0.1, width=width, spread=1)[0]
    model = parafac2(slices, 3, normalize_factors=True, random_state=0)
    assert_close(model.weights, np.sort(model.weights)[::-1])
    least, cp = error(slices, model), parafac(np.array(slices), 3, n_iter_max=2, random_state=0)
    for init in model, tuple(model):
        assert error(slices, parafac2(slices, 3, 0, init)) == pytest.approx(least, 1e-4)
    for init in "svd", "random", cp, tuple(cp):
        assert error(slices, parafac2(slices, 3, init=init, n_init=1, random_state=0)) < 2 * least


@pytest.mark.parametrize("unit", [0, 1e-200, 1e200])
def test_any_scale(unit):
    slices = [unit * matrix for matrix in ragged()[0]]
    fitted = Parafac2(3, random_state=0).fit(slices)
    model = fitted.decomposition_
    assert error(slices, model) < 1e-4 if unit else not model.to_tensor().any()
    assert_close(fitted.transform(slices), model.factors[0], 1e-3)


def test_the_portable_path_and_the_threads_change_nothing(monkeypatch):
    slices = ragged(0.3, count=1200, rank=4)[0]
    expected = parafac2(slices, 4, 5, n_init=2, random_state=0).factors[0]
    with threadpool_limits(1):
        assert_close(parafac2(slices, 4, 5, n_init=2, random_state=0).factors[0], expected)
    monkeypatch.setattr(kernels, "load", lambda *arguments: None)
    assert_close(parafac2(slices, 4, 5, n_init=2, random_state=0).factors[0], expected, 1e-6)


@pytest.mark.parametrize("options", [{}, {"nn_modes": [0], "normalize_factors": True}])
def test_a_saved_model_scores_and_predicts(options, tmp_path):
    slices, scores, _ = ragged(count=20)
    hcs.save(tmp_path / "a", parafac2(slices[:15], 3, random_state=0, **options))
    model = hcs.load(tmp_path / "a")
    scorer = Parafac2.from_model(model, **options)
    assert_close(scorer.transform(slices[:15]), model.factors[0], 1e-3)
    masks = [random(matrix.shape) < 1 for matrix in slices]
    for found in scorer.transform(slices), scorer.transform(slices, mask=masks):
        assert congruence_coefficient(scores, found, False)[0] > 0.9999
    cells = np.argwhere(np.ones(model.to_tensor().shape))
    assert_close(hcs.predict(model, cells), model.to_tensor().ravel())


def test_the_patch_mends_tensorlys_class():
    slices = ragged()[0]
    with hcs.patch_tensorly():
        model = theirs.Parafac2(3, random_state=0).fit_transform(slices)
    assert isinstance(model, Parafac2Tensor)
    assert error(slices, model) < 1e-3
    with pytest.raises(ValueError, match="too many values"):
        theirs.Parafac2(3, n_iter_max=1).fit_transform(slices)


def test_the_limits_and_the_progress_bar(capsys):
    fitted = Parafac2(3, 7, verbose=True).fit(ragged(0.3)[0])
    assert (fitted.n_iter_, len(fitted.errors_), fitted.converged_) == (7, 7, False)
    assert "parafac2" in capsys.readouterr().err
    with pytest.warns(UserWarning, match="not the profiles"):
        assert parafac2(ragged()[0], 2, 3, nn_modes="all").factors[1].min() >= 0


SLICES = ragged(count=3)[0]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([SLICES[0], SLICES[1][:, 1:]], {}, "Slice 1 has 24 columns and slice 0 has 25"),
        ([SLICES[0], SLICES[1][:2]], {}, "slice 1 has 2 rows"),
        ([matrix[:, :2] for matrix in SLICES], {}, "have 2 columns"),
        ([], {}, "is empty"),
        (SLICES[0], {}, "expected a matrix"),
        (7, {}, "expected a list of matrices"),
        ([SLICES[0], SLICES[1] * np.nan], {}, "Slice 1 holds NaN"),
        ([1j * matrix for matrix in SLICES], {}, "complex"),
        (SLICES, {"mask": [SLICES[0] > 0]}, "mask has 1 slices"),
        (SLICES, {"mask": [np.ones((3, 3))] * 3}, "shape"),
        (SLICES, {"mask": np.zeros(25)}, "Every cell is masked"),
        (SLICES, {"init": [np.ones((3, 3))] * 3}, "is no model"),
        (SLICES, {"init": "nndsvd"}, "Pass one of"),
        (SLICES, {"init": (None, [np.ones((3, 2))] * 3)}, "The factors of init have shapes"),
        (SLICES, {"nn_modes": [3]}, "has 3 modes"),
    ],
)
def test_bad_input_is_refused(data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        parafac2(data, 3, **options)


def test_cp_of_ragged_slices_points_here():
    with pytest.raises(TypeError, match="use parafac2"):
        parafac([np.ones((3, 4)), np.ones((5, 4))], 2)
