"""Unmasked SIMD access to matrices whose rows are padded to whole registers."""

from collections.abc import Callable
from typing import Any

import numba

from .jit import intrinsic
from .portable import ROW_UNIT
from .simd_vectors import SimdVector, locate, multiply_add, zeros_of_size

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
#: A register of zeros, of the element type of an array.
empty_sum = zeros_of_size(REGISTER_BYTES)


@intrinsic
def get(typing_context: Any, matrix: Any, row: Any, column: Any) -> Any:
    """The register at ``matrix[row, column]`` of a C-contiguous matrix."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit, address, _ = locate(context, builder, matrix, values, REGISTER_BYTES)
        return emit.load(address, 0, None)

    return SimdVector(matrix.dtype, REGISTER_BYTES)(matrix, numba.int64, numba.int64), generate


@intrinsic
def put(typing_context: Any, matrix: Any, row: Any, column: Any, register: Any) -> Any:
    """Write a register at ``matrix[row, column]``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit, address, _ = locate(context, builder, matrix, values, REGISTER_BYTES)
        emit.store(values[3], address, 0, None)
        return context.get_dummy_value()

    return numba.void(matrix, numba.int64, numba.int64, register), generate


@routine
def add_row(matrix: Any, target: int, weight: Any, source: int, width: int) -> None:
    """Add `weight` times the first `width` entries of the row `source` to the row `target`."""
    for column in range(0, width, REGISTER_BYTES // matrix.itemsize):
        total = multiply_add(weight, get(matrix, source, column), get(matrix, target, column))
        put(matrix, target, column, total)
