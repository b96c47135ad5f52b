"""The device path under what GPUs do differently, emulated on the CPU."""

import numpy as np
import pytest
import sparse
import tensorly as tl
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tensorly_hcs as hcs
from tensorly_hcs import decomposition
from tensorly_hcs.backend import base
from tensorly_hcs.backend.torch_backend import TorchBackend
from tensorly_hcs.decomposition import CP, parafac, rank_sweep, tucker

from .. import cupy_double
from ..conftest import BACKENDS
from ..helpers import (
    assert_close,
    cp_data,
    error,
    from_cp,
    host,
    native,
    oracle_sketch,
    random,
    to_tf32,
    tucker_data,
)
from ..inputs import Sliceable, on_dask

SOLVERS = ["tucker", "parafac", "non_negative_parafac", "non_negative_tucker"]
aten = torch.ops.aten


class Tf32(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function in (aten.mm.default, aten.bmm.default):
            args = [torch.from_numpy(to_tf32(host(operand))) for operand in args]
        return function(*args, **kwargs or {})


class Mps(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if "linalg" in str(function):
            raise NotImplementedError(f"{function} is not implemented for the MPS device")
        result = function(*args, **kwargs or {})
        for item in tree_leaves(result):
            if getattr(item, "dtype", None) in (torch.float64, torch.complex128):
                raise TypeError("the MPS framework doesn't support float64")
        return result


class Launches(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += not function.is_view
        return function(*args, **kwargs or {})


class AtomicSums(TorchDispatchMode):
    """Scattered values are added in another order in each call."""

    def __init__(self, seed):
        super().__init__()
        self.generator = np.random.default_rng(seed)

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function is aten.index_add_.default:
            out, axis, slots, values = args
            order = torch.from_numpy(self.generator.permutation(len(slots)))
            args = out, axis, slots[order], values.index_select(axis, order)
        return function(*args, **kwargs or {})


@pytest.fixture
def device(torch_backend, monkeypatch):
    monkeypatch.setattr(TorchBackend, "uses_cpu_kernels", lambda self, device: False)


@pytest.fixture(params=["TF32", "autocast", "CuPy TF32"])
def rounded_products(request, monkeypatch):
    if request.param != "CuPy TF32":
        request.getfixturevalue("device")
        with Tf32() if request.param == "TF32" else torch.autocast("cpu"):
            yield
    elif "cupy double" in BACKENDS:
        monkeypatch.setattr(cupy_double, "uses_tf32", True)
        with tl.backend_context("cupy"):
            yield
    else:
        pytest.skip("the real CuPy is in use")


def positive_data(shape, rank, dtype=np.float32):
    factors = [random((size, rank), mode) ** 2 for mode, size in enumerate(shape)]
    clean = from_cp(np.ones(rank), factors)
    return (clean + 0.005 * np.sqrt(np.mean(clean**2)) * random(shape, 9)).astype(dtype)


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("is_masked", [False, True])
def test_rounded_products_leave_reported_errors_true(rounded_products, name, is_masked):
    data = positive_data((60, 55, 50), 3)
    mask = np.ones(data.shape, bool) if is_masked else None
    solve = getattr(decomposition, name)
    model, errors = solve(native(data), 3, mask=mask, random_state=0, return_errors=True)
    assert host(model.factors[0]).dtype == np.float32
    assert errors[-1] == pytest.approx(error(data, model), rel=1e-2)
    assert errors[-1] < 0.01


def test_rounded_products_leave_max_error_a_bound(rounded_products):
    decay = 0.7 ** np.arange(25)
    factors = [np.linalg.qr(random((70, 25), mode))[0] for mode in range(3)]
    data = np.ascontiguousarray(from_cp(decay, factors), np.float32)
    for bound in (0.02, 0.01, 0.003):
        assert 0.6 * bound < error(data, tucker(native(data), max_error=bound)) <= bound


def test_rounded_products_leave_streams_and_transforms_exact(rounded_products):
    data = cp_data((60, 55, 50), 3, dtype=np.float32)
    stream = hcs.StreamingSketch(data.shape, 3, dtype="float32", random_state=0)
    stream.update(native(data))
    assert error(data, tucker(stream, 3)) < 1e-5
    fitted = CP(3, random_state=0).fit(native(data))
    assert_close(fitted.transform(native(data)), fitted.decomposition_.factors[0], 1e-5)


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("shape", [(9, 8, 7), (60, 55, 50)])
@pytest.mark.parametrize(
    "kind",
    [
        native,
        lambda x: native((x * 250 / x.max()).clip(0).astype(np.uint8)),
        np.float64,
        Sliceable,
        on_dask,
        sparse.COO,
    ],
    ids=["float32", "uint8", "host float64", "disk", "Dask", "sparse"],
)
def test_a_device_without_float64_or_lapack(device, name, shape, kind):
    data = positive_data(shape, 2)
    tensor = kind(data)
    with Mps():
        model = getattr(decomposition, name)(tensor, 2, random_state=0)
    assert {part.dtype for part in (model[0], *model.factors)} == {torch.float32}
    if getattr(tensor, "dtype", None) == torch.uint8:
        assert error(host(tensor), model) < 0.15
    else:
        assert error(data, model) < 0.01


def test_every_other_feature_on_such_a_device(device):
    data, counts = positive_data((60, 55, 50), 2), np.arange(60, dtype=np.uint8).reshape(3, 4, 5)
    with Mps():
        tensor, mask = native(data), native(random(data.shape) < 1)
        sketch = hcs.sketch(native(counts), 2, n_repeats=2, random_state=0)
        models = [tucker(tensor, max_error=0.01), tucker(tensor, 2, mask=mask)]
        models.append(rank_sweep(tensor, [1, 2], random_state=0).models[2])
        models.append(tucker(tensor, 2, init=models[1], fixed_factors=[0]))
        for dtype in ("float32", "float64"):
            stream = hcs.StreamingSketch(data.shape, 2, dtype=dtype, random_state=0)
            stream.update(tensor)
            stream.update(native(np.zeros((2, 2, 2), np.uint8)))
            models.append(parafac(stream, 2))
            assert hcs.estimate_error(stream, models[-1]) < 0.01
        fitted = CP(2, random_state=0).fit(tensor)
        restored = fitted.inverse_transform(fitted.transform(tensor))
        product = hcs.tenalg.mode_dot(sketch, np.eye(3), 0)
    assert_close(sketch.values, oracle_sketch(sketch.operator, counts))
    assert product.values.dtype == torch.float32
    assert max(error(data, model) for model in models) < 0.01
    assert_close(restored, data, 0.01)


@pytest.mark.parametrize("name", SOLVERS)
def test_small_matrices_launch_nothing(device, name):
    tensor = native(positive_data((60, 60, 60), 10))
    with Launches() as launches:
        getattr(decomposition, name)(tensor, 10, random_state=0)
    assert 0 < launches.count < 3000


def test_no_dot_product_takes_the_whole_input(backend, monkeypatch):
    monkeypatch.setattr(base, "_DOT_LENGTH", 1000)
    monkeypatch.setattr(cupy_double, "max_dot_length", 1000)
    data = tucker_data((60, 55, 50), (3, 3, 3), 0.1)
    for solve in (tucker, parafac):
        model, errors = solve(native(data), 3, random_state=0, return_errors=True)
        assert errors[-1] == pytest.approx(error(data, model))
    sketch = hcs.sketch(native(data), (None, None, 20), random_state=0)
    assert float(sketch.norm()) == pytest.approx(np.linalg.norm(host(sketch.values)))
    assert float(hcs.tenalg.inner(sketch, sketch)) == pytest.approx(float(sketch.norm()) ** 2)


@pytest.mark.parametrize("solve", [tucker, parafac])
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_reordered_sums_flip_no_sign(device, solve, dtype):
    tensor, models = native(cp_data((60, 55, 50), 4, 0.1, dtype=dtype)), []
    for run in range(4):
        with AtomicSums(run):
            models.append(solve(tensor, 4, random_state=0))
    for model in models[1:]:
        for factor, expected in zip(model.factors, models[0].factors, strict=True):
            assert_close(factor, expected, 1e-3)


@pytest.mark.parametrize("init", ["svd", "random"])
def test_cp_has_one_order_and_one_set_of_signs(backend, init):
    data = cp_data((30, 25, 20), 4)
    first, second = (parafac(native(data), 4, init=init, random_state=seed) for seed in (0, 1))
    for factor, other in zip(first.factors, second.factors, strict=True):
        assert_close(factor, other, 1e-5)
    for factor in map(host, first.factors[1:]):
        assert (factor.max(0) == abs(factor).max(0)).all()
        assert (np.diff(np.linalg.norm(factor, axis=0)) < 0).all()


def test_a_given_start_keeps_its_order_and_signs():
    factors = [random((size, 3), mode) * [1, 3, 2] for mode, size in enumerate((30, 25, 20))]
    model = parafac(from_cp(np.ones(3), factors), 3, init=(None, factors))
    for found, given in zip(model.factors, factors, strict=True):
        assert_close(*(f / np.linalg.norm(f, axis=0) for f in (found, given)), 1e-6)
