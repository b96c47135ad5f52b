"""Tensor trains beside TensorLy's TT-SVD."""

import functools

import dask.array as da
import numpy as np
import pytest
import sparse
import tensorly as tl
import tensorly.decomposition as reference
import torch
from tensorly import datasets

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import (
    TensorTrain,
    TensorTrainMatrix,
    tensor_train,
    tensor_train_matrix,
)

from ..helpers import (
    add_noise,
    assert_close,
    error,
    from_train,
    host,
    native,
    peak_bytes,
    random,
    rebuild,
    spikes,
    train_data,
    tucker_data,
)
from ..inputs import KINDS, Sliceable, each_kind


@functools.cache
def pines():
    return datasets.load_indian_pines().tensor[:80, :72, ::2].astype(float)


def tt_svd_parameters(data, bound):
    share, rest, total = (bound * np.linalg.norm(data)) ** 2 / (data.ndim - 1), data[None], 0
    for size in data.shape[:-1]:
        left, values, right = np.linalg.svd(rest.reshape(len(rest) * size, -1), full_matrices=False)
        rank = max(1, np.sum(np.cumsum(values[::-1] ** 2) > share))
        rest, total = values[:rank, None] * right[:rank], total + len(left) * rank
    return total + rest.size


@pytest.mark.parametrize("rank", [3, np.int64(50), [1, 2, 9, 2, 1], (1, 1, 40, 6, 1), 0.3, "same"])
def test_a_small_tensor_gets_tensorlys_own_cores(rank):
    data = random((5, 4, 6, 7))
    expected = reference.tensor_train(data, int(rank) if isinstance(rank, np.integer) else rank)
    found = tensor_train(data, rank)
    assert type(found) is type(expected)
    assert found.rank == expected.rank
    for ours, theirs in zip(found, expected, strict=True):
        assert_close(ours, theirs, 1e-8)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("shape", [(5, 4, 3, 6), (24, 20, 18, 22)])
def test_every_backend_and_type(backend, shape, dtype):
    data = train_data(shape, 2, dtype=dtype)
    given = native(data.copy())
    for model in tensor_train(given, 2), tensor_train(given, max_error=1e-4):
        assert model.rank == (1, 2, 2, 2, 1)
        assert all(tl.is_tensor(core) and host(core).dtype == dtype for core in model)
        assert error(data, model) < (1e-5 if dtype is np.float32 else 1e-12)
    assert error(data, tensor_train_matrix(given, 8)) < 1e-5
    np.testing.assert_array_equal(host(given), data)


@each_kind
@pytest.mark.parametrize("rank", [6, (1, 20, 3, 1), (1, 2, 15, 1)])
def test_real_data_through_every_source(kind, rank):
    expected, found = reference.tensor_train(pines(), rank), tensor_train(kind(pines()), rank)
    assert found.rank == expected.rank
    assert error(pines(), found) <= 1.01 * error(pines(), expected)
    for core in found[:-1]:
        matrix = core.reshape(-1, core.shape[-1])
        assert_close(matrix.T @ matrix, np.eye(core.shape[-1]))


@pytest.mark.parametrize(
    "kind", [*KINDS.values(), lambda x: np.moveaxis(np.moveaxis(x, 1, 4).copy(), 4, 1)]
)
def test_a_complex_matrix_through_every_source(kind):
    shapes = [(1, 6, 8, 3), (3, 7, 9, 4), (4, 10, 5, 1)]
    cores = [random(shape, seed, complex) for seed, shape in enumerate(shapes)]
    data = np.ascontiguousarray(from_train(cores))
    for options in {"rank": (1, 3, 4, 1)}, {"max_error": 1e-9}:
        model = tensor_train_matrix(kind(data), **options)
        assert [core.shape for core in model] == shapes
        assert_close(tl.tt_matrix.tt_matrix_to_tensor(model), data)


