"""The compiled kernels: edges of their tiles, threads, fork and start-up."""

import os
import re
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import tensorly_hcs as hcs
from tensorly_hcs.backend import HOST
from tensorly_hcs.backend.base import DOUBLE, SINGLE
from tensorly_hcs.backend.cpu import kernels, threads
from tensorly_hcs.backend.cpu.products import by_blas, by_kernel, mode_product
from tensorly_hcs.decomposition import tucker

from ..helpers import assert_close, multiply, random, run_python, tucker_data

HAS_PRODUCT_KERNEL = bool(kernels.load("product_kernel", "add_products", np.dtype(float)))


@pytest.mark.skipif(not HAS_PRODUCT_KERNEL, reason="this processor uses BLAS")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(5, 7, 3), (37, 70, 29), (2, 33, 4001), (1030, 9, 1), (1, 1, 1)])
def test_thin_product_at_the_edges_of_its_tiles(dtype, shape):
    data = random(shape, 0, dtype)
    for mode, size in enumerate(shape):
        for rows in (1, 4, 5, 8, 9, 17, 24, 25, 49):
            matrix = random((size, rows), rows, dtype).T
            product = mode_product(data, matrix, mode, by_kernel)
            assert_close(product, multiply(data, [matrix], [mode]))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(70, 90, 101), (3, 200, 1000), (1100, 64, 5), (1, 128, 1)])
def test_mode_product_by_whatever_suits_its_shape(dtype, shape):
    data = random(shape, 0, dtype)
    for mode, size in enumerate(shape):
        for rows in (1, 32, 33, 128):
            matrix = random((size, rows), rows, dtype).T
            assert_close(HOST.mode_product(data, matrix, mode), multiply(data, [matrix], [mode]))


@pytest.mark.parametrize(
    ("way", "dtype"), [(by_blas, np.float32), (by_blas, np.complex128), (by_kernel, np.float64)]
)
@pytest.mark.parametrize("shape", [(4001, 50), (50, 4001), (3, 4001, 15), (401, 399)])
def test_shared_product_by_fibres_and_by_terms(way, dtype, shape):
    if way is by_kernel and not HAS_PRODUCT_KERNEL:
        pytest.skip("this processor uses BLAS")
    data = random(shape, 0, dtype)
    for mode, size in enumerate(shape):
        matrix = random((120, size), mode, dtype)
        assert_close(mode_product(data, matrix, mode, way), multiply(data, [matrix], [mode]))


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("order", "CF")
def test_gram_matrix_in_either_precision(dtype, order):
    data = np.asarray(random((90, 101, 70), 0, dtype), order=order)
    for mode, size in enumerate(data.shape):
        rows = np.moveaxis(data, mode, 0).reshape(size, -1).astype(complex)
        for precision in DOUBLE[data.dtype], SINGLE[DOUBLE[data.dtype]]:
            error = HOST.gram(data, mode, precision) - rows @ rows.conj().T
            assert abs(error).max() < 32 * np.finfo(precision).eps * abs(rows[0] @ rows[0].conj())


@pytest.mark.parametrize("processor", ["generic", "haswell"])
@pytest.mark.long
def test_other_processors(processor, tmp_path):
    if processor == "haswell" and not HAS_PRODUCT_KERNEL:
        pytest.skip("this processor cannot run AVX2")
    features = "+avx,+avx2,+fma" if processor == "haswell" else ""
    settings = {"NUMBA_CPU_NAME": processor, "NUMBA_CPU_FEATURES": features}
    code = """
        import numpy as np, tensorly as tl, tensorly_hcs as hcs
        data = tl.random.random_tucker((91, 92, 93), 5, full=True, random_state=0)
        model = hcs.decomposition.tucker(data, 5, random_state=0)
        sketch = hcs.sketch(data, 7)
        exact = tl.tenalg.multi_mode_dot(data, [sketch.operator.matrix(k) for k in range(3)])
        print(np.allclose(model.to_tensor(), data), np.allclose(sketch.values[0], exact))
    """
    output = run_python(code, os.environ | settings | {"NUMBA_CACHE_DIR": str(tmp_path)})
    assert output.split() == ["True", "True"]


KERNEL_FOLDER = Path(threads.__file__).parent
PROBE = """
from .simd_vectors import inlined
from .emitter import CONSTANT

def probe(x: float):
    return inlined(x) + CONSTANT
"""
INLINED = """
@numba.njit(inline="always")
def inlined(x):
    return x * 2.0
"""


@pytest.mark.long
def test_the_cache_is_used_until_it_is_damaged_or_out_of_date(tmp_path):
    package = tmp_path / "copied_hcs"
    shutil.copytree(KERNEL_FOLDER.parents[1], package, ignore=shutil.ignore_patterns("__pycache__"))
    folder = package / "backend" / "cpu"
    (folder / "probe.py").write_text(PROBE)
    for name, addition in {"simd_vectors.py": INLINED, "emitter.py": "CONSTANT = 100\n"}.items():
        (folder / name).write_text((folder / name).read_text() + addition)

    def edit(name, old, new):
        source = (folder / name).read_text()
        assert old in source
        (folder / name).write_text(source.replace(old, new))

    def run(hash_seed=0, vectorise=True):
        code = f"""
            import numpy as np
            from copied_hcs.backend.cpu import jit, probe
            kernel = jit.kernel(vectorise={vectorise})(probe.probe)(np.dtype(float))
            print(kernel(1.0), "cached" if kernel.stats.cache_hits else "compiled")
        """
        settings = {
            "PYTHONPATH": str(tmp_path),
            "PYTHONHASHSEED": str(hash_seed),
            "PYTHONDONTWRITEBYTECODE": "1",
            "NUMBA_CACHE_DIR": str(tmp_path / "cache"),
        }
        return run_python(code, os.environ | settings).strip()

    assert run() == "102.0 compiled"
    assert run(hash_seed=1) == run(hash_seed=2) == "102.0 cached"
    assert run(vectorise=False) == "102.0 compiled"
    for pattern in "*.nbi", "*.nbc":
        for file in (tmp_path / "cache").rglob(pattern):
            file.write_bytes(file.read_bytes()[:100])
        assert [run(), run()] == ["102.0 compiled", "102.0 cached"]
    edit("emitter.py", "CONSTANT = 100", "CONSTANT = 200")
    assert run() == "202.0 compiled"
    edit("simd_vectors.py", "x * 2.0", "x * 3.0")
    assert run() == "203.0 compiled"
    edit("jit.py", "cache=True", "cache=True, boundscheck=True")
    assert run() == "203.0 compiled"


