"""``constrained_parafac`` reaches the minimum of its stated objective, within its constraints."""

import numpy as np
import pytest
import scipy.optimize
import tensorly.decomposition as theirs
from matcouply.decomposition import cmf_aoadmm
from matcouply.penalties import HardConstraintMixin, MatricesPenalty
from tensorly.datasets import load_kinetic

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import ConstrainedCP, constrained_parafac, non_negative_parafac

from ..helpers import add_noise, error, from_cp, host, native, random
from ..inputs import each_kind


def is_unimodal(factor):
    falls, rises = np.diff(factor, axis=0) < 0, np.diff(factor, axis=0) > 0
    return not (rises & np.maximum.accumulate(falls)).any()


def peaks(generator, size, rank):
    centres, widths = generator.uniform(0, size, rank), size * generator.uniform(0.1, 0.3, rank)
    return np.exp(-(((np.arange(size)[:, None] - centres) / widths) ** 2))


def thinned(generator, size, rank):
    factor = generator.standard_normal((size, rank))
    factor.flat[generator.permutation(factor.size)[20:]] = 0
    return factor


def scaled(draw, size_of):
    return lambda *arguments: (factor := draw(*arguments)) / size_of(factor)


def uniform(generator, *shape):
    return generator.random(shape)


def normal(generator, *shape):
    return generator.standard_normal(shape)


#: For each keyword: its value, how to draw a factor that meets it, and a test of that.
CONSTRAINTS = {
    "non_negative": (True, uniform, lambda f: f.min() >= 0),
    "unimodality": (True, peaks, is_unimodal),
    "monotonicity": (
        True,
        lambda *arguments: np.sort(normal(*arguments), 0),
        lambda f: (np.diff(f, axis=0) >= 0).all(),
    ),
    "normalize": (True, scaled(normal, lambda f: abs(f).max()), lambda f: abs(f).max() == 1),
    "simplex": (
        2,
        scaled(uniform, lambda f: f.sum(0) / 2),
        lambda f: f.min() >= 0 and np.allclose(f.sum(0), 2, 1e-13, 0),
    ),
    "soft_sparsity": (
        2,
        scaled(normal, lambda f: abs(f).sum(0) / 2),
        lambda f: abs(f).sum(0).max() <= 2 + 1e-13,
    ),
    "hard_sparsity": (20, thinned, lambda f: np.count_nonzero(f) <= 20),
    "normalized_sparsity": (
        20,
        scaled(thinned, np.linalg.norm),
        lambda f: np.count_nonzero(f) <= 20 and np.isclose(np.linalg.norm(f), 1, 1e-13, 0),
    ),
}
each_constraint = pytest.mark.parametrize("name", CONSTRAINTS)


def exact(name, modes, seed, shape=(16, 20, 14)):
    generator, (value, draw, _) = np.random.default_rng(seed), CONSTRAINTS[name]
    factors = [(draw if k in modes else uniform)(generator, n, 3) for k, n in enumerate(shape)]
    return from_cp(np.ones(3), factors), {name: dict.fromkeys(modes, value)}


@each_constraint
@pytest.mark.parametrize("modes", [[1], [0, 1, 2]], ids=["one mode", "all modes"])
@pytest.mark.long
def test_exact_data_is_fitted_from_every_seed(name, modes):
    for seed in range(20):
        data, keywords = exact(name, modes, seed)
        model = constrained_parafac(data, 3, random_state=seed, **keywords)
        assert error(data, model) < 1e-3
        assert all(CONSTRAINTS[name][2](model.factors[mode]) for mode in modes)


@each_constraint
@pytest.mark.parametrize("share", [1, 0.97, 0.6], ids=["complete", "filled gaps", "observed cells"])
def test_data_that_breaks_a_constraint_gets_factors_that_meet_it(name, share):
    data = from_cp(np.ones(3), [random((n, 3), n) for n in (12, 14, 10)])
    mask, (value, _, is_met) = (
        np.random.default_rng(0).random(data.shape) < share,
        CONSTRAINTS[name],
    )
    keywords = {"non_negative": True} | {name: {0: value, 2: value}}
    options = {"mask": mask, "return_errors": True, "random_state": 0}
    model, errors = constrained_parafac(data, 3, 8, **options, **keywords)
    assert all(is_met(factor) and factor.min() >= 0 for factor in model.factors[::2])
    found = np.linalg.norm((model.to_tensor() - data)[mask]) / np.linalg.norm(data[mask])
    assert errors[-1] == pytest.approx(found)
    assert found < 1


