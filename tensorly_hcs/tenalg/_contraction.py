"""``tensordot``, ``inner`` and ``outer``."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from tensorly.tenalg import core_tenalg

from .. import backend
from .._checks import RandomState, as_list, check_count, check_modes, is_integer
from ..backend.compiler import traceable, uncompiled
from ..backend.cpu.false_alarms import without_false_alarms
from ..sketching.factorised import SketchedCPTensor, SketchedTuckerTensor
from ..sketching.sketched import SketchedTensor, check_same_hashes, common_context
from ..sketching.vector import SketchedVector
from ..sources.sparse.coo import is_sparse
from . import _sparse
from ._exact import check_product_fits, is_tensorlys
from ._product import Options, Product, SketchShape, is_exact


def _paired_modes(modes: Any, orders: Sequence[int], name: str) -> tuple[list[int], list[int]]:
    """The paired modes of two tensors, from any form that TensorLy's ``tensordot`` takes."""
    if is_integer(modes):
        sides = [[modes]] * 2 if name == "batched_modes" else [range(-modes, 0), range(modes)]
    else:
        given = as_list(modes, name, "an integer, or the modes of each tensor")
        sides = given if len(given) == 2 else [given, given]
    first, second = (
        check_modes(side, order, name) for side, order in zip(sides, orders, strict=True)
    )
    if len(first) != len(second):
        raise ValueError(
            f"{name} names {len(first)} modes of one tensor and {len(second)} of the other. "
            "Name as many for each."
        )
    return first, second


class _Roles(NamedTuple):
    """The modes of each of two operands, by what a contraction does with them."""

    summed: tuple[list[int], list[int]]
    shared: tuple[list[int], list[int]]
    free: list[list[int]]
    #: The first operand's modes that are shared or free.
    kept: list[int]


def _roles(shapes: Sequence[Sequence[int]], modes: Any, batched_modes: Any) -> _Roles:
    orders = [len(shape) for shape in shapes]
    summed = _paired_modes(modes, orders, "modes")
    shared = _paired_modes(batched_modes, orders, "batched_modes")
    free = []
    for side, order in enumerate(orders):
        taken = check_modes(summed[side] + shared[side], order, "modes with batched_modes")
        free.append([mode for mode in range(order) if mode not in taken])
    return _Roles(summed, shared, free, sorted(shared[0] + free[0]))


def tensordot(
    tensor1: Any,
    tensor2: Any,
    modes: Any,
    batched_modes: Any = (),
    *,
    sketch_shape: SketchShape = None,
    n_repeats: int | None = None,
    random_state: RandomState = None,
) -> Any:
    """Contract two tensors.

    Parameters
    ----------
    tensor1, tensor2 : SketchedTensor or tensor
        Their free modes need independent hashes, and contracted ones the same or none.
    modes : int or pair of sequences of int
        The modes of each to sum over; an integer n means the last n and the first n.
    batched_modes : int or pair of sequences of int
        Modes that run along together. They must be unhashed.
    sketch_shape : int or sequence of int or None, optional
        Buckets for each mode of the result, None leaving one unhashed; or one integer for all
        that can be hashed. Without it, the product of plain tensors is exact.
    n_repeats : int, optional
        The number of independent sketches. By default that of the sketched operands, or 1.
    random_state : None, int, RandomState or Generator
        Seeds the hashes that no sketched operand supplies.

    Returns
    -------
    SketchedTensor
        With the remaining modes of `tensor1`, then those of `tensor2`. Without any, a scalar.

    Examples
    --------
    >>> import numpy as np
    >>> import tensorly_hcs as hcs
    >>> a, b = np.ones((300, 300, 4)), np.ones((4, 300, 300))
    >>> product = hcs.tenalg.tensordot(a, b, 1, sketch_shape=10, random_state=0)
    >>> product.shape, product.values.shape
    ((300, 300, 300, 300), (1, 10, 10, 10, 10))
    """
    options = sketch_shape, n_repeats, random_state
    if not is_exact([tensor1, tensor2], options):
        return _contract([tensor1, tensor2], modes, batched_modes, options)
    if is_tensorlys([tensor1, tensor2]):
        return core_tenalg.tensordot(tensor1, tensor2, modes, batched_modes)
    summed, shared, free, kept = _roles([tensor1.shape, tensor2.shape], modes, batched_modes)
    if is_sparse(tensor1) or is_sparse(tensor2):
        first, second = map(_sparse.entries_of, (tensor1, tensor2))
        entries = _sparse.tensordot(first, second, summed, shared)
        return entries.to_coo() if entries.shape else entries.values.sum()
    shape = [tensor1.shape[mode] for mode in kept] + [tensor2.shape[mode] for mode in free[1]]
    check_product_fits(shape, [tensor1, tensor2])
    return core_tenalg.tensordot(tensor1, tensor2, summed, shared)


@traceable
@without_false_alarms
def _contract(operands: Sequence[Any], modes: Any, batched_modes: Any, options: Options) -> Any:
    product = Product(operands, options)
    summed, shared, free, kept = _roles(product.shapes, modes, batched_modes)
    legs = [(0, mode) for mode in kept] + [(1, mode) for mode in free[1]]
    for leg, wish in zip(legs, product.wishes(len(legs)), strict=True):
        if leg[0] == 0 and leg[1] in shared[0]:
            product.batch([leg, (1, shared[1][shared[0].index(leg[1])])], wish)
        else:
            product.free([leg], wish)
    for mode1, mode2 in zip(*summed, strict=True):
        product.contract((0, mode1), (1, mode2))
    # A paired mode of the second operand goes by the name of its partner.
    partners = dict(zip(summed[1] + shared[1], summed[0] + shared[0], strict=True))
    first = [(0, mode) for mode in range(len(product.shapes[0]))]
    second = [(0, partners[k]) if k in partners else (1, k) for k in range(len(product.shapes[1]))]
    return product.finish(product.contracted([first, second], legs))


