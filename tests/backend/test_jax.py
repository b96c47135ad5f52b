"""JAX's transformations against dense matrices. The `backend` fixture covers concrete arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sparse
import tensorly as tl
from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor

import tensorly_hcs as hcs
from tensorly_hcs import backend, tenalg
from tensorly_hcs.backend.cpu import hashing
from tensorly_hcs.backend.jax_backend import JaxBackend
from tensorly_hcs.decomposition import parafac, tucker

from ..helpers import assert_close, cp_data, error, multiply, oracle_sketch, random, run_python

pytestmark = pytest.mark.long

SEEDED = {"n_repeats": 3, "random_state": 0}
OPERATOR = hcs.HigherOrderCountSketch((4, 4), 3, **SEEDED)
MATRICES = [np.stack([OPERATOR.matrix(mode, repeat) for repeat in range(3)]) for mode in (0, 1)]
A, B = random((4, 4), 1), random((4, 4), 2)


@pytest.fixture(autouse=True)
def jax_backend():
    with tl.backend_context("jax"):
        yield


def hashed(x):
    return np.einsum("rai,rbj,ij->rab", *MATRICES, x)


def decoded(x):
    return np.einsum("rai,rbj,rab->rij", *MATRICES, hashed(x))


def hashed_product(a, b):
    """Each repeat's estimate of ``a @ b.T``, with its rows hashed."""
    return np.einsum("rab,rbj,kj->rak", hashed(a), MATRICES[1], b)


def sketch_of(exact):
    """An oracle that hashes an exact product as the result says it is hashed."""
    return lambda a, b, result: oracle_sketch(result.operator, exact(a, b))


def equal_to(expected):
    return lambda a, b, result: expected(a, b)


def vector(a, shuffle):
    return hcs.sketch_vector(a.reshape(-1)[:13], (None, None), shuffle=shuffle, random_state=0)


# An operation on two 4 x 4 matrices, and its oracle in NumPy.
CASES = {
    "operator": (lambda a, b: OPERATOR(a * b), sketch_of(np.multiply)),
    "one repeat": (lambda a, b: hcs.sketch(a * b, (3, 2), random_state=0), sketch_of(np.multiply)),
    "sum": (
        lambda a, b: OPERATOR(a) - b[0, 0] * OPERATOR(b),
        sketch_of(lambda a, b: a - b[0, 0] * b),
    ),
    "median": (
        lambda a, b: OPERATOR((a * b).real).to_tensor(),
        equal_to(lambda a, b: np.median(decoded((a * b).real), axis=0)),
    ),
    "entries": (
        lambda a, b: OPERATOR(a * b).entries([[0, 1], [3, 2]], "mean"),
        equal_to(lambda a, b: decoded(a * b).mean(0)[[0, 3], [1, 2]]),
    ),
    "norm": (
        lambda a, b: OPERATOR(a * b).norm(),
        equal_to(lambda a, b: np.linalg.norm(hashed(a * b)) / 3**0.5),
    ),
    "vector": (
        lambda a, b: vector(a * b, "random").to_tensor(),
        equal_to(lambda a, b: (a * b).ravel()[:13]),
    ),
    "mode_dot": (lambda a, b: tenalg.mode_dot(OPERATOR(a), b, 1), equal_to(hashed_product)),
    "multi_mode_dot": (
        lambda a, b: tenalg.multi_mode_dot(a, [b, b[0]], sketch_shape=3, **SEEDED),
        sketch_of(lambda a, b: b @ a @ b[0]),
    ),
    "tensordot": (
        lambda a, b: tenalg.tensordot(a, b, 1, sketch_shape=3, **SEEDED),
        sketch_of(np.matmul),
    ),
    "inner": (
        lambda a, b: tenalg.inner(OPERATOR(a), b),
        equal_to(lambda a, b: (hashed(a) * hashed(b)).sum() / 3),
    ),
    "outer": (
        lambda a, b: tenalg.outer([a[0], b], sketch_shape=2, **SEEDED),
        sketch_of(lambda a, b: np.multiply.outer(a[0], b)),
    ),
    "kronecker": (
        lambda a, b: tenalg.kronecker([a, b], sketch_shape=3, **SEEDED),
        sketch_of(np.kron),
    ),
    "khatri_rao": (
        lambda a, b: tenalg.khatri_rao([a, a], b[0], sketch_shape=4, **SEEDED),
        sketch_of(lambda a, b: (a[:, None] * a * b[0]).reshape(16, 4)),
    ),
    "mttkrp": (
        lambda a, b: tenalg.unfolding_dot_khatri_rao(OPERATOR(a), (b[0], [b, b]), 0),
        equal_to(lambda a, b: hashed_product(a, (b * b[0]).conj().T)),
    ),
    "Tucker and CP": (
        lambda a, b: OPERATOR(TuckerTensor((a, [b, a]))) + OPERATOR(CPTensor((a[0], [a, b]))),
        sketch_of(lambda a, b: b @ a @ a.T + a * a[0] @ b.T),
    ),
    "factorised entries": (
        lambda a, b: OPERATOR(CPTensor((a[0], [a, b]))).entries([[1, 2]], "mean"),
        equal_to(lambda a, b: decoded(a * a[0] @ b.T).mean(0)[1, 2:3]),
    ),
}


