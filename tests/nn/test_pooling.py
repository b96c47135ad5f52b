"""Compact bilinear pooling, against the sum of outer products hashed entry by entry."""

import copy

import numpy as np
import pytest
import torch

import tensorly_hcs as hcs
from tensorly_hcs.nn import CompactBilinearPooling

from ..helpers import assert_close, random

# The features, the buckets and the positions, for each of the two forms.
FORMS = {"_by_gram": (9, 7, 31, 6), "_by_fourier": (60, 50, 31, 2)}
each_form = pytest.mark.parametrize("form", FORMS)


def case(form, leading=(3,), dtype=np.float64):
    *features, count, positions = FORMS[form]
    inputs = [torch.tensor(random((*leading, positions, n), n, dtype)) for n in features]
    return CompactBilinearPooling(*features, count, random_state=4), *inputs


@each_form
@pytest.mark.parametrize("leading", [(), (3,), (2, 3)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_it_is_the_count_sketch_of_the_outer_products(form, leading, dtype, monkeypatch):
    layer, first, second = case(form, leading, dtype)
    count, (other,) = layer.out_features, FORMS.keys() - {form}
    operator = hcs.HigherOrderCountSketch(FORMS[form][:2], count, random_state=4)
    grid = operator.matrix(0) @ (first.mT @ second).numpy() @ operator.matrix(1).T
    expected = sum(np.roll(grid[..., bucket, :], bucket, -1) for bucket in range(count))
    monkeypatch.delattr(CompactBilinearPooling, other)
    found = layer(first, second)
    assert found.dtype == first.dtype
    assert_close(found, expected.astype(dtype))


@each_form
def test_gradients_batches_and_an_empty_one(form):
    layer, first, second = case(form)
    assert torch.autograd.gradcheck(layer, (first.requires_grad_(), second.requires_grad_()))
    torch.testing.assert_close(torch.func.vmap(layer)(first, second), layer(first, second))
    assert layer(first[:0], second[:0]).shape == (0, layer.out_features)


@each_form
def test_half_precision_and_autocast(form):
    layer, first, second = case(form, dtype=np.float32)
    expected = layer(first, second)
    with torch.autocast("cpu"):
        rounded = layer(first, second)
    halved = copy.deepcopy(layer).bfloat16()(first.bfloat16(), second.bfloat16())
    assert halved.dtype == torch.bfloat16
    for found in (rounded, halved):
        assert (found - expected).norm() < 0.02 * expected.norm()


@each_form
@pytest.mark.long
def test_it_compiles_to_one_graph(form):
    layer, *inputs = case(form)
    torch._dynamo.reset()
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(compiled(*inputs), layer(*inputs))


@each_form
def test_the_hashes_travel_in_the_state_dict(form):
    layer, *inputs = case(form)
    other = CompactBilinearPooling(*FORMS[form][:3], random_state=5)
    other.load_state_dict(layer.state_dict())
    torch.testing.assert_close(other(*inputs), layer(*inputs))
    with pytest.raises(RuntimeError, match="saved hashes"):
        CompactBilinearPooling(*FORMS[form][:2], 8).load_state_dict(layer.state_dict())


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        ([(2, 4, 7), (2, 4, 7)], r"input1 has shape .* ends in \(9,\)"),
        ([(2, 4, 9), (2, 5, 7)], "same batch axes and positions"),
        ([(9,), (7,)], "same batch axes and positions"),
    ],
)
def test_bad_input(shapes, message):
    with pytest.raises(ValueError, match=message):
        CompactBilinearPooling(9, 7, 31)(*map(torch.ones, shapes))
