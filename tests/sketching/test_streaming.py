import copy
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tensorly as tl
from tensorly import datasets

import tensorly_hcs as hcs
from tensorly_hcs.backend.hashing import EvenHash
from tensorly_hcs.decomposition import CP, parafac, partial_tucker, tucker

from ..helpers import (
    assert_close,
    cp_data,
    error,
    host,
    multiply,
    native,
    random,
    rebuild,
    run_python,
    spikes,
    tucker_data,
)

SHAPE = (60, 70, 50)


def streamed(data, rank, seed=0, **options):
    stream = hcs.StreamingSketch(data.shape, rank, random_state=seed, **options)
    stream.update(data)
    return stream


def assert_same_sketches(first, second):
    assert first.shape == second.shape
    for ours, theirs in zip(first._sketches(), second._sketches(), strict=True):
        assert_close(ours, theirs)


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
def test_blocks_in_any_order_give_the_sketch_of_the_whole(backend, dtype):
    data, wrong = random(SHAPE, 0, dtype), random((3, 4, 5), 1, dtype)
    stream = hcs.StreamingSketch(SHAPE, 3, dtype=dtype, random_state=0)
    stream.update(native(wrong), (7, 8, 9))
    stream.update(native(data[2:, 30:]), (2, 30, 0))
    stream.update(np.asfortranarray(data[:2]))
    stream.update(native(data[2:, :30]), np.array([2, 0, 0]))
    stream.update(native(-wrong), (7, 8, 9))
    for request, sketch in zip(stream._requests, stream._sketches(), strict=True):
        matrices = [
            item.lookup(np.arange(n)).matrix(float) if item else np.eye(n)
            for item, n in zip(request.maps, SHAPE, strict=True)
        ]
        assert_close(sketch, multiply(data, matrices))


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_models_at_any_rank_up_to_the_sketchs(backend, dtype):
    data = cp_data(SHAPE, 4, dtype=dtype)
    stream = streamed(native(data), 6, dtype=dtype)
    model = tucker(stream, 4)
    assert tl.is_tensor(model.core)
    assert error(data, model) < 1e-10
    assert error(data, CP(4, random_state=0).fit_transform(stream)) < 1e-6
    for decompose in (tucker, parafac):
        low, errors = decompose(stream, 2, random_state=0, return_errors=True)
        assert error(data, low) < 1.01 * error(data, decompose(native(data), 2, random_state=0))
        assert errors[-1] == pytest.approx(hcs.estimate_error(stream, low))
        assert error(data, decompose(stream, 2, init=low)) <= error(data, low) + 1e-9


@pytest.mark.parametrize(
    ("shape", "rank"), [((120, 110, 100), 8), ((700, 600), 5), ((30, 31, 32, 33), 3)]
)
def test_noisy_data_is_recovered_nearly_as_well_as_in_memory(shape, rank):
    data = tucker_data(shape, [rank] * len(shape), 0.1)
    assert error(data, tucker(streamed(data, rank), rank)) < (0.125 if len(shape) == 2 else 0.106)


@pytest.mark.parametrize(
    ("load", "rank", "dtype", "bound"),
    [
        (datasets.load_indian_pines, 20, "float64", 1.10),
        (datasets.load_indian_pines, 10, "float32", 1.13),
        (datasets.load_kinetic, 4, "float64", 1.13),
        (datasets.load_kinetic, 4, "complex128", 1.13),
        (datasets.load_covid19_serology, 4, "float64", 1.03),
    ],
)
def test_real_data_is_recovered_nearly_as_well_as_in_memory(load, rank, dtype, bound):
    # A core from its own sketch alone gives over 1.2, and 1.07 on the serology data.
    data = load().tensor.astype(dtype)
    if dtype == "complex128":
        data *= np.exp(1j * np.arange(data.shape[-1]))
    errors = [error(data, tucker(streamed(data, rank, s, dtype=dtype), rank)) for s in range(3)]
    assert np.median(errors) < bound * error(data, tucker(data, rank, random_state=0))


@pytest.mark.parametrize(
    ("shape", "ranks", "max_bytes"),
    [
        ((90, 80), (7, 3), None),
        ((3000, 3, 4), (9, 2, 2), None),
        ((14, 13, 12, 11, 10), (2, 3, 2, 1, 2), None),
        (SHAPE, (5, 5, 5), 40_000),
    ],
)
def test_exact_data_stays_exact_at_uneven_ranks_and_small_sizes(shape, ranks, max_bytes):
    data = tucker_data(shape, ranks)
    assert error(data, tucker(streamed(data, ranks, max_bytes=max_bytes), ranks)) < 1e-10


def test_the_smallest_sketch_of_a_matrix_is_not_overfitted():
    # Its factor sketches have ten columns, too few for the joint fit.
    data = tucker_data((700, 600), (5, 5), 0.1)
    errors = [error(data, tucker(streamed(data, 5, s, max_bytes=118_000), 5)) for s in range(8)]
    assert np.median(errors) < 0.195


