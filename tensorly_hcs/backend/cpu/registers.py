"""Unmasked SIMD access to matrices whose rows are padded to whole registers."""

from collections.abc import Callable
from typing import Any

import numba

from .emitter import I64, Emitter
from .jit import intrinsic
from .portable import ROW_UNIT
from .simd_vectors import SimdVector, multiply_add

REGISTER_BYTES = 8 * ROW_UNIT

#: For a part of a kernel. It allocates nothing, so calls need not count references to arrays.
routine: Callable[[Callable[..., Any]], Callable[..., Any]] = numba.njit(
    _nrt=False,
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
    error_model="numpy",
    fastmath={"contract"},
)
#: For a large part with one caller. LLVM optimises all that a function calls once more with it,
#: so each level of such parts would add seconds to the first call.
inlined: Callable[[Callable[..., Any]], Callable[..., Any]] = numba.njit(inline="always")


def _register(matrix: Any) -> SimdVector:
    return SimdVector(matrix.dtype, REGISTER_BYTES)


def _locate(context: Any, builder: Any, matrix_type: Any, values: Any) -> tuple[Emitter, Any]:
    simd, (matrix, row, column) = _register(matrix_type), values[:3]
    emit = Emitter(context, builder, simd, REGISTER_BYTES)
    array = context.make_array(matrix_type)(context, builder, matrix)
    position = emit.step(column, row, builder.extract_value(array.shape, 1))
    itemsize = I64(emit.element_bytes * (1 + simd.is_complex))
    return emit, emit.step(builder.ptrtoint(array.data, I64), position, itemsize)


@intrinsic
def empty_sum(typing_context: Any, like: Any) -> Any:
    """A register of zeros, of the element type of the array `like`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_value_type(signature.return_type)(None)

    return _register(like)(like), generate


@intrinsic
def get(typing_context: Any, matrix: Any, row: Any, column: Any) -> Any:
    """The register at ``matrix[row, column]`` of a C-contiguous matrix."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit, address = _locate(context, builder, matrix, values)
        return emit.load(address, 0, None)

    return _register(matrix)(matrix, numba.int64, numba.int64), generate


@intrinsic
def put(typing_context: Any, matrix: Any, row: Any, column: Any, register: Any) -> Any:
    """Write a register at ``matrix[row, column]``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit, address = _locate(context, builder, matrix, values)
        emit.store(values[3], address, 0, None)
        return context.get_dummy_value()

    return numba.void(matrix, numba.int64, numba.int64, register), generate


@routine
def add_row(matrix: Any, target: int, weight: Any, source: int, width: int) -> None:
    """Add `weight` times the first `width` entries of the row `source` to the row `target`."""
    for column in range(0, width, REGISTER_BYTES // matrix.itemsize):
        total = multiply_add(weight, get(matrix, source, column), get(matrix, target, column))
        put(matrix, target, column, total)
