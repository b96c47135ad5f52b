"""TensorLy's keywords keep their meaning."""

from itertools import pairwise

import numpy as np
import pytest
import tensorly as tl
import tensorly.decomposition as reference
from tensorly.cp_tensor import CPTensor, validate_cp_rank
from tensorly.tucker_tensor import TuckerTensor, validate_tucker_rank

from tensorly_hcs import decomposition
from tensorly_hcs.decomposition import CP, Tucker, parafac, tucker
from tensorly_hcs.sources.dense import DenseSource

from ..helpers import assert_close, cp_data, error, from_cp, host, native, random, rebuild
from ..inputs import Sliceable

both = pytest.mark.parametrize("decompose", [tucker, parafac])


@pytest.fixture(params=[(12, 11, 10), (70, 60, 50)], ids=["direct", "views"])
def data(request):
    return cp_data(request.param, 3, 0.1)


@pytest.mark.parametrize(
    ("decompose", "name", "value"),
    [
        (parafac, "cvg_criterion", "other"),
        (tucker, "fixed_factors", [0]),
        (tucker, "init", "hosvd"),
        (tucker, "tol", "tight"),
        (parafac, "n_iter_max", -1),
    ],
)
def test_bad_values_are_named(decompose, name, value):
    with pytest.raises(ValueError, match=name):
        decompose(np.ones((3, 3)), 2, **{name: value})


@pytest.mark.parametrize("rank", [0.1, np.float32(0.5), "same"])
def test_rank_as_a_ratio(rank):
    data, plain = random((12, 11, 10)), rank if rank == "same" else float(rank)
    assert list(tucker(data, rank).rank) == validate_tucker_rank(data.shape, plain)
    assert parafac(data, rank, n_iter_max=0).rank == validate_cp_rank(data.shape, plain)


def test_rank_in_other_forms():
    data = random((5, 4, 3))
    assert tucker(data, np.int64(2)).rank == (2, 2, 2)
    assert tucker(data, np.array([3, 2, 1])).rank == (3, 2, 1)
    assert error(data, tucker(data)) < 1e-12
    start = tucker(data, np.array(2))
    assert tucker(data, [2, 2], fixed_factors=[0], init=start).rank == (2, 2, 2)
    assert tucker(data, 2, init=list(start)).rank == (2, 2, 2)
    assert parafac(data, np.uint8(2)).rank == 2


@pytest.mark.long
def test_results_start_tensorlys_solvers(backend, data):
    tensor = native(data)
    for ours, theirs, rank, kind in [
        (tucker, reference.tucker, [3] * 3, TuckerTensor),
        (parafac, reference.parafac, 3, CPTensor),
    ]:
        model = ours(tensor, rank, random_state=0)
        assert type(model) is kind
        assert all(map(tl.is_tensor, [model[0], *model.factors]))
        found = error(data, model)
        assert error(data, theirs(tensor, rank, init=model, n_iter_max=2)) == pytest.approx(
            found, 1e-3
        )


@both
def test_the_same_seed_gives_the_same_result_and_input_is_unchanged(backend, decompose, data):
    original = data.copy()
    first, second = (rebuild(decompose(native(data), 3, random_state=5)) for _ in range(2))
    assert_close(first, second, 1e-9 if "cuda" in backend or "cupy" in backend else 1e-300)
    np.testing.assert_array_equal(data, original)


@both
def test_given_and_random_starts(backend, decompose, data):
    best = error(data, decompose(native(data), 3, random_state=0))
    assert error(data, decompose(native(data), 3, init="random", random_state=0)) < 1.01 * best
    start = decompose(native(data + random(data.shape)), 3, random_state=0)
    before = rebuild(start)
    assert error(data, decompose(native(data), 3, init=start)) < 1.01 * best
    kept, errors = decompose(native(data), 3, init=tuple(start), n_iter_max=0, return_errors=True)
    assert errors == [pytest.approx(error(data, kept))]
    assert 1.01 * best < error(data, kept) <= error(data, start) + 1e-12
    np.testing.assert_array_equal(rebuild(start), before)
    with pytest.raises(ValueError, match="Factor 0 of init has shape"):
        decompose(Sliceable(data), 2, init=start)


@pytest.mark.parametrize(
    ("decompose", "keyword"), [(tucker, "fixed_factors"), (parafac, "fixed_modes")]
)
@pytest.mark.parametrize("fixed", [[0], [2], [0, 1]])
def test_fixed_factors(backend, decompose, keyword, fixed, data):
    best = decompose(native(data), 3, random_state=0)
    factors = [
        factor * 2 if mode in fixed else native(random(tuple(factor.shape), mode))
        for mode, factor in enumerate(best.factors)
    ]
    model = decompose(native(data), 3, init=(best[0], factors), **{keyword: fixed})
    for mode in fixed:
        np.testing.assert_array_equal(host(model.factors[mode]), host(factors[mode]))
    assert error(data, model) < 1.01 * error(data, best)


def test_normalize_factors(backend, data):
    plain = parafac(native(data), 3, random_state=0)
    unit = parafac(native(data), 3, random_state=0, normalize_factors=True)
    assert_close(plain.weights, np.ones(3))
    assert_close(rebuild(unit), rebuild(plain), 1e-8)
    for factor in unit.factors:
        assert_close(np.linalg.norm(host(factor), axis=0), np.ones(3))


