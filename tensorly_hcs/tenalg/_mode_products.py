"""``mode_dot``, ``multi_mode_dot`` and ``unfolding_dot_khatri_rao``."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from tensorly.tenalg import core_tenalg

from .._checks import RandomState, check_mode, check_modes, is_integer
from ..backend.compiler import traceable
from ..backend.cpu.false_alarms import without_false_alarms
from ..sketching import batched
from ..sketching.factorised import SketchedCPTensor
from ..sketching.sketched import SketchedTensor
from . import _exact
from ._product import Default, Options, Product, SketchShape, is_exact, small_operand


def mode_dot(
    tensor: Any,
    matrix_or_vector: Any,
    mode: int,
    transpose: bool = False,
    *,
    sketch_shape: SketchShape = None,
    n_repeats: int | None = None,
    random_state: RandomState = None,
) -> Any:
    """Multiply one mode by a matrix, or contract it with a vector.

    Parameters
    ----------
    tensor : SketchedTensor or tensor
        A sketched Tucker or CP tensor stays factorised.
    matrix_or_vector : SketchedTensor or tensor
        Of shape (rows, size) or (size,).
    mode : int
        The mode of `tensor` to multiply.
    transpose : bool
        Use the conjugate transpose of a matrix.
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
    """
    operands = [tensor, matrix_or_vector]
    options = sketch_shape, n_repeats, random_state
    exact = is_exact(operands, options)
    # Here, unlike in multi_mode_dot, TensorLy leaves a vector unconjugated.
    adjoint = transpose and _order(matrix_or_vector) != 1
    if exact and _exact.is_tensorlys(operands):
        with _exact.batchable(tensor):
            return core_tenalg.mode_dot(tensor, matrix_or_vector, mode, transpose)
    if exact:
        operand = _exact.as_dense(matrix_or_vector, tensor)
        if (result := _exact.multi_mode_dot(tensor, [(mode, operand)], adjoint)) is not None:
            return result
        _exact.refuse_sparse(tensor, [operand])
        return core_tenalg.mode_dot(tensor, operand, mode, transpose)
    return _multiply(operands, [mode], adjoint, options)


def _order(operand: Any) -> int:
    return len(operand.shape if hasattr(operand, "shape") else np.shape(operand))


def multi_mode_dot(
    tensor: Any,
    matrix_or_vec_list: Sequence[Any],
    modes: Sequence[int] | None = None,
    skip: int | None = None,
    transpose: bool = False,
    *,
    sketch_shape: SketchShape = None,
    n_repeats: int | None = None,
    random_state: RandomState = None,
) -> Any:
    """Multiply several modes by matrices or vectors.

    Parameters
    ----------
    tensor : SketchedTensor or tensor
        A sketched Tucker or CP tensor stays factorised.
    matrix_or_vec_list : sequence of SketchedTensor or tensor
        Each of shape (rows, size) or (size,).
    modes : sequence of int, optional
        The mode of each; by default the first ones.
    skip : int, optional
        An operand to leave out, counted in the order of the modes.
    transpose : bool
        Use the conjugate transposes.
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
        Or a scalar, if every mode is contracted with a vector.
    """
    items = list(matrix_or_vec_list)
    modes = list(range(len(items)) if modes is None else modes)
    ordered = sorted(zip(modes, items, strict=False), key=lambda pair: pair[0])
    pairs = [pair for index, pair in enumerate(ordered) if index != skip]
    operands = [tensor, *(item for _, item in pairs)]
    options = sketch_shape, n_repeats, random_state
    if is_exact(operands, options):
        if _exact.is_tensorlys(operands):
            with _exact.batchable(tensor):
                return core_tenalg.multi_mode_dot(tensor, items, modes, skip, transpose)
        pairs = [(mode, _exact.as_dense(item, tensor)) for mode, item in pairs]
        if (result := _exact.multi_mode_dot(tensor, pairs, transpose)) is not None:
            return result
        modes, items = [mode for mode, _ in pairs], [item for _, item in pairs]
        _exact.refuse_sparse(tensor, items)
        return core_tenalg.multi_mode_dot(tensor, items, modes, None, transpose)
    if len(modes) != len(items):
        raise ValueError(f"There are {len(items)} operands for {len(modes)} modes. Pass one each.")
    modes = [mode for mode, _ in pairs]
    return _multiply(operands, modes, transpose, options)


@traceable
@without_false_alarms
def _multiply(
    operands: Sequence[Any], modes: Sequence[int], adjoint: bool, options: Options
) -> Any:
    """Operand 0 times each further operand, along its mode."""
    product = Product(operands, options)
    order = len(product.shapes[0])
    operand_of = {mode: index + 1 for index, mode in enumerate(check_modes(modes, order))}
    legs, vectors = [], []
    for mode in range(order):
        index = operand_of.get(mode, 0)
        shape = product.shapes[index]
        if index == 0:
            legs.append((0, mode))
        elif len(shape) == 1:
            product.contract((0, mode), (index, 0))
            vectors.append(mode)
        elif len(shape) == 2:
            product.contract((0, mode), (index, 0 if adjoint else 1))
            legs.append((index, 1 if adjoint else 0))
        else:
            raise ValueError(
                f"The operand for mode {mode} has shape {shape}; expected a matrix or a vector. "
                "Use tensordot for higher orders."
            )
    for leg, wish in zip(legs, product.wishes(len(legs)), strict=True):
        product.free([leg], wish)
    sketches, matrices = product.sketches(), {}
    for mode, index in operand_of.items():
        values = sketches[index]._buckets.conj() if adjoint else sketches[index]._buckets
        values = values[:, None] if mode in vectors else batched.swap(values) if adjoint else values
        matrices[mode] = values
    if product.is_scalar:
        return product.finish(sketches[0]._contract_rows([matrices[mode] for mode in range(order)]))
    if type(sketches[0]) is SketchedTensor:
        product.check_fits()
    return sketches[0]._multiply(matrices, vectors, product.operator(), product.spent)


def unfolding_dot_khatri_rao(
    tensor: Any,
    cp_tensor: Any,
    mode: int,
    *,
    sketch_shape: SketchShape = None,
    n_repeats: int | None = None,
    random_state: RandomState = None,
) -> Any:
    """The unfolding along `mode` times the conjugate Khatri-Rao product of the other factors.

    Parameters
    ----------
    tensor : SketchedTensor or tensor
        The tensor to unfold. The unfolding is never formed.
    cp_tensor : CPTensor, SketchedCPTensor or (weights, factors)
        Sketched factors need the hashes of `tensor`.
    mode : int
        The mode of the unfolding, whose factor is left out.
    sketch_shape : int or sequence of int or None, optional
        Buckets for each mode of `tensor`, None leaving one unhashed; or one integer for every
        mode but `mode`. Without it, the product of plain tensors is exact.
    n_repeats : int, optional
        The number of independent sketches. By default that of the sketched operands, or 1.
    random_state : None, int, RandomState or Generator
        Seeds the hashes that no sketched operand supplies.

    Returns
    -------
    SketchedTensor
        Of shape (size of `mode`, rank), its rows hashed as `mode` is.
    """
    factors = [cp_tensor] if isinstance(cp_tensor, SketchedCPTensor) else cp_tensor[1]
    options = sketch_shape, n_repeats, random_state
    if is_exact([tensor, *factors], options):
        if _exact.is_tensorlys([tensor, cp_tensor[0], *factors]):
            with _exact.batchable(tensor):
                return core_tenalg.unfolding_dot_khatri_rao(tensor, cp_tensor, mode)
        return _exact.unfolding_dot_khatri_rao(tensor, cp_tensor, mode)
    return _sketched_mttkrp(tensor, cp_tensor, mode, options)


@traceable
@without_false_alarms
def _sketched_mttkrp(tensor: Any, cp_tensor: Any, mode: int, options: Options) -> Any:
    is_sketched = isinstance(cp_tensor, SketchedCPTensor)
    weights, factors = (None, _factor_sketches(cp_tensor)) if is_sketched else cp_tensor
    order = len(factors)
    mode = check_mode(mode, order)
    others = [other for other in range(order) if other != mode]
    product = Product([tensor, *(factors[other] for other in others)], options)
    if order < 2 or [len(shape) for shape in product.shapes] != [order] + [2] * len(others):
        raise ValueError(
            f"The tensor has shape {product.shapes[0]}, the other factors {product.shapes[1:]}. "
            "Pass one factor matrix for each of at least two modes."
        )
    if is_sketched:
        product.spend(cp_tensor._spent)
    wishes = product.wishes(order)
    for index, other in enumerate(others, 1):
        product.contract((0, other), (index, 0), wishes[other])
    product.free([(0, mode)], Default(None) if is_integer(product.sketch_shape) else wishes[mode])
    product.batch([(index, 1) for index in range(1, order)], None)
    sketch, *hashed = product.sketches()
    rows: list[Any] = [batched.swap(factor._buckets.conj()) for factor in hashed]
    rows.insert(mode, None)
    values = batched.swap(sketch._contract_rows(rows))
    if is_sketched:
        values = values * cp_tensor._centre.conj()[:, None, :]
    elif weights is not None:
        weights = small_operand(weights, "weights", (values.shape[2],), product.context)
        values = values * weights.conj()
    return product.finish(values)


def _factor_sketches(sketch: SketchedCPTensor) -> list[SketchedTensor]:
    n_repeats, sketches = sketch.operator.n_repeats, []
    for mode, factor in enumerate(sketch._factors):
        rows = sketch.operator._for_factor(mode, factor.shape[2], n_repeats)
        sketches.append(SketchedTensor(batched.repeated(factor, n_repeats), rows))
    return sketches
