"""The race between starts, and the kernel in which its runs take place."""

import numpy as np
import pytest
import sparse
from hypothesis import given
from hypothesis import strategies as st
from tensorly.datasets import load_covid19_serology
from threadpoolctl import threadpool_limits

from tensorly_hcs import decomposition
from tensorly_hcs.backend import HOST
from tensorly_hcs.backend.cpu import kernels
from tensorly_hcs.decomposition import parafac, tucker
from tensorly_hcs.decomposition._convergence import ConvergenceTest
from tensorly_hcs.decomposition._cp.als import Als, CompiledAls, als_on
from tensorly_hcs.decomposition._cp.blocks import Block, NonNegative
from tensorly_hcs.decomposition._cp.cells import CellAls, CompiledCellAls, cell_als
from tensorly_hcs.decomposition._cp.task import CPTask
from tensorly_hcs.decomposition._descent import Run
from tensorly_hcs.sources.compressed import CompressedSource
from tensorly_hcs.sources.dense import DenseSource
from tensorly_hcs.sources.observed import ObservedCells
from tensorly_hcs.sources.sparse.coo import CooTensor

from ..helpers import (
    add_noise,
    assert_close,
    error,
    from_cp,
    multiply,
    random,
    rebuild,
    tucker_data,
)
from ..inputs import each_kind

SOLVERS = ["parafac", "non_negative_parafac", "non_negative_parafac_hals"]


