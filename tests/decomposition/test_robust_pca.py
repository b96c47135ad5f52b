"""``robust_pca`` gives TensorLy's results."""

import numpy as np
import pytest
import sparse
import tensorly as tl
import tensorly.decomposition as theirs
import torch
from tensorly.datasets import load_indian_pines

import tensorly_hcs as hcs
from tensorly_hcs.backend.cpu import kernels
from tensorly_hcs.decomposition import robust_pca

from ..helpers import assert_close, host, native, peak_bytes, random, tucker_data
from ..inputs import each_kind

FAST = {"reg_E": 0.2, "mu_init": 0.01, "learning_rate": 1.3, "n_iter_max": 30, "verbose": 0}


def spiked(shape):
    clean = tucker_data(shape, [min(2, size) for size in shape])
    return clean + 20 * random(shape, 1) * (random(shape, 2) > 1.6)


DATA = spiked((12, 10, 9))


def assert_as_tensorlys(found, data, tolerance=1e-9, **options):
    for actual, expected in zip(found, theirs.robust_pca(data, **options), strict=True):
        np.testing.assert_allclose(host(actual), expected, 0, tolerance * abs(data).max())


@pytest.mark.parametrize("shape", [(12, 10, 9), (200, 4, 3), (6, 5, 1, 7), (40, 9), (9, 40)])
@pytest.mark.parametrize("is_compiled", [True, False])
def test_every_shape(shape, is_compiled, monkeypatch):
    if not is_compiled:
        monkeypatch.setattr(kernels, "load", lambda *arguments: None)
    data = spiked(shape)
    for options in {}, FAST, FAST | {"mask": random(shape, 3) < 1}, {"n_iter_max": 0}:
        assert_as_tensorlys(robust_pca(data, **options), data, **options)


def test_tiny_thresholds_converge_in_the_same_step(capsys):
    data, options = spiked((20, 18, 16)) + 1e-7 * random((20, 18, 16)), FAST | {"verbose": 1}
    options |= {"tol": 1e-9, "n_iter_max": 300, "mu_max": 1e13, "return_errors": True}
    found = robust_pca(data, **options)
    said = capsys.readouterr().out
    assert_as_tensorlys(found, data, 1e-11, **options)
    assert capsys.readouterr().out == said != ""


@pytest.mark.long
def test_real_data_at_a_size_that_takes_threads_and_in_less_memory():
    data, options = load_indian_pines().tensor[:90, :80, :80] / 1e4, FAST | {"n_iter_max": 6}
    assert_as_tensorlys(robust_pca(data, **options), data, **options)
    ours, tensorlys = (
        peak_bytes(lambda f=f: f(data, **options)) for f in (robust_pca, theirs.robust_pca)
    )
    assert ours < tensorlys


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_backend(backend, dtype):
    mask = random(DATA.shape[1:], 3) < 1
    found = robust_pca(native(DATA.astype(dtype)), native(mask), **FAST)
    assert all(type(part) is type(native(DATA)) and host(part).dtype == dtype for part in found)
    with tl.backend_context("numpy"):
        assert_as_tensorlys(found, DATA, 1e-4 if dtype == np.float32 else 1e-9, mask=mask, **FAST)


@each_kind
def test_every_source_and_integers(kind):
    data = DATA.round().astype(int)
    assert_as_tensorlys(robust_pca(kind(data), **FAST), data.astype(float), **FAST)


def test_missing_cells_may_hold_nan():
    mask = random(DATA.shape, 3) < 1
    holed = np.where(mask, DATA, np.nan)
    for found in robust_pca(holed, mask, **FAST), robust_pca(np.ma.masked_invalid(holed), **FAST):
        assert_as_tensorlys(found, DATA * mask, mask=mask, **FAST)
    assert np.isnan(holed[~mask]).all()


def test_other_forms_of_the_mask_and_of_gaps(torch_backend):
    mask = random(DATA.shape, 3) < 1
    expected = robust_pca(DATA * mask, mask, **FAST)[0]
    unstored = sparse.COO.from_numpy(np.where(mask, DATA, np.nan), fill_value=np.nan)
    assert_close(robust_pca(unstored, **FAST)[0], expected)
    assert_close(robust_pca(DATA * mask, torch.tensor(mask).to_sparse(), **FAST)[0], expected)
    assert not robust_pca(DATA, 1, reg_E=np.inf)[1].any()


def test_a_cut_gradient_is_reported(torch_backend):
    with pytest.warns(UserWarning, match="No gradient flows back to X"):
        robust_pca(torch.tensor(DATA, requires_grad=True), n_iter_max=2)


def test_the_patch():
    with hcs.patch_tensorly():
        found = theirs.robust_pca(DATA.round().astype(int), **FAST)
    assert_close(found[0], theirs.robust_pca(DATA.round(), **FAST)[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"X": np.where(DATA > 3, np.nan, DATA)}, "holds NaN.*Pass a mask"),
        ({"mask": np.ones((3, 3))}, "shape"),
        ({"mask": -np.ones(DATA.shape)}, "negative"),
        ({"X": 1e160 * DATA}, "Scale it down"),
        ({"mu_init": 0}, "expected a positive number"),
        ({"reg_J": -1}, "at least 0"),
        ({"tol": None}, "expected a number"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        robust_pca(**{"X": DATA} | options)