def inner(
    tensor1: Any,
    tensor2: Any,
    n_modes: int | None = None,
    *,
    sketch_shape: SketchShape = None,
    n_repeats: int | None = None,
    random_state: RandomState = None,
) -> Any:
    """The inner product, without conjugation as in TensorLy.

    Parameters
    ----------
    tensor1, tensor2 : SketchedTensor or tensor
        Sketches need the same hashes. Tucker and CP forms stay factorised.
    n_modes : int, optional
        Contract only so many last modes of `tensor1` with the first of `tensor2`.
    sketch_shape : int or sequence of int or None, optional
        Buckets for each mode of the operands, or with `n_modes`, of the result. None leaves a
        mode unhashed, and one integer serves all. Without it, the product of plain tensors is
        exact.
    n_repeats : int, optional
        The number of independent sketches. By default that of the sketched operands, or 1.
    random_state : None, int, RandomState or Generator
        Seeds the hashes that no sketched operand supplies.

    Returns
    -------
    scalar or SketchedTensor
        A scalar is the mean over the repeats, which is unbiased.
    """
    options = sketch_shape, n_repeats, random_state
    if is_exact([tensor1, tensor2], options):
        if is_sparse(tensor1) or is_sparse(tensor2):
            order = max(len(tensor1.shape), len(tensor2.shape))
            return tensordot(tensor1, tensor2, order if n_modes is None else n_modes)
        if n_modes and not is_tensorlys([tensor1, tensor2]):
            shape = [*tensor1.shape[:-n_modes], *tensor2.shape[n_modes:]]
            check_product_fits(shape, [tensor1, tensor2])
        return core_tenalg.inner(tensor1, tensor2, n_modes)
    if n_modes is not None:
        count = check_count(n_modes, "n_modes", minimum=0)
        return _contract([tensor1, tensor2], count, (), options)
    if isinstance(tensor2, SketchedVector):
        tensor1, tensor2 = tensor2, tensor1
    if isinstance(tensor1, SketchedVector) and sketch_shape is None and n_repeats is None:
        return _inner_of_vectors(tensor1, tensor2)
    return _inner_of_tensors([tensor1, tensor2], options)


@traceable
@without_false_alarms
def _inner_of_tensors(operands: Sequence[Any], options: Options) -> Any:
    product = Product(operands, options)
    if product.shapes[0] != product.shapes[1]:
        raise ValueError(
            f"The tensors have shapes {product.shapes[0]} and {product.shapes[1]}; expected equal "
            "ones. Pass n_modes to contract only some modes."
        )
    for mode, wish in enumerate(product.wishes(len(product.shapes[0]))):
        product.contract((0, mode), (1, mode), wish)
    first, second = product.sketches()
    if isinstance(second, SketchedTuckerTensor | SketchedCPTensor):
        first, second = second, first
    return product.finish(first._inner(second))


@uncompiled
def _inner_of_vectors(sketch: SketchedVector, other: Any) -> Any:
    if not isinstance(other, SketchedTensor):
        other = sketch._sketch_alike(other)
    check_same_hashes(sketch, other)
    convert = common_context([sketch, other]).tensor
    return backend.to_user(sketch._map(convert)._inner(other._map(convert)).mean())


def outer(
    tensors: Sequence[Any],
    *,
    sketch_shape: SketchShape = None,
    n_repeats: int | None = None,
    random_state: RandomState = None,
) -> Any:
    """The outer product, whose sketch is the outer product of the sketches.

    Parameters
    ----------
    tensors : sequence of SketchedTensor or tensor
        Sketches need independent hashes.
    sketch_shape : int or sequence of int or None, optional
        Buckets for each mode of the result, None leaving one unhashed; or one integer for all
        that can be hashed. Without it, the product of plain tensors is exact.
    n_repeats : int, optional
        The number of independent sketches. By default that of the sketched operands, or 1.
    random_state : None, int, RandomState or Generator
        Seeds the hashes that no sketched operand supplies.

    Returns
    -------
    SketchedTensor
        With the modes of all operands.
    """
    tensors = list(tensors)
    if not tensors:
        raise ValueError("There are no operands; expected at least one. Pass a list of tensors.")
    options = sketch_shape, n_repeats, random_state
    if is_exact(tensors, options):
        if any(map(is_sparse, tensors)):
            return _sparse.outer(tensors).to_coo()
        if not is_tensorlys(tensors):
            check_product_fits([size for tensor in tensors for size in tensor.shape], tensors)
        return core_tenalg.outer(tensors)
    return _sketched_outer(tensors, options)


@traceable
def _sketched_outer(tensors: Sequence[Any], options: Options) -> Any:
    product = Product(tensors, options)
    legs = [
        (index, mode) for index, shape in enumerate(product.shapes) for mode in range(len(shape))
    ]
    for leg, wish in zip(legs, product.wishes(len(legs)), strict=True):
        product.free([leg], wish)
    product.check_fits()
    sketches = product.sketches()
    result = product.context.eye(1)
    for values in (sketch._buckets for sketch in sketches):
        result = result[:, :, None] * values.reshape(values.shape[0], 1, -1)
        result = result.reshape(result.shape[0], -1)
    return product.finish(result)
