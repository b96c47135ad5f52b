"""A piece of a matrix row as one value in vector registers, for use inside kernels.

The rows of a factor are too short for the compiler's own loops to pay.
"""

from typing import Any

import numba
from llvmlite import ir
from numba.extending import models, register_model

from .jit import intrinsic
from .vectors import CACHE_LINE, I32, I64, Vectors

PACK_BYTES = 128


class Pack(numba.types.Type):  # type: ignore[misc]
    """`PACK_BYTES` of real or complex numbers."""

    def __init__(self, element: Any) -> None:
        self.is_complex = isinstance(element, numba.types.Complex)
        #: The real type of the lanes, which alternate real and imaginary parts if complex.
        self.dtype = element.underlying_float if self.is_complex else element
        super().__init__(f"Pack({element})")


class _PackModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, pack: Pack) -> None:
        lane = manager.lookup(pack.dtype).get_value_type()
        super().__init__(manager, pack, ir.VectorType(lane, PACK_BYTES * 8 // pack.dtype.bitwidth))


register_model(Pack)(_PackModel)


def _locate(
    context: Any, builder: Any, matrix_type: Any, values: Any, start: Any = None
) -> tuple[Vectors, Any, Any]:
    """The address of ``matrix[row, column]``, and the mask of what is left of that row."""
    pack, (matrix, row, column) = Pack(matrix_type.dtype), values[:3]
    emit = Vectors(context, builder, pack, PACK_BYTES)
    array = context.make_array(matrix_type)(context, builder, matrix)
    width, lanes_each = builder.extract_value(array.shape, 1), 1 + pack.is_complex
    position = emit.step(column, row, width)
    address = emit.step(
        start or builder.ptrtoint(array.data, I64), position, I64(emit.element_bytes * lanes_each)
    )
    return (
        emit,
        address,
        emit.lanes_below(builder.mul(builder.sub(width, column), I64(lanes_each)), 0),
    )


@intrinsic
def zeros(typing_context: Any, like: Any) -> Any:
    """A pack of zeros, of the element type of the array `like`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_value_type(signature.return_type)(None)

    return Pack(like.dtype)(like), generate


@intrinsic
def load(typing_context: Any, matrix: Any, row: Any, column: Any) -> Any:
    """The pack at ``matrix[row, column]`` of a C-contiguous matrix, with zeros past the row."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit, address, mask = _locate(context, builder, matrix, values)
        return emit.load(address, 0, mask)

    return Pack(matrix.dtype)(matrix, numba.int64, numba.int64), generate


@intrinsic
def load_at(typing_context: Any, like: Any, row: Any, column: Any, start: Any) -> Any:
    """`load` from the matrix at the address `start`, which is as wide as `like`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit, address, mask = _locate(context, builder, like, values, values[3])
        return emit.load(address, 0, mask)

    return Pack(like.dtype)(like, numba.int64, numba.int64, numba.int64), generate


@intrinsic
def store(typing_context: Any, matrix: Any, row: Any, column: Any, pack: Any) -> Any:
    """Write a pack, up to the end of the row."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit, address, mask = _locate(context, builder, matrix, values)
        emit.store(values[3], address, 0, mask)
        return context.get_dummy_value()

    return numba.void(matrix, numba.int64, numba.int64, pack), generate


@intrinsic
def multiply_add(typing_context: Any, factor: Any, pack: Any, total: Any) -> Any:
    """``factor * pack + total``, where `factor` is a pack or one number of the same type."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit, (left, right, result) = Vectors(context, builder, pack, PACK_BYTES), values
        if not pack.is_complex:
            return emit.multiply_add(left if factor == pack else emit.splat(left), right, result)

        def pick(vector: Any, lanes: list[int]) -> Any:
            return builder.shuffle_vector(vector, vector, ir.VectorType(I32, emit.lanes)(lanes))

        lanes = range(emit.lanes)
        if factor == pack:
            real, imaginary = (
                pick(left, [k & ~1 for k in lanes]),
                pick(left, [k | 1 for k in lanes]),
            )
        else:
            real, imaginary = (emit.splat(builder.extract_value(left, part)) for part in (0, 1))
        turned = builder.fmul(
            pick(right, [k ^ 1 for k in lanes]), emit.type([-1.0, 1.0] * (emit.lanes // 2))
        )
        return emit.multiply_add(imaginary, turned, emit.multiply_add(real, right, result))

    return pack(factor, pack, total), generate


@intrinsic
def prefetch_row(typing_context: Any, matrix: Any, row: Any) -> Any:
    """Ask for the first pack of a row, ahead of its use."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit, address, _ = _locate(context, builder, matrix, [*values, I64(0)])
        for offset in (0, CACHE_LINE, PACK_BYTES - 1):
            emit.prefetch(builder.add(address, I64(offset)))
        return context.get_dummy_value()

    return numba.void(matrix, numba.int64), generate
