"""Tucker and CP, with the names, keywords and result classes of ``tensorly.decomposition``."""

from ._cp import parafac
from ._estimators import CP, Tucker
from ._tucker import partial_tucker, tucker

__all__ = ["CP", "Tucker", "parafac", "partial_tucker", "tucker"]