def noisy_peaks(shape=(16, 20, 14)):
    clean, keywords = exact("unimodality", [1], 0, shape)
    return clean, add_noise(clean, 0.1), keywords | {"non_negative": True, "random_state": 0}


@each_kind
@pytest.mark.parametrize("is_masked", [False, True])
def test_every_source(kind, is_masked):
    clean, data, keywords = noisy_peaks((60, 50, 48))
    mask = random(data.shape) < 0.5 if is_masked else None
    model = constrained_parafac(kind(data), 3, mask=mask, **keywords)
    assert is_unimodal(model.factors[1])
    assert error(clean, model) < 0.01


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_backend(backend, dtype):
    clean, data, keywords = noisy_peaks()
    model = constrained_parafac(native(data.astype(dtype)), 3, smoothness={2: 1e-3}, **keywords)
    assert all(host(factor).dtype == dtype for factor in model.factors)
    assert is_unimodal(host(model.factors[1]))
    assert error(clean, model) < 0.025


@pytest.mark.parametrize("unit", [0, 1e-200, 1e200])
@each_constraint
def test_any_scale(name, unit):
    data, keywords = exact(name, [1], 0)
    model = constrained_parafac(unit * data, 3, random_state=0, **keywords)
    assert CONSTRAINTS[name][2](model.factors[1])
    assert error(unit * data, model) < 1e-3 if unit else not model.to_tensor().any()


@each_constraint
@pytest.mark.parametrize("seed", [0, 73, 98])  # From the last two, the curvature is subnormal.
def test_a_tensor_of_zeros_gets_factors_that_meet_the_constraint(name, seed):
    options = {name: CONSTRAINTS[name][0], "random_state": seed}
    model = constrained_parafac(np.zeros((8, 9, 10)), 3, **options)
    assert all(map(CONSTRAINTS[name][2], model.factors))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_an_overflow_is_an_error():
    data = 1e-18 * noisy_peaks()[1].astype("f4")
    with pytest.raises(ValueError, match="overflowed float32"):
        constrained_parafac(data, 2, smoothness={1: 0.01}, random_state=0)


def test_tensorly_is_handed_only_the_modes_that_are_constrained():
    keywords = {"non_negative": [0, 1, 0], "fixed_modes": [0], "random_state": 0}
    model = constrained_parafac(random((6, 7, 8)), 2, **keywords)
    assert [factor.min() >= 0 for factor in model.factors] == [False, True, False]


def test_a_given_start_moves_its_sizes_and_signs_to_where_they_are_allowed():
    factors = [uniform(np.random.default_rng(n), n, 3) for n in (8, 9, 7)]
    data, start = (
        from_cp(np.ones(3), factors),
        (None, [-factors[0], -5 * factors[1], factors[2] / 5]),
    )
    options = {"init": start, "random_state": 0}
    assert error(data, constrained_parafac(data, 3, 0, simplex={1: 1}, **options)) < 1e-12
    model = constrained_parafac(data, 3, fixed_modes=[1], simplex={1: 1, 2: 1}, **options)
    np.testing.assert_array_equal(model.factors[1], start[1][1])
    assert error(data, model) < 1e-6


def steps(factor):
    return np.diff(np.pad(factor, [(1, 1), (0, 0)]), axis=0)


PENALTIES = {
    "l1_reg": lambda f: abs(f).sum(),
    "group_lasso": lambda f: np.linalg.norm(f, axis=1).sum(),
    "l2_reg": np.linalg.norm,
    "l2_square_reg": lambda f: (f**2).sum(),
    "smoothness": lambda f: (steps(f) ** 2).sum() / 2,
}


@pytest.mark.parametrize("names", [*([name] * 3 for name in PENALTIES), list(PENALTIES)[::2]])
@pytest.mark.parametrize("is_masked", [False, True])
def test_scipy_cannot_lower_the_stated_objective(names, is_masked):
    shape = (6, 7, 5)
    data = add_noise(from_cp(np.ones(2), [random((n, 2), n) for n in shape]), 0.2)
    mask, keywords = random(shape, 1) < (0.7 if is_masked else np.inf), {}
    for mode, name in enumerate(names):
        keywords.setdefault(name, {})[mode] = 0.5

    def objective(flat):
        factors = np.split(flat.reshape(-1, 2), np.cumsum(shape)[:-1])
        residual = (np.einsum("ir,jr,kr->ijk", *factors) - data) * mask
        costs = (PENALTIES[name](factor) for name, factor in zip(names, factors, strict=True))
        return (residual**2).sum() / 2 + 0.5 * sum(costs)

    model = constrained_parafac(data, 2, 1000, mask=mask, random_state=0, **keywords)
    found = np.concatenate(model.factors).ravel()
    assert objective(found) <= 1.0001 * scipy.optimize.minimize(objective, found).fun


