"""``predict`` gives the entries of every model, beside the tensor that TensorLy forms."""

import numpy as np
import pytest
import tensorly as tl

import tensorly_hcs as hcs
from tensorly_hcs import decomposition as models

from ..helpers import assert_close, host, multiply, native, random, rebuild

SHAPE = 6, 7, 8, 3
CELLS = np.random.default_rng(0).integers(-3, 3, size=(20_000, 4))


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("solve", [models.tensor_train, models.tensor_train_matrix])
def test_trains(backend, solve, dtype):
    model = solve(native(random(SHAPE, dtype=dtype)), 3)
    found = hcs.predict(model, CELLS)
    assert tl.is_tensor(found)
    assert host(found).dtype == dtype
    assert_close(found, rebuild(model)[*CELLS.T])


def test_a_ring_and_plain_pairs():
    ring = tl.random.random_tr(SHAPE, (2, 3, 4, 3, 2), random_state=0)
    assert_close(hcs.predict(ring, CELLS), ring.to_tensor()[*CELLS.T])
    for model in models.parafac(random(SHAPE), 2), models.tucker(random(SHAPE), 2):
        assert_close(hcs.predict(tuple(model), CELLS), rebuild(model)[*CELLS.T])


@pytest.mark.parametrize("modes", [[1], [0, 2], [2, 1, 0], [0, 1, 2, 3]])
def test_partial_tucker(backend, modes):
    pair, _ = models.partial_tucker(native(random(SHAPE)), 2, modes, random_state=0)
    expected = multiply(host(pair[0]), list(map(host, pair[1])), modes)[*CELLS.T]
    assert_close(hcs.predict(pair, CELLS, modes=modes), expected)
    if modes == sorted(modes):
        assert_close(hcs.predict(pair, CELLS), expected)


def test_what_is_no_model_or_leaves_its_modes_open():
    result = models.partial_tucker(random(SHAPE), 3, [0])
    with pytest.raises(TypeError, match="without a list of errors"):
        hcs.predict(result, CELLS)
    with pytest.raises(ValueError, match=r"several choices of modes.* modes="):
        hcs.predict(result[0], CELLS)
    with pytest.raises(ValueError, match="no choice of modes"):
        hcs.predict(result[0], CELLS, modes=[1])
