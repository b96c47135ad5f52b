"""Emit SIMD instructions for the inner loops of the kernels.

LLVM's vectoriser neither keeps a tile in registers nor accepts a prefetch in a loop.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.core.registry import cpu_target

_FEATURES = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
HAS_AVX512 = "+avx512f" in _FEATURES
HAS_AVX2 = "+avx2" in _FEATURES and "+fma" in _FEATURES
VECTOR_BYTES = 64 if HAS_AVX512 else 32
CACHE_LINE = 64

I32, I64 = ir.IntType(32), ir.IntType(64)


class Emitter:
    """Emits SIMD instructions on raw addresses, for the element type of the array `like`."""

    def __init__(self, context: Any, builder: Any, like: Any, n_bytes: int = VECTOR_BYTES) -> None:
        element, bits = context.get_value_type(like.dtype), like.dtype.bitwidth
        self.builder, self.element = builder, element
        self.element_bytes = bits // 8
        self.n_bytes, self.lanes = n_bytes, n_bytes * 8 // bits
        self.type = ir.VectorType(element, self.lanes)
        self._suffix = f"v{self.lanes}f{bits}"

    def _call(self, name: str, returns: Any, *arguments: Any) -> Any:
        signature = ir.FunctionType(returns, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return self.builder.call(function, arguments)

    def step(self, address: Any, count: Any, stride: Any) -> Any:
        return self.builder.add(address, self.builder.mul(count, stride))

    def _pointer(self, address: Any, vector: int) -> Any:
        shifted = self.builder.add(address, I64(vector * self.n_bytes))
        return self.builder.inttoptr(shifted, self.type.as_pointer())

    def splat(self, value: Any) -> Any:
        empty = ir.VectorType(value.type, self.lanes)(ir.Undefined)
        first = self.builder.insert_element(empty, value, I32(0))
        return self.builder.shuffle_vector(first, empty, ir.VectorType(I32, self.lanes)(None))

    def lanes_below(self, count: Any, vector: int) -> Any:
        first = vector * self.lanes
        positions = ir.VectorType(I32, self.lanes)(list(range(first, first + self.lanes)))
        return self.builder.icmp_signed("<", positions, self.splat(self.builder.trunc(count, I32)))

    def broadcast(self, address: Any) -> Any:
        pointer = self.builder.inttoptr(address, self.element.as_pointer())
        return self.splat(self.builder.load(pointer))

    def load(self, address: Any, vector: int, mask: Any) -> Any:
        pointer = self._pointer(address, vector)
        if mask is None:
            return self.builder.load(pointer, align=1)
        name = f"llvm.masked.load.{self._suffix}.p0"
        return self._call(name, self.type, pointer, I32(1), mask, self.type(None))

    def store(self, value: Any, address: Any, vector: int, mask: Any) -> None:
        pointer = self._pointer(address, vector)
        if mask is None:
            self.builder.store(value, pointer, align=1)
        else:
            name = f"llvm.masked.store.{self._suffix}.p0"
            self._call(name, ir.VoidType(), value, pointer, I32(1), mask)

    def multiply_add(self, left: Any, right: Any, total: Any) -> Any:
        return self._call(f"llvm.fmuladd.{self._suffix}", self.type, left, right, total)

    def sum(self, values: Any) -> Any:
        parts = [self.builder.extract_element(values, I32(lane)) for lane in range(self.lanes)]
        while len(parts) > 1:
            parts = [self.builder.fadd(*pair) for pair in zip(parts[::2], parts[1::2], strict=True)]
        return parts[0]

    def prefetch(self, address: Any) -> None:
        pointer = self.builder.inttoptr(address, ir.IntType(8).as_pointer())
        self._call("llvm.prefetch.p0", ir.VoidType(), pointer, I32(0), I32(2), I32(1))
