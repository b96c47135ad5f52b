"""What training code needs of a sketch: lists of gradients, ``with_values``, and real workers."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tensorly as tl
import torch

import tensorly_hcs as hcs
from tensorly_hcs.backend.cpu.hashing import count_sketch
from tensorly_hcs.backend.hashing import buckets_of, mix, signs_of

from ..helpers import assert_close, host, native, oracle_sketch, peak_bytes, random

SHAPES = [(30, 7), (), (0, 3), (1,), (400, 700), (5, 4, 3)]
EXAMPLE = Path(__file__).parents[2] / "examples" / "plot_sketched_gradients.py"


@pytest.mark.parametrize("shuffle", [None, "random", "sorted"])
@pytest.mark.parametrize("buckets", [50, (6, 7)])
def test_a_list_is_sketched_as_its_joined_entries(backend, shuffle, buckets):
    parts = [np.asarray(random(shape, seed)) for seed, shape in enumerate(SHAPES)]
    parts[0] = np.asfortranarray(parts[0])
    joined = np.concatenate([part.ravel() for part in parts])
    found, expected = (
        hcs.sketch_vector(u, buckets, shuffle=shuffle, n_repeats=2, random_state=0)
        for u in (list(map(native, parts)), native(joined))
    )
    assert found.shape == joined.shape
    assert_close(found.values, host(expected.values))
    assert_close((found - expected).norm(), 0, 1e-9)


@pytest.mark.parametrize("shuffle", [None, "random"])
@pytest.mark.long
def test_a_list_is_never_joined(shuffle):
    parts = [np.ones((500, 1000)) for _ in range(16)]

    def work():
        return hcs.sketch_vector(parts, 100, shuffle=shuffle, random_state=0)

    work()
    assert peak_bytes(work) < sum(part.nbytes for part in parts) / 3


@pytest.mark.usefixtures("torch_backend")
@pytest.mark.parametrize("shuffle", [None, "random"])
def test_gradients_reach_the_parts_of_a_list_of_mixed_types(shuffle):
    def values(part):
        parts = [torch.ones(3, dtype=torch.bfloat16), part, torch.ones(2, 2)]
        return hcs.sketch_vector(parts, (2, 3), shuffle=shuffle, random_state=0).values

    assert torch.autograd.gradcheck(values, torch.tensor(random((4, 5)), requires_grad=True))


def test_a_missing_gradient_is_named():
    with pytest.raises(TypeError, match=r"u\[1\] is a NoneType"):
        hcs.sketch_vector([np.ones((2, 2)), None], 3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("count", [1, 2, 3, 7, 1024, 90_000, 5_000_011])
@pytest.mark.parametrize(("key", "start"), [(1, 0), (2**64 - 1, 2**40)])
def test_the_kernel_without_tables_has_the_same_hashes(dtype, count, key, start):
    vector, found = np.ones(400_003, dtype), np.zeros(count, dtype)
    if not count_sketch(vector, key, start, found):
        pytest.skip("the kernels are switched off")
    words = mix(key, start + np.arange(len(vector)))
    expected = np.bincount(buckets_of(words, count), signs_of(words), count)
    np.testing.assert_array_equal(found, expected)


def test_a_long_count_sketch_matches_the_dense_matrix_and_keeps_no_table(backend):
    vector = random((1_200_000,))
    sketch = hcs.sketch_vector(native(vector), 4, n_repeats=2, random_state=0)
    assert_close(sketch.values, oracle_sketch(sketch.operator, vector))
    if backend == "numpy" and os.environ.get("TENSORLY_HCS_KERNELS") != "0":
        assert peak_bytes(lambda: hcs.sketch_vector(vector, 1000, n_repeats=5)) < vector.nbytes / 10


KINDS = {
    "dense": lambda seed: hcs.sketch(native(random((9, 8), seed)), (3, None), random_state=0),
    "cp": lambda seed: hcs.sketch(
        tl.random.random_cp((9, 8), 2, random_state=seed), 3, n_repeats=3, random_state=0
    ),
    "shuffled": lambda seed: hcs.sketch_vector(
        native(random((70,), seed)), (3, 4), shuffle="random", n_repeats=3, random_state=0
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_summed_values_decode_as_the_sum(backend, kind):
    first, second = map(KINDS[kind], (1, 2))
    sent = host(first.values) + host(second.values)
    for values in (sent.copy(), native(sent)):
        total = first.with_values(values)
        assert_close(total.to_tensor(), host((first + second).to_tensor()))
        assert_close((total - second).values, host(first.values))


def test_with_values_checks_and_copies():
    sketch = KINDS["dense"](0)
    with pytest.raises(ValueError, match=r"shape \(3, 8\); expected \(1, 3, 8\)"):
        sketch.with_values(sketch.values[0])
    with pytest.raises(ValueError, match="NaN"):
        sketch.with_values(sketch.values * np.nan)
    assert not np.shares_memory(sketch.with_values(sketch.values).values, sketch.values)


def test_with_values_remembers_the_hashes_that_were_summed_over():
    sketch = KINDS["dense"](0)
    product = hcs.tenalg.mode_dot(sketch, np.ones((2, 9)), 0)
    with pytest.raises(ValueError, match="share a hash"):
        hcs.tenalg.outer([product.with_values(product.values), sketch])


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="it names Linux's loopback interface")
def test_two_processes_train_one_model_on_sketched_gradients():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    settings = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "GLOO_SOCKET_IFNAME": "lo"}
    settings |= {"WORLD_SIZE": "2", "MPLBACKEND": "Agg", "OMP_NUM_THREADS": "1"}
    workers = [
        subprocess.Popen(
            [sys.executable, EXAMPLE],
            env=os.environ | settings | {"RANK": str(rank)},
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        first, second = (worker.communicate(timeout=300)[0] for worker in workers)
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0, 0]
    rows = [[line.split() for line in out.splitlines() if "%" in line] for out in (first, second)]
    # Each worker sees half of the images, so only the exchange can make their weights equal.
    assert rows[0] == rows[1]
    accuracies = {row[0]: float(row[3].rstrip("%,")) for row in rows[0]}
    assert accuracies["sketched"] > max(93, accuracies["whole"] - 2)


def test_an_iterator_of_tensors_and_an_inner_product_with_a_list():
    parts = [random((6, 7)), random((5,), 1)]
    sketch = hcs.sketch_vector(iter(parts), (3, 3), shuffle="random", random_state=0)
    assert hcs.tenalg.inner(sketch, parts) == pytest.approx(sketch.norm() ** 2)
    with pytest.raises(ValueError, match="one length"):
        hcs.tenalg.inner(sketch, parts[:1])
