"""Each identity of the sketched algebra, against dense matrices."""

from functools import reduce

import numpy as np
import pytest
import sparse
import tensorly as tl
from hypothesis import given
from hypothesis import strategies as st
from tensorly.tenalg import core_tenalg

import tensorly_hcs as hcs
from tensorly_hcs import tenalg

from ..helpers import DTYPES, assert_close, multiply, native, oracle_sketch, random

SIZES = st.integers(1, 5)
BUCKETS = st.none() | st.integers(1, 6)
REPEATS = st.integers(1, 3)


def modes(least=0, most=2):
    return st.lists(st.tuples(SIZES, BUCKETS), min_size=least, max_size=most)


def sketched(pairs, seed, dtype, n_repeats):
    shape, buckets = zip(*pairs, strict=True)
    data = random(shape, seed, dtype)
    return data, hcs.sketch(native(data), buckets, n_repeats=n_repeats, random_state=seed)


def assert_is_sketch_of(result, exact):
    assert result.shape == exact.shape
    assert_close(result.values, oracle_sketch(result.operator, exact))


def round_trip(sketch, data, repeat, chosen):
    """What one repeat makes of the data along the chosen modes: S^T S in each."""
    matrices = [sketch.operator.matrix(mode, repeat) for mode in chosen]
    return multiply(data, [matrix.T @ matrix for matrix in matrices], chosen)


def assert_estimates(result, per_repeat):
    expected = [oracle_sketch(result.operator, item)[r] for r, item in enumerate(per_repeat)]
    assert_close(result.values, np.stack(expected))


@given(
    left=modes(1),
    right=modes(),
    summed=st.lists(SIZES, max_size=2),
    batch=SIZES,
    dtype=DTYPES,
    n=REPEATS,
)
def test_tensordot_over_unhashed_modes(backend, left, right, summed, batch, dtype, n):
    plain = [(size, None) for size in summed]
    a, sketch_a = sketched([*left, (batch, None), *plain], 1, dtype, n)
    b, sketch_b = sketched([*plain, *right, (batch, None)], 2, dtype, n)
    pairs = (range(len(left) + 1, a.ndim), range(len(summed))), ([len(left)], [-1])
    with tl.backend_context("numpy"):
        exact = core_tenalg.tensordot(a, b, *pairs)
    assert_is_sketch_of(tenalg.tensordot(sketch_a, sketch_b, *pairs), exact)
    assert_is_sketch_of(tenalg.tensordot(native(a), sketch_b, *pairs, sketch_shape=3), exact)
    buckets = [count for _, count in [*left, (0, None), *right]]
    result = tenalg.tensordot(a, b, *pairs, sketch_shape=buckets, n_repeats=n, random_state=3)
    assert_is_sketch_of(result, exact)
    assert result.operator == hcs.HigherOrderCountSketch(
        exact.shape, buckets, n_repeats=n, random_state=3
    )


@given(pairs=modes(2, 4), dtype=DTYPES, n=REPEATS, transpose=st.booleans())
def test_mode_products_over_any_modes(backend, pairs, dtype, n, transpose):
    data, sketch = sketched(pairs, 1, dtype, n)
    last = data.ndim - 1
    matrix, vector = random((3, data.shape[0]), 2, dtype), random(data.shape[-1], 3, dtype)
    operands = [vector.conj(), matrix.conj().T] if transpose else [vector, matrix]
    result = tenalg.multi_mode_dot(
        sketch, list(map(native, operands)), [last, 0], transpose=transpose
    )
    assert_estimates(
        result,
        [multiply(round_trip(sketch, data, r, [0, last]), [matrix]) @ vector for r in range(n)],
    )
    result = tenalg.mode_dot(sketch, native(operands[1]), 0, transpose, sketch_shape=2)
    assert_estimates(
        result, [multiply(round_trip(sketch, data, r, [0]), [matrix]) for r in range(n)]
    )
    result = tenalg.mode_dot(native(data), native(matrix), 0, sketch_shape=2, n_repeats=n)
    assert_is_sketch_of(result, multiply(data, [matrix]))