def test_a_penalty_is_weighed_against_half_the_squared_error():
    start = None, [np.ones((1, 1)), np.ones((100, 1))]
    options = {"init": start, "fixed_modes": [1], "random_state": 0}
    model = constrained_parafac(np.ones((1, 100)), 1, l1_reg=0.5, **options)
    assert model.factors[0].item() == pytest.approx(0.995)


class EqualMatrices(HardConstraintMixin, MatricesPenalty):
    """Turns MatCoupLy's coupled factorisation into CP."""

    def factor_matrices_update(self, factor_matrices, feasibility_penalties, auxes):
        return [np.average(factor_matrices, 0, feasibility_penalties)] * len(factor_matrices)


@pytest.mark.parametrize(
    ("keywords", "in_matcouply"),
    [
        ({}, {}),
        ({"unimodality": {2: True}}, {"unimodal": {2: True}}),
        ({"l1_reg": 0.05}, {"l1_penalty": {0: 0.05, 1: 0.05 / 8, 2: 0.05}}),
    ],
)
@pytest.mark.long
def test_the_loss_is_no_higher_than_matcouplys(keywords, in_matcouply):
    data = add_noise(exact("unimodality", [2], 1, (8, 10, 20))[0], 0.2)
    _, (first, second, third) = cmf_aoadmm(
        list(data), 3, n_iter_max=200, non_negative=True, regs=[[], [EqualMatrices()], []],
        random_state=0, **in_matcouply,
    )  # fmt: skip

    def loss(factors):
        penalty = keywords.get("l1_reg", 0) * sum(abs(factor).sum() for factor in factors)
        return np.sum((from_cp(np.ones(3), factors) - data) ** 2) / 2 + penalty

    found = loss(
        constrained_parafac(data, 3, non_negative=True, random_state=0, **keywords).factors
    )
    assert 0.97 < found / loss([first, np.mean(second, 0), third]) < 1.003


def test_real_spectra_are_unimodal_at_little_cost():
    kinetic = load_kinetic()
    options = {"mask": ~kinetic.missing_values_position, "return_errors": True, "random_state": 0}
    free = non_negative_parafac(kinetic.tensor, 3, **options)[1]
    model, errors = constrained_parafac(
        kinetic.tensor, 3, non_negative=True, unimodality={3: True}, **options
    )
    assert is_unimodal(model.factors[3])
    assert errors[-1] < 1.03 * free[-1]


def test_the_forms_of_a_keyword_agree():
    data = noisy_peaks()[1]
    forms = [{1: True}, {-2: np.True_, 0: False}, [None, True, False], (0, 1, 0)]
    first, *others = (constrained_parafac(data, 3, unimodality=f, random_state=0) for f in forms)
    assert [is_unimodal(factor) for factor in first.factors] == [False, True, False]
    for model in others:
        np.testing.assert_array_equal(model.factors[0], first.factors[0])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"simplex": 1, "l1_reg": {0: 1}}, "Mode 0 has both l1_reg and simplex"),
        ({"simplex": [1, 1]}, "has 2 entries, but the tensor has 3 modes"),
        ({"simplex": [1, 1, 1, 1]}, "has 4 entries"),
        ({"simplex": {3: 1}}, "is 3, but the tensor has 3 modes"),
        ({"l1_reg": -1}, "expected a number of at least 0"),
        ({"smoothness": {0: np.nan}}, "expected a number of at least 0"),
        ({"unimodality": "yes"}, "expected a value for all modes"),
    ],
)
def test_bad_keywords_are_refused(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        constrained_parafac(random((4, 5, 6)), 2, random_state=0, **keywords)


def test_the_class_and_the_patch():
    clean, data, keywords = noisy_peaks()
    fitted = ConstrainedCP(3, return_errors=True, **keywords)
    assert error(clean, fitted.fit_transform(data)) < 0.025
    assert fitted.transform(-data[:2]).max() == 0
    with hcs.patch_tensorly():
        model = theirs.ConstrainedCP(3, unimodality={1: True}).fit_transform(clean)
    assert error(clean, model) < 1e-3
