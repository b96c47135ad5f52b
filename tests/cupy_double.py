"""A stand-in for CuPy that computes with NumPy and refuses what CuPy refuses.

It has no implicit conversion to or from NumPy arrays, no ``__index__``, and no complex
``add.at``. Reductions give 0-d arrays. Only the names listed here exist, and a test checks
each of them against the real package.

Like the library, it adds scattered values in no fixed order, wraps their indices, has no
``linalg`` in half precision, and solves a singular system without an error. It also refuses a
dot product of vectors beyond `max_dot_length`, for which CuPy would form every term, and with
`uses_tf32` it rounds the operands of single-precision products as ``CUPY_TF32=1`` does.
"""

import operator
import sys
import types
from functools import partial

import numpy as np
from tensorly.backend.core import backend_array, backend_basic_math, backend_types

from .helpers import to_tf32

ATTRIBUTES = ["shape", "dtype", "ndim", "size", "nbytes", "strides", "flags", "T", "real", "imag"]
METHODS = [
    "reshape",
    "transpose",
    "swapaxes",
    "astype",
    "conj",
    "sum",
    "clip",
    "mean",
    "max",
    "min",
    "argsort",
    "copy",
]
# TensorLy's own backend file looks up the second row and those of its lists.
FUNCTIONS = [
    *["zeros", "stack", "sort", "concatenate", "argmax", "max"],
    *["moveaxis", "transpose", "copy", "trace", "arange", "dot", "kron", "flip", "mean", "sum"],
    *["sign", "conj", "diag", "tensordot", "log2", "argsort", "shape", "clip"],
    *backend_basic_math,
    *backend_array,
]
CONSTANTS = [*backend_types, "nan"]
SUBMODULES = {
    "linalg": ["svd", "qr", "eigh", "solve", "lstsq"],
    "fft": ["fftn", "ifftn", "rfftn", "irfftn"],
}
NAMES = [
    *FUNCTIONS,
    *CONSTANTS,
    *["array", "asarray", "asnumpy", "add.at", "cuda.Device.id"],
    *(f"{module}.{name}" for module, names in SUBMODULES.items() for name in names),
    *(f"ndarray.{name}" for name in [*ATTRIBUTES, *METHODS, "get", "device"]),
]

#: The number of entries in each copy to the host.
downloads = []
max_dot_length = 1 << 24
uses_tf32 = False
_scatter_order = np.random.default_rng(0)


class Device:
    id = 0


def unwrap(value, allow_host=False):
    if isinstance(value, ndarray):
        return value._array
    if isinstance(value, list | tuple):
        return type(value)(unwrap(item, allow_host) for item in value)
    if isinstance(value, np.ndarray) and not allow_host:
        raise TypeError(f"Unsupported type {type(value)}")
    return value


def wrap(value):
    if isinstance(value, tuple):
        return tuple(map(wrap, value))
    return ndarray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value


def on_device(function):
    def call(*arguments, **options):
        with np.errstate(all="ignore"):
            return wrap(function(*unwrap(arguments), **{k: unwrap(v) for k, v in options.items()}))

    return call


def matmul(left, right):
    if left.ndim == right.ndim == 1:
        if len(left) > max_dot_length:
            raise MemoryError(f"a temporary of {len(left)} entries")
    elif uses_tf32:
        left, right = to_tf32(left), to_tf32(right)
    return left @ right


def linalg(name):
    def call(*matrices, **options):
        if any(matrix.dtype == np.float16 for matrix in matrices):
            raise TypeError("float16 is unsupported in linalg")
        try:
            return getattr(np.linalg, name)(*matrices, **options)
        except np.linalg.LinAlgError:
            if name != "solve":
                raise
            return np.full_like(matrices[1], np.nan)

    return call


class ndarray:
    __array_ufunc__ = None
    device = Device()

    def __init__(self, array):
        self._array = array

    def __array__(self, *arguments, **options):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Use `.get()`.")

    def get(self):
        downloads.append(self._array.size)
        return self._array.copy()

    def __getitem__(self, key):
        return wrap(self._array[unwrap(key, allow_host=True)])

    def __setitem__(self, key, value):
        self._array[unwrap(key, allow_host=True)] = unwrap(value)

    def __iadd__(self, other):
        self._array += unwrap(other)
        return self


for name in ATTRIBUTES:
    setattr(ndarray, name, property(lambda self, name=name: wrap(getattr(self._array, name))))
for name in METHODS:
    setattr(ndarray, name, on_device(getattr(np.ndarray, name)))
for name, convert in {"float": float, "complex": complex, "bool": bool, "len": len}.items():
    setattr(ndarray, f"__{name}__", lambda self, convert=convert: convert(self._array))
for name in ["neg", "abs", "eq", "ne", "lt", "le", "gt", "ge"]:
    setattr(ndarray, f"__{name}__", on_device(getattr(operator, name)))
for name in ["add", "sub", "mul", "truediv", "pow", "mod", "matmul"]:
    function = matmul if name == "matmul" else getattr(operator, name)
    setattr(ndarray, f"__{name}__", on_device(function))
    setattr(ndarray, f"__r{name}__", on_device(lambda a, b, function=function: function(b, a)))


def add_at(target, where, values):
    if target.dtype.kind == "c":
        raise TypeError("cupy.add.at only supports real types")
    whole, slots = unwrap(where, allow_host=True)
    order = _scatter_order.permutation(len(slots))
    np.add.at(unwrap(target), (whole, slots[order] % target.shape[1]), unwrap(values)[:, order])


def install():
    """Make ``import cupy`` give the double."""
    cupy = types.ModuleType("cupy")
    vars(cupy).update({name: on_device(getattr(np, name)) for name in FUNCTIONS})
    vars(cupy).update({name: getattr(np, name) for name in CONSTANTS})
    for module, names in SUBMODULES.items():
        find = linalg if module == "linalg" else partial(getattr, np.fft)
        functions = {name: on_device(find(name)) for name in names}
        setattr(cupy, module, types.SimpleNamespace(**functions))
    cupy.ndarray, cupy.asnumpy = ndarray, ndarray.get
    cupy.add, cupy.cuda = types.SimpleNamespace(at=add_at), types.SimpleNamespace(Device=Device)
    cupy.array = lambda data, dtype=None: ndarray(np.array(unwrap(data, True), dtype))
    cupy.asarray = lambda data, dtype=None: (
        data.astype(dtype, copy=False) if isinstance(data, ndarray) else cupy.array(data, dtype)
    )
    sys.modules["cupy"] = cupy
    for name in ("cupyx", "cupyx.scipy", "cupyx.scipy.special"):
        parent, _, child = name.rpartition(".")
        sys.modules[name] = types.ModuleType(name)
        if parent:
            setattr(sys.modules[parent], child, sys.modules[name])
    sys.modules["cupyx.scipy.special"].digamma = None
