"""A call that works in TensorLy works here."""

import copy
import inspect
import logging
import pickle
import re

import dask.array as da
import numpy as np
import pytest
import sparse
import tensorly as tl
import tensorly.decomposition as reference
import torch

from tensorly_hcs import decomposition
from tensorly_hcs.decomposition import parafac, partial_tucker, tucker

from ..helpers import (
    add_noise,
    assert_close,
    cp_data,
    error,
    from_cp,
    host,
    native,
    random,
    rebuild,
)
from ..inputs import Sliceable, each_dense_kind, each_kind

NAMES = [
    name for name, value in vars(reference).items() if callable(value) and not name.startswith("_")
]
FAST = [name for name in NAMES if getattr(decomposition, name, None) is not vars(reference)[name]]
DATA = cp_data((9, 8, 7), 2, 0.05)


def test_every_name_is_offered_and_listed_in_the_manual(pytestconfig):
    assert len(NAMES) >= 36
    assert set(NAMES) <= set(decomposition.__all__)
    page = (pytestconfig.rootpath / "doc" / "from_tensorly.rst").read_text()
    fast, others = page.split("* - Fast")[1].split("\n\n")[0].split("* - TensorLy's own")
    for name in NAMES:
        assert f"`{name}`" in (fast if name in FAST else others)


@pytest.mark.parametrize("name", FAST)
def test_signatures_are_tensorlys_and_our_additions_keyword_only(name):
    ours, theirs = getattr(decomposition, name), getattr(reference, name)
    assert inspect.getfullargspec(ours).args == inspect.getfullargspec(theirs).args
    parameters = inspect.signature(ours).parameters.values()
    positional = [item.name for item in parameters if item.kind is not item.KEYWORD_ONLY]
    assert positional == list(inspect.signature(theirs).parameters)


@pytest.mark.parametrize("name", [name for name in FAST if name != "robust_pca"])
def test_tensorlys_defaults_work_by_position(name):
    parameters = inspect.signature(getattr(reference, name)).parameters.values()
    defaults = [item.default for item in parameters if not re.search("tensor|rank", item.name)]
    data, solver = (
        from_cp(np.ones(2), [abs(random((n, 2), n)) for n in (6, 5, 4)]),
        vars(decomposition)[name],
    )
    data = data.reshape(6, 1, 5, 4) if "matrix" in name.lower() else data
    model = (
        solver(2, *defaults).fit_transform(data)
        if name[0].isupper()
        else solver(data, 2, *defaults)
    )
    dense = rebuild(model[0]) if name == "partial_tucker" else model.to_tensor()
    assert np.linalg.norm(dense - data) < (
        0.3 if "ring" in name.lower() else 1e-2
    ) * np.linalg.norm(data)


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("Tucker", "tucker"),
        ("CP", "parafac"),
        ("CP_NN", "non_negative_parafac"),
        ("CP_NN_HALS", "non_negative_parafac_hals"),
    ],
)
def test_a_class_has_the_options_and_the_result_of_its_function(name, function):
    estimator, function = getattr(decomposition, name), getattr(decomposition, function)
    ours, its = (
        {item.name: item.default for item in inspect.signature(solver).parameters.values()}
        for solver in (estimator, function)
    )
    assert ours | {"tensor": inspect.Parameter.empty} == its
    fitted = pickle.loads(pickle.dumps(estimator(2, random_state=0).fit(abs(DATA))))
    assert_close(rebuild(fitted.decomposition_), rebuild(function(abs(DATA), 2, random_state=0)))


@pytest.mark.parametrize("svd", ["numpy_svd", "randomized_svd", np.linalg.svd])
def test_how_to_compute_a_start_has_no_effect(svd):
    found = parafac(DATA, 2, svd=svd, svd_mask_repeats=0, random_state=0)
    assert_close(rebuild(found), rebuild(parafac(DATA, 2, random_state=0)))


@pytest.mark.parametrize("decompose", [tucker, parafac])
def test_a_negative_tol_runs_all_sweeps_and_errors_have_item(decompose):
    errors = decompose(DATA, 2, tol=-1, n_iter_max=7, return_errors=True)[1]
    assert len(errors) == 7
    assert isinstance(errors[-1], float)
    assert errors[-1].item() == errors[-1]


def test_numbers_may_be_tensors_of_no_modes(torch_backend):
    tensor, two = native(DATA), torch.tensor(2)
    assert parafac(tensor, two, n_iter_max=two, tol=torch.tensor(1e-3), l2_reg=two / 9).rank == 2
    assert tucker(tensor, two).rank == tucker(tensor, [two] * 3).rank == (2, 2, 2)
    with pytest.raises(TypeError, match="expected an integer"):
        parafac(tensor, torch.tensor(True))


def test_surplus_ranks_of_partial_tucker_are_ignored():
    assert partial_tucker(DATA, [3, 2, 5], [1, 2])[0][0].shape == (9, 3, 2)


@each_dense_kind
@pytest.mark.parametrize("shape", [(9, 1, 7), (8, 7), (9, 8, 1)])
def test_masks_broadcast(kind, shape):
    mask = random(shape, 3) < 1
    full = np.broadcast_to(mask, DATA.shape).copy()
    data = kind(np.where(full, DATA, np.nan))
    found, expected = (parafac(data, 2, mask=m, n_iter_max=2, random_state=0) for m in (mask, full))
    assert_close(rebuild(found), rebuild(expected))


def test_a_mask_of_ones_changes_nothing():
    data = random((3, 3, 3))
    found = tucker(data, 2, mask=np.ones(data.shape), random_state=0)
    assert_close(rebuild(found), rebuild(tucker(data, 2, random_state=0)))


