"""Tucker and CP, with the names, keywords and result classes of ``tensorly.decomposition``."""

from ._api.cp import parafac
from ._api.non_negative import non_negative_parafac, non_negative_tucker
from ._api.rank_sweep import rank_sweep
from ._api.tucker import partial_tucker, tucker
from ._estimators import CP, Tucker
from ._rank_sweep import RankSweep

__all__ = [
    "CP",
    "RankSweep",
    "Tucker",
    "non_negative_parafac",
    "non_negative_tucker",
    "parafac",
    "partial_tucker",
    "rank_sweep",
    "tucker",
]
