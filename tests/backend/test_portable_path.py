"""What takes over from the compiled kernels, and when it does."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
import sparse
import tensorly as tl

import tensorly_hcs as hcs
from tensorly_hcs.backend import HOST
from tensorly_hcs.backend.cpu import fit_kernels, jit, kernels, portable
from tensorly_hcs.backend.cpu.hals import hals_update
from tensorly_hcs.backend.hashing import EvenHash
from tensorly_hcs.sources import as_source
from tensorly_hcs.sources.requests import CoreProduct, Mttkrp, Projection

from ..helpers import assert_close, multiply, oracle_sketch, peak_bytes, random, run_python

pytestmark = pytest.mark.long

each_dtype = pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])


@pytest.fixture
def nothing_loaded(monkeypatch):
    monkeypatch.delenv("TENSORLY_HCS_KERNELS", raising=False)
    monkeypatch.setattr(kernels, "_failures", [])
    kernels.load.cache_clear()
    yield
    kernels.load.cache_clear()


@pytest.fixture
def no_kernels(nothing_loaded, monkeypatch):
    monkeypatch.setenv("TENSORLY_HCS_KERNELS", "0")


def thinned(shape, share, dtype=np.float64):
    return random(shape, 0, dtype) * (np.random.default_rng(1).random(shape) < share)


@each_dtype
@pytest.mark.parametrize("n_layers", [1, 2])
@pytest.mark.parametrize(
    ("shape", "sizes"),
    [
        ((50,), (7,)),
        ((300, 5), (7, None)),
        ((300, 40), (None, 7)),
        ((90, 80, 100), (5, 6, 7)),
        ((90, 80, 100), (None, 6, None)),
        ((2, 9, 8, 7), (30, None, 3, 2)),
    ],
)
def test_hashing(no_kernels, dtype, n_layers, shape, sizes):
    data = random(shape, 0, dtype)
    tables = [
        size and EvenHash(mode, size, n_layers).lookup(np.arange(shape[mode]))
        for mode, size in enumerate(sizes)
    ]
    matrices = [t.matrix(float) if t else np.eye(n) for t, n in zip(tables, shape, strict=True)]
    expected = multiply(data, matrices)
    sketch, _ = HOST.hash_modes(data, tables)
    assert sketch.dtype == dtype
    assert_close(sketch, expected)
    assert_close(HOST.hash_modes(data, tables, sketch)[0], 2 * expected)


@pytest.mark.parametrize("mode", range(3))
def test_mode_product(no_kernels, mode):
    data, matrix = random((110, 110, 110)), random((9, 110), 1)
    assert_close(HOST.mode_product(data, matrix, mode), multiply(data, [matrix], [mode]))


def test_hals_solves_non_negative_least_squares(no_kernels):
    design, targets = random((30, 5), 1) * [1, 1, 0, 1, 1], random((200, 30), 2)
    factor = random((200, 5)) * [1, 1, 0, 1, 1]
    for _ in range(10):
        factor = hals_update(factor, targets @ design, design.T @ design)
    assert_close(factor, np.array([scipy.optimize.nnls(design, row)[0] for row in targets]))


@each_dtype
def test_blend_ignores_hidden_cells(no_kernels, dtype):
    data, model, observed = random((9, 8), 0, dtype), random((9, 8), 1, dtype), random((9, 8)) < 1
    residual, out = (data - model) * observed, np.empty_like(model)
    loss = HOST.blend(np.where(observed, data, np.nan), observed, model, 1.5, 2.0, out)
    assert_close(out, model + 1.5 * residual)
    assert loss == pytest.approx(4 * np.linalg.norm(residual) ** 2, rel=1e-5)


@each_dtype
@pytest.mark.parametrize(
    ("shape", "share", "block"),
    [
        ((7, 8, 6, 5), 0.5, 50),
        ((400, 300), 0.001, 50),
        ((4, 5, 6), 0, 50),
        ((90, 80, 70), 0.4, 1 << 14),  # Enough for several threads.
    ],
)
def test_sparse_sketches_and_products(no_kernels, monkeypatch, dtype, shape, share, block):
    monkeypatch.setattr(portable, "_BLOCK_ENTRIES", block)
    dense, modes = thinned(shape, share, dtype), range(len(shape))
    sketch = hcs.sketch(sparse.COO(dense), 4, n_repeats=2, random_state=0)
    assert_close(sketch.values, oracle_sketch(sketch.operator, dense))
    source = as_source(sparse.COO(dense))
    factors = [random((size, 3), mode, dtype) for mode, size in enumerate(shape)]
    maps = [random((2 + mode, size), mode, dtype) for mode, size in enumerate(shape)]
    core = multiply(dense, maps)
    assert_close(source.scan([Projection(maps)])[0], core)
    for mode in modes:
        others = [k for k in modes if k != mode]
        but_one = [None if k == mode else maps[k] for k in modes]
        requests = [Mttkrp(factors, mode), Projection(but_one), CoreProduct(but_one, mode, core)]
        mttkrp, projection, contraction = source.scan(requests)
        khatri_rao = tl.tenalg.khatri_rao(factors, skip_matrix=mode)
        assert_close(mttkrp, tl.unfold(dense, mode) @ khatri_rao.conj())
        expected = multiply(dense, [maps[k] for k in others], others)
        assert_close(projection, expected)
        assert_close(contraction, np.tensordot(expected, core.conj(), (others, others)))


def test_sparse_products_hold_no_row_per_nonzero(no_kernels):
    size, count, rank = 2000, 200_000, 40
    coords = np.random.default_rng(0).integers(size, size=(3, count))
    source = as_source(sparse.COO(coords, random(count), (size,) * 3))
    factors = [random((size, rank), mode) for mode in range(3)]
    requests = [*(Mttkrp(factors, k) for k in range(3)), Projection([f.T for f in factors])]
    assert peak_bytes(lambda: source.scan(requests)) < 0.5 * count * rank * 8


EVERY_KERNEL = """
    import sys, warnings, numpy as np, scipy.sparse, tensorly as tl, tensorly_hcs as hcs
    from tensorly_hcs.decomposition import non_negative_parafac, parafac, tucker
    generator = np.random.default_rng(0)
    factors = [generator.random((size, 2)) ** 4 for size in (110, 120, 130)]
    data, matrix = tl.cp_to_tensor((None, factors)), factors[0] @ factors[1].T
    stored, observed = scipy.sparse.coo_array(matrix), generator.random(data.shape) < 0.9
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for tensor, model in [
            (data, tucker(data, 2, random_state=0)),
            (data, non_negative_parafac(data, 2, random_state=0)),
            (data, tucker(data, 2, mask=observed, random_state=0)),
            (matrix, tucker(stored, 2, random_state=0)),
            (matrix, parafac(stored, 2, random_state=0)),
        ]:
            assert np.linalg.norm(model.to_tensor() - tensor) < 1e-3 * np.linalg.norm(tensor)
        for sizes in (5, (5, None), (None, 5)):
            tall = matrix[:, :20]
            both = [hcs.sketch(x, sizes, random_state=0) for x in (tall, stored.tocsr()[:, :20])]
            assert np.allclose(both[0].values, both[1].values)
    print([name for name in ("numba", "llvmlite", "sparse") if sys.modules.get(name)])
    for warning in caught:
        print(warning.category.__name__, warning.message)