@each_kind
@pytest.mark.parametrize("name", ["parafac", "non_negative_parafac_hals"])
@pytest.mark.parametrize(("mode", "is_rest_fixed"), [(0, True), (2, True), (1, False)])
def test_a_model_meets_new_samples(kind, name, mode, is_rest_fixed):
    factors = [abs(random((size, 2), size)) for size in (9, 8, 7)]
    new = [abs(random((5, 2))) if k == mode else f for k, f in enumerate(factors)]
    fixed = [k for k in range(3) if k != mode and is_rest_fixed]
    data = from_cp(np.ones(2), new)
    model = getattr(decomposition, name)(kind(data), 2, init=(None, factors), fixed_modes=fixed)
    assert error(data, model) < 1e-4
    if is_rest_fixed:
        assert_close(model.factors[mode], new[mode], 1e-4)


def test_a_fixed_factor_of_another_length_is_refused():
    with pytest.raises(ValueError, match=r"Factor 0 of init has shape \(9, 2\); expected \(5, 2\)"):
        parafac(DATA[:5], 2, init=parafac(DATA, 2), fixed_modes=[0])


def test_a_sparse_part_is_tensorlys(backend, caplog):
    if "cupy" in backend:
        pytest.skip("The double has only what our own solvers call.")
    options = {"sparsity": 0.1, "n_iter_max": 5, "init": "random", "random_state": 0}
    with caplog.at_level(logging.INFO, "tensorly_hcs"):
        model, rest = parafac(DATA, 2, tol="auto", **options)
    assert "handed to TensorLy" in caplog.text
    expected = reference.parafac(native(DATA), 2, **options)
    assert tl.is_tensor(rest)
    assert_close(rest, expected[1])
    assert_close(rebuild(model), rebuild(expected[0]))


def test_a_handed_over_call_takes_our_forms_of_its_arguments():
    mask = random(DATA.shape) < 1
    data = np.where(mask, DATA, np.nan).astype(np.float32)
    options = {"sparsity": 3, "random_state": np.random.default_rng(0), "n_iter_max": None}
    for model, rest in (
        parafac(data, 2, mask=mask, **options),
        parafac(np.ma.masked_invalid(data), 2, **options),
    ):
        assert rest.dtype == np.float32
        assert error(DATA, model) < 0.2
    with pytest.raises(ValueError, match="holds NaN"):
        parafac(data, 2, **options)


@pytest.mark.parametrize("name", ["parafac", "non_negative_parafac", "non_negative_parafac_hals"])
def test_modes_are_fixed_at_tensorlys_own_start(name):
    found, expected = (
        getattr(module, name)(abs(DATA), 2, fixed_modes=[0], random_state=0)
        for module in (decomposition, reference)
    )
    assert_close(rebuild(found), rebuild(expected))


def test_a_tucker_start_of_another_rank_is_used_and_left_unchanged():
    start = tucker(DATA, 3, random_state=0)
    before = copy.deepcopy(start)
    model = tucker(DATA, [2, 2, 2], init=start)
    assert model.rank == (2, 2, 2)
    assert error(DATA, model) < 0.05
    assert_close(rebuild(start), rebuild(before))


@pytest.mark.parametrize("kind", [Sliceable, da.from_array, sparse.COO.from_numpy])
def test_tensorly_is_not_handed_what_it_would_have_to_load(kind):
    with pytest.raises(ValueError, match=r"sparsity=0\.1 .* in memory"):
        parafac(kind(DATA), 2, sparsity=0.1)
    with pytest.raises(ValueError, match="no factors to keep"):
        parafac(kind(DATA), 2, fixed_modes=[0])


def test_a_non_negative_tucker_start_needs_no_core():
    factors = [abs(random((size, 2), size)) for size in (9, 8, 7)]
    data = from_cp(np.ones(2), factors)
    assert error(data, decomposition.non_negative_tucker(data, 2, init=factors)) < 1e-2


def test_a_raised_limit_outlasts_plateaus():
    generator = np.random.default_rng(0)
    weights, factors = generator.random(3), [generator.random((n, 3)) for n in (10, 20, 30)]
    data = add_noise(from_cp(weights, factors), 0.1)
    ours, theirs = (
        np.median(
            [
                error(data, solver(data, 3, init="random", n_iter_max=1000, random_state=seed))
                for seed in range(5)
            ]
        )
        for solver in (parafac, reference.parafac)
    )
    assert ours <= 1.001 * theirs


@each_kind
@pytest.mark.parametrize("init", ["svd", "random"])
@pytest.mark.parametrize("orthogonalise", [True, 5, 1.0])
def test_orthogonalised_starts_find_the_signal(kind, init, orthogonalise):
    clean = cp_data((60, 50, 45), 4)
    data = kind(add_noise(clean, 0.05))
    model = parafac(data, 4, init=init, orthogonalise=orthogonalise, random_state=0)
    assert error(clean, model) < 0.005


def test_orthogonalise_takes_tensorlys_first_sweeps(backend):
    start = None, [native(random((size, 2), size)) for size in DATA.shape]
    found = parafac(native(DATA), 2, init=start, orthogonalise=True, n_iter_max=2, tol=0)
    with tl.backend_context("numpy"):
        start = None, list(map(host, start[1]))
        expected = reference.parafac(DATA, 2, init=start, orthogonalise=True, n_iter_max=4, tol=0)
    assert_close(rebuild(found), rebuild(expected), 1e-8)
