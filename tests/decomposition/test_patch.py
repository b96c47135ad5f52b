"""Under `patch_tensorly`, TensorLy's names are fast and keep TensorLy's meaning."""

import copy
import inspect
import logging
import os
import pickle

import numpy as np
import pytest
import tensorly as tl
import tensorly.decomposition as theirs
import torch
from tensorly.datasets import load_covid19_serology

import tensorly_hcs as hcs

from ..helpers import assert_close, cp_data, error, native, random, rebuild, run_python
from ..inputs import Sliceable

DATA = cp_data((9, 8, 7), 2, 0.05)
ORIGINALS = dict(inspect.getmembers(theirs, callable))


@pytest.fixture
def patched(caplog):
    caplog.set_level(logging.INFO, "tensorly_hcs")
    with hcs.patch_tensorly():
        yield caplog


def test_importing_changes_nothing():
    run_python("""
        import tensorly.decomposition as theirs
        before = dict(vars(theirs))
        import tensorly_hcs
        assert vars(theirs) == before
    """)


def test_it_nests_and_is_undone():
    hcs.patch_tensorly()
    hcs.patch_tensorly()
    with hcs.patch_tensorly():
        pass
    assert theirs.parafac is theirs._cp.parafac is not ORIGINALS["parafac"]
    assert pickle.loads(pickle.dumps(theirs.tucker)) is theirs.tucker
    hcs.unpatch_tensorly()
    hcs.unpatch_tensorly()
    with pytest.raises(KeyError), hcs.patch_tensorly():
        raise KeyError
    assert dict(inspect.getmembers(theirs, callable)) == ORIGINALS
    assert theirs._tucker.partial_tucker is ORIGINALS["partial_tucker"]


def test_a_name_imported_under_the_patch_is_tensorlys_after_it():
    with hcs.patch_tensorly():
        from tensorly.decomposition import parafac
    assert_close(rebuild(parafac(DATA, 2)), rebuild(ORIGINALS["parafac"](DATA, 2)), 1e-300)


@pytest.mark.parametrize("name", ["CP", "CP_NN", "CP_NN_HALS", "Tucker"])
def test_tensorlys_classes_follow(backend, patched, name):
    model = getattr(theirs, name)(2).fit_transform(native(abs(DATA)))
    assert error(abs(DATA), model) < 1.001 * error(
        abs(DATA), hcs.decomposition.parafac(abs(DATA), 2)
    )
    assert "in memory" in patched.text
    assert "handed" not in patched.text


def test_an_unseeded_run_repeats_and_leaves_numpys_state(patched):
    data, state = load_covid19_serology().tensor, pickle.dumps(np.random.get_state())
    assert_close(rebuild(theirs.parafac(data, 3)), rebuild(theirs.parafac(data, 3)), 1e-300)
    assert pickle.dumps(np.random.get_state()) == state
    first, second = (theirs.parafac(data, 3, init="random", n_iter_max=1) for _ in range(2))
    assert error(data, first) != error(data, second)


@pytest.mark.parametrize(("answer", "n_calls"), [(1, 4), (np.True_, 4), (True, 2)])
def test_a_callback_has_tensorlys_meaning(patched, answer, n_calls):
    for parafac in theirs.parafac, ORIGINALS["parafac"]:
        seen = []
        options = {"init": "random", "n_iter_max": 3, "tol": -1, "random_state": 0}
        parafac(DATA, 2, callback=lambda *_, seen=seen: seen.append(1) or answer, **options)
        assert len(seen) == n_calls


def test_an_error_in_a_callback_is_not_run_again(patched):
    seen = []
    with pytest.raises(ValueError, match="invalid literal"):
        theirs.parafac(DATA, 2, callback=lambda *_: seen.append(1) or int("x"))
    assert len(seen) == 1


@pytest.mark.filterwarnings("ignore:Trying to compute SVD")
@pytest.mark.parametrize(
    ("name", "rank", "options"),
    [
        ("parafac", 2, {"n_iter_max": 0, "init": (None, [random((n, 2)) for n in DATA.shape])}),
        ("tucker", [2, 2, 2], {"n_iter_max": 0}),
        ("tucker", [2, 2, 8], {"random_state": 0}),
        ("tucker", [2, 2, 2, 2], {}),
        ("parafac", 2, {"l2_reg": -1e-3}),
    ],
)
def test_what_we_cannot_serve_with_its_meaning_is_tensorlys(patched, name, rank, options):
    found, expected = (
        solver(DATA, rank, **options) for solver in (vars(theirs)[name], ORIGINALS[name])
    )
    assert "handed to TensorLy" in patched.text
    assert found.rank == expected.rank
    assert_close(rebuild(found), rebuild(expected), 1e-3)


