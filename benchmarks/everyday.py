"""The small jobs that most people have: tiny tensors, a rank sweep, a land mask and ratings."""

import warnings
from functools import partial

import numpy as np
import scipy.io
import sparse
import tensorly.decomposition as reference
import xarray

import tensorly_hcs as hcs
import tensorly_hcs.decomposition as ours

from .data import cp_tensor, external
from .harness import measure, report, timed


def error_on(cells, tensor, model):
    return np.linalg.norm((model.to_tensor() - tensor)[cells]) / np.linalg.norm(tensor[cells])


def tiny():
    for side in 4, 8, 20:
        tensor, clean = cp_tensor((side,) * 3, 2)
        for mask in None, np.random.default_rng(0).random(tensor.shape) < 0.7:
            for name, rank in ("parafac", 2), ("tucker", [2] * 3):
                data, theirs = tensor if mask is None else tensor * mask, getattr(reference, name)
                solvers = {
                    "hcs": getattr(ours, name),
                    "tensorly": theirs,
                    "tensorly, random start": partial(theirs, init="random"),
                }
                contenders = {
                    label: partial(_seeded, partial(solve, data, rank, mask=mask))
                    for label, solve in solvers.items()
                }
                results = measure(contenders, None, partial(error_on, ..., clean), calls=3)
                report(f"{name} of {side}^3{'' if mask is None else ', 30% hidden'}", results)


def _seeded(solve, seed):
    return solve(random_state=seed)


def cleaned_dorrit(path):
    """Without three outlying samples, the shortest excitations and the cells that hold scatter."""
    dataset = scipy.io.loadmat(path)["EEM"][0, 0]
    emission, excitation = (dataset["axisscale"].ravel()[k].ravel().astype(float) for k in (2, 4))
    tensor = np.delete(dataset["data"], [1, 2, 4], 0)[:, :, excitation >= 240]
    emission, excitation = emission[:, None], excitation[excitation >= 240]
    is_clean = (emission > excitation + 15) & (abs(emission - 2 * excitation) > 15)
    return np.nan_to_num(tensor), is_clean & np.isfinite(tensor)


def dorrit_sweep():
    if path := external("dorrit.mat"):
        tensor, mask = cleaned_dorrit(path)
        sweep = partial(ours.rank_sweep, tensor, mask=mask, non_negative=True, random_state=0)
        with warnings.catch_warnings(action="ignore"):  # The shortest emissions are all scatter.
            sweep([1])
            seconds, found = timed(partial(sweep, range(3, 8), n_restarts=25))
        print(f"\nDorrit, ranks 3 to 7 from 25 starts: {seconds:.2f} s\n{found}")


def refilled_by_hand(tensor, mask, rank, seed):
    """Twenty rounds of filling the gaps and taking one sweep of HOOI."""
    filled, model = np.where(mask, tensor, tensor[mask].mean()), "svd"
    for _ in range(20):
        model = ours.tucker(filled, rank, init=model, n_iter_max=1, random_state=seed)
        filled = np.where(mask, tensor, model.to_tensor())
    return model


def land_mask():
    if path := external("ostia_monthly.nc"):
        field = xarray.load_dataset(path)["surface_temperature"].values.astype(float)
        tensor, mask, rank = np.nan_to_num(field), np.isfinite(field), (20, 10, 60)
        contenders = {
            "hcs tucker": partial(_seeded, partial(ours.tucker, tensor, rank, mask=mask)),
            "twenty refills by hand": partial(refilled_by_hand, tensor, mask, rank),
        }
        with warnings.catch_warnings(action="ignore"):  # Some meridians have no sea.
            results = measure(contenders, partial(error_on, mask, tensor))
        report(f"Sea temperatures {tensor.shape}, rank {rank}", results)


def ratings():
    """Synthetic: seven ratings for each user and film, with and without effects of either."""
    generator, shape = np.random.default_rng(0), (2000, 2000, 5)
    cells = np.unique(generator.integers(0, np.array(shape)[:, None], (3, 14_000)), axis=1)
    is_hidden = generator.random(cells.shape[1]) < 0.1
    print("\nRatings: the hidden error over that of the mean, at ranks 1, 3, 10 and 20")
    for effect in 0, 0.5:
        effects = effect * generator.standard_normal((2, 2000))
        stars = generator.choice([3.0, 4, 5], cells.shape[1])
        stars += effects[0, cells[0]] + effects[1, cells[1]]
        known = sparse.COO(cells[:, ~is_hidden], stars[~is_hidden], shape, fill_value=np.nan)
        baseline = np.linalg.norm(stars[is_hidden] - stars[~is_hidden].mean())
        for solve in ours.parafac, ours.non_negative_parafac, ours.tucker:
            with warnings.catch_warnings(action="ignore"):  # Of users without a rating.
                models = [solve(known, rank, random_state=0) for rank in (1, 3, 10, 20)]
            guesses = [hcs.predict(model, cells[:, is_hidden].T) for model in models]
            ratios = [np.linalg.norm(guess - stars[is_hidden]) / baseline for guess in guesses]
            print(f"effects of {effect}, {solve.__name__:22}", *(f"{r:7.3f}" for r in ratios))


BENCHMARKS = {"tiny": tiny, "dorrit": dorrit_sweep, "land-mask": land_mask, "ratings": ratings}
