"""Fast tensor decompositions and sketched tensor algebra for TensorLy."""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from . import decomposition, tenalg
from ._patch import patch_tensorly, unpatch_tensorly
from .decomposition._api.predict import predict
from .decomposition._tucker.stream import estimate_error
from .io.codec.array import CompressedArray
from .io.codec.compress import compress
from .io.long_table.reading import read_table
from .io.reading import read_tensor
from .io.saving import load, save
from .sketching.factorised import SketchedCPTensor, SketchedTuckerTensor
from .sketching.operator import HigherOrderCountSketch, sketch
from .sketching.sketched import SketchedTensor
from .sketching.streaming import StreamingSketch
from .sketching.theory import entry_variance, required_sketch
from .sketching.vector import sketch_vector

__version__ = "0.1.0"

__all__ = [
    "CompressedArray",
    "HigherOrderCountSketch",
    "SketchedCPTensor",
    "SketchedTensor",
    "SketchedTuckerTensor",
    "StreamingSketch",
    "compress",
    "decomposition",
    "entry_variance",
    "estimate_error",
    "load",
    "patch_tensorly",
    "predict",
    "read_table",
    "read_tensor",
    "required_sketch",
    "save",
    "sketch",
    "sketch_vector",
    "tenalg",
    "unpatch_tensorly",
]


def __getattr__(name: str) -> _ModuleType:
    # ``nn`` needs PyTorch, so it is imported on first use and left out of ``__all__``.
    if name == "nn":
        return _import_module(".nn", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