@pytest.mark.filterwarnings("ignore:Converting a tensor with requires_grad")
@pytest.mark.parametrize(("name", "rank"), [("parafac", 2), ("tucker", [2, 2, 2])])
def test_gradients_flow(torch_backend, patched, name, rank):
    tensor = native(DATA.copy()).requires_grad_()
    tl.sum(getattr(theirs, name)(tensor, rank, n_iter_max=3).to_tensor()).backward()
    assert tensor.grad.abs().max() > 0


def test_other_solvers_keep_their_results():
    def results():
        return (
            theirs.randomised_parafac(DATA, 2, 20, n_iter_max=5, random_state=0).factors[0],
            theirs.tensor_ring_als(DATA, 2, n_iter_max=3, random_state=0).factors[0],
        )

    with hcs.patch_tensorly():
        found = results()
    for first, second in zip(found, results(), strict=True):
        np.testing.assert_array_equal(first, second)


def test_data_on_disk_is_served_or_refused_but_never_handed_over(patched):
    assert error(DATA, theirs.parafac(Sliceable(DATA), 2)) < 0.05
    assert error(DATA, theirs.tucker(Sliceable(DATA), 2, n_iter_max=0)) < 0.06
    with pytest.raises(ValueError, match="holds NaN"):
        theirs.parafac(Sliceable(DATA * np.nan), 2)


@pytest.mark.filterwarnings("ignore::UserWarning:tensorly.decomposition.*")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("parafac", {"fixed_modes": [2]}),
        ("parafac", {"fixed_modes": [-2]}),
        ("non_negative_parafac", {"fixed_modes": [0, 2]}),
        ("non_negative_tucker_hals", {"fixed_modes": [2]}),
        ("parafac", {"l2_reg": 0.5, "normalize_factors": True}),
        ("non_negative_parafac_hals", {"sparsity_coefficients": [2, 2, 2], "normalize_factors": 1}),
        ("non_negative_tucker_hals", {"core_sparsity_coefficient": 2, "normalize_factors": True}),
    ],
)
def test_keywords_that_mean_something_else_to_tensorly_are_its(patched, name, options):
    def fit(solver):
        factors = [abs(random((size, 2), size)) for size in DATA.shape]
        init = np.ones((2, 2, 2) if "tucker" in name else 2), factors
        rank = [2, 2, 2] if "tucker" in name else 2
        return rebuild(solver(abs(DATA), rank, init=init, n_iter_max=5, **copy.deepcopy(options)))

    assert_close(fit(vars(theirs)[name]), fit(ORIGINALS[name]))
    assert "handed to TensorLy" in patched.text


@pytest.mark.long
def test_a_jax_array_stays_on_its_device():
    code = """
        import jax, numpy as np, tensorly as tl, tensorly_hcs as hcs
        tl.set_backend("jax")
        device = jax.devices()[1]
        data = jax.device_put(np.random.default_rng(0).random((5, 6, 7)), device)
        with hcs.patch_tensorly():
            model = tl.decomposition.tucker(data, [2, 2, 2], n_iter_max=2)
        assert model.core.devices() == {device}
    """
    run_python(code, os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"})


def test_a_name_that_a_later_tensorly_adds_comes_through(monkeypatch):
    monkeypatch.setattr(theirs, "later_solver", len, raising=False)
    from tensorly_hcs.decomposition import later_solver

    assert later_solver is len
    assert not hasattr(hcs.decomposition, "no_such_solver")


@pytest.mark.long
@pytest.mark.parametrize("name", ["tucker", "parafac", "tensor_train"])
@pytest.mark.parametrize("module", [hcs.decomposition, theirs], ids=["direct", "patched"])
def test_a_decomposition_runs_inside_a_compiled_function(torch_backend, patched, name, module):
    solve = getattr(module, name)

    def fitted(tensor):
        return hcs.predict(solve(2 * tensor, 2, random_state=0), [[1, 2, 3]]) + 1

    assert_close(torch.compile(fitted, backend="eager")(native(DATA)), fitted(native(DATA)))