def test_the_fit_never_sees_the_spare_sketch():
    stream = streamed(tucker_data(SHAPE, (3, 3, 3), 0.1), 3)
    before = rebuild(tucker(stream, 3))
    stream._parts[-1] *= 1.05
    assert_close(rebuild(tucker(stream, 3)), before)


@pytest.mark.long
def test_spikes_are_recovered_exactly():
    for seed in range(40):
        data = spikes((120,) * 3, 10, seed)
        assert error(data, tucker(streamed(data, 10, seed), 10)) < 1e-10


def test_no_two_near_indices_collide_in_both_layers():
    buckets = EvenHash(5, 14, 2).lookup(np.arange(14**2)).buckets
    assert len(set(zip(*buckets, strict=True))) == 14**2


@pytest.mark.parametrize("scale", [0, 1e-200, 1e200])
def test_extreme_values(scale):
    data = tucker_data(SHAPE, (3, 3, 3))
    stream = streamed(data * scale, 3)
    model = tucker(stream, 3)
    assert_close(rebuild(model), data * scale)
    assert hcs.estimate_error(stream, model) < 1e-10


@pytest.mark.parametrize("mode", [0, 2])
def test_a_growing_mode(backend, mode):
    data = tucker_data(SHAPE, (3, 3, 3))
    stream = hcs.StreamingSketch(
        [None if k == mode else n for k, n in enumerate(SHAPE)], 3, random_state=0
    )
    with pytest.raises(ValueError, match="empty"):
        tucker(stream, 3)
    for start in range(0, SHAPE[mode], 7):
        stream.update(native(data.take(range(start, min(start + 7, SHAPE[mode])), mode)))
        if start == 14:
            assert error(data.take(range(21), mode), tucker(stream, 3)) < 1e-10
    assert stream.shape == SHAPE
    assert error(data, tucker(stream, 3)) < 1e-10


@pytest.mark.long
def test_sketches_from_other_processes_add_up(tmp_path):
    code = f"""
        import numpy as np, tensorly_hcs as hcs
        stream = hcs.StreamingSketch((None, 70, 50), 3, random_state=7)
        stream.update(np.random.default_rng(0).standard_normal({SHAPE})[25:], (25, 0, 0))
        hcs.save({str(tmp_path / "part.hcs")!r}, stream)
    """
    run_python(code)
    first, both = (hcs.StreamingSketch((None, 70, 50), 3, random_state=7) for _ in range(2))
    first.update(random(SHAPE)[:25])
    both.update(random(SHAPE))
    assert_same_sketches(
        sum([pickle.loads(pickle.dumps(first)), hcs.load(tmp_path / "part.hcs")]), both
    )
    assert first.shape == (25, 70, 50)
    with pytest.raises(ValueError, match="random_state"):
        first + hcs.StreamingSketch((None, 70, 50), 3, random_state=8)


def test_updates_from_several_threads():
    data, stream = random(SHAPE), hcs.StreamingSketch(SHAPE, 3, random_state=0)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda i: stream.update(data[i : i + 1], (i, 0, 0)), range(SHAPE[0])))
    assert_same_sketches(stream, streamed(data, 3))


def test_threads_that_append_never_share_a_place():
    block, stream = random((10, 70, 50)), hcs.StreamingSketch((None, 70, 50), 3, random_state=0)
    expected = copy.copy(stream)
    expected.update(np.concatenate([block] * 20))
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(stream.update, [block] * 20))
    assert stream.shape == (200, 70, 50)
    assert_same_sketches(pickle.loads(pickle.dumps(stream)), expected)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.long
def test_a_child_forked_during_an_append_can_append():
    code = """
        import os, signal, threading, numpy as np, tensorly_hcs as hcs
        stream, block = hcs.StreamingSketch((None, 4), 1), np.ones((2, 4))
        reading, forked = threading.Event(), threading.Event()
        class Slow:
            shape, dtype = block.shape, block.dtype
            def __getitem__(self, window):
                reading.set(), forked.wait()
                return block[window]
        stream.update(block)
        threading.Thread(target=stream.update, args=[Slow()]).start()
        reading.wait()
        if not os.fork():
            signal.alarm(60)
            stream.update(block)
            os._exit(stream.shape[0])
        forked.set()
        print(os.waitstatus_to_exitcode(os.wait()[1]))
    """
    assert run_python(code).strip() == "4"


def test_more_bytes_buy_more_accuracy():
    data, errors = tucker_data((100, 100, 100), (5, 5, 5), 0.1), []
    for cap in (150_000, 500_000, 2_000_000):
        stream = streamed(data, 5, max_bytes=cap)
        assert 0.7 * cap < stream.nbytes <= cap
        errors.append(error(data, tucker(stream, 5)))
    assert errors == sorted(errors, reverse=True)
    with pytest.raises(ValueError, match="needs at least"):
        hcs.StreamingSketch(data.shape, 5, max_bytes=1000)


