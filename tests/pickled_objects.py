"""What people pickle. fixtures/pickles holds these, as their first release wrote them."""

import torch

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import (
    CP,
    ConstrainedCP,
    Parafac2,
    TensorRing,
    TensorTrain,
    Tucker,
    bootstrap,
    diagnose,
    rank_sweep,
)

from .saved_objects import OBJECTS, STREAM_DATA

TENSORLYS = "tucker", "cp", "tt", "tt_matrix", "tr", "parafac2"
PICKLED = {name: make for name, make in OBJECTS.items() if name not in TENSORLYS} | {
    "fitted_train": lambda: TensorTrain(max_error=1e-6).fit(STREAM_DATA),
    "fitted_cp": lambda: CP(2, random_state=3, n_iter_max=50).fit(STREAM_DATA),
    "fitted_tucker": lambda: Tucker(2, random_state=3, tol=1e-6).fit(STREAM_DATA),
    "unfitted_cp": lambda: CP(2, random_state=3, normalize_factors=True),
    "rank_sweep": lambda: rank_sweep(STREAM_DATA, [1, 2], n_restarts=2, random_state=3),
    "fitted_constrained": lambda: ConstrainedCP(2, normalize={1: True}, random_state=3).fit(
        STREAM_DATA
    ),
    "fitted_parafac2": lambda: Parafac2(2, random_state=3).fit(STREAM_DATA),
    "fitted_ring": lambda: TensorRing([2, 1, 4, 2]).fit(STREAM_DATA),
    "diagnosis": lambda: diagnose(STREAM_DATA, CP(1, random_state=3).fit_transform(STREAM_DATA)),
    "bootstrap": lambda: bootstrap(CP(1), STREAM_DATA, n_resamples=4, random_state=3),
}


def network():
    torch.manual_seed(0)
    return torch.nn.Sequential(
        hcs.nn.Sketch((6, 5, 9), (4, None, 6), random_state=1),
        hcs.nn.SketchedTRL((4, 5, 6), 3, (2, 2, 2, 3), (3, None, 4), random_state=2),
    )


def pooling(seed=1):
    return hcs.nn.CompactBilinearPooling(9, 9, 11, random_state=seed)
