"""Every public name of ``tensorly.decomposition``: ours where it is faster, or else TensorLy's."""

from typing import Any

import tensorly.decomposition

from ._api.bootstrap import bootstrap
from ._api.constrained_cp import constrained_parafac
from ._api.cp import parafac
from ._api.diagnose import diagnose
from ._api.generalized_cp import generalized_parafac
from ._api.non_negative_cp import non_negative_parafac, non_negative_parafac_hals
from ._api.non_negative_tucker import non_negative_tucker, non_negative_tucker_hals
from ._api.parafac2 import parafac2
from ._api.rank_sweep import rank_sweep
from ._api.robust_pca import robust_pca
from ._api.tensor_ring import tensor_ring
from ._api.tensor_train import tensor_train, tensor_train_matrix
from ._api.tucker import partial_tucker, tucker
from ._bootstrap import Bootstrap
from ._diagnosis import Diagnosis
from ._estimators import (
    CP,
    CP_NN,
    CP_NN_HALS,
    ConstrainedCP,
    Parafac2,
    TensorRing,
    TensorTrain,
    TensorTrainMatrix,
    Tucker,
)
from ._rank_sweep import RankSweep
from ._warnings import ConvergenceWarning, DegeneracyWarning

__all__ = [
    "CP",
    "CP_NN",
    "CP_NN_HALS",
    "Bootstrap",
    "ConstrainedCP",
    "ConvergenceWarning",
    "DegeneracyWarning",
    "Diagnosis",
    "Parafac2",
    "RankSweep",
    "TensorRing",
    "TensorTrain",
    "TensorTrainMatrix",
    "Tucker",
    "bootstrap",
    "constrained_parafac",
    "diagnose",
    "generalized_parafac",
    "non_negative_parafac",
    "non_negative_parafac_hals",
    "non_negative_tucker",
    "non_negative_tucker_hals",
    "parafac",
    "parafac2",
    "partial_tucker",
    "rank_sweep",
    "robust_pca",
    "tensor_ring",
    "tensor_train",
    "tensor_train_matrix",
    "tucker",
]
# All else is TensorLy's, including what a later release of it adds.
__all__ += [
    name
    for name, value in vars(tensorly.decomposition).items()
    if callable(value) and not name.startswith("_") and name not in __all__
]


def __getattr__(name: str) -> Any:
    if name.startswith("_") or not hasattr(tensorly.decomposition, name):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(tensorly.decomposition, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
