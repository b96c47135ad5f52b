"""What can be known about the GPU path without a GPU, and autograd."""

import importlib.metadata

import numpy as np
import pytest
import tensorly as tl
import torch
from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode

import tensorly_hcs as hcs
from tensorly_hcs import tenalg
from tensorly_hcs.backend.torch_backend import TorchBackend
from tensorly_hcs.decomposition import non_negative_parafac, parafac, tucker

from .. import cupy_double
from ..conftest import BACKENDS
from ..helpers import assert_close, cp_data, error, native, oracle_sketch, random, run_python

SEEDED = {"n_repeats": 3, "random_state": 0}


def sketch(x, buckets=3):
    return hcs.sketch(x, buckets, **SEEDED)


# Each takes two 4 x 4 matrices.
OPERATIONS = {
    "sketch": lambda a, b: hcs.sketch(a, (3, 2), random_state=0).values + sketch(b, (3, 2)).values,
    "median": lambda a, b: hcs.sketch(a * b, 3, n_repeats=2, random_state=0).to_tensor(),
    "entries": lambda a, b: (sketch(a) - 2 * sketch(b)).entries([[0, 1], [3, 3]], "mean"),
    "norm": lambda a, b: sketch(a + b).norm(),
    "vector": lambda a, b: hcs.sketch_vector(
        (a * b).reshape(-1)[:13], (2, 3), shuffle="random", **SEEDED
    ).to_tensor("mean"),
    "mode_dot": lambda a, b: tenalg.mode_dot(sketch(a), b, 1).values,
    "multi_mode_dot": lambda a, b: tenalg.multi_mode_dot(sketch(a), [b, b[0]]).values,
    "tensordot": lambda a, b: tenalg.tensordot(a, b, 1, sketch_shape=3, **SEEDED).values,
    "inner": lambda a, b: tenalg.inner(sketch(a), b),
    "outer": lambda a, b: tenalg.outer([a[0], b], sketch_shape=2, **SEEDED).values,
    "kronecker": lambda a, b: tenalg.kronecker([a, b[0]], sketch_shape=3, **SEEDED).values,
    "khatri_rao": lambda a, b: tenalg.khatri_rao([a, b], b[0], sketch_shape=4, **SEEDED).values,
    "mttkrp": lambda a, b: tenalg.unfolding_dot_khatri_rao(sketch(a), (b[0], [b, b]), 0).values,
    "tucker form": lambda a, b: sketch(TuckerTensor((a, [b, a]))).norm(),
    "cp form": lambda a, b: sketch(CPTensor((a[0], [b, a]))).entries([[1, 2]], "mean"),
}


@pytest.mark.parametrize("name", OPERATIONS)
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_gradients(torch_backend, name, dtype):
    operands = [torch.tensor(random((4, 4), seed, dtype), requires_grad=True) for seed in (1, 2)]
    assert torch.autograd.gradcheck(OPERATIONS[name], operands, fast_mode=True)


def test_gradients_of_a_tensor_read_in_blocks(torch_backend):
    tensor = torch.tensor(random((70, 80, 90)), requires_grad=True)
    result = hcs.sketch(tensor[:, ::2], (5, None, 6), n_repeats=2, random_state=0)
    (result.values**2).sum().backward()
    assert torch.allclose(tensor.grad[:, ::2], 4 * result.to_tensor("mean"))


def test_gradients_of_exact_products(torch_backend):
    tensor, matrix = torch.ones(60, 60, 60), torch.ones(2, 60, requires_grad=True)
    tenalg.mode_dot(tensor, matrix, 1).sum().backward()
    assert (matrix.grad == 3600).all()


@pytest.mark.parametrize("name", OPERATIONS)
def test_operators_mix_no_devices(torch_backend, name):
    with FakeTensorMode(allow_non_fake_inputs=True):
        a, b = torch.empty(2, 4, 4, device="meta")
        assert OPERATIONS[name](a, b).device.type == "meta"


