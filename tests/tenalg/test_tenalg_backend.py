"""The "hcs" backend of tl.tenalg. TensorLy's own tests run under it too: see the Makefile."""

import numpy as np
import pytest
import tensorly as tl
from tensorly.decomposition import parafac, tucker
from tensorly.tenalg import core_tenalg

import tensorly_hcs as hcs

from ..helpers import (
    assert_close,
    cp_data,
    multiply,
    native,
    peak_bytes,
    random,
    rebuild,
    run_python,
)


@pytest.fixture(autouse=True)
def hcs_backend():
    with tl.tenalg.backend_context("hcs"):
        yield


def test_importing_selects_nothing():
    assert (
        run_python("import tensorly as tl, tensorly_hcs; print(tl.tenalg.get_backend())")
        == "core\n"
    )


def test_sketches_are_accepted(backend):
    a, b = random((4, 5), 1), random((4, 3), 2)
    first, second = (
        hcs.sketch(a, (None, 2), random_state=1),
        hcs.sketch(b, (None, 2), random_state=2),
    )
    assert_close(
        tl.tenalg.mode_dot(first, native(b.T), 0).values[0], b.T @ a @ first.operator.matrix(1).T
    )
    assert tl.tenalg.kronecker([first, second]).shape == (16, 15)
    assert tl.tenalg.batched_outer([first, second]).shape == (4, 5, 3)
    with pytest.raises(TypeError, match="biased"):
        tl.tenalg.higher_order_moment(first, 2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("arrange", [np.asarray, np.asfortranarray, lambda x: x[1:, ::2]])
def test_plain_products_are_exact(backend, dtype, arrange):
    data = arrange(random((31, 70, 3, 90), 0, dtype))
    weights, factors = (
        random(5, 9, dtype),
        [random((n, 5), k, dtype) for k, n in enumerate(data.shape)],
    )
    tensor, model = native(data), (native(weights), list(map(native, factors)))
    for mode in range(4):
        with tl.backend_context("numpy"):
            expected = core_tenalg.unfolding_dot_khatri_rao(data, (weights, factors), mode)
        assert_close(tl.tenalg.unfolding_dot_khatri_rao(tensor, model, mode), expected)
        others = [k for k in range(4) if k != mode]
        expected = multiply(data, [factors[k].conj().T for k in others], others)
        assert_close(
            tl.tenalg.multi_mode_dot(tensor, model[1], skip=mode, transpose=True), expected
        )
        expected = np.tensordot(data, factors[mode][:, 0], (mode, 0))
        assert_close(tl.tenalg.mode_dot(tensor, model[1][mode][:, 0], mode), expected)


def test_integer_and_mixed_operands_keep_tensorlys_types():
    data = np.arange(60**3).reshape(60, 60, 60)
    assert tl.tenalg.mode_dot(data, np.ones((2, 60), int), 1).dtype == int
    assert tl.tenalg.mode_dot(data.astype("f4"), np.ones((2, 60)), 1).dtype == "f8"


def test_no_unfolding_is_copied():
    data, factors = random((150, 150, 150)), [random((150, 5), k) for k in range(3)]
    assert (
        peak_bytes(lambda: tl.tenalg.unfolding_dot_khatri_rao(data, (None, factors), 1))
        < 0.1 * data.nbytes
    )
    assert peak_bytes(lambda: tl.tenalg.mode_dot(data, factors[0].T, 1)) < 0.1 * data.nbytes


@pytest.mark.parametrize(("solver", "rank"), [(parafac, 3), (tucker, [3, 3, 3])])
def test_tensorlys_solvers_give_the_same_result(solver, rank):
    data = cp_data((80, 85, 90), 3, 0.1)
    ours = solver(data, rank, init="random", n_iter_max=5, random_state=0)
    with tl.tenalg.backend_context("core"):
        assert_close(
            rebuild(ours),
            rebuild(solver(data, rank, init="random", n_iter_max=5, random_state=0)),
            1e-8,
        )


@pytest.mark.parametrize("shape", [(1, 3), (3, 1)])
def test_weights_may_be_a_row_or_a_column(shape):
    data, model = random((60, 60, 60)), (random(shape), [random((60, 3), k) for k in range(3)])
    expected = core_tenalg.unfolding_dot_khatri_rao(data, model, 1)
    assert_close(tl.tenalg.unfolding_dot_khatri_rao(data, model, 1), expected)
