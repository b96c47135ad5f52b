"""A SIMD vector type for the sparse kernels, which holds part of a matrix row in registers.

A factor's rows are as short as the rank, too short for LLVM's vectorised loops to be faster.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import models, register_model

from .emitter import CACHE_LINE, HAS_AVX512, I32, I64, Emitter
from .jit import intrinsic

#: Two cache lines. LLVM splits such a vector among the registers that the processor has.
SIMD_BYTES = 128


class SimdVector(numba.types.Type):  # type: ignore[misc]
    """So many bytes of real or complex numbers."""

    def __init__(self, element: Any, n_bytes: int = SIMD_BYTES) -> None:
        self.n_bytes = n_bytes
        self.element, self.is_complex = element, isinstance(element, numba.types.Complex)
        #: The real type of the lanes, which alternate real and imaginary parts if complex.
        self.dtype = element.underlying_float if self.is_complex else element
        super().__init__(f"SimdVector({element}, {n_bytes})")


class _SimdModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, simd: SimdVector) -> None:
        lane = manager.lookup(simd.dtype).get_value_type()
        super().__init__(
            manager, simd, ir.VectorType(lane, simd.n_bytes * 8 // simd.dtype.bitwidth)
        )


register_model(SimdVector)(_SimdModel)


def locate(
    context: Any, builder: Any, matrix_type: Any, values: Any, n_bytes: int, start: Any = None
) -> tuple[Emitter, Any, Any]:
    """The address of ``matrix[row, column]``, and the number of lanes left in that row."""
    simd, (matrix, row, column) = SimdVector(matrix_type.dtype, n_bytes), values[:3]
    emit = Emitter(context, builder, simd, n_bytes)
    array = context.make_array(matrix_type)(context, builder, matrix)
    width, lanes_each = builder.extract_value(array.shape, 1), 1 + simd.is_complex
    start, position = start or builder.ptrtoint(array.data, I64), emit.step(column, row, width)
    address = emit.step(start, position, I64(emit.element_bytes * lanes_each))
    return emit, address, builder.mul(builder.sub(width, column), I64(lanes_each))


def zeros_of_size(n_bytes: int) -> Callable[..., Any]:
    """What gives so many bytes of zeros, of the element type of an array."""

    def zeros(typing_context: Any, like: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return context.get_value_type(signature.return_type)(None)

        return SimdVector(like.dtype, n_bytes)(like), generate

    return intrinsic(zeros)


zeros = zeros_of_size(SIMD_BYTES)


@intrinsic
def load(typing_context: Any, matrix: Any, row: Any, column: Any) -> Any:
    """The vector at ``matrix[row, column]`` of a C-contiguous matrix, with zeros past the row."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit, address, n_lanes = locate(context, builder, matrix, values, SIMD_BYTES)
        return emit.load(address, 0, emit.lanes_below(n_lanes, 0))

    return SimdVector(matrix.dtype)(matrix, numba.int64, numba.int64), generate


@intrinsic
def load_at(typing_context: Any, like: Any, row: Any, column: Any, start: Any) -> Any:
    """`load` from the matrix at the address `start`, which is as wide as `like`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit, address, n_lanes = locate(context, builder, like, values, SIMD_BYTES, values[3])
        return emit.load(address, 0, emit.lanes_below(n_lanes, 0))

    return SimdVector(like.dtype)(like, numba.int64, numba.int64, numba.int64), generate


def _store_by_registers(emit: Emitter, vector: Any, address: Any, mask: Any) -> None:
    """Mask only the register in which the row ends: with AVX2, a masked store is very slow."""
    builder = emit.builder
    for register in range(SIMD_BYTES // emit.n_bytes):
        lanes = range(register * emit.lanes, (register + 1) * emit.lanes)
        chosen = ir.VectorType(I32, emit.lanes)(list(lanes))
        part, part_mask = (builder.shuffle_vector(whole, whole, chosen) for whole in (vector, mask))
        is_begun, is_full = (builder.extract_element(mask, I32(lanes[end])) for end in (0, -1))
        with builder.if_else(is_full) as (full, cut):
            with full:
                emit.store(part, address, register, None)
            with cut, builder.if_then(is_begun):
                emit.store(part, address, register, part_mask)


@intrinsic
def store(typing_context: Any, matrix: Any, row: Any, column: Any, simd: Any) -> Any:
    """Write a vector, up to the end of the row."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit, address, n_lanes = locate(context, builder, matrix, values, SIMD_BYTES)
        mask = emit.lanes_below(n_lanes, 0)
        if HAS_AVX512:
            emit.store(values[3], address, 0, mask)
        else:
            _store_by_registers(Emitter(context, builder, simd), values[3], address, mask)
        return context.get_dummy_value()

    return numba.void(matrix, numba.int64, numba.int64, simd), generate


@intrinsic
def multiply_add(typing_context: Any, factor: Any, simd: Any, total: Any) -> Any:
    """``factor * simd + total``, where `factor` is a vector or one number of the same type."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit, (left, right, result) = Emitter(context, builder, simd, simd.n_bytes), values
        if not simd.is_complex:
            return emit.multiply_add(left if factor == simd else emit.splat(left), right, result)

        def pick(source: Any, lanes: list[int]) -> Any:
            return builder.shuffle_vector(source, source, ir.VectorType(I32, emit.lanes)(lanes))

        lanes = range(emit.lanes)
        if factor == simd:
            real, imaginary = (pick(left, [k // 2 * 2 + part for k in lanes]) for part in (0, 1))
        else:
            real, imaginary = (emit.splat(builder.extract_value(left, part)) for part in (0, 1))
        swapped = pick(right, [k ^ 1 for k in lanes])
        times_i = builder.fmul(swapped, emit.type([-1.0, 1.0] * (emit.lanes // 2)))
        return emit.multiply_add(imaginary, times_i, emit.multiply_add(real, right, result))

    return simd(factor, simd, total), generate


@intrinsic
def lane_sum(typing_context: Any, simd: Any) -> Any:
    """The sum of a vector's numbers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (vector,) = values
        while (half := vector.type.count // 2) > simd.is_complex:
            masks = (ir.VectorType(I32, half)(list(range(k, k + half))) for k in (0, half))
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, mask) for mask in masks))
        parts = [builder.extract_element(vector, I32(k)) for k in range(vector.type.count)]
        return cgutils.pack_struct(builder, parts) if simd.is_complex else parts[0]

    return simd.element(simd), generate


@intrinsic
def prefetch_row(typing_context: Any, matrix: Any, row: Any) -> Any:
    """Prefetch the first vector of a row."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit, address, _ = locate(context, builder, matrix, [*values, I64(0)], SIMD_BYTES)
        for offset in (0, CACHE_LINE, SIMD_BYTES - 1):
            emit.prefetch(builder.add(address, I64(offset)))
        return context.get_dummy_value()

    return numba.void(matrix, numba.int64), generate
