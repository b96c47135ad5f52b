"""Fast tensor decompositions and sketched tensor algebra for TensorLy."""

from . import decomposition, tenalg
from .sketching.factorised import SketchedCPTensor, SketchedTuckerTensor
from .sketching.operator import HigherOrderCountSketch, sketch
from .sketching.sketched import SketchedTensor
from .sketching.theory import entry_variance, required_sketch
from .sketching.vector import sketch_vector

__version__ = "0.1.0"

__all__ = [
    "HigherOrderCountSketch",
    "SketchedCPTensor",
    "SketchedTensor",
    "SketchedTuckerTensor",
    "decomposition",
    "entry_variance",
    "required_sketch",
    "sketch",
    "sketch_vector",
    "tenalg",
]