@given(pairs=modes(1, 4), dtype=DTYPES, n=REPEATS)
def test_inner(backend, pairs, dtype, n):
    data, sketch = sketched(pairs, 1, dtype, n)
    other = random(data.shape, 2, dtype)
    expected = (
        np.sum(oracle_sketch(sketch.operator, data) * oracle_sketch(sketch.operator, other)) / n
    )
    options = {"sketch_shape": [count for _, count in pairs], "n_repeats": n, "random_state": 1}
    assert_close(tenalg.inner(sketch, sketch.operator(native(other))), expected)
    assert_close(tenalg.inner(native(other), sketch), expected)
    assert_close(tenalg.inner(native(data), native(other), **options), expected)
    assert_close(tenalg.inner(sketch, native(other), n_modes=data.ndim), expected)


@given(operands=st.lists(modes(1), min_size=1, max_size=3), dtype=DTYPES, n=REPEATS)
def test_outer(backend, operands, dtype, n):
    arrays, sketches = zip(
        *(sketched(pairs, i, dtype, n) for i, pairs in enumerate(operands)), strict=True
    )
    exact = reduce(np.multiply.outer, arrays)
    assert_is_sketch_of(tenalg.outer(sketches), exact)
    assert_is_sketch_of(tenalg.outer(arrays, sketch_shape=2, random_state=0), exact)


@given(
    shapes=st.lists(st.lists(st.integers(1, 4), min_size=1, max_size=3), min_size=1, max_size=3),
    buckets=st.lists(BUCKETS, min_size=3, max_size=3),
    dtype=DTYPES,
    n=REPEATS,
)
def test_kronecker(backend, shapes, buckets, dtype, n):
    pairs = [list(zip(shape, buckets[-len(shape) :], strict=True)) for shape in shapes]
    arrays, sketches = zip(
        *(sketched(item, i, dtype, n) for i, item in enumerate(pairs)), strict=True
    )
    exact = reduce(np.kron, arrays)
    assert_is_sketch_of(tenalg.kronecker(sketches), exact)
    assert_is_sketch_of(tenalg.kronecker([None, *sketches[::-1]], 0, reverse=True), exact)
    result = tenalg.kronecker(
        arrays, sketch_shape=buckets[-exact.ndim :], n_repeats=n, random_state=0
    )
    assert_is_sketch_of(result, exact)
    assert_is_sketch_of(
        tenalg.kronecker([result, arrays[0]], random_state=0), np.kron(exact, arrays[0])
    )


@given(rows=st.lists(SIZES, min_size=1, max_size=3), buckets=BUCKETS, dtype=DTYPES, n=REPEATS)
def test_khatri_rao(backend, rows, buckets, dtype, n):
    made = [sketched([(size, buckets), (3, None)], i, dtype, n) for i, size in enumerate(rows)]
    arrays, sketches = zip(*made, strict=True)
    weights = random(3, 9, dtype)
    exact = np.column_stack([reduce(np.kron, [a[:, j] for a in arrays]) for j in range(3)])
    assert_is_sketch_of(tenalg.khatri_rao(sketches, native(weights)), exact * weights)
    assert_is_sketch_of(tenalg.khatri_rao(arrays, sketch_shape=4, random_state=0), exact)


