"""``einsum`` of random networks, against NumPy's and dense hash matrices."""

import numpy as np
import pytest
import sparse
import tensorly as tl

import tensorly_hcs as hcs
from tensorly_hcs.tenalg import einsum, tensordot

from ..helpers import assert_close, native, oracle_sketch, peak_bytes, random

LETTERS = list("abcdefg")


def network(seed, dtype=np.float64):
    """One to five operands, with batch indices, cycles, traces and lone sums among them."""
    generator = np.random.default_rng(seed)
    sizes = dict(zip(LETTERS, generator.integers(1, 6, len(LETTERS)), strict=True))
    terms = [
        "".join(generator.choice(LETTERS, generator.integers(1, 4)))
        for _ in range(generator.integers(1, 6))
    ]
    used = generator.permutation(sorted(set("".join(terms))))
    output = "".join(used[: generator.integers(1, 4)])
    operands = [random([sizes[k] for k in term], n, dtype) for n, term in enumerate(terms)]
    return f"{','.join(terms)}->{output}", operands, generator


def assert_sketches_the_contraction(seed, dtype=np.float64):
    subscripts, operands, generator = network(seed, dtype)
    exact, tensors = np.einsum(subscripts, *operands), list(map(native, operands))
    assert_close(einsum(subscripts, *tensors), exact)
    buckets = [int(generator.integers(4)) or None for _ in exact.shape]
    options = {"n_repeats": 1 + seed % 3, "random_state": seed}
    found = einsum(subscripts, *tensors, sketch_shape=buckets, **options)
    assert found.operator == hcs.HigherOrderCountSketch(exact.shape, buckets, **options)
    assert_close(found.values, oracle_sketch(found.operator, exact))


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_random_networks(dtype):
    for seed in range(150):
        assert_sketches_the_contraction(seed, dtype)


def test_random_networks_on_every_backend(backend):
    for seed in range(12):
        assert_sketches_the_contraction(seed)


def test_random_networks_of_operands_that_are_sketched_already():
    for seed in range(100):
        subscripts, operands, _ = network(seed)
        given, output = subscripts.split("->")
        mixed = [
            hcs.sketch(
                operand,
                [2 if k in output and given.count(k) == 1 else None for k in term],
                n_repeats=2,
                random_state=index,
            )
            if index % 2 == 0
            else operand
            for index, (term, operand) in enumerate(zip(given.split(","), operands, strict=True))
        ]
        found = einsum(subscripts, *mixed, sketch_shape=3 if mixed[1:] else None, random_state=0)
        assert_close(found.values, oracle_sketch(found.operator, np.einsum(subscripts, *operands)))


@pytest.mark.parametrize(
    "subscripts", ["ij,jk,ki", "ji,jk,kl", "...j,jk,...l->...kl", "ij, kj,lj -> jl"]
)
def test_numpys_notation(subscripts):
    operands = [random((4, 4), seed) for seed in range(3)]
    exact = np.einsum(subscripts, *operands)
    assert_close(einsum(subscripts, *operands), exact)
    found = einsum(subscripts, *operands, sketch_shape=3, n_repeats=2, random_state=0)
    if exact.ndim:
        assert_close(found.values, oracle_sketch(found.operator, exact))
    else:
        assert found == pytest.approx(exact)


def test_one_integer_leaves_batch_modes_alone():
    operands = random((6, 9, 2)), random((6, 2, 8), 1)
    assert einsum("bij,bjk->bik", *operands, sketch_shape=3).values.shape == (1, 6, 3, 3)


def test_a_hashed_sum_is_unbiased():
    first, second, third = random((5, 30)), random((30, 4), 1), random((4, 3), 2)
    sketch = hcs.sketch(first, (None, 10), n_repeats=4000, random_state=0)
    estimates, exact = einsum("ia,ab,bk", sketch, second, third).values, first @ second @ third
    assert np.linalg.norm(estimates[0] - exact) > 0.3 * np.linalg.norm(exact)
    assert np.linalg.norm(estimates.mean(0) - exact) < 0.1 * np.linalg.norm(exact)


