"""Input that trips other solvers, and input that must be refused."""

import numpy as np
import pytest
import torch

from tensorly_hcs import sketch
from tensorly_hcs.decomposition import parafac, tucker

from ..helpers import cp_data, error, host, native, peak_bytes, random, rebuild, tucker_data

both = pytest.mark.parametrize("decompose", [tucker, parafac])
small_and_large = pytest.mark.parametrize("shape", [(9, 8, 7), (90, 80, 75)])


@pytest.mark.parametrize("shape", [(512, 3, 3, 512), (100, 100, 3), (10, 2, 3)])
def test_cp_rank_above_a_mode(backend, shape):
    data = cp_data(shape, 4, 0.01)
    assert error(data, parafac(native(data), 4, random_state=0)) < 0.0102


def test_short_modes_cost_no_memory():
    data = random((512, 3, 3, 512))
    assert peak_bytes(lambda: parafac(data, 4, random_state=0)) < data.nbytes


@both
@pytest.mark.parametrize("shape", [(2, 3, 4), (60, 60, 60)])
def test_all_ones(backend, decompose, shape):
    data = np.ones(shape)
    for seed in range(5):
        assert error(data, decompose(native(data), 2, random_state=seed)) < 1e-7


@both
@small_and_large
def test_all_zeros(backend, decompose, shape):
    model, errors = decompose(native(np.zeros(shape)), 2, return_errors=True)
    assert not rebuild(model).any()
    assert errors == [0]


def test_mostly_zero_float32(backend):
    data = np.zeros((28, 28), np.float32)
    data[10:16, 12:20] = random((6, 8))
    model = tucker(native(data), (20, 20), random_state=0)
    assert model.rank == (20, 20)
    assert host(model.core).dtype == np.float32
    assert error(data, model) < 1e-5


@pytest.mark.parametrize("shape", [(1, 1), (1, 9, 8), (9, 1, 8, 1), (400, 1, 500)])
def test_modes_of_size_one(backend, shape):
    data = cp_data(shape, 2)
    assert error(data, tucker(native(data), [min(2, n) for n in shape], random_state=0)) < 1e-10
    assert error(data, parafac(native(data), 2, random_state=0)) < 1e-6


def test_tucker_rank_above_the_product_of_the_others(backend):
    data = tucker_data((70, 60, 50), (4, 2, 2))
    model = tucker(native(data), (30, 2, 2), random_state=0)
    assert model.rank == (30, 2, 2)
    assert error(data, model) < 1e-10


@both
@small_and_large
@pytest.mark.parametrize(
    ("dtype", "computed"), [("u1", "f8"), ("?", "f8"), ("i4", "f8"), ("f2", "f4")]
)
def test_other_types(backend, decompose, shape, dtype, computed):
    data = np.clip(cp_data(shape, 2, 0.1) * 20, 0, 255).astype(dtype)
    model = decompose(native(data), 2, random_state=0)
    assert host(model.factors[0]).dtype == computed
    expected = error(data * 1.0, decompose(data.astype(float), 2, random_state=0))
    assert error(data.astype(float), model) == pytest.approx(expected, rel=2e-3)


@both
@pytest.mark.parametrize(
    ("convert", "share"),
    [
        (np.asarray, 0.3),
        (np.asfortranarray, 0.3),
        (lambda x: x[:, 1:, :-1], 0.4),
        (lambda x: x > 0, 3),
    ],
)
def test_data_is_read_where_it_lies(decompose, convert, share):
    data = convert(cp_data((200, 200, 200), 5, 0.1))
    data.flags.writeable = False
    assert peak_bytes(lambda: decompose(data, 5, random_state=0)) < share * data.nbytes


@both
@small_and_large
def test_complex_error_falls_with_the_rank(backend, decompose, shape):
    data = cp_data(shape, 4, dtype=np.complex128)
    errors = [error(data, decompose(native(data), rank, random_state=0)) for rank in (1, 2, 3, 4)]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 1e-5


