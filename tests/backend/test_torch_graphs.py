"""Sketches inside autograd and the graphs of ``torch.compile``, on the tuned kernels."""

import numpy as np
import pytest
import torch
from tensorly.cp_tensor import CPTensor

import tensorly_hcs as hcs
from tensorly_hcs.backend.torch_backend import TorchBackend

from ..helpers import assert_close, multiply, oracle_sketch, random
from .test_torch_transforms import (
    OPERATOR,
    PRODUCTS,
    SHAPE,
    SKETCHED,
    compiled,
    normal,
    of_one,
    sketch,
    under,
)

pytestmark = [
    pytest.mark.usefixtures("torch_backend"),
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
]


@pytest.fixture
def kernels_only(monkeypatch):
    portable = TorchBackend.add_at

    def only_for_shapes(self, out, *rest):
        assert out.is_meta
        return portable(self, out, *rest)

    monkeypatch.setattr(TorchBackend, "add_at", only_for_shapes)


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch._dynamo.reset()


@pytest.mark.usefixtures("kernels_only")
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("buckets", [(7, 6, 5), (None, 6, None), (None, None, 99)])
@pytest.mark.parametrize(("order", "n_repeats"), [((0, 1, 2), 1), ((2, 0, 1), 2)])
def test_the_gradient_of_a_sketch_is_its_decoding(dtype, buckets, order, n_repeats):
    data = random((90, 80, 75), 0, dtype).transpose(order)
    leaf = torch.from_numpy(data).requires_grad_()
    found = hcs.sketch(leaf, buckets, n_repeats=n_repeats, random_state=0)
    operator, weights = found.operator, random(tuple(found.values.shape), 1, dtype)
    assert_close(found.values, oracle_sketch(operator, data).astype(dtype))
    found.values.backward(torch.from_numpy(weights))
    expected = sum(
        multiply(weights[repeat], [operator.matrix(mode, repeat).T for mode in range(3)])
        for repeat in range(n_repeats)
    )
    assert_close(leaf.grad, expected.astype(dtype))


def test_second_derivatives_and_batched_gradients():
    def squares(x):
        return hcs.sketch(x, (2, 3), random_state=0).values ** 2

    leaf = normal((4, 5), 0).requires_grad_()
    assert torch.autograd.gradcheck(squares, leaf, check_forward_ad=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(squares, leaf, check_fwd_over_rev=True)


@pytest.mark.long
@pytest.mark.parametrize(
    "name", sorted(SKETCHED.keys() - {"list", "vector", "cp and tucker", "train", "sum and norm"})
)
@pytest.mark.parametrize("dynamic", [False, True])
def test_one_graph(name, dynamic):
    keys, function = SKETCHED[name]
    f, first, second = of_one(function, keys[0])
    found = compiled(f, first, second, fullgraph=True, dynamic=dynamic)
    torch.testing.assert_close(found, torch.stack([f(first), f(second)]))


@pytest.mark.long
@pytest.mark.usefixtures("kernels_only")
@pytest.mark.parametrize("compiler", ["eager", "aot_eager", "inductor"])
def test_one_graph_runs_the_kernels_and_has_a_gradient(compiler):
    def loss(x, matrices):
        product = hcs.tenalg.multi_mode_dot(OPERATOR(x), matrices, [0, 2], transpose=True)
        return (product.values**2).sum()

    leaves = [normal(shape, 0).requires_grad_() for shape in (SHAPE, (60, 3), (48,))]
    found, expected = (
        torch.autograd.grad(f(leaves[0], leaves[1:]), leaves)
        for f in (torch.compile(loss, backend=compiler, fullgraph=True), loss)
    )
    torch.testing.assert_close(found, expected)


@pytest.mark.long
def test_sketches_and_operators_as_arguments_and_results():
    def product(operator, x, other):
        return hcs.tenalg.mode_dot(operator(x) + other, x[0], 2)

    function = torch.compile(product, backend="aot_eager", fullgraph=True)
    for seed, shape in [(0, (5, 6, 7)), (1, (5, 6, 7)), (0, (8, 6, 7)), (0, (5, 6, 7))]:
        operator = hcs.HigherOrderCountSketch(shape, 3, n_repeats=2, random_state=seed)
        arguments = operator, normal(shape, seed), operator(normal(shape, 9))
        found, expected = function(*arguments), product(*arguments)
        assert (found.operator, found._spent) == (expected.operator, expected._spent)
        torch.testing.assert_close(found.to_tensor(), expected.to_tensor())


@pytest.mark.long
def test_sums_and_multiples_in_one_graph():
    def distance(x):
        return (2 * sketch(x) - sketch(x**2) / 3).norm()

    first, second = normal(SHAPE, 0), normal(SHAPE, 1)
    found = compiled(distance, first, second, fullgraph=True)
    torch.testing.assert_close(found, torch.stack([distance(first), distance(second)]))


@pytest.mark.long
def test_a_factorised_sketch_stays_so_in_the_graph():
    given = sketch(CPTensor((None, [normal((n, 2), n) for n in SHAPE])))
    matrix = normal((4, 60), 0)
    found = torch.compile(hcs.tenalg.mode_dot, backend="aot_eager", fullgraph=True)(
        given, matrix, 0
    )
    assert type(found) is hcs.SketchedCPTensor
    torch.testing.assert_close(found.values, hcs.tenalg.mode_dot(given, matrix, 0).values)


@pytest.mark.long
def test_hashes_without_a_seed_are_drawn_in_every_call():
    def values(x):
        return hcs.sketch(x, 4).values

    x, function = normal((20, 20), 0), torch.compile(values, backend="aot_eager")
    np.random.seed(0)
    found = [function(x) for _ in range(3)]
    np.random.seed(0)
    torch.testing.assert_close(found, [values(x) for _ in range(3)])


@pytest.mark.long
def test_changing_numbers_and_bad_input_in_compiled_code():
    def scaled(x, factor, seed):
        return (hcs.sketch(x, (4, 4), random_state=seed) * factor).values

    x, function = normal((20, 20), 0), torch.compile(scaled, backend="aot_eager")
    for step in range(12):
        arguments = x, 0.5 + step, step * 2**60
        torch.testing.assert_close(function(*arguments), scaled(*arguments))
    torch._dynamo.reset()
    with pytest.raises(ValueError, match="sketch_shape has 2 entries"):
        function(x[0], 1.0, 0)


@pytest.mark.long
def test_changing_numbers_in_one_graph():
    given = sketch(normal(SHAPE, 0))
    function = torch.compile(lambda s, k: (s * k).values, backend="aot_eager", fullgraph=True)
    for factor in 0.5, 0.25, 0.125, 3, 4, 1j:
        torch.testing.assert_close(function(given, factor), given.values * factor)


@pytest.mark.long
def test_a_size_that_is_marked_as_dynamic():
    def values(x):
        return hcs.sketch(2 * x, (None, 3), random_state=0).values

    function = torch.compile(values, backend="aot_eager")
    for size in range(2, 14):
        torch._dynamo.mark_dynamic(x := normal((size, 7), size), 0)
        torch.testing.assert_close(function(x), values(x))


@pytest.mark.long
@pytest.mark.parametrize("name", ["mode_dot", "multi_mode_dot", "mttkrp"])
def test_batched_exact_products_in_one_graph(name):
    product, *samples = of_one(PRODUCTS[name][1], "x")
    function = torch.compile(torch.func.vmap(product), backend="aot_eager", fullgraph=True)
    expected = under("core", lambda: torch.stack(list(map(product, samples))))
    torch.testing.assert_close(under("hcs", lambda: function(torch.stack(samples))), expected)
