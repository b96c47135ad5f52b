"""Under PyTorch's transforms, tracers and subclasses, no tangent is lost and nothing is frozen."""

import warnings

import numpy as np
import pytest
import tensorly as tl
import torch
from tensorly.cp_tensor import CPTensor
from tensorly.tt_tensor import TTTensor
from tensorly.tucker_tensor import TuckerTensor
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._pytree import tree_map_only
from torch.utils.flop_counter import FlopCounterMode

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import parafac, tensor_train, tucker
from tensorly_hcs.tenalg import _exact

pytestmark = [
    pytest.mark.usefixtures("torch_backend"),
    pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning"),
]

SHAPE = (60, 50, 48)
SEEDED = {"n_repeats": 3, "random_state": 0}


def normal(shape, seed, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def operands(dtype=torch.float64):
    shapes = {"x": SHAPE, "a": (60, 3), "b": (50, 3), "c": (48, 3), "w": (3,)}
    return {name: normal(shape, k, dtype) for k, (name, shape) in enumerate(shapes.items())}


class Tagged(torch.Tensor):
    """A subclass that results inherit."""


class Boxed(torch.Tensor):
    """A subclass without memory of its own, as distributed and quantised tensors are."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        box = cls._make_wrapper_subclass(cls, inner.shape, inner.stride(), dtype=inner.dtype)
        box.inner = inner
        return box

    @classmethod
    def __torch_dispatch__(cls, operation, types, args, kwargs=None):
        args, kwargs = tree_map_only(cls, lambda box: box.inner, (args, kwargs or {}))
        return tree_map_only(torch.Tensor, cls, operation(*args, **kwargs))


class Module(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, value):
        return self.function(value)


def dual(f, x, other):
    with forward_ad.dual_level(), torch.no_grad():
        return forward_ad.unpack_dual(f(forward_ad.make_dual(x, other))).tangent


def compiled(f, x, other, **options):
    torch._dynamo.reset()
    function = torch.compile(f, backend="aot_eager", **options)
    return torch.stack([function(x), function(other)])


def of_subclass(f, x, other):
    result = f(other.as_subclass(Tagged))
    assert type(result) is Tagged
    return result.as_subclass(torch.Tensor)


def head(f):
    return lambda x: f(x).reshape(-1)[:2]


def derivative(f, x, other):
    return torch.autograd.functional.jvp(f, x, other)[1]


def gradient(f, x, other):
    leaf = x.clone().requires_grad_()
    return torch.autograd.grad((f(leaf) ** 2).sum(), leaf)[0]


def both(f, x, other):
    return torch.stack([f(x), f(other)])


def replayed(f, x, other):
    return f(other)


# A way to call a function of one tensor, and plain calls or reverse mode that give the same.
TRANSFORMS = {
    "forward_ad": (dual, derivative),
    "jvp": (lambda f, x, y: torch.func.jvp(f, (x,), (y,))[1], derivative),
    "grad": (lambda f, x, y: torch.func.grad(lambda v: (f(v) ** 2).sum())(x), gradient),
    "jacrev": (
        lambda f, x, y: torch.func.jacrev(head(f))(x),
        lambda f, x, y: torch.autograd.functional.jacobian(head(f), x),
    ),
    "vmap": (lambda f, x, y: torch.func.vmap(f)(torch.stack([x, y])), both),
    "functionalize": (lambda f, x, y: torch.func.functionalize(f)(y), replayed),
    "make_fx": (lambda f, x, y: make_fx(f)(x)(y), replayed),
    "pre-dispatch": (lambda f, x, y: make_fx(f, pre_dispatch=True)(x)(y), replayed),
    "jit.trace": (lambda f, x, y: torch.jit.trace(f, x, check_trace=False)(y), replayed),
    "subclass": (of_subclass, replayed),
    "wrapper subclass": (lambda f, x, y: f(Boxed(y)).inner, replayed),
    "negative bit": (lambda f, x, y: f(torch._neg_view(-y)), replayed),
    "export": (
        lambda f, x, y: torch.export.export(Module(f), (x,), strict=False).module()(y),
        replayed,
    ),
    "compile": (compiled, both),
}
QUICK = ("forward_ad", "vmap", "make_fx")
each_transform = pytest.mark.parametrize(
    "transform",
    [pytest.param(name, marks=[] if name in QUICK else [pytest.mark.long]) for name in TRANSFORMS],
)

# The operands that each product uses, and the product.
PRODUCTS = {
    "mode_dot": ("xb", lambda x, b, **_: tl.tenalg.mode_dot(x, b, 1, transpose=True)),
    "vector": ("xa", lambda x, a, **_: tl.tenalg.mode_dot(x, a[:, 0], 0)),
    "multi_mode_dot": (
        "xc",
        lambda x, a, b, c, **_: tl.tenalg.multi_mode_dot(x, [a, b, c], skip=1, transpose=True),
    ),
    "mttkrp": (
        "xaw",
        lambda x, a, b, c, w: tl.tenalg.unfolding_dot_khatri_rao(x, (w, [a, b, c]), 1),
    ),
    "tensordot": ("x", lambda x, c, **_: tl.tenalg.tensordot(x, c, ([2], [0]))),
    "inner": ("c", lambda x, c, **_: tl.tenalg.inner(x, c, 1)),
    "outer": ("w", lambda a, w, **_: tl.tenalg.outer([a, w])),
    "batched_outer": ("a", lambda a, **_: tl.tenalg.batched_outer([a, a])),
    "kronecker": ("b", lambda a, b, **_: tl.tenalg.kronecker([a, b])),
    "khatri_rao": ("bw", lambda a, b, w, **_: tl.tenalg.khatri_rao([a, b], weights=w)),
}


def sketch(x, buckets=(7, None, 5)):
    return hcs.sketch(x, buckets, **SEEDED)


OPERATOR = hcs.HigherOrderCountSketch(SHAPE, 6, random_state=0)
LAYER = hcs.nn.SketchedTRL(SHAPE[1:], 2, 2, (5, 4), random_state=0).double()
LAYER.requires_grad_(False)
SKETCHED = {
    "operator": ("x", lambda x, **_: OPERATOR(x).values),
    "strided": ("x", lambda x, **_: sketch(x.permute(2, 0, 1)[1:]).values),
    "list": ("a", lambda a, b, **_: sketch([a[:50], b, np.ones((50, 3))]).values),
    "unhashed": ("x", lambda x, **_: sketch(x.repeat(4, 1, 1)[:, ::2], (None,) * 3).values),
    "to_tensor": ("x", lambda x, **_: sketch(x).to_tensor()),
    "entries": ("x", lambda x, **_: sketch(x).entries([[0, 1, 2], [9, 9, 9]], "mean")),
    "sum and norm": ("w", lambda x, w, **_: (sketch(x) * w[0] - sketch(x**2)).norm()),
    "vector": (
        "x",
        lambda x, **_: hcs.sketch_vector(
            x.reshape(-1).repeat(2)[1:], (8, 9), shuffle="random", **SEEDED
        ).to_tensor("mean"),
    ),
    "mode_dot": ("xa", lambda x, a, **_: hcs.tenalg.mode_dot(sketch(x), a.T, 0).values),
    "mttkrp": (
        "cw",
        lambda x, a, b, c, w: (
            hcs.tenalg.unfolding_dot_khatri_rao(sketch(x), (list(w), [a, b, c]), 1).values
        ),
    ),
    "tensordot": (
        "c",
        lambda x, c, **_: hcs.tenalg.tensordot(x, c, 1, sketch_shape=4, **SEEDED).values,
    ),
    "inner": ("x", lambda x, **_: hcs.tenalg.inner(sketch(x), x)),
    "outer": ("w", lambda a, w, **_: hcs.tenalg.outer([a, w], sketch_shape=2, **SEEDED).values),
    "kronecker": (
        "b",
        lambda a, b, **_: hcs.tenalg.kronecker([a, b], sketch_shape=4, **SEEDED).values,
    ),
    "khatri_rao": (
        "w",
        lambda a, b, w, **_: hcs.tenalg.khatri_rao([a, b], w, sketch_shape=4, **SEEDED).values,
    ),
    "cp and tucker": (
        "bw",
        lambda x, a, b, c, w: (
            sketch(CPTensor((w, [a, b, c])), 9)
            + sketch(TuckerTensor((x[:3, :3, :3], [a, b, c])), 9)
        ).entries([[1, 2, 3]]),
    ),
    "einsum": (
        "xb",
        lambda x, a, b, c, **_: (
            hcs.tenalg.einsum("ijk,jr,kr->ir", x, b, c, sketch_shape=(4, 2), **SEEDED).values
        ),
    ),
    "train": (
        "b",
        lambda a, b, **_: sketch(TTTensor([a[None], b.T[:, :, None]]), 4).values,
    ),
    "with_values": ("x", lambda x, **_: sketch(x).with_values(sketch(x).values ** 2).to_tensor()),
    "layer": ("x", lambda x, **_: LAYER(x)),
}


def cases(table):
    return pytest.mark.parametrize(
        ("name", "special"), [(name, key) for name, (keys, _) in table.items() for key in keys]
    )


def of_one(function, special, dtype=torch.float64):
    """`function` of the operand `special` alone, and two values for that."""
    fixed = operands(dtype)
    first = fixed.pop(special)
    return lambda v: function(**fixed, **{special: v}), first, normal(first.shape, 9, dtype)


def under(backend, work):
    with tl.tenalg.backend_context(backend):
        return work()


def test_plain_tensors_of_this_size_take_the_kernels(monkeypatch):
    product, x, _ = of_one(PRODUCTS["mode_dot"][1], "x")
    expected = under("core", lambda: product(x))
    monkeypatch.delattr(tl.tenalg.core_tenalg, "mode_dot")
    assert x.numel() > _exact.MIN_ENTRIES
    with torch.device("cpu"), torch.no_grad():
        torch.testing.assert_close(under("hcs", lambda: product(torch.nn.Parameter(x))), expected)


@each_transform
@cases(PRODUCTS)
def test_exact_products(transform, name, special):
    (run, oracle), arguments = TRANSFORMS[transform], of_one(PRODUCTS[name][1], special)
    found = under("hcs", lambda: run(*arguments))
    torch.testing.assert_close(found, under("core", lambda: oracle(*arguments)))


@each_transform
@cases(SKETCHED)
def test_sketches(transform, name, special):
    (run, oracle), arguments = TRANSFORMS[transform], of_one(SKETCHED[name][1], special)
    torch.testing.assert_close(run(*arguments), oracle(*arguments))


@pytest.mark.long
@pytest.mark.parametrize("name", sorted(PRODUCTS.keys() - {"inner"}))  # TensorLy's has two graphs.
@pytest.mark.parametrize("dynamic", [False, True])
def test_exact_products_compile_to_one_graph(name, dynamic):
    keys, product = PRODUCTS[name]
    arguments = of_one(product, keys[0])
    expected = under("core", lambda: compiled(*arguments, fullgraph=True, dynamic=dynamic))
    found = under("hcs", lambda: compiled(*arguments, fullgraph=True, dynamic=dynamic))
    torch.testing.assert_close(found, expected)


def test_a_symbolic_trace_serves_other_sizes():
    def product(x, matrix):
        return tl.tenalg.mode_dot(x, matrix, 1)

    x, matrix = normal(SHAPE, 0), normal((4, 50), 1)
    graph = under("hcs", lambda: make_fx(product, tracing_mode="symbolic")(x, matrix))
    torch.testing.assert_close(graph(x[:7].clone(), matrix), matrix @ x[:7])


@cases(PRODUCTS)
def test_autocast_modes_and_conjugate_bits(name, special):
    product, x, _ = of_one(PRODUCTS[name][1], special, torch.float32)
    complex_product, z, _ = of_one(PRODUCTS[name][1], special, torch.complex128)

    def results():
        with torch.autocast("cpu"):
            rounded = product(x)
        with FlopCounterMode(display=False) as counter:
            product(x)
        return rounded, counter.get_total_flops(), complex_product(z.conj())

    torch.testing.assert_close(under("hcs", results), under("core", results))


@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_tensors_without_values_may_be_larger_than_memory(device):
    with tl.tenalg.backend_context("hcs"), FakeTensorMode():
        x, matrix = (
            torch.empty((10**5,) * 3, device=device),
            torch.empty(10**5, 10**5, device=device),
        )
        assert tl.tenalg.mode_dot(x, matrix, 1).shape == x.shape
        assert tl.tenalg.kronecker([matrix, matrix[:99]]).shape == (99 * 10**5, 10**10)
        assert sketch(torch.empty(SHAPE, device=device)).to_tensor().shape == SHAPE


def test_a_vectorised_jacobian():
    f, w, _ = of_one(SKETCHED["sum and norm"][1], "w")
    jacobian = torch.autograd.functional.jacobian
    found = jacobian(f, w, vectorize=True, strategy="forward-mode")
    torch.testing.assert_close(found, jacobian(f, w))


def test_constants_inside_a_transform():
    x, rows = normal(SHAPE, 0), torch.tensor([[1, 2, 3]])
    expected = sketch(x).entries(rows).sum() + sketch(x).top_k(1)[1].sum()

    def scaled(scale):
        return scale * sketch(x).entries(rows).sum() + sketch(scale * x).top_k(1)[1].sum()

    torch.testing.assert_close(torch.func.grad(scaled)(torch.tensor(1.0).double()), expected)


def streamed(x):
    stream = hcs.StreamingSketch(x.shape, 2, random_state=0)
    stream.update(x)
    return tucker(stream, 2).core


BY_VALUES = {
    "tucker": lambda x: tucker(x, 2, random_state=0).core,
    "list of slices": lambda x: tucker(list(x), 2, random_state=0).core,
    "parafac": lambda x: parafac(x, 2, n_iter_max=2, random_state=0).factors[0],
    "init": lambda x: tucker(np.ones((6, 5)), 1, init=[x[:, 0, :1], x[0, :, :1]]).core,
    "tensor_train": lambda x: tensor_train(x, max_error=0.5)[0],
    "stream": streamed,
    "entry_variance": lambda x: hcs.entry_variance(x, 2),
}
each_call = pytest.mark.parametrize("call", BY_VALUES.values(), ids=BY_VALUES)
SMALL = normal((6, 5, 4), 0), normal((6, 5, 4), 1)


@each_call
@pytest.mark.parametrize("transform", ["forward_ad", "jvp", "grad"])
def test_a_cut_derivative_is_announced(call, transform):
    with pytest.warns(UserWarning, match="No gradient flows back"):
        found = TRANSFORMS[transform][0](lambda x: call(x).sum() * x, *SMALL)
    constant = call(SMALL[0]).sum()
    torch.testing.assert_close(found, TRANSFORMS[transform][1](lambda x: constant * x, *SMALL))


@each_call
@pytest.mark.parametrize("transform", ["vmap", "functionalize", "make_fx", "jit.trace"])
def test_what_needs_values_refuses_a_trace(call, transform):
    with pytest.raises(TypeError, match="expected concrete values"):
        TRANSFORMS[transform][0](call, *SMALL)


def test_traced_indices_are_refused():
    made = sketch(normal(SHAPE, 0))
    with pytest.raises(TypeError, match="pass indices in NumPy"):
        make_fx(lambda rows: made.entries(rows))(torch.tensor([[1, 2, 3]]))


def test_a_wrapper_subclass_is_not_decomposed():
    with pytest.raises(TypeError, match="is a Boxed"):
        tucker(Boxed(SMALL[0]), 2)


def test_a_sparse_product_refuses_a_tangent():
    sparse, matrix = SMALL[0].to_sparse(), normal((2, 5), 2)
    with pytest.raises(ValueError, match="records nothing"):
        dual(lambda m: hcs.tenalg.mode_dot(sparse, m, 1), matrix, matrix.clone())


@pytest.mark.parametrize("transform", ["forward_ad", "make_fx"])
def test_the_patch_hands_over(transform):
    def fitted(x):
        model = tl.decomposition.parafac(x, 2, n_iter_max=2, init="random", tol=0, random_state=0)
        return tl.cp_to_tensor(model)

    run = TRANSFORMS[transform][0]
    with warnings.catch_warnings(action="ignore"):
        expected = run(fitted, *SMALL)
        with hcs.patch_tensorly():
            torch.testing.assert_close(run(fitted, *SMALL), expected)
