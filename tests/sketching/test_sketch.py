import pickle

import numpy as np
import pytest
import tensorly as tl
from hypothesis import given
from hypothesis import strategies as st

import tensorly_hcs as hcs
from tensorly_hcs.backend.hashing import mix, mix_one

from ..helpers import (
    DTYPES,
    assert_close,
    host,
    multiply,
    native,
    oracle_sketch,
    peak_bytes,
    random,
)

MODES = st.lists(
    st.tuples(st.integers(1, 7), st.none() | st.integers(1, 8)), min_size=1, max_size=5
)


@given(modes=MODES, dtype=DTYPES, n_repeats=st.integers(1, 4), seed=st.integers(0, 99))
def test_sketch_and_decoding_match_dense_matrices(backend, modes, dtype, n_repeats, seed):
    shape, sketch_shape = zip(*modes, strict=True)
    data = random(shape, seed, dtype)
    sketch = hcs.sketch(native(data), sketch_shape, n_repeats=n_repeats, random_state=seed)
    expected = oracle_sketch(sketch.operator, data)
    assert tl.is_tensor(sketch.values)
    assert host(sketch.values).dtype == dtype
    assert_close(sketch.values, expected)

    matrix = sketch.operator.matrix
    decoded = np.stack(
        [
            multiply(expected[r], [matrix(k, r).T for k in range(len(shape))])
            for r in range(n_repeats)
        ]
    )
    median = np.median(decoded.real, axis=0) + 1j * np.median(decoded.imag, axis=0)
    assert_close(sketch.to_tensor(), median)
    assert_close(sketch.to_tensor(estimator="mean"), decoded.mean(axis=0))
    indices = np.argwhere(np.ones(shape))
    assert_close(sketch.entries(indices), median.ravel())
    assert_close(sketch.entries(indices - shape, "mean"), decoded.mean(axis=0).ravel())
    assert_close(sketch.norm(), np.linalg.norm(expected) / np.sqrt(n_repeats))


