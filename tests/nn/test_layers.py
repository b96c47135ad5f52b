import copy
import io

import numpy as np
import pytest
import tensorly as tl
import torch

import tensorly_hcs as hcs

from ..helpers import assert_close, host, multiply, oracle_sketch, random, run_python

SHAPE, BUCKETS, RANK = (12, 5, 9), (4, None, 3), (3, 2, 2, 4, 2)
OPERATOR = hcs.HigherOrderCountSketch(SHAPE, BUCKETS, random_state=3)


def batch(dtype=torch.float32):
    return torch.tensor(random((6, *SHAPE), 1)).to(dtype)


def regression(seed=3, **options):
    return hcs.nn.SketchedTRL(SHAPE, (7, 2), RANK, BUCKETS, random_state=seed, **options)


def sketch(seed=3):
    return hcs.nn.Sketch(SHAPE, BUCKETS, random_state=seed)


both = pytest.mark.parametrize("make", [sketch, regression])


def sketched(samples):
    return np.concatenate([oracle_sketch(OPERATOR, sample) for sample in host(samples)])


def test_layers_match_dense_matrices_under_any_backend(backend):
    before, layer, samples = tl.get_backend(), regression().double(), batch(torch.float64)
    torch.nn.init.normal_(layer.bias)
    assert_close(sketch()(samples), sketched(samples))
    weight = multiply(host(layer.core), [host(factor) for factor in layer.factors])
    assert weight.shape == (4, 5, 3, 7, 2)
    assert_close(layer(samples), np.tensordot(sketched(samples), weight, 3) + host(layer.bias))
    assert tl.get_backend() == before


@both
def test_gradients(make):
    assert torch.autograd.gradcheck(make().double(), batch(torch.float64)[:1].requires_grad_())


def test_the_layer_learns():
    teacher, student, samples = (
        regression(),
        regression(),
        torch.tensor(random((300, *SHAPE))).float(),
    )
    torch.manual_seed(0)
    student.reset_parameters()
    targets, optimiser = teacher(samples).detach(), torch.optim.Adam(student.parameters(), 0.03)
    assert 0.2 < targets.std() < 5
    for _ in range(300):
        optimiser.zero_grad()
        loss = (student(samples) - targets).square().mean()
        loss.backward()
        optimiser.step()
    assert loss < 0.01 * targets.var()


@both
def test_hashes_travel_in_the_state(make):
    file, other = io.BytesIO(), make(seed=4)
    torch.save(make().state_dict(), file)
    assert not torch.equal(other(batch()), make()(batch()))
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(copy.deepcopy(other)(batch()), make()(batch()))


def test_saved_states_keep_their_names():
    hashes = ["sizes", "buckets_0", "signs_0", "buckets_2", "signs_2"]
    names = {"core", "bias", *(f"factors.{k}" for k in range(5)), *(f"sketch.{n}" for n in hashes)}
    assert set(regression().state_dict()) == names
    assert "bias" not in regression(bias=False).state_dict()


def test_a_partial_state_loads_if_that_is_asked_for():
    state = {name: value for name, value in sketch().state_dict().items() if name != "buckets_0"}
    assert sketch().load_state_dict(state, strict=False).missing_keys == ["buckets_0"]


def test_a_state_of_other_buckets_names_the_sketch_shape_that_fits():
    with pytest.raises(RuntimeError, match=r"have sketch_shape \(4, None, 3\)"):
        hcs.nn.Sketch(SHAPE, (5, None, 3)).load_state_dict(sketch().state_dict())
    assert "sketch_shape=(4, None, 3)" in repr(sketch())


def test_a_change_of_type_leaves_the_hashes_whole():
    layer, data = hcs.nn.Sketch((3000,), 600, random_state=0), torch.tensor(random((2, 3000)))
    expected = layer(data)
    assert torch.equal(layer.type(torch.bfloat16)(data), expected)


@both
def test_seeds(make):
    state = torch.get_rng_state()
    make()
    assert torch.equal(torch.get_rng_state(), state)
    outputs = []
    for seed in (0, 0, 1):
        torch.manual_seed(seed)
        outputs.append(make(None)(batch()))
    assert torch.equal(*outputs[:2])
    assert not torch.equal(*outputs[1:])


@both
def test_layers_follow_to(make):
    expected = make()(batch())
    for dtype in (torch.float64, torch.bfloat16, torch.float16):
        output = make().to(dtype)(batch(dtype))
        assert output.dtype == dtype
        assert_close(output.float(), expected, 0.05)
    output = make().to("meta")(batch().to("meta"))
    assert (output.device.type, output.shape) == ("meta", expected.shape)
    assert make()(batch()[:0]).shape == (0, *expected.shape[1:])


