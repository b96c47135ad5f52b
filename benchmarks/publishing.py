"""Constrained CP, and the validation of a model."""

import warnings
from functools import partial

import numpy as np
import scipy.io
import tensorly as tl
import tensorly.decomposition as reference
from scipy.optimize import linear_sum_assignment

import tensorly_hcs.decomposition as ours

from .data import add_noise, external, real_tensors, relative_error
from .everyday import cleaned_dorrit, error_on
from .harness import measure, report


def constrained():
    """Only constraints for which TensorLy's projection is right, and its loss so comparable."""
    for name, tensor, _, rank in real_tensors():
        half = tensor.shape[1] * rank // 2
        for keywords in {"non_negative": True}, {"simplex": {1: 1}}, {"hard_sparsity": {1: half}}:
            solvers = {
                "hcs": ours.constrained_parafac,
                "tensorly": reference.constrained_parafac,
                "tensorly, random start": partial(reference.constrained_parafac, init="random"),
            }
            contenders = {
                label: partial(_unless_singular, partial(solve, tensor, rank, **keywords))
                for label, solve in solvers.items()
            }
            error = partial(_error_or_infinity, tensor)
            report(f"{name}, rank {rank}, {keywords}", measure(contenders, error, rounds=2))


def _unless_singular(solve, seed):
    try:
        return solve(random_state=seed)
    except np.linalg.LinAlgError:
        return None


def _error_or_infinity(tensor, model):
    return np.inf if model is None else relative_error(tensor, model)


def explained_amounts(model, amounts):
    """The lowest R^2 between a compound's amounts and the scores of its component."""
    count = amounts.shape[1]
    squares = np.nan_to_num(np.corrcoef(amounts.T, model.factors[0].T)[:count, count:]) ** 2
    return squares[linear_sum_assignment(squares, maximize=True)].min()


def dorrit_amounts(path):
    """The amounts of the four compounds in the samples that `cleaned_dorrit` keeps."""
    amounts = scipy.io.loadmat(path)["Y"]
    return np.delete(amounts[0, 0]["data"] if amounts.dtype.names else amounts, [1, 2, 4], 0)


def dorrit_analysis():
    if not (path := external("dorrit.mat")):
        return
    (tensor, mask), amounts = cleaned_dorrit(path), dorrit_amounts(path)
    fit = partial(ours.constrained_parafac, tensor, 4, mask=mask, non_negative=True)
    contenders = {
        "non-negative": lambda seed: ours.non_negative_parafac(
            tensor, 4, mask=mask, random_state=seed
        ),
        "with unimodal emission": lambda seed: fit(unimodality={1: True}, random_state=seed),
        "200 resamples": lambda seed: (
            ours.bootstrap(ours.CP_NN(4), tensor, mask=mask, random_state=seed).model
        ),
    }
    with warnings.catch_warnings(action="ignore"):  # The shortest emissions are all scatter.
        errors = partial(error_on, mask, tensor), lambda m: 1 - explained_amounts(m, amounts)
        report("Dorrit, rank 4. The last error is 1 - R^2", measure(contenders, *errors))


def coverage():
    print("\nThe share of true entries within 90% intervals, by mode, over 40 draws with 20% noise")
    for n_samples, observed in (12, 1), (30, 1), (30, 0.7), (100, 1):
        shares = []
        for seed in range(40):
            generator = np.random.default_rng(seed)
            factors = [generator.standard_normal((size, 3)) for size in (n_samples, 20, 15)]
            tensor = add_noise(tl.cp_to_tensor((None, factors)), 0.2, generator).tensor
            mask = generator.random(tensor.shape) < observed
            found = ours.bootstrap(ours.CP(3), tensor, mask=mask, random_state=seed)
            order = abs(found.model.factors[1].T @ tl.cp_normalize((None, factors))[1][1]).argmax(1)
            for mode, factor in enumerate(factors):
                true = factor[:, order] / np.linalg.norm(factor[:, order], axis=0)
                true *= np.sign((true * found.model.factors[mode]).sum(0))
                low, high = found.interval(mode, 0.9)
                shares.append(np.mean((low <= true) & (true <= high)))
        by_mode = np.reshape(shares, (-1, 3)).mean(0).round(3)
        print(f"{n_samples:4} samples, {observed:4.0%} observed: {by_mode}")


BENCHMARKS = {"constrained": constrained, "dorrit-analysis": dorrit_analysis, "coverage": coverage}
