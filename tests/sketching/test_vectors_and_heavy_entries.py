import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tensorly_hcs as hcs

from ..helpers import DTYPES, assert_close, host, native, oracle_sketch, peak_bytes, random

SHUFFLES = [None, "random", "sorted"]


@pytest.mark.parametrize("shuffle", SHUFFLES)
@given(length=st.integers(1, 300), order=st.integers(1, 4), dtype=DTYPES)
def test_without_hashing_every_layout_gives_the_vector_back(backend, shuffle, length, order, dtype):
    vector = random(length, 0, dtype)
    sketch = hcs.sketch_vector(native(vector), [None] * order, shuffle=shuffle, random_state=length)
    assert sketch.shape == (length,)
    assert_close(sketch.to_tensor(), vector)
    assert_close(sketch.entries(np.arange(length)), vector)
    indices, values = sketch.top_k(length)
    # Magnitudes can tie in single precision, so the order is judged by them.
    np.testing.assert_array_equal(np.sort(host(indices)[:, 0]), np.arange(length))
    np.testing.assert_allclose(
        abs(host(values)), np.sort(abs(vector))[::-1], rtol=4 * np.finfo(dtype).eps
    )
    assert_close(values, vector[host(indices)[:, 0]])


@pytest.mark.parametrize(("length", "shape"), [(97, (5, 4, 5)), (97, (97,)), (600_011, (700, 900))])
def test_a_vector_is_sketched_as_its_padded_fold(backend, length, shape):
    vector = random(length)
    sketch = hcs.sketch_vector(native(vector), 3, shape=shape, n_repeats=2, random_state=0)
    folded = np.pad(vector, (0, np.prod(shape) - length)).reshape(shape)
    assert_close(sketch.values, oracle_sketch(sketch.operator, folded))


def test_order_one_is_the_count_sketch():
    vector = random(101)
    sketch = hcs.sketch_vector(vector, 7, random_state=0)
    assert_close(sketch.values[0], sketch.operator.matrix(0) @ vector)


def test_the_sorted_shuffle_starts_on_the_diagonal():
    folded = hcs.sketch_vector(np.arange(9.0), (None, None), shuffle="sorted").values[0]
    np.testing.assert_array_equal(folded, [[8, 3, 2], [1, 7, 4], [5, 0, 6]])


def test_shuffles_spread_a_heavy_fibre_and_only_sorting_needs_a_table():
    matrix = np.random.default_rng(0).uniform(-1, 1, (50, 50))
    matrix[:, 1] = 100
    sketches = [
        hcs.sketch_vector(matrix.ravel(), (25, 25), shuffle=s, n_repeats=20, random_state=0)
        for s in SHUFFLES
    ]
    plain, *shuffled = (np.linalg.norm(y.to_tensor() - matrix.ravel()) for y in sketches)
    assert max(shuffled) < plain / 3
    assert [y.nbytes - sketches[0].nbytes for y in sketches] == [0, 8, 2 * 2500]


def test_sums_and_inner_products_need_one_shuffle(backend):
    u, v = random(101, 1), random(101, 2)
    a, b, both = (
        hcs.sketch_vector(native(x), (4, 4), shuffle="random", random_state=0)
        for x in (u, v, u - 2 * v)
    )
    assert_close((a - 2 * b).to_tensor(), both.to_tensor())
    assert_close(hcs.tenalg.inner(a, b), np.sum(host(a.values) * host(b.values)))
    assert_close(hcs.tenalg.inner(native(v), a), hcs.tenalg.inner(a, b))
    first, second = (hcs.sketch_vector(x, (4, 4), shuffle="sorted", random_state=0) for x in (u, v))
    with pytest.raises(ValueError, match="shuffle='random'"):
        first + second
    with pytest.raises(TypeError, match="folded"):
        hcs.tenalg.outer([a, b])


@given(n=st.integers(1, 6), k=st.integers(1, 30), dtype=DTYPES)
def test_top_k_equals_a_search_of_everything(backend, n, k, dtype):
    sketch = hcs.sketch(
        native(random((6, 7, 5), k, dtype) ** 3), (4, None, 3), n_repeats=n, random_state=k
    )
    decoded = host(sketch.to_tensor())
    indices, values = map(host, sketch.top_k(k))
    assert len(np.unique(indices, axis=0)) == k
    assert_close(values, decoded[tuple(indices.T)])
    assert_close(abs(values), np.sort(abs(decoded), axis=None)[::-1][:k])


def test_a_long_vector_needs_little_memory():
    vector, heavy = np.zeros(10**8, np.int8), [99_999_999, 5, 31_415_926]
    vector[heavy] = 100, -90, 80
    sketch = hcs.sketch_vector(vector, (12,) * 4, n_repeats=9, random_state=0)
    assert sketch.nbytes - sketch.values.nbytes < 4000
    indices, values = sketch.top_k(3)
    assert (indices[:, 0].tolist(), values.tolist()) == (heavy, [100, -90, 80])
    assert peak_bytes(lambda: sketch.top_k(3)) < 3e7


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hcs.sketch_vector(np.ones((2, 2)), 2), "expected a vector"),
        (lambda: hcs.sketch_vector(np.ones(7), 2, shape=(2, 3)), "6 entries, but the vector has 7"),
        (lambda: hcs.sketch_vector(np.ones(7), 2, shuffle=True), "shuffle is True"),
        (lambda: hcs.sketch_vector(np.ones(7), 2).top_k(8), "k is 8"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