@given(
    shape=st.lists(st.integers(3, 9), min_size=2, max_size=5),
    rank=st.integers(1, 13),
    kinds=st.lists(st.sampled_from([Block(), NonNegative(), None]), min_size=4, max_size=4),
    is_compressed=st.booleans(),
)
def test_the_kernel_takes_the_steps_of_the_portable_descent(shape, rank, kinds, is_compressed):
    data = core = abs(random(shape))
    source = DenseSource(data)
    if is_compressed:
        bases = [np.linalg.qr(abs(random((size + 9, size), size)))[0] for size in shape]
        data, source = multiply(core, bases), CompressedSource(core, bases, HOST.context(core))
    rank = min(rank, core.size // max(shape) // 2)  # Beyond that, the minimum is not unique.
    blocks = {k: block for k, block in enumerate([NonNegative(), *kinds][: len(shape)]) if block}
    task, test = CPTask(rank, blocks), ConvergenceTest(float(np.vdot(data, data)), 2.0**-52)
    start = Run([abs(random((size, rank), k)) for k, size in enumerate(data.shape)])
    compiled = als_on(source, test, task)
    assert isinstance(compiled, CompiledAls)
    found, expected = (als.advance(start, 7, 0.0) for als in (compiled, Als(source, test, task)))
    model = from_cp(np.ones(rank), found.parts)
    assert found.loss == pytest.approx(np.linalg.norm(data - model) ** 2, rel=1e-6, abs=1e-9)
    assert_close(model, from_cp(np.ones(rank), expected.parts), 1e-5)


@pytest.mark.parametrize("block", [Block(), NonNegative()])
@pytest.mark.parametrize("strength", [0, 0.3])
@pytest.mark.parametrize("has_weights", [False, True])
def test_so_does_the_kernel_for_observed_cells(block, strength, has_weights):
    shape = (12, 9, 10, 4)
    data = add_noise(from_cp(np.ones(3), [abs(random((size, 3), size)) for size in shape]), 0.1)
    seen = random(shape, 3) < 0
    weights = 1 + abs(random(shape, 4))[seen] if has_weights else None
    cells = ObservedCells(
        CooTensor(shape, np.array(seen.nonzero()), data[seen]), weights, HOST.context(data)
    )
    task = CPTask(3, dict.fromkeys(range(4), block))
    compiled, portable = cell_als(cells, task, strength), CellAls(cells, task, strength)
    assert isinstance(compiled, CompiledCellAls)
    start = portable.measured([abs(random((size, 3), k)) for k, size in enumerate(shape)])
    found, expected = (als.advance(start, 7, 0.0) for als in (compiled, portable))
    assert found.loss == pytest.approx(expected.loss, rel=1e-5)
    assert_close(from_cp(np.ones(3), found.parts), from_cp(np.ones(3), expected.parts), 1e-4)


@pytest.mark.parametrize("exact_loss", [0.0, 1e-17, -1e-17])
def test_an_exact_model_wins_a_race_from_any_place(exact_loss):
    als = Als(DenseSource(np.ones((2, 2))), ConvergenceTest(4.0, 2.0**-52), CPTask(1, {0: Block()}))
    poor, exact = Run([], 1.0, 1.0), Run([], exact_loss, exact_loss)
    assert als.best_of([poor, exact]) is als.best_of([exact, poor]) is exact


@pytest.mark.parametrize("name", SOLVERS[:2])
def test_the_portable_path_reaches_the_same_error(name, monkeypatch):
    data, solve = abs(load_covid19_serology().tensor), getattr(decomposition, name)
    expected = error(data, solve(data, 4, random_state=0))
    monkeypatch.setattr(kernels, "load", lambda *_: None)
    assert error(data, solve(data, 4, random_state=0)) == pytest.approx(expected, rel=1e-3)


def test_threads_change_nothing():
    data = load_covid19_serology().tensor
    with threadpool_limits(1):
        expected = rebuild(parafac(data, 5, n_init=6, random_state=0))
    assert_close(rebuild(parafac(data, 5, n_init=6, random_state=0)), expected, 1e-9)


def test_more_starts_find_the_best_minimum_more_often():
    data = load_covid19_serology().tensor
    few, many = (
        np.array(
            [
                error(data, parafac(data, 3, init="random", n_init=n, random_state=s))
                for s in range(20)
            ]
        )
        for n in (1, 16)
    )
    best = 1.0002 * min(few.min(), many.min())
    assert (many <= best).sum() >= 18 > (few <= best).sum()


@pytest.mark.parametrize("name", [*SOLVERS, "CP", "CP_NN", "CP_NN_HALS"])
@pytest.mark.parametrize("init", ["svd", "random"])
@each_kind
def test_every_solver_takes_a_number_of_starts(name, init, kind):
    clean = from_cp(np.ones(3), [random((size, 3), size) ** 2 for size in (60, 50, 45)])
    solve, data = getattr(decomposition, name), kind(add_noise(clean, 0.05))
    options = {"init": init, "n_init": 3, "random_state": 0}
    model = solve(3, **options).fit_transform(data) if name[0] == "C" else solve(data, 3, **options)
    assert error(clean, model) < 0.005


@pytest.mark.parametrize("share", [0.2, 0.97])
def test_starts_race_on_data_with_gaps_too(share):
    clean = from_cp(np.ones(3), [random((size, 3), size) for size in (20, 19, 18)])
    mask = np.random.default_rng(0).random(clean.shape) < share
    assert error(clean, parafac(clean * mask, 3, mask=mask, n_init=4, random_state=0)) < 1e-5


def test_starts_race_on_sparse_data_that_no_core_holds():
    data = sparse.random((80, 70, 60), nnz=3000, random_state=0)
    few, many = (
        np.mean(
            [
                parafac(data, 3, n_init=n, random_state=s, return_errors=True)[1][-1]
                for s in range(3)
            ]
        )
        for n in (1, 8)
    )
    assert many <= few


@pytest.mark.parametrize("name", SOLVERS)
def test_bad_numbers_of_starts(name):
    solve, data = getattr(decomposition, name), abs(random((5, 6, 7)))
    with pytest.raises(ValueError, match="n_init is 0; expected at least 1"):
        solve(data, 2, n_init=0)
    with pytest.raises(TypeError, match="n_init is 'auto'"):
        solve(data, 2, n_init="auto")
    with pytest.raises(ValueError, match="init is a model, which is a single start"):
        solve(data, 2, n_init=2, init=solve(data, 2))


@pytest.mark.parametrize("free", range(3))
def test_tucker_mends_the_one_wrong_factor_of_a_start(free):
    data = tucker_data((30, 40, 50), (3, 4, 5), 0.01)
    start = tucker(data, (3, 4, 5), random_state=0).factors
    start[free] = start[free] + 0.1 * random(start[free].shape)
    for fixed in (None, [mode for mode in range(3) if mode != free]):
        assert error(data, tucker(data, (3, 4, 5), init=start, fixed_factors=fixed)) < 0.01