def test_a_matrix_of_real_data_and_one_of_a_single_core():
    data = pines().reshape(8, 10, 8, 9, 10, 10)
    expected = reference.tensor_train_matrix(data, 0.02)
    found = tensor_train_matrix(data, 0.02)
    assert (type(found), found.rank) == (type(expected), expected.rank)
    assert error(data, found) <= 1.01 * error(data, expected)
    for options in {"rank": 3}, {"rank": "same"}, {"max_error": 0.1}:
        for matrix in pines()[0], pines().reshape(800, -1), sparse.eye(500):
            (core,) = tensor_train_matrix(matrix, **options)
            assert_close(core[0, ..., 0], sparse.asnumpy(sparse.asarray(matrix).todense()))


@pytest.mark.parametrize("noise", [0.1, 1])
@pytest.mark.parametrize("shape", [(9,) * 6, (2,) * 19, (80, 70, 90), (700, 600)])
def test_the_signal_is_as_near_as_tensorlys(shape, noise):
    clean = train_data(shape, 4)
    data = add_noise(clean, noise)
    expected = error(clean, reference.tensor_train(data, 4))
    for seed in range(4):
        assert error(clean, tensor_train(data, 4, random_state=seed)) <= 1.05 * expected


@pytest.mark.parametrize("shape", [(8,) * 6, (2,) * 18, (70, 60, 50)])
@pytest.mark.parametrize("coherent", [False, True])
def test_exact_input_is_recovered_for_every_seed(shape, coherent):
    for seed in range(40):
        data = spikes(shape, 6, seed) if coherent else train_data(shape, 6, seed)
        assert error(data, tensor_train(data, 6, random_state=seed)) < 1e-10


@pytest.mark.parametrize("unit", [0, 1e-200, 1e200])
@pytest.mark.parametrize("kind", [np.asarray, sparse.COO.from_numpy])
def test_any_magnitude(kind, unit):
    data = unit * train_data((20,) * 4, 2)
    for model in tensor_train(kind(data), 2), tensor_train(kind(data), max_error=1e-3):
        assert_close(rebuild(model), data)


def test_data_on_disk_is_read_three_times_and_never_held():
    data = add_noise(train_data((40,) * 4, 5), 0.1)
    stored = Sliceable(data)
    tensor_train(stored, 5)
    assert stored.n_read == 3 * data.size
    assert peak_bytes(lambda: tensor_train(stored, 5)) < data.nbytes / 3


def test_a_sparse_tensor_of_high_order_is_never_formed():
    coords = np.random.default_rng(0).integers(1000, size=(6, 5))
    data = sparse.COO(coords, np.arange(1.0, 6), (1000,) * 6)
    for model in tensor_train(data, 5), tensor_train(data, max_error=1e-3):
        assert model.rank == (1, 5, 5, 5, 5, 5, 1)
        for cell, value in zip(data.coords.T, data.data, strict=True):
            slices = [core[:, index] for core, index in zip(model, cell, strict=True)]
            assert np.linalg.multi_dot(slices) == pytest.approx(value)
        assert np.sum(model[-1] ** 2) == pytest.approx(55)


@pytest.mark.parametrize("on_dask", [False, True])
def test_sparse_counts(on_dask):
    data = np.random.default_rng(0).poisson(abs(tucker_data((150, 40, 120), (3,) * 3)) ** 2 / 400)
    given = sparse.COO.from_numpy(data)
    found = tensor_train(da.from_array(given, chunks=80) if on_dask else given, 4)
    assert error(data, found) <= 1.005 * error(data, reference.tensor_train(1.0 * data, 4))


@each_kind
@pytest.mark.parametrize("bound", [0.1, 0.03])
def test_max_error_holds_with_few_parameters(kind, bound):
    model = tensor_train(kind(pines()), max_error=bound)
    assert error(pines(), model) <= bound
    assert sum(core.size for core in model) <= 1.1 * tt_svd_parameters(pines(), bound)


