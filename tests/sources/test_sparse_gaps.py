"""A sparse tensor whose mask lists the gaps, so that its unstored cells are observed zeros."""

import numpy as np
import pytest
import sparse

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import CP, non_negative_parafac, parafac, tucker

from ..helpers import assert_close, rebuild

each_solver = pytest.mark.parametrize("solve", [parafac, non_negative_parafac, tucker])


def blocks(side, width=12):
    """Two components, each on a few indices of every mode. Also a tenth of their cells."""
    generator, parts = np.random.default_rng(0), []
    for start in 0, side // 2:
        block = np.einsum("i,j,k->ijk", *generator.uniform(1, 2, (3, width)))
        parts.append(sparse.COO(np.argwhere(block).T + start, block.ravel(), (side,) * 3))
    tensor = parts[0] + parts[1]
    return tensor, generator.random(tensor.nnz) < 0.1


def spoiled(tensor, is_hidden, value):
    values = np.where(is_hidden, value, tensor.data)
    mask = sparse.COO(tensor.coords[:, is_hidden], False, tensor.shape, fill_value=True)
    return sparse.COO(tensor.coords, values, tensor.shape), mask


@each_solver
@pytest.mark.parametrize("side", [30, 10_000])
@pytest.mark.parametrize("value", [0.0, 1e6, np.nan])
def test_the_gaps_are_predicted_whatever_they_hold(solve, side, value):
    tensor, is_hidden = blocks(side)
    given, mask = spoiled(tensor, is_hidden, value)
    model, errors = solve(given, 2, mask=mask, random_state=0, return_errors=True)
    assert_close(hcs.predict(model, tensor.coords.T), tensor.data, 1e-3)
    assert errors[-1] < 1e-3


def test_weights_and_errors_are_those_of_the_dense_tensor():
    tensor, is_light = blocks(110)
    noise = sparse.random(tensor.shape, nnz=500, random_state=0)
    mask = sparse.COO(tensor.coords[:, is_light], 0.25, tensor.shape, fill_value=1.0)
    for solve in tucker, hcs.decomposition.non_negative_tucker:
        model, errors = solve(tensor + noise, 1, mask=mask, random_state=0, return_errors=True)
        data, weights = (tensor + noise).todense(), mask.todense()
        expected = (weights * (data - rebuild(model)) ** 2).sum() / (weights * data**2).sum()
        assert errors[-1] == pytest.approx(expected**0.5)


@each_solver
def test_a_broadcast_mask_is_never_expanded(solve):
    tensor, _ = blocks(10_000)
    model = solve(tensor.astype(np.float32), 2, mask=np.ones((1, 1, 1)), random_state=0)
    assert_close(hcs.predict(model, tensor.coords.T), tensor.data.astype(np.float32), 1e-3)
    assert model.factors[0].dtype == np.float32
    with pytest.raises(MemoryError, match=r"cells that mask names.* Mask more cells"):
        solve(tensor, 2, mask=np.arange(10_000) % 2)


def test_new_samples_take_such_a_mask():
    tensor, is_hidden = blocks(30)
    fitted, (given, mask) = CP(2, random_state=0).fit(tensor), spoiled(tensor, is_hidden, 9.0)
    assert_close(fitted.transform(given, mask=mask), fitted.decomposition_.factors[0], 1e-6)
