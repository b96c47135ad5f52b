"""Structured tensors through every kind of source, beside one another and beside TensorLy.

``HCS_DIFFERENTIAL_CASES=1000`` runs that many instead of the quick dozen.
"""

import os
import warnings

import numpy as np
import pytest
import tensorly.decomposition as reference

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import non_negative_parafac, parafac, tucker

from ..helpers import assert_close, error, oracle_sketch
from ..inputs import DENSE_KINDS, KINDS
from ..structured import draw

pytestmark = pytest.mark.long

each_case = pytest.mark.parametrize("seed", range(int(os.getenv("HCS_DIFFERENTIAL_CASES", "12"))))
# Errors come from differences of squared norms, and steer the solvers only above these.
DOUBLE, SINGLE = 2e-7, 2e-3


def tensorlys_error(name, data, rank):
    with warnings.catch_warnings(action="ignore"):
        try:
            return error(data, getattr(reference, name)(data, rank, random_state=0))
        except np.linalg.LinAlgError:  # Its normal equations are singular above the true rank.
            return 1.0


def fit(solve, tensor, data, rank, seed, floor=DOUBLE, **options):
    """The model and its true error, which must be the one that it reports."""
    model, errors = solve(tensor, rank, random_state=seed, return_errors=True, **options)
    found = error(data, model)
    assert errors[-1] == pytest.approx(found, rel=1e-3, abs=floor)
    return model, found


@each_case
@pytest.mark.parametrize(("solve", "margin"), [(tucker, 1.01), (parafac, 1.02)])
def test_every_source_matches_tensorly(seed, solve, margin):
    name, data, rank = draw(seed)
    ranks = [rank] * data.ndim if solve is tucker else rank
    allowed = margin * tensorlys_error(solve.__name__, data, ranks)
    found = {kind: fit(solve, wrap(data), data, rank, seed)[1] for kind, wrap in KINDS.items()}
    found["masked"] = fit(solve, data, data, rank, seed, mask=np.ones(data.shape, bool))[1]
    assert max(found.values()) <= allowed + DOUBLE, (name, found, allowed)
    assert max(found.values()) <= margin * min(found.values()) + DOUBLE, (name, found)
    assert fit(solve, np.float32(data), data, rank, seed, SINGLE)[1] <= allowed + SINGLE, name


@each_case
def test_every_dense_source_gives_the_same_start(seed):
    _, data, rank = draw(seed)
    in_c_order, in_fortran_order, on_disk, on_dask = (
        error(data, tucker(wrap(data), rank, n_iter_max=0, random_state=seed))
        for wrap in DENSE_KINDS.values()
    )
    assert in_fortran_order == pytest.approx(in_c_order, rel=1e-3, abs=1e-12)
    assert on_dask == pytest.approx(on_disk, rel=1e-3, abs=1e-12)
    assert on_disk == pytest.approx(in_c_order, rel=1e-3, abs=1e-12)


@each_case
def test_non_negative_cp_matches_tensorly(seed):
    name, data, rank = draw(seed)
    data = abs(data)
    allowed = 1.02 * tensorlys_error("non_negative_parafac_hals", data, rank)
    fits = [
        fit(non_negative_parafac, wrap(data), data, rank, seed + index)
        for index, wrap in enumerate(KINDS.values())
    ]
    assert all(factor.min() >= 0 for model, _ in fits for factor in model.factors)
    # The constraint makes many minima, so single runs fall on either side of TensorLy's.
    assert np.median([found for _, found in fits]) <= allowed + DOUBLE, name


@each_case
def test_max_error_holds_for_every_source(seed):
    name, data, rank = draw(seed)
    bound = min(0.9, 1.1 * error(data, tucker(data, rank, random_state=0)) + 1e-5)
    for kind, wrap in KINDS.items():
        model = tucker(wrap(data), max_error=bound, random_state=seed)
        assert error(data, model) <= bound, (name, kind)


@each_case
def test_sketches_agree_and_a_stream_knows_its_error(seed):
    name, data, rank = draw(seed)
    operator = hcs.HigherOrderCountSketch(data.shape, 5, n_repeats=2, random_state=seed)
    expected, errors = oracle_sketch(operator, data), []
    for wrap in KINDS.values():
        assert_close(operator(wrap(data)).values, expected)
        stream = hcs.StreamingSketch(data.shape, rank, random_state=seed)
        stream.update(wrap(data))
        with warnings.catch_warnings(action="ignore"):  # A poor recovery may say so.
            model = tucker(stream, rank)
        errors.append(error(data, model))
        estimate = hcs.estimate_error(stream, model)
        assert estimate == pytest.approx(errors[-1], rel=0.5, abs=DOUBLE), name
    assert errors == pytest.approx([errors[0]] * len(errors), rel=1e-3, abs=DOUBLE), name