@pytest.mark.parametrize("decompose", [tucker, parafac])
@pytest.mark.parametrize("shape", [(9, 8, 7), (70, 80, 90)])
def test_decompositions_mix_no_devices(torch_backend, monkeypatch, decompose, shape):
    # Fake tensors have no values, so every number that steers the run is made up.
    monkeypatch.setattr(FakeTensor, "__float__", lambda self: 1.0, raising=False)
    monkeypatch.setattr(TorchBackend, "to_host", lambda self, x: np.float32(random(tuple(x.shape))))
    with FakeTensorMode(allow_non_fake_inputs=True):
        model = decompose(torch.empty(shape, device="meta"), 2, n_iter_max=1, random_state=0)
    assert {part.device.type for part in (model[0], *model.factors)} == {"meta"}


def test_operands_on_two_devices_are_refused(torch_backend):
    with pytest.raises(TypeError, match="pytorch on cpu and pytorch on meta"):
        tenalg.inner(sketch(torch.ones(4, 4)), torch.ones(4, 4, device="meta"))


@pytest.mark.skipif("cupy double" not in BACKENDS, reason="the real CuPy is in use")
class TestCupyDouble:
    @pytest.fixture(autouse=True)
    def cupy_backend(self):
        with tl.backend_context("cupy"):
            yield

    def test_it_refuses_what_cupy_refuses(self):
        tensor = native(np.ones(3))
        for misuse in (
            np.asarray,
            lambda x: x + np.ones(3),
            lambda x: np.ones(3) * x,
            lambda x: range(x.sum()),
        ):
            with pytest.raises(TypeError):
                misuse(tensor)

    def test_no_data_returns_to_the_host(self):
        tensor, small = native(cp_data((70, 80, 90), 3, 0.1)), native(random((4, 4)))
        cupy_double.downloads.clear()
        sketch(tensor).to_tensor()
        for operation in OPERATIONS.values():
            operation(small, small)
        assert cupy_double.downloads == []
        tucker(tensor, 3), parafac(tensor, 3), non_negative_parafac(tensor, 3, n_iter_max=2)
        assert max(cupy_double.downloads) < tensor.size / 50

    def test_an_array_of_another_gpu_is_refused(self):
        tensor = native(np.ones((3, 3)))
        tensor.device = type("Device", (), {"id": 1})()
        with pytest.raises(ValueError, match=r"with tensor\.device"):
            tucker(tensor, 2)


@pytest.mark.long
def test_every_name_of_the_double_exists_in_cupy():
    if "cupy" not in importlib.metadata.packages_distributions():
        pytest.skip("CuPy is not installed")
    code = f"""
        import operator, cupy, tensorly_hcs.backend.cupy_backend
        print(len(operator.attrgetter(*{cupy_double.NAMES})(cupy)))
    """
    assert int(run_python(code)) == len(cupy_double.NAMES)


def test_a_list_of_tensors_is_stacked_where_they_are(backend):
    data = cp_data((4, 5, 6), 2)
    slices = [native(data[0]), list(native(data[1])), data[2], data[3].tolist()]
    cupy_double.downloads.clear()
    found = sketch(slices)
    assert cupy_double.downloads == []
    assert_close(found.values, oracle_sketch(found.operator, data))
    assert error(data, tucker(slices, 2)) < 1e-8
    with pytest.raises(TypeError, match="unequal parts"):
        tucker([native(data[0]), native(data[1, :2])], 2)


def test_a_list_of_tensors_of_another_backend():
    data = cp_data((4, 5, 6), 2)
    assert error(data, tucker(list(torch.tensor(data)), 2)) < 1e-8
    with pytest.raises(TypeError, match=r"set_backend\('pytorch'\)"):
        sketch(list(torch.tensor(data, requires_grad=True)))


def test_a_list_of_tensors_on_two_devices_is_refused(torch_backend):
    with pytest.raises(TypeError, match="parts on cpu and meta"):
        sketch([torch.ones(4), torch.ones(4, device="meta")])
