import dask.array
import numpy as np
import pytest
import scipy.sparse
import sparse
import tensorly as tl
import torch
from hypothesis import given
from hypothesis import strategies as st

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import _tuning, parafac, partial_tucker, tucker
from tensorly_hcs.sources import as_source
from tensorly_hcs.sources.requests import CoreProduct, Mttkrp, Projection, SquaredNorm

from ..helpers import (
    DTYPES,
    assert_close,
    error,
    from_cp,
    host,
    multiply,
    native,
    oracle_sketch,
    peak_bytes,
    random,
    rebuild,
    spikes,
)


def thinned(shape, share, seed=0, dtype=np.float64):
    return random(shape, seed, dtype) * (np.random.default_rng(seed + 99).random(shape) < share)


def low_rank(shape, rank, seed=0, dtype=np.float64):
    return from_cp(
        np.ones(rank, dtype),
        [thinned((n, rank), 0.3, seed + k, dtype) for k, n in enumerate(shape)],
    )


def with_duplicates(dense):
    coords = np.tile(np.argwhere(dense)[::-1].T, 2)
    return coords, dense[tuple(coords)] / 2


FORMS = {
    "COO": sparse.COO,
    "GCXS": sparse.GCXS,
    "DOK": sparse.DOK,
    "scipy": lambda x: scipy.sparse.coo_array(
        (with_duplicates(x)[1], tuple(with_duplicates(x)[0])), x.shape
    ),
    "dask": lambda x: dask.array.from_array(sparse.COO(x), (25, 40, 50), asarray=False),
    "torch": lambda x: torch.sparse_coo_tensor(*with_duplicates(x), x.shape, check_invariants=True),
    "torch hybrid": lambda x: torch.tensor(x).to_sparse(2),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_goes_everywhere(backend, form):
    if form.startswith("torch") and tl.get_backend() != "pytorch":
        pytest.skip("a tensor of another backend")
    if form == "scipy":
        pytest.importorskip("scipy", "1.15", reason="earlier ones have sparse matrices only")
    dense, matrix = low_rank((60, 70, 50), 3), random((4, 70))
    tensor = FORMS[form](dense)
    sketch = hcs.sketch(tensor, (7, None, 5), n_repeats=2, random_state=0)
    assert tl.is_tensor(sketch.values)
    assert_close(sketch.values, oracle_sketch(sketch.operator, dense))
    product = hcs.tenalg.mode_dot(tensor, native(matrix), 1, sketch_shape=3)
    assert_close(product.values, oracle_sketch(product.operator, multiply(dense, [matrix], [1])))
    assert error(dense, tucker(tensor, 3, random_state=0)) < 1e-10
    model, errors = parafac(tensor, 2, random_state=0, return_errors=True)
    assert tl.is_tensor(model.weights)
    assert errors[-1] == pytest.approx(error(dense, model))
    stream = hcs.StreamingSketch((None, 70, 50), 3, random_state=0)
    stream.update(tensor, (5, 0, 0))
    assert error(np.pad(dense, [(5, 0), (0, 0), (0, 0)]), tucker(stream, 3)) < 1e-10


@given(
    modes=st.lists(
        st.tuples(st.integers(1, 6), st.none() | st.integers(1, 4)), min_size=2, max_size=5
    ),
    rank=st.sampled_from([1, 5, 16, 35]),
    share=st.sampled_from([0, 0.1, 0.9]),
    dtype=DTYPES,
)
@pytest.mark.parametrize(
    "wrap", [sparse.COO, lambda x: dask.array.from_array(x, 4)], ids=["sparse", "blocks"]
)
def test_exact_products_against_dense_ones(wrap, modes, rank, share, dtype):
    shape, ranks = zip(*modes[:-1], (modes[-1][0], rank), strict=True)
    dense, axes = thinned(shape, share, 0, dtype), list(range(len(shape)))
    source = as_source(wrap(dense))
    maps = [
        r and random((r, n), k, dtype) for k, (n, r) in enumerate(zip(shape, ranks, strict=True))
    ]
    full = [np.eye(n) if m is None else m for m, n in zip(maps, shape, strict=True)]
    core, squared_norm = source.scan([Projection(maps), SquaredNorm()])
    assert_close(core, multiply(dense, full))
    assert squared_norm == pytest.approx(np.linalg.norm(dense) ** 2, 1e-5)
    factors = [random((n, rank), k, dtype) for k, n in enumerate(shape)]
    for mode in axes:
        others = [k for k in axes if k != mode]
        expected = tl.unfold(dense, mode) @ tl.tenalg.khatri_rao(factors, skip_matrix=mode).conj()
        assert_close(source.scan([Mttkrp(factors, mode)])[0], expected)
        request = CoreProduct([None if k == mode else m for k, m in enumerate(maps)], mode, core)
        projected = multiply(dense, [full[k] for k in others], others)
        assert_close(
            source.scan([request])[0], np.tensordot(projected, core.conj(), (others, others))
        )


def test_threaded_kernels_on_many_entries():
    dense = thinned((300, 200, 40), 0.5)
    tensor, factors = sparse.COO(dense), [random((n, 9), k) for k, n in enumerate(dense.shape)]
    sketch = hcs.sketch(tensor, 8, random_state=0)
    assert_close(sketch.values, oracle_sketch(sketch.operator, dense))
    for mode in range(3):
        assert_close(
            *(
                hcs.tenalg.unfolding_dot_khatri_rao(x, (factors[0][0], factors), mode)
                for x in (tensor, dense)
            )
        )
        assert_close(
            *(
                hcs.tenalg.multi_mode_dot(x, factors, skip=mode, transpose=True)
                for x in (tensor, dense)
            )
        )


def test_exact_products_of_sparse_matrices_stay_sparse(backend):
    a, b = thinned((6, 5), 0.3), thinned((5, 5), 0.3, 1)
    operands = [scipy.sparse.csr_array(a), scipy.sparse.coo_matrix(b)]
    assert_close(hcs.tenalg.kronecker(operands).todense(), np.kron(a, b))
    assert_close(hcs.tenalg.tensordot(*operands, 1).todense(), a @ b)
    assert_close(hcs.tenalg.outer(operands).todense(), np.multiply.outer(a, b))
    columns = (a[:, None] * b * b[0]).reshape(30, 5)
    assert_close(hcs.tenalg.khatri_rao(operands, native(b[0])).todense(), columns)
    batched = hcs.tenalg.tensordot(operands[0], native(b), 0, batched_modes=([1], [0]))
    assert_close(batched.todense(), a[:, :, None] * b)
    assert_close(hcs.tenalg.mode_dot(*operands, -1), a @ b.T)
    assert_close(hcs.tenalg.multi_mode_dot(native(a), operands[1:], [1]), a @ b.T)
    assert float(hcs.tenalg.inner(operands[0], a)) == pytest.approx(np.sum(a * a))


@pytest.mark.parametrize("through_core", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("modes", [[0, 1, 2], [0, 2], [1]])
def test_tucker_matches_the_dense_solver(monkeypatch, through_core, dtype, modes):
    if through_core:
        monkeypatch.setattr(_tuning, "LARGEST_PROJECTION", 0)
    dense = low_rank((60, 70, 50), 6, 0, dtype) + thinned((60, 70, 50), 0.01, 5, dtype)
    (core, factors), errors = partial_tucker(sparse.COO(dense), 4, modes, random_state=0)
    found = np.linalg.norm(dense - multiply(core, factors, modes)) / np.linalg.norm(dense)
    assert core.dtype == dtype
    assert errors[-1] == pytest.approx(found, 1e-4)
    assert found < 1.005 * partial_tucker(dense, 4, modes, random_state=0)[1][-1]


@pytest.mark.parametrize("shape", [(700, 600), (60, 70, 50), (25, 24, 23, 22), (300, 300, 2)])
def test_exact_input(shape):
    dense = low_rank(shape, 3)
    assert error(dense, parafac(sparse.COO(dense), 3, random_state=0)) < 1e-5
    for seed in range(10):
        dense = spikes(shape, 6, seed)
        assert (
            error(dense, tucker(sparse.COO(dense), [min(6, n) for n in shape], random_state=seed))
            < 1e-10
        )


def test_real_counts_match_tensorly():
    image = tl.datasets.load_indian_pines().tensor[:, :, :20].astype(float)
    dense = np.where(image > np.quantile(image, 0.9), image, 0)
    for name, rank in [("tucker", [8, 8, 4]), ("parafac", 6)]:
        ours = getattr(hcs.decomposition, name)(sparse.COO(dense), rank, random_state=0)
        assert error(dense, ours) < 1.02 * error(
            dense, getattr(tl.decomposition, name)(dense, rank)
        )


@pytest.mark.parametrize("decompose", [tucker, parafac])
def test_starts_zeros_and_extremes(decompose):
    dense = low_rank((60, 70, 50), 3)
    start = decompose(random(dense.shape), 3, random_state=0)
    kept, errors = decompose(sparse.COO(dense), 3, init=start, n_iter_max=0, return_errors=True)
    assert errors == [pytest.approx(error(dense, kept))]
    assert not rebuild(decompose(sparse.zeros((600, 700, 5)), 3)).any()
    assert error(dense * 1e200, decompose(sparse.COO(dense * 1e200), 3, random_state=0)) < 1e-5


def test_a_shape_beyond_64_bits():
    shape = (50_000_000, 50_000_000, 100, 50_000)
    coords = np.array([[1, 2, 3, 4], [49_999_999, 5, 99, 49_999]])
    tensor = sparse.COO(coords.T, [3.0, -4.0], shape, sorted=True, has_duplicates=False)
    assert hcs.sketch(tensor, 9, n_repeats=3, random_state=0).entries(coords).tolist() == [3, -4]
    assert peak_bytes(lambda: hcs.sketch(tensor, 9)) < 1e6


@pytest.mark.parametrize("decompose", [tucker, parafac])
def test_long_modes_cost_no_more_than_their_factor(decompose):
    small = sparse.COO(low_rank((30, 30, 30), 2))
    tensor = sparse.COO(
        small.coords * np.array([[10**5], [1], [10**3]]), small.data, (3 * 10**6, 30, 30_000)
    )
    model = decompose(tensor, 2, random_state=0)
    rows = [host(f)[::step] for f, step in zip(model.factors, (10**5, 1, 10**3), strict=True)]
    assert error(small.todense(), (model[0], rows)) < 1e-6
    assert peak_bytes(lambda: decompose(tensor, 2)) < 1.2 * model.factors[0].nbytes


def test_bad_sparse_input():
    with pytest.raises(ValueError, match="fill value 1"):
        tucker(sparse.ones((3, 3)), 1)
    with pytest.raises(ValueError, match="NaN"):
        parafac(sparse.COO([[0], [0], [0]], [np.nan], (900, 900, 900)), 1)
    with pytest.raises(ValueError, match="outside 0 to 2 in mode 1"):
        hcs.sketch(sparse.COO([[0], [7]], [1.0], (3, 3), sorted=True, has_duplicates=False), 2)
    with pytest.raises(TypeError, match="set_backend"):
        hcs.sketch(torch.eye(3).to_sparse(), 2)


def test_contractions_follow_the_nonzeros():
    small = thinned((9, 8, 4), 0.3)
    coords = np.argwhere(small).T * np.array([[10**7], [10**10], [1]])
    huge = sparse.COO(
        coords, small[small != 0], (10**8, 10**11, 4), sorted=True, has_duplicates=False
    )
    modes, exact = ([0, 1], [0, 1]), np.tensordot(small, small, ([0, 1], [0, 1]))
    assert hcs.tenalg.inner(huge, huge) == pytest.approx(np.sum(small**2))
    assert_close(hcs.tenalg.tensordot(huge, huge, modes).todense(), exact)
    sketched = hcs.tenalg.tensordot(huge, huge, modes, sketch_shape=3, random_state=0)
    assert_close(sketched.values, oracle_sketch(sketched.operator, exact))
