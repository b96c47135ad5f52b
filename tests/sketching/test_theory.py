import numpy as np
import pytest

import tensorly_hcs as hcs

from ..helpers import assert_close, native, random


def test_variance_equals_its_definition(backend):
    data, chances = random((3, 4, 2), 0, np.complex128), [1 / 2, 0, 1 / 5]
    expected = np.zeros(data.shape)
    for i in np.ndindex(data.shape):
        for j in set(np.ndindex(data.shape)) - {i}:
            expected[i] += abs(data[j]) ** 2 * np.prod(np.where(np.equal(i, j), 1, chances))
    assert_close(hcs.entry_variance(native(data), (2, None, 5), n_repeats=4), expected / 4)


@pytest.mark.parametrize("coherent", [False, True])
def test_measured_bias_and_variance(coherent):
    data, count = random((6, 5, 4)), 20_000
    data[:, 0, 0] *= 1 + 9 * coherent
    sketch = hcs.sketch(data, (3, 2, None), n_repeats=count, random_state=0)
    rows, columns = (np.stack([sketch.operator.matrix(k, r) for r in range(count)]) for k in (0, 1))
    errors = np.einsum("rabk,rai,rbj->rijk", sketch.values, rows, columns, optimize=True) - data
    variance = hcs.entry_variance(data, (3, 2, None))
    assert (abs(errors.mean(axis=0)) < 4.5 * np.sqrt(variance / count)).all()
    np.testing.assert_allclose((errors**2).mean(axis=0), variance, rtol=0.1)


@pytest.mark.parametrize("spread", [False, True])
def test_the_required_sketch_keeps_its_promise(spread):
    shape, error = ((100, 100), 0.2) if spread else ((3000, 2), 0.3)
    data = random(shape)
    if not spread:
        data[10:] = data[:, 1] = 0
    buckets, n_repeats = hcs.required_sketch(shape, error, confidence=0.99, spread=spread)
    sketches = [hcs.sketch(data, buckets, n_repeats=n_repeats, random_state=s) for s in range(100)]
    assert sketches[0].values.size < data.size
    misses = [abs(y.to_tensor() - data)[:, 0] > error * np.linalg.norm(data) for y in sketches]
    assert np.mean(misses) <= 0.01


def test_a_sketch_that_would_not_pay_is_unhashed():
    assert hcs.required_sketch((20, 30), 1e-3) == ((None, None), 1)
    with pytest.raises(ValueError, match="confidence is 1"):
        hcs.required_sketch((20, 30), 0.1, confidence=1)


def test_variance_beside_a_huge_entry():
    assert hcs.entry_variance(np.array([1e9, 1, 1]), 2)[0] == 1