def test_kernels_import_nothing_that_the_cache_does_not_watch():
    sources = {path.stem: path.read_text() for path in KERNEL_FOLDER.glob("*.py")}
    reached = [name for name, source in sources.items() if "@kernel(" in source]
    for name in reached:
        assert not re.search(r"^from (\.\.|tensorly_hcs)", sources[name], re.M), name
        reached += set(re.findall(r"^from \.(\w+) ", sources[name], re.M)) - set(reached)
    assert {"simd_vectors", "emitter"} <= set(reached)


def test_threadpoolctl_limits_are_obeyed():
    with threadpool_limits(1):
        assert threads.thread_limit() == 1
        with threads.blas_at_rest():
            used = threads.run_split(lambda start, stop: threading.get_ident(), 100, 10**9)
    assert set(used) == {threading.get_ident()}


def test_a_blas_without_threads_is_no_limit(monkeypatch):
    def limit_with(*pools):
        found = [
            SimpleNamespace(filepath=layer, threading_layer=layer, num_threads=count)
            for layer, count in pools
        ]
        monkeypatch.setattr(
            threads, "_native_pools", lambda _: SimpleNamespace(lib_controllers=found)
        )
        return threads.thread_limit()

    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 8)
    assert limit_with(("disabled", 1), ("sequential", 1)) == 8
    assert limit_with(("disabled", 1), ("pthreads", 3)) == 3
    assert limit_with(("pthreads", 1), ("openmp", 4)) == 1


def test_each_piece_is_done_once():
    done = []
    assert threads.run_each(lambda job: done.append(job) or -job, range(5000)) == [
        -job for job in range(5000)
    ]
    assert sorted(done) == list(range(5000))


def test_python_threads_agree_and_leave_the_limits_as_they_were():
    data = tucker_data((100, 100, 100), (4, 4, 4), 0.1)
    expected = tucker(data, 4, random_state=0).core
    limits = threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        for model in pool.map(lambda _: tucker(data, 4, random_state=0), range(8)):
            assert_close(model.core, expected)
    assert threadpool_info() == limits


# Each runs in a new process, where no thread has set a limit yet.
BLAS_LIMITS = """
    import threading, numpy as np, scipy.linalg
    from concurrent.futures import ThreadPoolExecutor
    from threadpoolctl import ThreadpoolController, threadpool_limits
    from tensorly_hcs.backend.cpu.threads import blas_at_rest
    def limits():
        pools = ThreadpoolController().select(threading_layer="pthreads").info()
        return max((pool["num_threads"] for pool in pools), default=1)
    def held(context):
        with context():
            return limits()
    worker, before = ThreadPoolExecutor(1), limits()
"""


def test_overlapping_holds_give_the_limit_back():
    code = """
    inner = blas_at_rest()
    with blas_at_rest():
        worker.submit(inner.__enter__).result()
    worker.submit(inner.__exit__, None, None, None).result()
    print(before, limits())
    """
    before, after = run_python(BLAS_LIMITS + code).split()
    assert after == before


def test_after_a_hold_other_threads_can_set_limits():
    code = """
    contexts = [blas_at_rest, lambda: threadpool_limits(1)]
    print(held(blas_at_rest), *worker.map(held, contexts), held(blas_at_rest), limits() == before)
    """
    assert run_python(BLAS_LIMITS + code).split() == ["1", "1", "1", "1", "True"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_during_a_hold_gets_the_limit_back():
    code = """
    import multiprocessing
    worker.submit((hold := blas_at_rest()).__enter__).result()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(limits(), pool.apply(limits) == before)
    """
    assert run_python(BLAS_LIMITS + code).split() == ["1", "True"]


def test_sketches_do_not_depend_on_the_thread_count():
    data = random((130, 130, 130))
    with threadpool_limits(1):
        serial = hcs.sketch(data, 9, random_state=0).values
    np.testing.assert_array_equal(hcs.sketch(data, 9, random_state=0).values, serial)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.long
def test_fork_after_use():
    code = """
        import multiprocessing, numpy as np, tensorly_hcs as hcs
        data = np.random.default_rng(0).random((130, 130, 130))
        def work(_):
            return hcs.decomposition.tucker(data, 3, random_state=0).core
        expected = work(0)
        with multiprocessing.get_context("fork").Pool(2) as pool:
            print(all(np.allclose(core, expected) for core in pool.map(work, range(3))))
    """
    assert run_python(code).strip() == "True"


def test_import_loads_neither_numba_nor_an_extra():
    code = """
        import sys, tensorly_hcs
        heavy = {"numba", "torch", "cupy", "dask", "h5py", "zarr", "sparse", "matplotlib"}
        print(sorted(heavy & set(sys.modules)))
    """
    assert run_python(code).strip() == "[]"