def values_of(result):
    return result.values if isinstance(result, hcs.SketchedTensor) else result


def check_value_and_gradient(name, a, b, traced):
    """Compile both at once, with the operands that are not `traced` as concrete constants."""
    operation, oracle = CASES[name]
    constants = jnp.asarray(a), jnp.asarray(b)

    def loss(given):
        result = operation(*(given.get(k, constants[k]) for k in (0, 1)))
        return (abs(values_of(result)) ** 2).sum(), result

    gradient, result = jax.jit(jax.grad(loss, has_aux=True))({k: constants[k] for k in traced})
    assert isinstance(values_of(result), jax.Array)
    assert_close(values_of(result), oracle(a, b, result))
    steps = [random((4, 4), 7 + k, a.dtype) * (k in traced) for k in (0, 1)]
    ahead, behind = (
        (abs(oracle(a + h * steps[0], b + h * steps[1], result)) ** 2).sum() for h in (1e-6, -1e-6)
    )
    slope = sum((np.asarray(gradient[k]) * steps[k]).real.sum() for k in traced)
    assert slope == pytest.approx((ahead - behind) / 2e-6, rel=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_compiled_values_and_gradients(name):
    check_value_and_gradient(name, A, B, traced=(0, 1))


@pytest.mark.parametrize("name", ["sum", "mode_dot", "inner", "khatri_rao", "Tucker and CP"])
def test_concrete_operands_beside_traced_ones(name):
    check_value_and_gradient(name, A, B, traced=(1,))


@pytest.mark.parametrize("name", ["norm", "kronecker", "mttkrp"])
def test_complex_operands(name):
    check_value_and_gradient(name, A + 1j * B.T, B - 1j * A.T, traced=(0, 1))


def test_sketches_are_arguments_and_results():
    sketch = jax.jit(OPERATOR)(A)
    assert_close((sketch + OPERATOR(B)).values, hashed(A + B))
    assert_close(jax.jit(lambda y: y.to_tensor("mean"))(OPERATOR(B)), decoded(B).mean(0))
    largest = np.sort(abs(np.median(decoded(A), axis=0)), axis=None)[-1:]
    assert_close(abs(sketch.top_k(1)[1]), largest)
    assert_close(jax.jit(lambda y: 2 * y)(vector(A, "sorted")).to_tensor(), 2 * A.ravel()[:13])


def test_vmap():
    batch = jax.jit(jax.vmap(lambda x: OPERATOR(x).values))(np.stack([A, B]))
    assert_close(batch, np.stack([hashed(A), hashed(B)]))


@pytest.mark.parametrize("min_block_entries", [1, JaxBackend.min_block_entries])
def test_a_large_tracer_in_one_block_or_several(monkeypatch, min_block_entries):
    monkeypatch.setattr(JaxBackend, "min_block_entries", min_block_entries)
    data = random((70, 80, 90)).astype(np.float16)
    operator = hcs.HigherOrderCountSketch(data.shape, (5, None, 6), n_repeats=3, random_state=0)
    sketch, estimate = jax.jit(lambda x: (y := operator(x), y.to_tensor("mean")))(data)
    expected = oracle_sketch(operator, data.astype(float))
    assert_close(sketch.values, expected)
    back = [multiply(expected[r], [operator.matrix(k, r).T for k in range(3)]) for r in range(3)]
    assert_close(estimate, np.mean(back, axis=0))


def test_grad_without_jit_sees_values():
    gradient = jax.grad(lambda x: OPERATOR(x).top_k(1)[1][0])(A)
    assert (gradient * A).sum() == pytest.approx(float(OPERATOR(A).top_k(1)[1][0]))
    with pytest.raises(ValueError, match="NaN"):
        jax.grad(lambda x: OPERATOR(x).norm())(A * np.nan)
    with pytest.warns(UserWarning, match=r"No gradient flows back to tensor.*stop_gradient"):
        assert not jax.grad(lambda x: tucker(x, 2).core.sum())(A).any()


@pytest.mark.parametrize(
    "call",
    [
        lambda x: tucker(x, 2),
        lambda x: parafac(A, 4, init=(None, [x, x])),
        lambda x: hcs.StreamingSketch((4, 4), 2).update(x),
        lambda x: hcs.entry_variance(x, 2),
        lambda x: OPERATOR(x).top_k(1),
        lambda x: OPERATOR(A).entries(x[:, :2].astype(int)),
        lambda x: vector(x, "sorted"),
    ],
)
def test_what_needs_values_refuses_a_tracer(call):
    with pytest.raises(TypeError, match=r"traced by JAX; expected concrete.*outside of jax\.jit"):
        jax.jit(call)(A)


def test_a_tracer_needs_its_backend_and_dense_partners():
    with pytest.raises(ValueError, match=r"is traced.*sketch_shape"):
        jax.jit(lambda x: tenalg.mode_dot(sparse.COO(A), x, 0))(B)
    with tl.backend_context("numpy"), pytest.raises(TypeError, match=r"set_backend\('jax'\)"):
        jax.jit(lambda x: OPERATOR(x))(A)


def test_concrete_arrays_reach_the_kernels_without_a_copy(monkeypatch):
    data, seen, kernel = jnp.asarray(random((60, 70, 80))), [], hashing.hash_modes
    monkeypatch.setattr(hashing, "hash_modes", lambda x, *rest: seen.append(x) or kernel(x, *rest))
    hcs.sketch(data, 5)
    assert [np.shares_memory(array, np.asarray(data)) for array in seen] == [True]


def test_bfloat16_is_computed_in_single_precision():
    data = jnp.asarray(A, jnp.bfloat16)
    for sketch in (OPERATOR(data), jax.jit(OPERATOR)(data)):
        assert sketch.values.dtype == np.float32
        assert_close(sketch.values, hashed(np.asarray(data, float)))


def test_single_precision_mode():
    data = cp_data((30, 25, 20), 2)
    with jax.enable_x64(False):
        stream = hcs.StreamingSketch(data.shape, 2, random_state=0)
        stream.update(jnp.asarray(data))
        models = [tucker(jnp.asarray(data), 2), parafac(data, 2, random_state=0), tucker(stream, 2)]
        on_host = OPERATOR(A)
        inner, gradient = jax.jit(jax.value_and_grad(lambda x: tenalg.inner(on_host, x)))(B)
        counts = jax.jit(lambda x: OPERATOR(x).to_tensor("mean"))(np.eye(4, dtype=int))
        results = [on_host.values, inner, gradient, counts, *(model[0] for model in models)]
        assert {result.dtype.name for result in results} == {"float32"}
        with pytest.raises(OverflowError, match="jax_enable_x64"):
            backend.to_user(np.array([1 << 31]))
    assert max(error(data, model) for model in models) < 1e-5
    assert_close(inner, (hashed(A) * hashed(B)).sum() / 3)
    assert_close(gradient, decoded(A).mean(0))
    assert_close(counts, decoded(np.eye(4)).mean(0))


def test_a_jax_array_is_host_data_under_numpy_and_changes_no_setting():
    code = """
        import sys, tensorly_hcs as hcs
        assert "jax" not in sys.modules
        import jax
        sketch = hcs.sketch(jax.numpy.ones((2, 3)), (None, None))
        print(type(sketch.values).__name__, sketch.values.sum(), jax.config.jax_enable_x64)
    """
    assert run_python(code).split() == ["ndarray", "6.0", "False"]


@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
def test_a_key_is_refused_with_the_way_to_a_seed(make_key):
    key = make_key(0)
    with pytest.raises(TypeError, match=r"pass int\(jax\.random\.bits\(key\)\)"):
        hcs.sketch(np.eye(4), 2, random_state=key)
    made = hcs.sketch(np.eye(4), 2, random_state=int(jax.random.bits(key)))
    assert_close(made.values[0], made.operator.matrix(0) @ made.operator.matrix(1).T)


def test_a_list_of_tracers():
    operator, data = hcs.HigherOrderCountSketch((2, 5), 3, random_state=0), random((2, 5))
    found = jax.jit(lambda row: operator([row, data[1]]).values)(data[0])
    assert_close(found, operator(data).values)
