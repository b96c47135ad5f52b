"""Objects that earlier releases pickled still load and work."""

import pickle
from pathlib import Path

import pytest
import torch

import tensorly_hcs as hcs

from ..helpers import assert_close, error
from ..pickled_objects import PICKLED, network, pooling
from ..saved_objects import OBJECTS, STREAM_DATA, wave
from .test_saving import assert_same

FIXTURES = Path(__file__).parents[1] / "fixtures" / "pickles"


def old(name):
    return pickle.loads((FIXTURES / f"{name}.pickle").read_bytes())


@pytest.fixture(params=["old", "new"])
def unpickled(request):
    return old if request.param == "old" else lambda n: pickle.loads(pickle.dumps(PICKLED[n]()))


@pytest.mark.parametrize("name", [name for name in PICKLED if name in OBJECTS])
def test_operators_sketches_and_streams(unpickled, name):
    assert_same(unpickled(name), PICKLED[name]())


@pytest.mark.parametrize("name", ["fitted_cp", "fitted_tucker", "fitted_constrained"])
def test_fitted_estimators(unpickled, name):
    fitted = unpickled(name)
    # The default of l2_reg was 0, and an old estimator keeps that meaning.
    assert repr(fitted).replace(", l2_reg=0", "") == repr(PICKLED[name]())
    assert error(STREAM_DATA, fitted.decomposition_) < 1e-6
    assert_close(fitted.inverse_transform(fitted.transform(STREAM_DATA[:5])), STREAM_DATA[:5], 1e-6)
    assert error(2 * STREAM_DATA, fitted.fit_transform(2 * STREAM_DATA)) < 1e-6


def test_a_fitted_train(unpickled):
    fitted = unpickled("fitted_train")
    assert error(STREAM_DATA, fitted.decomposition_) < 1e-6
    assert fitted.fit_transform(2 * STREAM_DATA).rank == (1, 2, 2, 1)


def test_a_fitted_parafac2_and_ring(unpickled):
    fitted = unpickled("fitted_parafac2")
    assert_close(fitted.transform(STREAM_DATA), fitted.decomposition_.factors[0], 1e-3)
    assert_close(unpickled("fitted_ring").decomposition_.to_tensor(), STREAM_DATA, 1e-6)


def test_an_unfitted_estimator(unpickled):
    model = unpickled("unfitted_cp").fit_transform(STREAM_DATA)
    assert error(STREAM_DATA, model) < 1e-6
    assert model.weights.min() > 1


def test_a_rank_sweep(unpickled):
    sweep = unpickled("rank_sweep")
    assert sweep.ranks == (1, 2)
    assert error(STREAM_DATA, sweep.models[1]) == pytest.approx(sweep.errors[0, 0])
    assert "agreement" in repr(sweep)


def test_a_diagnosis_and_a_bootstrap(unpickled):
    assert repr(unpickled("diagnosis")) == repr(PICKLED["diagnosis"]())
    refits = unpickled("bootstrap")
    assert_close(refits.interval(1)[0], refits.factors[1].min(0))


def test_a_whole_network_and_its_state_dict():
    saved = torch.load(FIXTURES / "network.pt", weights_only=False)
    samples, fresh = torch.tensor(wave(7, 6, 5, 9), dtype=torch.float32), network()
    fresh.load_state_dict(saved["state_dict"])
    for model in (saved["network"], fresh):
        assert_close(model(samples), saved["output"])
        model(samples).sum().backward()
        assert all(parameter.grad.any() for parameter in model.parameters())


def test_a_pooling_layer_and_its_state_dict():
    saved = torch.load(FIXTURES / "pooling.pt", weights_only=False)
    samples, reseeded = torch.tensor(wave(7, 5, 9)), pooling(seed=2)
    reseeded.load_state_dict(saved["state_dict"])
    for layer in (saved["layer"], reseeded, pooling()):
        assert_close(layer(samples, samples), saved["output"])


class NamedOperator(hcs.HigherOrderCountSketch):
    pass


def test_a_subclass_of_the_operator_keeps_its_attributes():
    operator = NamedOperator((6, 7), 3)
    operator.name = "gradients"
    copied = pickle.loads(pickle.dumps(operator))
    assert (copied, copied.name) == (operator, "gradients")
