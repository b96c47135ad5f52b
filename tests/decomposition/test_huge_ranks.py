"""A CP rank that cannot fit is refused before the data is read."""

import os

import dask.array as da
import numpy as np
import pytest
import sparse

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import CP, non_negative_parafac, parafac, rank_sweep

from ..helpers import error, peak_bytes, random
from ..inputs import Sliceable, each_kind

pytestmark = pytest.mark.skipif(not hasattr(os, "sysconf"), reason="the memory is not known")

SOLVERS = {
    "parafac": parafac,
    "random start": lambda x, rank: parafac(x, rank, init="random"),
    "non-negative": non_negative_parafac,
    "CP": lambda x, rank: CP(rank).fit(x),
    "rank_sweep": lambda x, rank: rank_sweep(x, [1, rank]),
}
each_solver = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)


@pytest.fixture
def memory(monkeypatch):
    real = os.sysconf

    def set_to(n_bytes):
        pages = int(n_bytes) // real("SC_PAGE_SIZE")
        monkeypatch.setattr(os, "sysconf", lambda k: pages if k == "SC_PHYS_PAGES" else real(k))

    return set_to


@each_solver
@each_kind
@pytest.mark.parametrize(("rank", "what"), [(10**7, "Gram matrices"), (10**14, "factor")])
def test_every_source(memory, solve, kind, rank, what):
    memory(1e11)
    # A pass would find the NaN first.
    with pytest.raises(MemoryError, match=f"At rank {rank}, .*{what}.* Lower the rank"):
        solve(kind(np.full((9, 9, 9), np.nan)), rank)


@each_solver
def test_streams_and_masked_data(solve):
    stream, stored = hcs.StreamingSketch((9, 9, 9), 9), Sliceable(np.ma.ones((9, 9, 9)))
    stream.update(random((9, 9, 9)))
    lazy = da.from_array(stored, 5, meta=np.ma.ones((0, 0, 0)))
    for tensor in (stream, lazy):
        with pytest.raises(MemoryError, match="At rank"):
            solve(tensor, 10**7)
    with pytest.raises(MemoryError, match="At rank"):
        parafac(stored, 10**7, mask=np.ones(stored.shape))
    assert stored.n_read == 0


@each_solver
def test_a_khatri_rao_product_that_does_not_fit(memory, solve):
    memory(2e7)
    for tensor in (np.ones((100, 100, 100)), da.ones((100, 100, 100))):
        with pytest.raises(MemoryError, match=r"Khatri-Rao product of shape \(10000, 400\)"):
            solve(tensor, 400)


def test_a_core_that_does_not_fit(memory):
    memory(1e9)
    shape = (2000, 2000, 2000)
    with pytest.raises(MemoryError, match=r"core of shape \(600, 600, 600\)"):
        rank_sweep(sparse.COO([[0], [0], [0]], [1.0], shape), [600])
    with pytest.raises(MemoryError, match="core"):
        non_negative_parafac(Sliceable(np.broadcast_to(1.0, shape)), 600)


def test_a_matrix_needs_no_gram_matrices():
    matrix = random((3, 4))
    model = parafac(matrix, 10**6)
    assert np.allclose(model.factors[0] @ model.factors[1].T, matrix)
    with pytest.raises(MemoryError, match="factors"):
        parafac(matrix, 10**14)


@pytest.mark.parametrize("solve", [parafac, non_negative_parafac])
@pytest.mark.parametrize("kind", [np.asarray, Sliceable, sparse.COO])
@pytest.mark.parametrize(("shape", "rank"), [((4, 4, 4), 150), ((2000, 3, 3), 20), ((6,) * 5, 30)])
@pytest.mark.long
def test_what_fits_is_not_refused(memory, solve, kind, shape, rank):
    data = abs(random(shape))

    def fit():
        return solve(kind(data), rank, init="random", n_iter_max=1, random_state=0)

    memory(peak_bytes(fit))
    assert error(data, fit()) < 1