LAYOUTS = {
    "c": lambda x: x,
    "fortran": np.asfortranarray,
    "transposed": lambda x: np.ascontiguousarray(x.transpose(1, 2, 0)).transpose(2, 0, 1),
    "sliced": lambda x: x[3:, ::2, 1:-1],
    "reversed": lambda x: x[::-1, :, ::-1],
    "broadcast": lambda x: np.broadcast_to(x[:, :1], x.shape),
    "uint8": lambda x: (abs(x) * 40).astype(np.uint8),
    "bool": lambda x: x > 0,
    "float16": lambda x: x.astype(np.float16),
    "big-endian": lambda x: x.astype(">f8"),
    "complex": lambda x: x + 1j * x[::-1],
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("sketch_shape", [(9, 8, 7), (None, 5, 6), (2, 3, None)])
def test_host_arrays_of_any_layout_and_type(backend, layout, sketch_shape):
    data = LAYOUTS[layout](random((71, 90, 103)))
    sketch = hcs.sketch(data, sketch_shape, n_repeats=2, random_state=1)
    assert_close(sketch.values, oracle_sketch(sketch.operator, data * np.float64(1)))


@pytest.mark.parametrize(
    ("shape", "sketch_shape"),
    [
        ((300_001,), 17),
        ((3, 200_003), (2, 9)),
        ((200_003, 3), (1, None)),
        ((9,) * 6, 3),
        ((1031, 700), (None, 9)),
        ((131, 150, 127), (20, 30, 9)),
        ((2100, 2100), (2, 3)),
    ],
)
def test_lopsided_shapes(shape, sketch_shape):
    data = random(shape)
    sketch = hcs.sketch(data, sketch_shape, random_state=0)
    assert_close(sketch.values, oracle_sketch(sketch.operator, data))


@pytest.mark.parametrize("layout", ["c", "fortran", "transposed", "sliced", "uint8"])
def test_input_is_not_copied(layout):
    data = LAYOUTS[layout](random((200, 400, 200)))
    assert peak_bytes(lambda: hcs.sketch(data, 20, random_state=0)) < 0.05 * 8 * data.size


def test_cpu_torch_tensors_reach_the_kernels_without_a_copy(torch_backend, monkeypatch):
    from tensorly_hcs.backend.cpu import hashing

    data, seen, kernel = random((60, 70, 80)), [], hashing.hash_modes
    monkeypatch.setattr(hashing, "hash_modes", lambda x, *rest: seen.append(x) or kernel(x, *rest))
    hcs.sketch(native(data), 5)
    assert [np.shares_memory(array, data) for array in seen] == [True]


def test_hashes_never_change():
    def word(key, counter):
        z = (key + (counter + 1) * 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return z ^ z >> 31

    assert word(0, 0) == 0xE220A8397B1DCDAF  # SplitMix64's first output for seed 0
    seed, mode, repeat = 7, 1, 2
    expected = np.zeros((5, 30))
    for index in range(30):
        bits = word(word(word(word(seed, 0), mode), repeat), index)
        expected[(bits >> 1) % 5, index] = 1 - 2 * (bits & 1)
    operator = hcs.HigherOrderCountSketch((4, 30), (2, 5), n_repeats=3, random_state=seed)
    np.testing.assert_array_equal(operator.matrix(mode, repeat), expected)


@given(key=st.integers(0, 2**64 - 1), counter=st.integers(0, 2**63 - 1))
def test_one_word_is_mixed_as_an_array_is(key, counter):
    assert mix_one(key, counter) == mix_one(np.uint64(key), np.int64(counter))
    assert mix_one(key, counter) == int(mix(key, counter)[0])


@pytest.mark.parametrize(("dtype", "large"), [(np.float32, 1e30), (np.float64, 1e300)])
def test_a_single_repeat_is_refused_only_if_its_sums_are_not_finite(dtype, large):
    operator = hcs.HigherOrderCountSketch((9, 9, 9), 1, random_state=0)
    signs = np.einsum("i,j,k", *(operator.matrix(mode)[0] for mode in range(3))).astype(dtype)
    assert operator(signs * large).values.item() == pytest.approx(729 * large, rel=1e-4)
    with pytest.raises(ValueError, match="overflow"):
        operator(signs * (np.finfo(dtype).max / 2))
    for value in (np.nan, np.inf):
        signs[4, 5, 6] = value
        with pytest.raises(ValueError, match="expected finite"):
            operator(signs)


@pytest.mark.parametrize("make", [int, np.int32, np.random.RandomState, np.random.default_rng])
def test_seeds(make):
    first, again, other = (
        hcs.HigherOrderCountSketch((9, 9), 4, random_state=make(s)) for s in (1, 1, 2)
    )
    assert first == again != other
    assert pickle.loads(pickle.dumps(first)) == first
    with pytest.raises(AttributeError):
        first.shape = (3, 3)


def test_sketches_are_linear(backend):
    x, y = random((8, 9), 1, np.float32), random((8, 9), 2, np.float32)
    operator = hcs.HigherOrderCountSketch((8, 9), (3, 4), n_repeats=2, random_state=0)
    a, b = operator(native(x)), operator(native(y))
    result = np.float64(2) * a - b / 4 + sum([a, -b * 3])
    assert host(result.values).dtype == np.float32
    assert_close(result.values, oracle_sketch(operator, 3 * x - 3.25 * y))
    with pytest.raises(ValueError, match="same random_state"):
        a + hcs.sketch(native(y), (3, 4), n_repeats=2, random_state=1)
    with pytest.raises(TypeError, match="Sketch it first"):
        a + native(y)
    with pytest.raises(TypeError, match="expected a number"):
        a * b


def test_an_unhashed_sketch_is_a_copy(backend):
    data = random((3, 4))
    sketch = hcs.sketch(native(data), (None, None))
    assert not np.shares_memory(host(sketch.values), data)
    assert_close(sketch.to_tensor(), data)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_norm_of_extreme_values(backend, scale):
    plain, scaled = (hcs.sketch(native(random((9, 9)) * s), 4, random_state=0) for s in (1, scale))
    assert float(scaled.norm()) / scale == pytest.approx(float(plain.norm()))


def test_repr():
    sketch = hcs.sketch(np.ones((40, 50, 3)), (8, 10, None), n_repeats=5)
    described = "shape=(40, 50, 3), sketch_shape=(8, 10, None), n_repeats=5"
    assert repr(sketch.operator) == f"HigherOrderCountSketch({described})"
    assert repr(sketch) == f"SketchedTensor({described}, dtype=float64, 9.68 kB)"


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda y: hcs.sketch(np.ones((4, 5)), (2,)), ValueError, "1 entries, but there are 2"),
        (lambda y: hcs.sketch(np.ones((4, 5)), (2, 0)), ValueError, r"sketch_shape\[1\] is 0"),
        (lambda y: hcs.sketch(np.ones((4, 5)), 2.5), TypeError, "sketch_shape is 2.5"),
        (lambda y: hcs.sketch(np.ones((4, 5)), 2, n_repeats=0), ValueError, "n_repeats is 0"),
        (lambda y: hcs.sketch(np.ones((4, 5)), 2, random_state="a"), TypeError, "random_state"),
        (lambda y: hcs.sketch(np.ones((4, 0)), 2), ValueError, "empty"),
        (lambda y: hcs.sketch(np.array([1, np.nan]), 2), ValueError, "NaN"),
        (lambda y: hcs.sketch(np.full(999, 1.7e308), 1, n_repeats=9), ValueError, "overflow"),
        (lambda y: hcs.sketch(np.array(["a"]), 2), TypeError, "dtype <U1"),
        (lambda y: hcs.sketch(np.ones((4, 5)), 10**7), MemoryError, "800 TB"),
        (lambda y: y.operator(np.ones((5, 4))), ValueError, r"takes \(4, 5\)"),
        (lambda y: y.operator.matrix(2), ValueError, "mode is 2"),
        (lambda y: y.operator.matrix(0, 1), ValueError, "repeat is 1"),
        (lambda y: y.to_tensor("mode"), ValueError, "'median', 'mean'"),
        (lambda y: y.entries([[4, 0]]), IndexError, r"\(4, 0\) lies outside"),
        (lambda y: y.entries([[0.5, 0]]), TypeError, "expected integers"),
        (lambda y: y.entries([1, 2, 3]), ValueError, r"expected \(n_entries, 2\)"),
    ],
)
def test_bad_input(call, kind, message):
    with pytest.raises(kind, match=message):
        call(hcs.sketch(np.ones((4, 5)), 2))