def test_sparse_and_factorised_operands():
    matrix = sparse.random((40, 30), density=0.1, random_state=0)
    model, last = tl.random.random_cp((30, 20, 6), 2, random_state=0), random((6, 25))
    found = einsum("ia,ajb,bk->ijk", matrix, model, last, sketch_shape=4, random_state=0)
    exact = np.einsum("ia,ajb,bk->ijk", matrix.todense(), model.to_tensor(), last, optimize=True)
    assert_close(found.values, oracle_sketch(found.operator, exact))


def test_no_free_mode_is_formed_at_its_full_size():
    operands = [random(shape, k) for k, shape in enumerate([(9000, 8), (8, 9000, 8), (8, 9000)])]

    def work():
        return einsum("ia,ajb,bk->ijk", *operands, sketch_shape=20, random_state=0)

    hashed = [work().operator.matrix(mode) for mode in range(3)]
    parts = hashed[0] @ operands[0], hashed[1] @ operands[1], operands[2] @ hashed[2].T
    assert_close(work().values[0], np.einsum("ia,ajb,bk->ijk", *parts, optimize=True))
    assert peak_bytes(work) < operands[1].nbytes


def test_the_result_is_no_view_of_the_operand():
    matrix = random((3, 4))
    assert not np.shares_memory(einsum("ij->ji", matrix), matrix)


A, B = random((6, 6)), random((6, 6), 1)


@pytest.mark.parametrize(
    ("subscripts", "others", "advised"),
    [
        ("ij,ij->ij", [B], (None, None)),
        ("ij,jk,jl->ikl", [B, B], (3, None)),
        ("ij->i", [], (3, None)),
        ("ii,jk->jk", [B], (None, None)),
    ],
)
def test_what_would_be_biased_is_refused_with_advice_that_works(subscripts, others, advised):
    with pytest.raises(ValueError, match=r"Use None for that mode, or pass .* as a plain tensor"):
        einsum(subscripts, hcs.sketch(A, 3, random_state=0), *others)
    exact = np.einsum(subscripts, A, *others)
    for first, buckets in (hcs.sketch(A, advised, random_state=0), None), (A, 3):
        found = einsum(subscripts, first, *others, sketch_shape=buckets)
        assert_close(found.values, oracle_sketch(found.operator, exact))


@pytest.mark.parametrize("seed", [0, 1], ids=["shared hashes", "different hashes"])
@pytest.mark.parametrize(
    "product", [lambda a, b: tensordot(a, b, ([1], [1])), lambda a, b: einsum("ij,kj->ik", a, b)]
)
def test_the_advice_on_clashing_hashes_works(product, seed):
    first = hcs.sketch(A, 3, random_state=0)
    with pytest.raises(ValueError, match=r"plain tensor.* with None for"):
        product(first, hcs.sketch(B, 3, random_state=seed))
    assert product(first, B).shape == (6, 6)
    found = product(*(hcs.sketch(x, (3, None), random_state=k) for k, x in enumerate((A, B))))
    assert_close(found.values, oracle_sketch(found.operator, A @ B.T))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("ij,jk", A), "one letter for each mode"),
        (("ijk,kl", A, B), "one letter for each mode"),
        (("ij,jk->il", A, B), "some of those letters"),
        (("ij,jk->ii", A, B), "each once"),
        (("ij->i->j", A), "one letter for each mode"),
        (("",), "one letter for each mode"),
        (("ij,jk", A, B[:5]), "not aligned"),
        (("ij,ij->ij", A, B[:1]), "not aligned"),
        (("ij,jk", A, B * np.nan), "NaN"),
        ((A, B), "expected a string"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        einsum(*arguments, sketch_shape=3)
