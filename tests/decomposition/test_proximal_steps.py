"""Each projection and proximal step, against brute force or SciPy."""

import itertools

import numpy as np
import pytest
from scipy.optimize import isotonic_regression, minimize, nnls

from tensorly_hcs.backend.cpu import kernels
from tensorly_hcs.decomposition._cp import constraints, penalties

from ..helpers import assert_close, random

signs = pytest.mark.parametrize("is_non_negative", [False, True], ids=["signed", "non-negative"])


def problems(block, shape=(7, 2)):
    """Targets that are mixed, all negative, tiny and tied, with weights that the block takes."""
    for seed in range(12):
        target = random(shape, seed)
        target = [target, -abs(target), target / 20, target.round()][seed % 4]
        weights = np.exp(random(shape, seed + 100))
        yield target, weights.mean(block.tied_axes, keepdims=True)


def distance(factor, target, weights):
    return (weights * (factor - target) ** 2).sum()


def least_over_a_cone(generators, column, weights):
    roots = np.sqrt(weights)
    return nnls(generators * roots[:, None], column * roots)[1] ** 2


def rising_steps(size, is_non_negative):
    steps = np.tri(size)
    return steps if is_non_negative else np.c_[steps, -np.ones(size)]


def test_the_unimodal_projection_moves_only_what_it_must():
    found = constraints.Unimodal().allowed(np.c_[[0, 1, 3, 7, 3, 1, 0.1, 0.2, 0]])
    assert_close(found[:, 0], np.array([0, 1, 3, 7, 3, 1, 0.15, 0.15, 0]))


@signs
@pytest.mark.parametrize("is_compiled", [True, False])
def test_unimodal(is_non_negative, is_compiled, monkeypatch):
    if not is_compiled:
        monkeypatch.setattr(kernels, "load", lambda *arguments: None)
    block = constraints.Unimodal(is_non_negative=is_non_negative)

    def least(column, weights, cut):
        fit = [
            isotonic_regression(column[part], weights=weights[part], increasing=is_rising).x
            for part, is_rising in [(slice(cut), True), (slice(cut, None), False)]
        ]
        return distance(block.clipped(np.concatenate(fit)), column, weights)

    for target, weights in problems(block, (9, 3)):
        found = block.nearest(target, weights)
        for fit, column, weight in zip(found.T, target.T, weights.T, strict=True):
            assert (np.diff(fit[: fit.argmax() + 1]) >= 0).all()
            assert (np.diff(fit[fit.argmax() :]) <= 0).all()
            best = min(least(column, weight, cut) for cut in range(1, 9))
            assert distance(fit, column, weight) == pytest.approx(best)


@signs
def test_increasing(is_non_negative):
    block = constraints.Increasing(is_non_negative=is_non_negative)
    for target, weights in problems(block):
        found, steps = block.nearest(target, weights), rising_steps(7, is_non_negative)
        assert (np.diff(found, axis=0) >= 0).all()
        best = sum(
            least_over_a_cone(steps, *pair) for pair in zip(target.T, weights.T, strict=True)
        )
        assert distance(found, target, weights) == pytest.approx(best)


def least_by_scipy(cost, shape, is_non_negative, limits=()):
    """The factor is a difference of two non-negative ones, so that magnitudes are smooth."""
    size = np.prod(shape)

    def halves(x):
        return x.reshape(2, *shape)

    found = minimize(
        lambda x: cost(halves(x)[0] - halves(x)[1], halves(x).sum(0)),
        np.r_[np.full(size, 0.1), np.zeros(size)],
        method="SLSQP",
        bounds=[(0, None)] * size + [(0, 0 if is_non_negative else None)] * size,
        constraints=[
            {"type": kind, "fun": lambda x, f=f: f(halves(x).sum(0))} for kind, f in limits
        ],
        options={"ftol": 1e-13, "maxiter": 500},
    )
    return found.fun


@pytest.mark.parametrize(
    ("block", "kind"),
    [
        (constraints.Simplex(is_non_negative=True, bound=2), "eq"),
        (constraints.L1Ball(bound=2), "ineq"),
        (constraints.L1Ball(is_non_negative=True, bound=2), "ineq"),
    ],
)
def test_simplex_and_ball(block, kind):
    for target, weights in problems(block):
        found, limits = block.nearest(target, weights), [(kind, lambda sizes: 2 - sizes.sum(0))]
        best = least_by_scipy(
            lambda x, _, t=target, w=weights: distance(x, t, w),
            (7, 2),
            block.is_non_negative,
            limits,
        )
        assert distance(found, target, weights) == pytest.approx(best, abs=1e-8)
        assert abs(found).sum(0).max() <= 2 + 1e-12


def smoothness(factor):
    second_differences = 2 * np.eye(7) - np.eye(7, k=1) - np.eye(7, k=-1)
    return np.trace(factor.T @ second_differences @ factor)


@signs
@pytest.mark.parametrize(
    ("kind", "cost"),
    [
        (penalties.Lasso, lambda x, sizes: sizes.sum()),
        (penalties.GroupLasso, lambda x, sizes: np.linalg.norm(x, axis=1).sum()),
        (penalties.FrobeniusNorm, lambda x, sizes: np.linalg.norm(x)),
        (penalties.Smooth, lambda x, sizes: smoothness(x)),
    ],
)
def test_penalties(kind, cost, is_non_negative):
    block = kind(1.5, is_non_negative=is_non_negative)
    for target, weights in problems(block):

        def loss(x, sizes, target=target, weights=weights):
            return distance(x, target, weights) + 1.5 * cost(x, sizes)

        found = block.nearest(target, weights)
        assert block.penalties(found).sum() == pytest.approx(1.5 * cost(found, abs(found)))
        assert found.min() >= 0 or not is_non_negative
        assert loss(found, abs(found)) <= least_by_scipy(loss, (7, 2), is_non_negative) + 1e-9


@signs
@pytest.mark.parametrize("kind", [constraints.Sparse, constraints.UnitSparse])
def test_sparse(kind, is_non_negative):
    block, is_unit = kind(count=3, is_non_negative=is_non_negative), kind is constraints.UnitSparse
    for target, weights in problems(block, (4, 2)):
        candidates = list(np.eye(8).reshape(8, 4, 2)) if is_unit else []
        for support in itertools.combinations(range(8), 3):
            kept = block.clipped(target) * np.isin(np.arange(8), support).reshape(4, 2)
            if kept.any() or not is_unit:
                candidates.append(kept / np.linalg.norm(kept) if is_unit else kept)
        found, best = (
            block.nearest(target, weights),
            min(distance(c, target, weights) for c in candidates),
        )
        assert np.count_nonzero(found) <= 3
        assert distance(found, target, weights) == pytest.approx(best)


@signs
def test_unit_maximum(is_non_negative):
    block = constraints.UnitMaximum(is_non_negative=is_non_negative)
    for target, weights in problems(block):
        inside, ends = target.clip(is_non_negative - 1, 1), [1, -1][: 2 - is_non_negative]
        faces = np.eye(14, dtype=bool).reshape(14, 7, 2)
        best = min(
            distance(np.where(f, end, inside), target, weights) for f in faces for end in ends
        )
        found = block.nearest(target, weights)
        assert abs(found).max() == 1
        assert distance(found, target, weights) == pytest.approx(best)
