"""``tensor_ring`` has TensorLy's ranks and error."""

import numpy as np
import pytest
import sparse
import tensorly as tl
import tensorly.decomposition as theirs
import torch
from tensorly.datasets import load_indian_pines

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import TensorRing, tensor_ring

from ..helpers import assert_close, cp_data, host, native, random
from ..inputs import each_kind


def error(data, ring):
    product, unit = host(ring[0]), abs(data).max()
    for core in list(ring)[1:]:
        product = np.tensordot(product, host(core), 1)
    return np.linalg.norm((np.trace(product, 0, 0, -1) - data) / unit) / np.linalg.norm(data / unit)


@pytest.mark.filterwarnings("ignore:Determining the TR-rank")
@pytest.mark.parametrize(
    ("shape", "rank", "mode"),
    [
        ((9, 8, 7), [2, 3, 4, 2], 0),
        ((9, 8, 7), [2, 3, 2, 2], 1),
        ((9, 8, 7), 2, 2),
        ((9, 8, 7), 0.2, 0),
        ((9, 2, 3, 1, 4), [3, 2, 50, 50, 50, 3], 0),
        ((9, 8), [2, 2, 2], 1),
    ],
)
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_small_tensors_get_tensorlys_ring(shape, rank, mode, dtype):
    data = random(shape, dtype=dtype)
    found, expected = (solve(data, rank, mode) for solve in (tensor_ring, theirs.tensor_ring))
    assert found.rank == expected.rank
    assert error(data, found) == pytest.approx(error(data, expected))


@pytest.mark.parametrize("mode", [2, -1])
def test_the_ranks_stay_in_their_places_from_any_mode(mode):
    assert tensor_ring(random((9, 8, 12)), [2, 3, 4, 2], mode).rank == (2, 3, 4, 2)


@each_kind
def test_every_source_of_real_data(kind):
    data, rank = load_indian_pines().tensor[:80, :70, :60].astype(float), [3, 4, 10, 3]
    assert error(data, tensor_ring(kind(data), rank)) < 1.02 * error(
        data, theirs.tensor_ring(data, rank)
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_backend(backend, dtype):
    data = cp_data((9, 8, 7), 2).astype(dtype)
    ring = TensorRing([2, 1, 4, 2]).fit_transform(native(data))
    assert all(tl.is_tensor(core) and host(core).dtype == dtype for core in ring)
    assert error(data, ring) < 1e-5
    assert_close(hcs.predict(ring, [[1, 2, 3]]), data[1, 2, 3:4])


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_any_scale_and_a_stream(unit):
    data = cp_data((19, 18, 17), 2)
    assert error(unit * data, tensor_ring(unit * data, [2, 1, 4, 2])) < 1e-7
    stream = hcs.StreamingSketch(data.shape, 2)
    stream.update(data)
    assert error(data, tensor_ring(stream, [2, 1, 4, 2])) < 1e-7


@pytest.mark.filterwarnings("ignore:Converting a tensor with requires_grad")
def test_a_gradient_still_flows(torch_backend):
    data = torch.tensor(random((6, 5, 4)), requires_grad=True)
    assert tensor_ring(data, 2)[1].requires_grad


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 4}, r"rank\[0\] \* rank\[1\] is 16; expected at most 9"),
        ({"rank": [2, 2, 2, 3]}, "the same at both ends"),
        ({"rank": [2, 2, 2]}, "expected 4 entries"),
        ({"rank": 0}, "at least 1"),
        ({"rank": 2, "mode": 3}, "has 3 modes"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tensor_ring(random((9, 8, 7)), **options)


def test_a_rest_that_cannot_be_dense_is_refused():
    with pytest.raises(MemoryError, match="use tensor_train"):
        tensor_ring(sparse.COO([[0], [1], [2]], 1.0, (10**6,) * 3), 2)
