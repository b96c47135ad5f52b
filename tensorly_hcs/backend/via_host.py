"""Any backend of TensorLy's, through ``tl.to_numpy`` and ``tl.tensor`` alone."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .base import Backend, DType, Tensor, floating_dtype
from .numpy_backend import BACKEND as HOST


class ViaHostBackend(Backend):
    """Inputs are converted to NumPy, where all work is done, and results are converted back."""

    via_host = True

    def __init__(self, tl: Any) -> None:
        self.name, self.tl = tl.backend_name, tl

    def floating_dtype(self, tensor: Tensor) -> DType:
        dtype = getattr(tensor, "dtype", None)
        return floating_dtype(dtype if isinstance(dtype, np.dtype) else self.to_host(tensor).dtype)

    def tl_context(self, dtype: DType, device: Any) -> dict[str, Any]:
        dtype = self.held_dtype(dtype, device)
        try:
            return {"dtype": getattr(self.tl, dtype.name)}
        except NotImplementedError:  # TensorLy's sparse backend names no complex type.
            return {"dtype": dtype}

    def host_view(self, tensor: Tensor) -> NDArray[Any] | None:
        return self.to_host(tensor)

    def is_finite(self, tensor: Tensor, headroom: float = 1.0) -> bool:
        if not self.has_values(tensor):
            return True
        return HOST.is_finite(self.to_host(self.detach(tensor)), headroom)
