"""``predict`` gives the entries of every model, beside the tensor that TensorLy forms."""

import numpy as np
import pytest
import tensorly as tl

import tensorly_hcs as hcs
from tensorly_hcs import decomposition as models
from tensorly_hcs.multilinear import entries

from ..helpers import assert_close, host, multiply, native, peak_bytes, random, rebuild

SHAPE = 6, 7, 8, 3
CELLS = np.random.default_rng(0).integers(-3, 3, size=(20_000, 4))


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("solve", [models.tensor_train, models.tensor_train_matrix])
def test_trains(backend, solve, dtype):
    model = solve(native(random(SHAPE, dtype=dtype)), 3)
    found = hcs.predict(model, CELLS)
    assert tl.is_tensor(found)
    assert host(found).dtype == dtype
    assert_close(found, rebuild(model)[*CELLS.T])


def test_a_ring_and_plain_pairs():
    ring = tl.random.random_tr(SHAPE, (2, 3, 4, 3, 2), random_state=0)
    assert_close(hcs.predict(ring, CELLS), ring.to_tensor()[*CELLS.T])
    for model in models.parafac(random(SHAPE), 2), models.tucker(random(SHAPE), 2):
        assert_close(hcs.predict(tuple(model), CELLS), rebuild(model)[*CELLS.T])


@pytest.mark.parametrize("modes", [[1], [0, 2], [2, 1, 0], [0, 1, 2, 3]])
def test_partial_tucker(backend, modes):
    pair, _ = models.partial_tucker(native(random(SHAPE)), 2, modes, random_state=0)
    expected = multiply(host(pair[0]), list(map(host, pair[1])), modes)[*CELLS.T]
    assert_close(hcs.predict(pair, CELLS, modes=modes), expected)
    if modes == sorted(modes):
        assert_close(hcs.predict(pair, CELLS), expected)


def test_what_is_no_model_or_leaves_its_modes_open():
    result = models.partial_tucker(random(SHAPE), 3, [0])
    with pytest.raises(TypeError, match="without a list of errors"):
        hcs.predict(result, CELLS)
    with pytest.raises(ValueError, match=r"several choices of modes.* modes="):
        hcs.predict(result[0], CELLS)
    with pytest.raises(ValueError, match="no choice of modes"):
        hcs.predict(result[0], CELLS, modes=[1])


def partial_pair(modes):
    core = random([2 if mode in modes else size for mode, size in enumerate(SHAPE)])
    factors = [random((SHAPE[mode], 2), mode) for mode in modes]
    return (core, factors), multiply(core, factors, modes)


def with_tensor(make, *arguments):
    model = make(*arguments, random_state=0)
    return model, model.to_tensor()


KINDS = {
    "Tucker": lambda: with_tensor(tl.random.random_tucker, SHAPE, (4, 2, 5, 3)),
    "partial Tucker, first": lambda: partial_pair([0, 1]),
    "partial Tucker, last": lambda: partial_pair([2, 3]),
    "CP": lambda: with_tensor(tl.random.random_cp, SHAPE, 3),
    "CP of a vector": lambda: with_tensor(tl.random.random_cp, (9,), 3),
    "train": lambda: with_tensor(tl.random.random_tt, SHAPE, (1, 3, 4, 2, 1)),
    "TT-matrix": lambda: with_tensor(tl.random.random_tt_matrix, SHAPE, (1, 3, 1)),
    "TT-matrix of one core": lambda: with_tensor(tl.random.random_tt_matrix, (6, 7), (1, 1)),
    "ring": lambda: with_tensor(tl.random.random_tr, SHAPE, (2, 3, 4, 3, 2)),
    "PARAFAC2": lambda: with_tensor(tl.random.random_parafac2, [(5, 8), (9, 8), (4, 8)], 3),
}


@pytest.fixture(params=range(5), ids="route {}".format)
def route(request, monkeypatch):
    """Each of a model's routes in turn, whatever it costs."""

    def only_one(routes):
        def chosen(model, count):
            found = list(routes(model, 10**6))
            return [found[min(request.param, len(found) - 1)]]

        return chosen

    for name in "_cp_routes", "_tucker_routes", "_train_routes":
        monkeypatch.setattr(entries, name, only_one(getattr(entries, name)))


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("has_blocks", [False, True], ids=["whole", "in blocks"])
@pytest.mark.parametrize("kind", KINDS)
def test_every_route(kind, has_blocks, monkeypatch):
    monkeypatch.setattr(entries, "_BATCH_ENTRIES", 200)
    if has_blocks:
        monkeypatch.setattr(entries, "_BLOCK_ENTRIES", 100)
        monkeypatch.setattr(entries, "_ENTRIES_PER_CELL", 0)
    model, tensor = KINDS[kind]()
    shape = np.array(tensor.shape)
    cells = np.random.default_rng(0).integers(shape, size=(150, len(shape)))
    for chosen in cells, cells.astype(np.uint8), cells - shape, cells[:1], cells[:0]:
        assert_close(hcs.predict(model, chosen), tensor[*chosen.T])
    for mode, size in enumerate(shape):
        for index in size, -size - 1:
            outside = cells.copy()
            outside[-1, mode] = index
            with pytest.raises(IndexError, match="lies outside the shape"):
                hcs.predict(model, outside)


def test_many_cells_are_not_computed_one_by_one(monkeypatch):
    model = tl.random.random_tucker((60, 60, 60), (30, 30, 30), random_state=0)
    monkeypatch.delattr(entries, "_in_batches")
    cells = np.random.default_rng(0).integers(60, size=(50_000, 3))
    assert_close(hcs.predict(model, cells), rebuild(model)[*cells.T])


@pytest.mark.parametrize(("size", "rank", "count"), [(300, 40, 200_000), (30_000, 20, 50_000)])
def test_memory_is_bounded(size, rank, count):
    core, factors = random((rank,) * 3), [random((size, rank), mode) for mode in range(3)]
    cells = np.random.default_rng(0).integers(size, size=(count, 3))
    rows = [factor[indices] for factor, indices in zip(factors, cells[:50].T, strict=True)]
    expected = np.einsum("abc,na,nb,nc->n", core, *rows)
    assert_close(hcs.predict((core, factors), cells)[:50], expected)
    assert peak_bytes(lambda: hcs.predict((core, factors), cells)) < 40e6