@both
def test_sweeps_and_tolerance(decompose, data):
    def errors(**options):
        return decompose(data, 2, init="random", random_state=0, return_errors=True, **options)[1]

    every = errors(n_iter_max=6, tol=0)
    assert len(every) == 6
    assert all(later <= earlier + 1e-12 for earlier, later in pairwise(every))
    assert len(errors(tol=10)) == 1
    tight = errors(tol=1e-9)
    assert tight[-2] - tight[-1] < 1e-9


@both
@pytest.mark.usefixtures("projections")
def test_no_sweep_means_two_passes(decompose, monkeypatch):
    data, scan, shapes = cp_data((70, 60, 50), 3, 0.1), DenseSource.scan, []
    monkeypatch.setattr(DenseSource, "scan", lambda s, *a: shapes.append(s.shape) or scan(s, *a))
    assert error(data, decompose(data, 3, n_iter_max=0, random_state=0)) < 0.105
    assert shapes.count(data.shape) == 2


@both
def test_callback_sees_true_errors_and_can_stop(backend, decompose, data):
    seen = []

    def callback(model, reported):
        seen.append(reported)
        assert reported == pytest.approx(error(data, model))
        return len(seen) == 3

    decompose(native(data), 2, tol=0, callback=callback, random_state=0)
    assert len(seen) == 3


@both
def test_progress_bar_shows_from_the_first_pass(decompose, data, capsys):
    decompose(data, 3)
    assert capsys.readouterr() == ("", "")
    shown = []
    decompose(data, 3, verbose=True, callback=lambda *_: shown.append(capsys.readouterr().err))
    assert f"{decompose.__name__}:   0%" in shown[0]
    assert "error" in shown[-1]


@pytest.mark.parametrize(("estimator", "decompose"), [(Tucker, tucker), (CP, parafac)])
def test_classes(backend, estimator, decompose, data):
    fitted = estimator(rank=3, random_state=1).fit(native(data))
    model, errors = decompose(native(data), 3, random_state=1, return_errors=True)
    assert_close(rebuild(fitted.decomposition_), rebuild(model), 1e-8)
    assert fitted.errors_ == pytest.approx(errors)
    assert repr(fitted) == f"{estimator.__name__}(rank=3, random_state=1)"
    with pytest.raises(TypeError, match="argument 'ranks'"):
        estimator(3, ranks=2)


@both
@pytest.mark.parametrize(
    ("answer", "stops"),
    [(True, True), (np.True_, True), (1, True), (None, False), (19, False), ([0.5], False)],
)
def test_only_true_from_a_callback_ends_the_run(decompose, answer, stops):
    seen = []
    options = {"n_iter_max": 2, "tol": 0, "callback": lambda *_: seen.append(1) or answer}
    decompose(cp_data((8, 9, 10), 3, 0.1), 2, random_state=0, **options)
    assert len(seen) == (1 if stops else 3)


@pytest.mark.parametrize("fixed", [1, 2])
def test_free_ranks_alone_suit_every_form_of_init(fixed):
    data = cp_data((8, 9, 10), 3, 0.1)
    core, factors = tucker(data, 3, random_state=0)
    for init in ([core, factors], (core, factors), factors):
        model = tucker(data, [3, 3], fixed_factors=[fixed], init=init)
        assert_close(model.factors[fixed], factors[fixed])
    with pytest.raises(ValueError, match="expected 3 matrices"):
        tucker(data, [3, 3], fixed_factors=[fixed], init=factors[:1])


@pytest.mark.parametrize("name", ["parafac", "non_negative_parafac", "non_negative_tucker"])
@pytest.mark.parametrize("unit", [*np.float32([1e-30, 1e-20, 1e30]), 1e-160, 1e-100, 1e100])
@pytest.mark.parametrize("is_masked", [False, True])
def test_a_start_of_any_size_converges(name, unit, is_masked):
    shape, generator = (12, 11, 10), np.random.default_rng(0)
    data = from_cp(np.ones(2), [generator.random((size, 2)) for size in shape])
    data = data.astype(type(unit)) * unit
    centre = generator.random((2, 2, 2) if "tucker" in name else 2)
    init = centre, [generator.random((size, 2)) for size in shape]
    mask = generator.random(shape) < 0.8 if is_masked else None
    assert error(data, getattr(decomposition, name)(data, 2, init=init, mask=mask)) < 0.01


@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
@pytest.mark.parametrize(
    ("shape", "rank"), [((300, 6), (100, 3)), ((200, 6, 5), None), ((30, 20, 3, 3), (5, 4, 3, 3))]
)
def test_modes_that_lose_nothing_get_orthonormal_factors(backend, dtype, shape, rank):
    data = random(shape, dtype=dtype)
    model, errors = tucker(native(data), rank, random_state=0, return_errors=True)
    assert model.rank == (rank or shape)
    assert errors[-1] == pytest.approx(error(data, model), abs=1e-3)
    for factor in map(host, model.factors):
        assert_close(factor.conj().T @ factor, np.eye(factor.shape[1], dtype=dtype))


def test_late_sweeps_under_a_numeric_tol_share_their_passes():
    data = cp_data((70, 60, 50), 6, 0.1)
    stored = Sliceable(data)
    options = {"init": "random", "n_iter_max": 60, "tol": 0, "random_state": 0}
    model, errors = parafac(stored, 3, return_errors=True, **options)
    assert len(errors) == 60
    assert stored.n_read < 15 * data.size
    assert errors[-1] == pytest.approx(error(data, model))
    assert errors[-1] < 1.001 * error(data, reference.parafac(data, 3, init=model))
