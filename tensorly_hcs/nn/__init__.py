"""PyTorch layers. They use PyTorch alone, whatever TensorLy's backend is."""

from .._checks import require

require("torch", "torch", "tensorly_hcs.nn")

from ._pooling import CompactBilinearPooling  # noqa: E402
from ._regression import SketchedTRL  # noqa: E402
from ._sketch import Sketch  # noqa: E402

__all__ = ["CompactBilinearPooling", "Sketch", "SketchedTRL"]
