"""A fit says when it should not be trusted, and estimators say how their fit ended."""

import pickle
import warnings

import numpy as np
import pytest
import tensorly.decomposition as theirs
from tensorly.datasets import load_covid19_serology

import tensorly_hcs as hcs
from tensorly_hcs import decomposition as ours
from tensorly_hcs.decomposition import ConvergenceWarning, DegeneracyWarning

from ..helpers import add_noise, assert_close, cp_data, from_cp, random

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ESTIMATORS = [ours.CP, ours.CP_NN, ours.CP_NN_HALS, ours.ConstrainedCP, ours.Tucker]
POSITIVE = add_noise(from_cp(np.ones(3), [random((n, 3), n) ** 2 for n in (12, 10, 8)]), 0.05)


def without_a_best_model():
    """Its rank is three, but models of rank two come ever closer as their components grow."""
    a, b = zip(*(random((2, size), size) for size in (8, 9, 10)), strict=True)
    terms = ([b[k] if k == mode else a[k] for k in range(3)] for mode in range(3))
    return add_noise(sum(np.einsum("i,j,k->ijk", *term) for term in terms), 1e-3)


@pytest.mark.filterwarnings("ignore::tensorly_hcs.decomposition.ConvergenceWarning")
@pytest.mark.parametrize("unit", [1, 1e200])
def test_components_that_cancel(unit):
    with pytest.warns(DegeneracyWarning, match="cancel each other") as caught:
        ours.parafac(unit * without_a_best_model(), 2, random_state=0)
    assert caught[-1].filename == __file__


def test_real_data_is_degenerate_only_at_too_high_a_rank():
    data = load_covid19_serology().tensor
    ours.parafac(data, 2, random_state=0)
    with pytest.warns(DegeneracyWarning):
        ours.parafac(data, 4, random_state=0)


def slow_fit(**options):
    data = add_noise(from_cp(np.ones(4), [random((n, 4), n) + 3 for n in (12, 11, 10)]), 1e-4)
    return ours.CP_NN(4, init=(None, [random((n, 4), 1) for n in data.shape]), **options).fit(data)


def test_running_out_of_the_default_sweeps():
    with pytest.warns(ConvergenceWarning, match="default of 100 sweeps"):
        fitted = slow_fit()
    assert (fitted.n_iter_, fitted.converged_) == (100, False)


def test_a_penalty_that_fades_gets_its_own_remedy():
    with pytest.warns(ConvergenceWarning, match="Give every free mode a penalty"):
        ours.constrained_parafac(POSITIVE, 3, l1_reg={0: 1.0}, random_state=0)


def test_the_callers_limit_and_the_patch_are_quiet():
    assert (slow_fit(n_iter_max=100).converged_, slow_fit(n_iter_max=7).n_iter_) == (False, 7)
    assert not slow_fit(callback=lambda model, error: True).converged_
    ours.parafac(without_a_best_model(), 2, n_iter_max=3, tol=0)
    with hcs.patch_tensorly():
        theirs.parafac(without_a_best_model(), 2)
        with warnings.catch_warnings(record=True, action="always") as caught:
            ours.parafac(without_a_best_model(), 2)
    assert DegeneracyWarning in [item.category for item in caught]


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_sound_fits_are_quiet_and_have_converged(kind):
    for seed in range(10):
        fitted = kind(3, random_state=seed).fit(POSITIVE)
        assert fitted.converged_ is True
        assert fitted.n_iter_ <= len(fitted.errors_) < 100


def test_errors_are_pickled_as_a_plain_list():
    errors = ours.parafac(cp_data((5, 6, 7), 2), 2, return_errors=True)[1]
    assert b"hcs" not in pickle.dumps(errors)
    assert pickle.loads(pickle.dumps(errors)) == errors


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_a_saved_model_scores_samples_as_its_estimator_did(kind, tmp_path):
    mask = random(POSITIVE.shape[1:]) < 1
    data = np.where(mask, POSITIVE, np.nan)
    fitted = kind(3, random_state=0).fit(data, mask=mask)
    assert_close(
        fitted.decomposition_[1][0],
        kind(3, random_state=0, mask=mask).fit(data).decomposition_[1][0],
    )
    hcs.save(tmp_path / "model.hcs", fitted.decomposition_)
    for model in hcs.load(tmp_path / "model.hcs"), tuple(fitted.decomposition_):
        assert_close(kind.from_model(model, mask=mask).transform(-data), fitted.transform(-data))
    with pytest.raises(ValueError, match="NaN"):  # The mask was for that fit alone.
        fitted.fit(data)


def test_a_model_of_another_kind_is_refused():
    with pytest.raises(TypeError, match="expected a CPTensor"):
        ours.CP.from_model(ours.tucker(POSITIVE, 2))
    with pytest.raises(TypeError, match="expected a TuckerTensor"):
        ours.Tucker.from_model(ours.parafac(POSITIVE, 2))
