"""Fast tensor decompositions and sketched tensor algebra for TensorLy."""

from . import decomposition
from .sketching.operator import HigherOrderCountSketch, sketch
from .sketching.sketched import SketchedTensor

__version__ = "0.1.0"

__all__ = ["HigherOrderCountSketch", "SketchedTensor", "decomposition", "sketch"]