def test_integers_are_summed_as_floats():
    pixels = torch.full((2, *SHAPE), 255, dtype=torch.uint8)
    assert_close(sketch()(pixels), sketched(pixels.float()))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_autocast(dtype):
    layer = regression()
    with torch.autocast("cpu", torch.bfloat16):
        output = layer(batch(dtype))
    output.sum().backward()
    assert output.dtype == torch.bfloat16
    assert all(parameter.grad.abs().sum() > 0 for parameter in layer.parameters())
    assert_close(output.float(), layer(batch()), 0.05)


@both
def test_compile_makes_one_graph(make):
    compiled = torch.compile(make(), fullgraph=True, backend="aot_eager")
    assert_close(compiled(batch()), make()(batch()))


def test_a_trained_weight_is_sketched(backend):
    core = random((3, 2, 2, 4))
    factors = [random(size, 9) for size in zip((*SHAPE, 7), core.shape, strict=True)]
    bias, samples, weight = random(7), batch(torch.float64), multiply(core, factors)
    layer = hcs.nn.SketchedTRL.from_tucker((core, factors), BUCKETS, bias=bias, random_state=3)
    small = multiply(weight, [OPERATOR.matrix(mode) for mode in range(3)])
    assert_close(layer(samples), np.tensordot(sketched(samples), small, 3) + bias)
    exact = hcs.nn.SketchedTRL.from_tucker((core, factors), [None] * 3, bias=False)
    assert_close(exact(samples), np.tensordot(host(samples), weight, 3))
    with torch.no_grad():
        for parameter in exact.parameters():
            parameter.zero_()
    assert_close(multiply(core, factors), weight)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sketch()(batch()[:, 1:]), r"ends in \(12, 5, 9\)"),
        (lambda: regression()(np.ones((1, *SHAPE))), "torch.Tensor"),
        (lambda: hcs.nn.SketchedTRL(SHAPE, 3, (2, 2, 2), 2), "one rank per mode"),
        (lambda: hcs.nn.SketchedTRL(SHAPE, 3, 2, (2, 2)), "sketch_shape has 2"),
        (lambda: hcs.nn.SketchedTRL.from_tucker(np.ones((3, 3)), 2), "Decompose"),
        (lambda: hcs.nn.SketchedTRL.from_tucker((np.eye(2), [np.eye(3)] * 2), 2), "one matrix"),
        (lambda: hcs.nn.SketchedTRL.from_tucker((np.eye(2), [np.eye(2)] * 2), 2, bias=[1]), "bias"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_pytorch_is_loaded_on_first_use_and_its_extra_is_named():
    output = run_python("""
        import sys, tensorly_hcs as hcs
        assert "torch" not in sys.modules
        sys.modules["torch"] = None
        try:
            hcs.nn
        except ImportError as error:
            print(error)
    """)
    assert "[torch]" in output


@both
def test_a_layer_made_on_the_meta_device_can_be_filled(make):
    with torch.device("meta"):
        layer = make()
    layer.to_empty(device="cpu").reset_parameters()
    for found, expected in zip(layer.buffers(), make().buffers(), strict=True):
        assert torch.equal(found, expected)
    assert layer(batch()).abs().sum() > 0


def test_a_trained_weight_with_surplus_ranks_can_be_loaded_again():
    weight = random((3, 8, 2, 9)), [random(size) for size in [(12, 3), (5, 8), (9, 2), (7, 9)]]
    first = hcs.nn.SketchedTRL.from_tucker(weight, BUCKETS).float()
    second = hcs.nn.SketchedTRL(SHAPE, 7, first.rank, BUCKETS)
    second.load_state_dict(first.state_dict())
    assert torch.equal(second(batch()), first(batch()))


@both
@pytest.mark.parametrize("leading", [(), (2, 3), (1, 3, 2), (0, 3)])
def test_any_number_of_leading_axes(make, leading):
    layer, count = make(), int(np.prod(leading))
    expected = layer(batch())[:count]
    found = layer(batch()[:count].reshape(*leading, *SHAPE))
    torch.testing.assert_close(found, expected.reshape(*leading, *expected.shape[1:]))


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        (hcs.nn.Sketch, (SHAPE, BUCKETS)),
        (hcs.nn.SketchedTRL, (SHAPE, (7, 2), RANK, BUCKETS)),
        (hcs.nn.CompactBilinearPooling, (5, 6, 7)),
    ],
)
def test_device_and_dtype(kind, arguments):
    layer = kind(*arguments, random_state=0, device="meta", dtype=torch.float64)
    assert all(tensor.is_meta for tensor in layer.state_dict().values())
    assert all(parameter.dtype == torch.float64 for parameter in layer.parameters())
    layer.to_empty(device="cpu").reset_parameters()
    expected = dict(kind(*arguments, random_state=0).named_buffers())
    torch.testing.assert_close(dict(layer.named_buffers()), expected)
