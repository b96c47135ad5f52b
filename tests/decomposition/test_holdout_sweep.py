"""Rank sweeps with gaps, non-negative factors and held-out cells."""

import numpy as np
import pytest
import sparse
from matplotlib import pyplot
from threadpoolctl import threadpool_limits

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import rank_sweep

from ..helpers import add_noise, cp_data, error, host, native
from ..inputs import each_dense_kind
from .test_missing_values import error_on, observed
from .test_observed_cells import SHAPE, listed, positive_data

DATA, MASK = add_noise(positive_data(SHAPE, 3), 0.2), observed(SHAPE, 0.8)


@pytest.mark.parametrize("non_negative", [False, True])
def test_held_out_cells_find_the_rank(backend, non_negative):
    options = {"holdout": 0.2, "n_restarts": 2, "non_negative": non_negative, "random_state": 0}
    sweep = rank_sweep(native(DATA), [1, 2, 3, 6], mask=native(MASK), **options)
    assert sweep.holdout_errors.shape == (4, 2)
    assert sweep.holdout_errors[:, 0].argmin() == 2
    assert (np.diff(sweep.errors[:, 0]) < 0).all()
    assert sweep.agreement[2] > 0.99 > sweep.agreement[3]
    assert error_on(~MASK, DATA, sweep.models[3]) == pytest.approx(sweep.holdout_errors[2, 0], 0.25)
    assert not non_negative or min(host(f).min() for f in sweep.models[6].factors) >= 0


@each_dense_kind
@pytest.mark.parametrize("unit", [1, 1e200])
def test_errors_are_those_on_the_observed_cells(kind, unit):
    sweep = rank_sweep(kind(DATA * unit), [2], n_restarts=1, mask=kind(MASK), random_state=0)
    assert sweep.holdout_errors is None
    assert sweep.errors[0, 0] == pytest.approx(error_on(MASK, DATA * unit, sweep.models[2]))


@pytest.mark.parametrize("missing", [0, 0.3])
def test_a_tensor_with_few_gaps_is_swept_on_a_core(missing, caplog):
    data, mask = cp_data((70, 60, 50), 2, 0.3), observed((70, 60, 50), missing) if missing else None
    with caplog.at_level("INFO", "tensorly_hcs"):
        sweep = rank_sweep(data, [1, 2, 4], n_restarts=2, mask=mask, holdout=0.1, random_state=0)
    assert "observed cells" not in caplog.text
    assert sweep.holdout_errors[:, 0].argmin() == 1
    assert sweep.holdout_errors[1, 0] == pytest.approx(error(data, sweep.models[2]), 0.05)


def test_a_non_negative_sweep_of_complete_data():
    sweep = rank_sweep(DATA, [2, 3], n_restarts=2, non_negative=True, random_state=0)
    assert sweep.errors[1, 0] == pytest.approx(error(DATA, sweep.models[3]))
    assert sweep.errors[1, 0] < 0.2
    assert min(factor.min() for factor in sweep.models[3].factors) >= 0


def test_threads_change_nothing():
    def errors():
        return rank_sweep(
            listed(DATA, MASK), [2, 4], n_restarts=3, holdout=0.1, random_state=0
        ).errors

    with threadpool_limits(1):
        expected = errors()
    np.testing.assert_array_equal(errors(), expected)


def test_progress_table_and_plot(capsys):
    sweep = rank_sweep(DATA, [2, 1], n_restarts=2, mask=MASK, holdout=0.1, verbose=True)
    assert "4/4" in capsys.readouterr().err
    assert f"{sweep.holdout_errors[0, 0]:.4g}" in repr(sweep).splitlines()[1]
    figure = sweep.plot()
    shown = [axis.lines[0].get_ydata().tolist() for axis in figure.axes[:3]]
    assert shown == [
        x[::-1].tolist() for x in (sweep.errors[:, 0], sweep.holdout_errors[:, 0], sweep.agreement)
    ]
    assert len(rank_sweep(DATA, [1]).plot().axes) == 3
    pyplot.close("all")


def test_refusals():
    stream = hcs.StreamingSketch(SHAPE, 2)
    stream.update(DATA)
    for tensor, holdout in (
        (DATA, 0),
        (DATA, 1),
        (DATA, "a"),
        (stream, 0.1),
        (sparse.COO(DATA), 0.1),
    ):
        with pytest.raises(ValueError, match="holdout"):
            rank_sweep(tensor, [1], holdout=holdout)
    with pytest.warns(UserWarning, match="no observed"), pytest.raises(ValueError, match="nothing"):
        rank_sweep(sparse.COO([[0], [0]], [1.0], (2, 2), fill_value=np.nan), [1], holdout=0.1)


@pytest.mark.parametrize("unit", [1e-170, 1e160])
def test_the_scale_of_complete_data_changes_no_error(unit):
    data = add_noise(positive_data((40, 40, 40), 2), 0.1)
    found, expected = (
        rank_sweep(x, [1, 2], holdout=0.1, random_state=0) for x in (data * unit, data)
    )
    np.testing.assert_allclose(found.holdout_errors[:, 0], expected.holdout_errors[:, 0], 1e-3)