"""


def test_the_variable_keeps_numba_out_without_a_warning():
    assert run_python(EVERY_KERNEL, os.environ | {"TENSORLY_HCS_KERNELS": "0"}).strip() == "[]"


def test_a_numba_that_cannot_be_imported_gives_one_warning():
    code = '    import sys; sys.modules["numba"] = None' + EVERY_KERNEL
    _, warning = run_python(code, os.environ | {"TENSORLY_HCS_KERNELS": "1"}).splitlines()
    assert warning.startswith("RuntimeWarning")
    assert "ModuleNotFoundError: import of numba halted" in warning


def untypable(values: jit.Vector):
    return values.no_such_attribute


def test_threads_that_fail_to_compile_give_one_warning(nothing_loaded, monkeypatch):
    arguments = random((20, 3)), random((20, 3), 1), np.eye(3)
    together = threading.Barrier(3, timeout=60)

    def compile_together(dtype):
        together.wait()
        return jit.kernel()(untypable)(dtype)

    monkeypatch.setattr(fit_kernels, "descend", compile_together)
    with pytest.warns(RuntimeWarning) as caught, ThreadPoolExecutor(3) as pool:
        results = [*pool.map(lambda _: hals_update(*arguments), range(3)), hals_update(*arguments)]
    [warning] = caught
    assert "TypingError" in str(warning.message) and "no_such_attribute" in str(warning.message)
    for result in results:
        assert_close(result, np.maximum(arguments[1], 0))