@pytest.mark.parametrize(
    ("dtype", "bound"), [("f8", 1e-4), ("f8", 1e-12), ("f4", 1e-2), ("f4", 1e-5)]
)
def test_max_error_below_the_reach_of_squared_norms(dtype, bound):
    grid = np.linspace(0, 1, 2**18)
    data = (np.sin(300 * grid**2) / (1 + grid)).reshape((4,) * 9).astype(dtype)
    model, exact = tensor_train(data, max_error=bound), data.astype(float)
    assert error(exact, model) <= bound
    assert sum(core.size for core in model) <= 1.1 * tt_svd_parameters(exact, bound)


def test_max_error_stops_at_the_noise():
    data = add_noise(train_data((9,) * 6, 4), 0.1)
    assert tensor_train(data, max_error=0.105).rank == (1, 4, 4, 4, 4, 4, 1)


def test_a_stream():
    clean = tucker_data((30, 28, 26, 24), (3, 3, 3, 3))
    data, stream = add_noise(clean, 0.01), hcs.StreamingSketch(clean.shape, 4, random_state=0)
    stream.update(data)
    for model in (
        tensor_train(stream, (1, 3, 9, 3, 1)),
        tensor_train(stream, max_error=0.02),
        tensor_train_matrix(stream, 9),
    ):
        assert error(clean, model) < 0.02
        assert hcs.estimate_error(stream, model) == pytest.approx(error(data, model), rel=0.15)
    with pytest.raises(ValueError, match="sketch holds"):
        tensor_train(stream, 5)
    with pytest.raises(ValueError, match="may still be"):
        tensor_train(stream, max_error=0.001)


@pytest.mark.parametrize(
    ("ours", "function"), [(TensorTrain, tensor_train), (TensorTrainMatrix, tensor_train_matrix)]
)
def test_the_classes(ours, function):
    data = random((4, 5, 6, 3))
    assert isinstance(ours(2), getattr(reference, ours.__name__))
    assert_close(rebuild(ours(2).fit(data).decomposition_), rebuild(function(data, 2)))
    assert error(data, ours(max_error=0.5).fit_transform(data)) <= 0.5


def test_without_a_seed_the_result_is_always_the_same():
    np.testing.assert_array_equal(tensor_train(pines(), 4)[1], tensor_train(pines(), 4)[1])


@pytest.mark.filterwarnings("ignore:Converting a tensor")  # TensorLy's choice of signs does that.
def test_a_gradient_flows_as_in_tensorly(torch_backend):
    data = torch.tensor(random((4, 5, 6)), requires_grad=True)
    ours, theirs = (
        torch.autograd.grad(solve(data, 2).to_tensor().sum(), data)[0]
        for solve in (tensor_train, reference.tensor_train)
    )
    assert_close(ours, theirs)


def test_the_patch_serves_data_that_tensorly_cannot_read():
    with hcs.patch_tensorly():
        model = tl.decomposition.TensorTrain(3).fit_transform(Sliceable(pines()))
    assert_close(rebuild(model), rebuild(tensor_train(pines(), 3)))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.ones((3, 4, 5)), {"rank": [1, 2, 1]}, "expected 4 entries for 3 cores"),
        (np.ones((3, 4, 5)), {"rank": [2, 2, 2, 1]}, "1 at both ends"),
        (np.ones((3, 4, 5)), {"rank": [1, 0, 2, 1]}, "An entry of rank"),
        (np.ones((3, 4, 5)), {}, "Pass one of the two"),
        (np.ones((3, 4, 5)), {"rank": 2, "max_error": 0.1}, "Pass one of the two"),
        (np.ones((3, 4, 5)), {"max_error": 5}, "below 1"),
        (np.full((3, 4, 5), np.nan), {"rank": 2}, "holds NaN"),
        (np.ma.masked_less(random((3, 4)), 0), {"rank": 2}, "needs all cells"),
        (np.ones(3), {"rank": 2}, "at least two modes"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(ValueError, match=message):
        tensor_train(data, **options)


def test_a_matrix_needs_an_even_order():
    with pytest.raises(ValueError, match="even number of modes"):
        tensor_train_matrix(np.ones((2, 3, 4)), 2)