@given(pairs=modes(2, 4), dtype=DTYPES, n=REPEATS, mode=st.integers(0, 1))
def test_unfolding_dot_khatri_rao(backend, pairs, dtype, n, mode):
    data, sketch = sketched(pairs, 1, dtype, n)
    weights, factors = (
        random(2, 9, dtype),
        [random((size, 2), k, dtype) for k, size in enumerate(data.shape)],
    )
    others = [k for k in range(data.ndim) if k != mode]
    with tl.backend_context("numpy"):
        expected = [
            core_tenalg.unfolding_dot_khatri_rao(
                round_trip(sketch, data, r, others), (None, factors), mode
            )
            * weights.conj()
            for r in range(n)
        ]
    model = tl.cp_tensor.CPTensor((native(weights), list(map(native, factors))))
    assert_estimates(tenalg.unfolding_dot_khatri_rao(sketch, model, mode), expected)
    assert_estimates(
        tenalg.unfolding_dot_khatri_rao(sketch, sketch.operator(model), mode), expected
    )


def test_results_are_operands_again(backend):
    a, b, c, d = (random((4, 4), seed) for seed in range(4))
    first = tenalg.tensordot(a, b, 1, sketch_shape=(3, None), random_state=0)
    second = tenalg.kronecker([first, c], random_state=0)
    third = tenalg.outer([second, d], sketch_shape=2, random_state=0)
    assert_is_sketch_of(third + third, 2 * np.multiply.outer(np.kron(a @ b, c), d))


def test_mixed_types_are_promoted(backend):
    a, b = random((4, 3), 0, np.float32), random((3, 5), 1, np.complex128)
    assert_close(
        tenalg.tensordot(native(a), native(b), 1, sketch_shape=(None, None)).values[0], a @ b
    )


PRODUCTS = {
    "hashed contraction": lambda a, b, options: (
        tenalg.tensordot(hcs.sketch(a, 2, **options), b, 1, sketch_shape=2),
        a @ b,
    ),
    "kronecker": lambda a, b, options: (
        tenalg.kronecker([a, a], sketch_shape=3, **options),
        np.kron(a, a),
    ),
    "khatri_rao": lambda a, b, options: (
        tenalg.khatri_rao([a, a], sketch_shape=3, **options),
        core_tenalg.khatri_rao([a, a]),
    ),
    "outer": lambda a, b, options: (
        tenalg.outer([a[0], a[0]], sketch_shape=2, **options),
        np.outer(a[0], a[0]),
    ),
}


@pytest.mark.parametrize("name", PRODUCTS)
def test_products_are_unbiased(name):
    np.random.seed(0)
    a, b, count = random((3, 3), 1) + 1, random((3, 3), 2) + 1, 20_000
    result, exact = PRODUCTS[name](a, b, {"n_repeats": count, "random_state": 0})
    bound = 5 * np.linalg.norm(a) * max(np.linalg.norm(a), np.linalg.norm(b)) / np.sqrt(count)
    assert abs(result.to_tensor("mean") - exact).max() < bound < 0.3 * abs(exact).max()


def make(buckets, seed, n_repeats=1):
    return hcs.sketch(np.ones((4, 4)), buckets, n_repeats=n_repeats, random_state=seed)


