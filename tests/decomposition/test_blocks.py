"""A constraint is a block, which every CP solver obeys."""

import numpy as np
import pytest
import scipy.optimize
import sparse

import tensorly_hcs as hcs
from tensorly_hcs.decomposition._arguments import Limits, check_options
from tensorly_hcs.decomposition._cp.blocks import Block, NonNegative, Proximal, SharedEquations
from tensorly_hcs.decomposition._cp.fit import fit_cp
from tensorly_hcs.decomposition._cp.task import CPTask
from tensorly_hcs.decomposition._data import as_data

from ..helpers import add_noise, assert_close, error, from_cp, random
from ..inputs import KINDS


class Box(Proximal):
    """A toy constraint, which any change of scale or sign would break."""

    is_rescalable = has_free_sign = False

    def nearest(self, target, weights):
        return target.clip(0.5, 1)


def fit_in_a_box(tensor, mask=None, **settings):
    task = CPTask(2, {0: Block(), 1: Box(), 2: NonNegative()}, is_regularised=True, **settings)
    options = check_options(None, "auto", None, False, 0, Limits(100, 1e-8))
    return fit_cp("box", as_data(tensor, mask), task, options)


def boxed_data(shape, unit=1.0):
    inside = (0.75 + 0.3 * random((shape[1], 2), 1)).clip(0.5, 1)
    clean = unit * from_cp(
        np.ones(2), [random((shape[0], 2)), inside, random((shape[2], 2), 2) ** 2]
    )
    return clean, unit * add_noise(clean / unit, 0.02)


def assert_obeyed(model, clean, most=0.01):
    assert 0.5 - 1e-12 <= model.factors[1].min() <= model.factors[1].max() <= 1 + 1e-12
    assert model.factors[2].min() >= 0
    assert error(clean, model) < most


def streamed(data):
    stream = hcs.StreamingSketch(data.shape, 4, random_state=0)
    stream.update(data)
    return stream


@pytest.mark.parametrize("kind", [*KINDS, "stream"])
@pytest.mark.parametrize("shape", [(20, 18, 16), (64, 56, 48)])
def test_every_source_obeys_it(kind, shape):
    clean, data = boxed_data(shape)
    assert_obeyed(fit_in_a_box(KINDS.get(kind, streamed)(data))[0], clean)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("share", [0.3, 0.97], ids=["observed cells", "filled gaps"])
def test_it_is_obeyed_under_a_mask(kind, share):
    clean, data = boxed_data((20, 18, 16))
    mask = np.random.default_rng(0).random(data.shape) < share
    model, errors = fit_in_a_box(KINDS[kind](data * mask), mask)
    assert_obeyed(model, clean)
    residual = (model.to_tensor() - data)[mask]
    assert errors[-1] == pytest.approx(np.linalg.norm(residual) / np.linalg.norm(data[mask]))


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_it_is_obeyed_at_any_scale_and_from_any_start(unit):
    clean, data = boxed_data((20, 18, 16), unit)
    start = [random((size, 2), size) for size in data.shape]
    for settings in {}, {"is_start_random": True}, {"n_init": 3}, {"start": start}:
        assert_obeyed(fit_in_a_box(data, **settings)[0], clean, 0.02)


def test_it_holds_at_the_indices_where_sparse_data_has_no_entry():
    data = sparse.COO(boxed_data((20, 18, 16))[1])
    wide = sparse.COO(data.coords, data.data, (2000, 4000, 16))
    assert fit_in_a_box(wide)[0].factors[1].min() >= 0.5


def test_its_updates_converge_to_bounded_least_squares():
    design, targets = random((30, 4), 1) + 1, random((20, 30), 2) + 3
    factor, equations = random((20, 4)), SharedEquations(design.T @ design, targets @ design)
    for _ in range(50):
        factor = Box().update(factor, equations)
    expected = [scipy.optimize.lsq_linear(design, row, (0.5, 1), "bvls").x for row in targets]
    assert_close(factor, np.array(expected), 1e-8)