def test_a_growing_mode_stays_within_its_cap():
    stream = hcs.StreamingSketch((None, 30, 30), 3, max_bytes=200_000)
    with pytest.raises(ValueError, match="max_bytes=200000 holds"):
        for _ in range(1000):
            stream.update(np.ones((10, 30, 30)))
            assert stream.nbytes <= 200_000
    assert stream.shape[0] >= 120


def late_nan():
    block = np.ones((90, 70, 50))
    block[-1, -1, -1] = np.nan
    return block


@pytest.mark.parametrize(
    ("block", "offset", "kind", "message"),
    [
        (late_nan(), None, ValueError, "NaN"),
        (np.ones((70, 50)), None, ValueError, "expected 3 modes"),
        (np.ones((2, 70, 50)), (99, 1, 0), ValueError, "does not lie within"),
        (np.ones((2, 70, 50)), (0, 0), ValueError, "one offset per mode"),
        (np.ones((2, 70, 50)), (-1, 0, 0), ValueError, "offset is -1"),
        (np.ones((2, 70, 50)), (10**15, 0, 0), MemoryError, "offset"),
        (np.ones((2, 70, 50), complex), None, TypeError, "complex"),
    ],
)
def test_a_refused_block_changes_nothing(block, offset, kind, message):
    stream = hcs.StreamingSketch((None, 70, 50), 3)
    stream.update(random(SHAPE))
    before = pickle.dumps(stream._parts), stream.shape
    with pytest.raises(kind, match=message):
        stream.update(block, offset)
    assert (pickle.dumps(stream._parts), stream.shape) == before


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: tucker(s, 4), "higher rank"),
        (lambda s: parafac(s, 4), "higher rank"),
        (lambda s: partial_tucker(s, 2, [0]), "need the data"),
        (lambda s: hcs.estimate_error(s, tucker(np.ones((3, 3, 3)), 1)), "has shape"),
        (lambda s: hcs.StreamingSketch((None, None, 3), 2), "at most one grows"),
        (lambda s: hcs.StreamingSketch((4, 3), 2, dtype=int), "dtype"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(ValueError, match=message):
        call(streamed(random(SHAPE), 3))


@pytest.mark.parametrize(
    ("load", "rank"), [(datasets.load_indian_pines, 10), (datasets.load_kinetic, 4)]
)
def test_the_error_estimate_on_real_data(load, rank):
    data = load().tensor.astype(float)
    models = [tucker(data, rank, random_state=0), parafac(data, 3, random_state=0)]
    truths = [error(data, model) for model in models]
    found = [
        [hcs.estimate_error(s, m) for m in models]
        for s in (streamed(data, rank, seed) for seed in range(10))
    ]
    assert (np.sum(abs(np.divide(found, truths) - 1) <= 0.15, axis=0) >= 9).all()


def test_the_error_estimate_of_wrong_models(backend):
    data = tucker_data(SHAPE, (3, 3, 3))
    stream, model = streamed(native(data), 3), tucker(native(data), 3)
    for factor in (0, -1, 3):
        wrong = type(model)((model.core * factor, model.factors))
        assert hcs.estimate_error(stream, wrong) == pytest.approx(abs(factor - 1))


def test_a_failed_recovery_warns():
    # A column that the core's hash sends to zero, as no real data would by chance.
    stream = hcs.StreamingSketch(SHAPE, 2, random_state=0)
    lost = np.linalg.svd(stream._requests[-2].maps[0].lookup(np.arange(60)).matrix(float))[2][-1]
    first = np.column_stack([lost, random(60) / 8])
    stream.update(multiply(random((2, 2, 2)), [first, random((70, 2)), random((50, 2))]))
    with pytest.warns(UserWarning) as caught:
        model = tucker(stream, 2)
    assert ["ill-conditioned" in str(caught[0].message), "far worse" in str(caught[1].message)] == [
        True
    ] * 2
    assert {warning.filename for warning in caught} == {__file__}
    assert np.isfinite(host(model.core)).all()


@pytest.mark.parametrize("size", [5, 6, 9, 13])
def test_a_short_mode_keeps_its_full_rank(size):
    data = random((1000, size))
    assert error(data, tucker(streamed(data, size), size)) < 1e-10


def test_a_block_that_could_overflow_later_is_refused():
    with pytest.raises(ValueError, match="overflow"):
        streamed(spikes(SHAPE, 1, 0) * 3e38, 2, dtype="float32")


def test_a_copy_is_a_stream_of_its_own():
    stream = streamed(random(SHAPE), 2)
    copy.copy(stream).update(random(SHAPE))
    assert_same_sketches(stream, streamed(random(SHAPE), 2))