@both
def test_tensors_that_require_grad(torch_backend, decompose):
    data = cp_data((60, 60, 60), 3, 0.01)
    tensor = torch.tensor(data, requires_grad=True)
    with pytest.warns(UserWarning, match="No gradient"):
        model = decompose(tensor * 1, 3, random_state=0)
    assert not model.factors[0].requires_grad
    assert error(data, model) < 0.0101


@both
def test_torch_types_without_a_numpy_view(torch_backend, decompose):
    data = cp_data((60, 60, 60), 3)
    assert error(data, decompose(torch.tensor(data).bfloat16(), 3, random_state=0)) < 0.01
    data = cp_data((60, 60, 60), 3, dtype=np.complex128)
    assert error(data.conj(), decompose(torch.tensor(data).conj(), 3, random_state=0)) < 1e-6


@both
@small_and_large
@pytest.mark.parametrize(
    ("scale", "dtype"),
    [(1e-150, "f8"), (1e150, "f8"), (1e-300, "f8"), (1e300, "f8"), (1e-30, "f4"), (1e30, "f4")],
)
def test_extreme_values(backend, decompose, shape, scale, dtype):
    data = (cp_data(shape, 3, 0.01) * scale).astype(dtype)
    options = {"normalize_factors": True} if decompose is parafac else {}
    model, errors = decompose(native(data), 3, random_state=0, return_errors=True, **options)
    assert error(data, model) < 0.0101
    assert errors[-1] == pytest.approx(error(data, model), rel=0.02)


def test_oversized_tucker_rank_is_clipped(backend):
    with pytest.warns(UserWarning, match="mode 1 is 9, above its size: using 4"):
        assert tucker(native(random((5, 4, 6))), (2, 9, 3)).rank == (2, 4, 3)


@both
@small_and_large
@pytest.mark.parametrize(("value", "name"), [(np.nan, "NaN"), (np.inf, "inf"), (-np.inf, "inf")])
def test_values_that_are_not_finite(backend, decompose, shape, value, name):
    data = random(shape)
    data[-1, 2, 3] = value
    with pytest.raises(ValueError, match=f"holds {name}; expected finite"):
        decompose(native(data), 2)


@both
@pytest.mark.parametrize(
    ("tensor", "rank", "kind", "message"),
    [
        (np.ones((3, 0, 2)), 1, ValueError, "is empty"),
        (np.ones(5), 1, ValueError, "at least two modes"),
        ("data.npy", 1, TypeError, "is a str"),
        (np.ones((3, 3)), 0, ValueError, "rank is 0; expected at least 1"),
        (np.ones((3, 3)), -2, ValueError, "rank is -2"),
        (np.ones((3, 3)), -0.5, ValueError, "must be positive"),
        (np.ones((3, 3)), True, TypeError, "rank is True"),
        (np.ones((3, 3)), "full", ValueError, "rank is 'full'"),
    ],
)
def test_bad_tensor_or_rank(decompose, tensor, rank, kind, message):
    with pytest.raises(kind, match=message):
        decompose(tensor, rank)


def test_bad_rank_sequences():
    with pytest.raises(ValueError, match="2 entries, but 3 modes"):
        tucker(np.ones((3, 3, 3)), (2, 2))
    with pytest.raises(ValueError, match="rank of mode 1 is 0"):
        tucker(np.ones((3, 3, 3)), (2, 0, 2))
    with pytest.raises(TypeError, match="expected an integer"):
        parafac(np.ones((3, 3, 3)), (2, 2, 2))


@pytest.mark.parametrize("function", [tucker, parafac, sketch])
def test_tensor_of_another_backend(function):
    with pytest.raises(TypeError, match=r"tl.set_backend\('pytorch'\)"):
        function(torch.ones(3, 3), 2)


@pytest.mark.parametrize(("scale", "dtype"), [(1e-150, "f8"), (1e-20, "f8"), (1e-25, "f4")])
def test_a_random_start_on_tiny_values(scale, dtype):
    data = (cp_data((20, 21, 22), 2, 0.01) * scale).astype(dtype)
    assert error(data, parafac(data, 2, init="random", random_state=0)) < 0.0101
