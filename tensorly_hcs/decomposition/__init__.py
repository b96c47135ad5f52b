"""Tucker and CP, with the names, keywords and result classes of ``tensorly.decomposition``."""

from ._cp import parafac
from ._estimators import CP, Tucker
from ._non_negative import non_negative_parafac, non_negative_tucker
from ._rank_sweep import RankSweep, rank_sweep
from ._tucker import partial_tucker, tucker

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
