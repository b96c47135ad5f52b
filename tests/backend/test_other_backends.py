"""TensorLy backends that have no module in the package."""

import numpy as np
import pytest
import sparse
import tensorly as tl
from tensorly.backend.core import Backend
from tensorly.contrib.sparse.backend import sparse_context
from tensorly.contrib.sparse.core import wrap
from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor

import tensorly_hcs as hcs
from tensorly_hcs import decomposition, tenalg

from ..helpers import assert_close, cp_data, error, multiply, oracle_sketch, random, rebuild

SEEDED = {"n_repeats": 3, "random_state": 0}
DATA = cp_data((9, 8, 7), 2)


class Box:
    """A tensor with a shape and nothing else: no type, no indexing and no arithmetic."""

    def __init__(self, content):
        self.content, self.shape = content, content.shape


class BoxBackend(Backend, backend_name="box"):
    tensor = staticmethod(lambda data, dtype=None: Box(np.array(data, dtype)))
    to_numpy = staticmethod(lambda tensor: tensor.content.copy())
    is_tensor = staticmethod(lambda value: isinstance(value, Box))
    # TensorLy's model classes check their parts with these.
    shape = staticmethod(lambda tensor: tensor.shape)
    ndim = staticmethod(lambda tensor: len(tensor.shape))


@pytest.fixture(params=["box", "contrib.sparse"])
def other_backend(request):
    with tl.backend_context(BoxBackend()) if request.param == "box" else sparse_context():
        yield


def native(array):
    return tl.tensor(array, dtype=array.dtype)


def host(result):
    assert tl.is_tensor(result)
    return tl.to_numpy(result)


def host_model(model):
    return host(model[0]), [host(factor) for factor in model[1]]


def assert_is_sketch_of(result, exact):
    assert_close(host(result.values), oracle_sketch(result.operator, exact))


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_sketching_and_decoding(other_backend, dtype):
    data, indices = random((6, 5, 4), 0, dtype), np.array([[1, 2, 3]])
    sketch = hcs.sketch(native(data), (3, None, 2), **SEEDED)
    assert host(sketch.values).dtype == dtype
    assert_is_sketch_of(sketch + sketch * native(np.array(2.0)) / native(np.array(4.0)), 1.5 * data)
    unhashed = hcs.sketch(data, (None,) * 3)
    assert_close(host(unhashed.to_tensor()), data)
    assert_close(host(unhashed.entries(native(indices))), data[1, 2, 3:])
    assert_close(host(unhashed.norm()), np.linalg.norm(data))
    where, values = map(host, unhashed.top_k(1))
    assert values == data[tuple(where.T)] == data.flat[abs(data).argmax()]
    variance = host(hcs.entry_variance(native(data[0, 0]), 2))
    assert_close(variance, ((abs(data[0, 0]) ** 2).sum() - abs(data[0, 0]) ** 2) / 2)


def test_products(other_backend):
    a, b = random((4, 4), 1), random((4, 4), 2)
    x, y, options = native(a), native(b), {"sketch_shape": 3, **SEEDED}
    assert_is_sketch_of(tenalg.tensordot(x, y, 1, **options), a @ b)
    assert_is_sketch_of(tenalg.mode_dot(x, y, 0, **options), b @ a)
    assert_is_sketch_of(tenalg.outer([x, y], **options), np.multiply.outer(a, b))
    assert_is_sketch_of(tenalg.kronecker([x, y], **options), np.kron(a, b))
    columns = (a[:, None] * b * b[0]).reshape(16, 4)
    assert_is_sketch_of(tenalg.khatri_rao([x, y], native(b[0]), **options), columns)
    assert_close(host(tenalg.inner(hcs.sketch(x, (None, None)), y)), (a * b).sum())


@pytest.mark.parametrize("size", [5, 60])
def test_exact_products_on_the_kernels(other_backend, size):
    data, factor = random((size,) * 3), random((size, 2))
    tensor = sparse.COO(data) if size == 5 else native(data)
    product = tenalg.mode_dot(tensor, native(factor), 1, transpose=True)
    assert_close(host(product), multiply(data, [factor.T], [1]))
    product = tenalg.unfolding_dot_khatri_rao(tensor, (native(factor[0]), [native(factor)] * 3), 0)
    assert_close(host(product), np.einsum("ijk,jr,kr,r->ir", data, factor, factor, factor[0]))


@pytest.mark.parametrize(
    "name", ["tucker", "parafac", "non_negative_parafac", "non_negative_tucker"]
)
def test_decompositions(other_backend, name, tmp_path):
    data = rebuild((np.ones(2), [random((size, 2), size) ** 2 for size in DATA.shape]))
    solve = getattr(decomposition, name)
    model = solve(native(data), 2, random_state=0)
    assert error(data, host_model(model)) < 1e-2
    assert error(data, host_model(solve(data, 2, init=model))) < 1e-2
    hcs.save(tmp_path / "model", model)
    loaded = hcs.load(tmp_path / "model")
    assert isinstance(loaded, TuckerTensor | CPTensor)
    sketch = hcs.sketch(loaded, 3, **SEEDED)
    assert_is_sketch_of(sketch, rebuild(host_model(model)))
    assert host(sketch.factors[0]).shape == (3, 3, 2)


def test_streams_and_new_samples(other_backend):
    stream = hcs.StreamingSketch((None, 8, 7), 2, random_state=0)
    stream.update(native(DATA[:4]))
    stream.update(native(DATA[4:]))
    model = decomposition.tucker(stream, 2)
    assert error(DATA, host_model(model)) < 1e-10
    assert hcs.estimate_error(stream, model) < 1e-10
    fitted = decomposition.Tucker(2).fit(native(DATA))
    assert_close(host(fitted.inverse_transform(fitted.transform(native(DATA[:3])))), DATA[:3])


def test_masks_and_vectors_of_a_dense_backend():
    mask, vector = random(DATA.shape, 3) < 1, random(13)
    with tl.backend_context(BoxBackend()):
        model = decomposition.parafac(Box(DATA * mask), 2, mask=Box(mask), random_state=0)
        assert error(DATA, host_model(model)) < 1e-3
        sketch = hcs.sketch_vector(Box(vector), (None, None), shuffle="sorted")
        assert_close(host(sketch.to_tensor()), vector)
        assert_close(host(tenalg.inner(sketch, Box(vector))), vector @ vector)


def test_a_sparse_tensor_stays_sparse_under_its_backend():
    tensor = sparse.COO([[5, 70], [6, 80], [7, 90]], [3.0, 2.0], (10**5,) * 3)
    model = wrap(decomposition.parafac)(tensor, 2, normalize_factors=True, random_state=0)
    assert tl.get_backend() == "numpy"
    assert_close(np.sort(model.weights.todense()), np.array([2.0, 3.0]), 1e-6)


def test_a_tensor_of_an_inactive_backend_is_refused():
    with pytest.raises(TypeError, match="a tensor of TensorLy's backend"):
        hcs.sketch(Box(DATA), 2)
