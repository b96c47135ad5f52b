import numpy as np
import pytest
import tensorly as tl
from hypothesis import given
from hypothesis import strategies as st
from tensorly.cp_tensor import CPTensor
from tensorly.tt_matrix import TTMatrix
from tensorly.tt_tensor import TTTensor
from tensorly.tucker_tensor import TuckerTensor

import tensorly_hcs as hcs
from tensorly_hcs import tenalg

from ..helpers import DTYPES, assert_close, host, native, oracle_sketch, random, rebuild

KINDS = {"tucker": hcs.SketchedTuckerTensor, "cp": hcs.SketchedCPTensor}
MODES = st.lists(
    st.tuples(st.integers(1, 6), st.none() | st.integers(1, 5)), min_size=2, max_size=4
)


def model(kind, shape, seed=0, dtype=np.float64, rank=3):
    ranks = [rank - (kind == "tucker") * (mode % 2) for mode in range(len(shape))]
    factors = [
        native(random(size, seed + k + 1, dtype))
        for k, size in enumerate(zip(shape, ranks, strict=True))
    ]
    if kind == "cp":
        return CPTensor((native(random(rank, seed, dtype)), factors))
    return TuckerTensor((native(random(ranks, seed, dtype)), factors))


@pytest.mark.parametrize("kind", KINDS)
@given(modes=MODES, dtype=DTYPES, n=st.integers(1, 3), other_kind=st.sampled_from(list(KINDS)))
def test_factorised_forms_behave_as_the_dense_sketch(backend, kind, modes, dtype, n, other_kind):
    shape, buckets = zip(*modes, strict=True)
    first, second = model(kind, shape, 0, dtype), model(other_kind, shape, 9, dtype)
    sketch = hcs.sketch(first, buckets, n_repeats=n, random_state=0)
    operator = sketch.operator
    dense, other, other_dense = (
        operator(rebuild(first)),
        operator(second),
        operator(rebuild(second)),
    )
    assert type(sketch) is KINDS[kind]
    assert_close(sketch.values, oracle_sketch(operator, rebuild(first)))
    # Rounding is relative to the terms that are summed, which may cancel.
    terms = rebuild((abs(host(first[0])), [abs(host(factor)) for factor in first.factors]))
    rounding = float(16 * np.finfo(dtype).eps * terms.sum() ** 2)
    assert float(sketch.norm()) ** 2 == pytest.approx(float(dense.norm()) ** 2, abs=rounding)
    assert_close(sketch.to_tensor(), dense.to_tensor())
    indices = np.argwhere(np.ones(shape))
    assert_close(sketch.entries(indices), dense.entries(indices))
    size = float(dense.norm() * other_dense.norm())
    for pair in [(sketch, other), (other_dense, sketch), (sketch, second)]:
        difference = complex(tenalg.inner(*pair)) - complex(tenalg.inner(dense, other_dense))
        assert abs(difference) <= 1e-4 * size
    assert_close((2 * sketch - other).values, (2 * dense - other_dense).values)
    assert type(sketch + sketch) is KINDS[kind]
    for operand in (random((2, shape[1]), 5, dtype), random(shape[1], 5, dtype)):
        product = tenalg.mode_dot(sketch, operand, 1)
        assert type(product) is KINDS[kind]
        assert_close(product.values, tenalg.mode_dot(dense, operand, 1).values)
    probe = model("cp", shape, 20, dtype)
    assert_close(*(tenalg.unfolding_dot_khatri_rao(y, probe, 0).values for y in (sketch, dense)))


@pytest.mark.parametrize("kind", KINDS)
def test_sides_of_a_million_stay_factorised(kind):
    huge = model(kind, (10**6,) * 3, rank=4)
    sketch = hcs.sketch(huge, 20_000, random_state=0)
    unhashed = hcs.sketch(huge, (None,) * 3)
    assert float(sketch.norm()) == pytest.approx(float(unhashed.norm()), rel=0.05)
    assert tenalg.inner(sketch, sketch) == pytest.approx(sketch.norm() ** 2)
    corner = type(huge)((huge[0], [factor[-1:] for factor in huge.factors]))
    assert unhashed.entries([[-1, -1, -1]]) == pytest.approx(rebuild(corner).item())
    assert tenalg.mode_dot(sketch, tl.ones((2, 10**6)), 0).nbytes < sketch.nbytes < 2e6
    with pytest.raises(MemoryError, match="64 TB"):
        _ = sketch.values


def test_a_sum_of_both_forms_stays_factorised(backend):
    factors = [random((size, 2), size) for size in (30, 40, 50)]
    weights, core = random(2, 1), random((2, 2, 2), 2)
    operator = hcs.HigherOrderCountSketch((30, 40, 50), 9, n_repeats=2, random_state=0)
    given = [native(factor) for factor in factors]
    cp, tucker = (
        operator(CPTensor((native(weights), given))),
        operator(TuckerTensor((native(core), given))),
    )
    expected = oracle_sketch(operator, rebuild((weights, factors)) + rebuild((core, factors)))
    for total in (cp + tucker, tucker + cp):
        assert isinstance(total, hcs.SketchedTuckerTensor)
        assert_close(total.values, expected)


@pytest.mark.parametrize("n_repeats", [1, 3])
@pytest.mark.parametrize("buckets", [(3, 2, 4, 2), (None, 2, None, 9), (None,) * 4])
def test_a_train_is_sketched_by_its_cores(backend, n_repeats, buckets):
    shapes = {
        TTTensor: [(1, 5, 2), (2, 6, 3), (3, 7, 2), (2, 4, 1)],
        TTMatrix: [(1, 5, 7, 3), (3, 6, 4, 1)],
    }
    for kind, sizes in shapes.items():
        cores = [random(size, seed) for seed, size in enumerate(sizes)]
        formula = "aib,bjc,ckd,dle->ijkl" if kind is TTTensor else "aikb,bjlc->ijkl"
        train = kind(list(map(native, cores)))
        sketch = hcs.sketch(train, buckets, n_repeats=n_repeats, random_state=0)
        assert_close(sketch.values, oracle_sketch(sketch.operator, np.einsum(formula, *cores)))


def test_a_train_too_large_to_form_is_sketched():
    cores = [np.zeros((1, 10**5, 1)) for _ in range(4)]
    for index, core in enumerate(cores):
        core[0, 7 * index, 0] = 2
    sketch = hcs.sketch(TTTensor(cores), 5, random_state=0)
    assert sketch.entries([[0, 7, 14, 21]]) == [16]