def contracted_twice():
    once = tenalg.mode_dot(make((2, None), 0), np.ones((4, 4)), 0)
    return tenalg.inner(once, once)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tenalg.kronecker([make(2, 0), make(2, 0)]), "its own random_state"),
        (lambda: tenalg.outer([make(2, 0), make(3, 0)]), "its own random_state"),
        (lambda: tenalg.khatri_rao([make((2, None), 0)] * 2), "its own random_state"),
        (lambda: tenalg.tensordot(make(2, 0), make(2, 0), ([1], [1])), "its own random_state"),
        (lambda: tenalg.kronecker([make(2, 0), make(2, 1)], sketch_shape=5), "asks for 5"),
        (contracted_twice, "its own random_state"),
        (lambda: tenalg.inner(make(2, 0), make(2, 1)), "different hashes.*plain tensor"),
        (lambda: tenalg.tensordot(make(2, 0), make((None, 2), 1), 1), "2 buckets.*no buckets"),
        (lambda: tenalg.kronecker([make(2, 0), make(3, 1)]), "the same size"),
        (lambda: tenalg.khatri_rao([make(2, 0), make(2, 1)]), "must be unhashed"),
        (lambda: tenalg.tensordot(make(2, 0), make(2, 1), 0, 0), "must be unhashed"),
        (lambda: tenalg.outer([make(2, 0), make(2, 1, 3)]), "1 and 3 repeats"),
        (lambda: tenalg.outer([make(2, 0)], sketch_shape=(2, 3)), "sketch_shape asks for 3"),
        (lambda: tenalg.mode_dot(make(2, 0), np.ones((2, 5)), 1), "not aligned"),
        (lambda: tenalg.mode_dot(make(2, 0), np.full(4, np.nan), 1), "NaN"),
        (lambda: tenalg.khatri_rao([make((2, None), 0)], mask=np.ones(4)), "mask"),
        (lambda: tenalg.outer([np.ones(3)], random_state=0), "Pass sketch_shape"),
    ],
)
def test_hashes_that_would_mislead_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda x: tenalg.kronecker([x, x, x], sketch_shape=8).to_tensor(),
        lambda x: tenalg.kronecker([x, x, x]),
        lambda x: tenalg.outer([x, x, x], sketch_shape=[None] * 6),
        lambda x: tenalg.tensordot(x.reshape(-1), np.broadcast_to(1.0, (10**6, 10**6)), 0),
    ],
)
def test_results_beyond_memory_are_refused_with_their_size(call):
    with pytest.raises(MemoryError, match="needs 8 EB"):
        call(np.ones((1000, 1000)))


def test_kronecker_of_more_repeats_than_are_transformed_at_once(backend):
    a, b = random((3, 4), 1), random((2, 3), 2)
    result = tenalg.kronecker([a, b], sketch_shape=(500, 400), n_repeats=5, random_state=0)
    assert_is_sketch_of(result, np.kron(a, b))


def test_entries_of_a_product_longer_than_64_bits():
    product = tenalg.kronecker([np.eye(1000, 1)] * 7, sketch_shape=4, random_state=0)
    assert product.entries([[0, 0]]) == pytest.approx([1])


def test_mttkrp_remembers_the_hashes_that_a_sketched_cp_tensor_has_spent():
    model = tl.cp_tensor.CPTensor((np.ones(2), [random((6, 2), 1), random((5, 2), 2)]))

    def summed_over(tensor, seed):
        return tenalg.mode_dot(hcs.sketch(tensor, (2, None), random_state=seed), np.eye(6), 0)

    with pytest.raises(ValueError, match="share a hash"):
        tenalg.unfolding_dot_khatri_rao(summed_over(model.to_tensor(), 0), summed_over(model, 0), 1)
    product = tenalg.unfolding_dot_khatri_rao(model.to_tensor(), summed_over(model, 0), 1)
    with pytest.raises(ValueError, match="share a hash"):
        tenalg.tensordot(product, summed_over(model.to_tensor(), 0), ([0], [1]))


def test_lists_serve_as_operands_of_sparse_tensors_and_sketches():
    data, vector = random((4, 5, 6)), [1.0, 2j, 3.0, 4.0]
    expected = np.tensordot(vector, data, 1)
    assert_close(tenalg.mode_dot(sparse.COO(data), vector, 0, transpose=True), expected)
    sketch = hcs.sketch(data, (None,) * 3)
    assert_close(tenalg.mode_dot(sketch, vector, 0, transpose=True).to_tensor(), expected)


@pytest.mark.parametrize(("sizes", "mode"), [((4, 5, 6, 7), 3), ((4, 5, 6, 7), 0), ((4, 5), 0)])
def test_sparse_mttkrp_needs_one_factor_per_mode(sizes, mode):
    factors = [random((size, 2)) for size in sizes]
    with pytest.raises(ValueError, match="for each mode"):
        tenalg.unfolding_dot_khatri_rao(sparse.COO(random((4, 5, 6))), (None, factors), mode)
