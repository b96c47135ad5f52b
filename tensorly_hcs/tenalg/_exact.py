"""Exact products of plain tensors, on the kernels that copy no unfolding.

Dense operands that the kernels would not speed up go to TensorLy's own code, and so do bad
ones: the results and errors of the "hcs" backend are then those of the default one.
"""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from tensorly.tenalg import core_tenalg

from .. import backend
from .._checks import check_fits, check_mode, check_modes, is_instance, is_integer
from ..backend import Tensor
from ..backend.compiler import is_compiling, uncompiled
from ..sources import Source, as_source
from ..sources.dense import DenseSource
from ..sources.requests import Mttkrp
from ..sources.sparse.coo import is_sparse
from ._sparse import refuse_gradients

# Below this, copying an unfolding costs less than setting up a scan.
MIN_ENTRIES = 1 << 17


def is_tensorlys(operands: Sequence[Any]) -> bool:
    """Whether dense operands are traced, wrapped or of a subclass, and go to TensorLy unchecked.

    Even a look at their sizes could fix those in a trace, or refuse a product that takes no memory.
    """
    is_watched = is_compiling() or any(map(backend.is_watched, operands))
    return is_watched and not any(map(is_sparse, operands))


def batchable(tensor: Any) -> AbstractContextManager[object]:
    """A block in which TensorLy can unfold `tensor`, even under ``torch.func.vmap``."""
    if not is_instance(tensor, "torch", "Tensor"):
        return nullcontext()
    from ..backend.torch_transforms import MoveDim, is_in_torch_func

    return MoveDim() if is_in_torch_func() else nullcontext()


def check_product_fits(shape: Sequence[int], operands: Sequence[Any]) -> None:
    """Refuse an exact product that is larger than memory."""
    itemsize = max(getattr(getattr(item, "dtype", None), "itemsize", 8) for item in operands)
    check_fits(shape, itemsize, "The exact product", "Pass sketch_shape= to get its sketch.")


@uncompiled
def as_dense(operand: Any, tensor: Any) -> Any:
    """A sparse matrix or vector as a dense one, which is small compared with `tensor`.

    A list is converted only for a sparse tensor, which cannot be left to TensorLy.
    """
    if not (is_sparse(operand) or (is_sparse(tensor) and isinstance(operand, list | tuple))):
        return operand
    source = as_source(operand, keep_grad=True)
    return source.to_tensor() if is_sparse(tensor) else source.deliver(source.to_tensor())


def refuse_sparse(tensor: Any, others: Sequence[Any]) -> None:
    """Raise for a sparse tensor. The kernels decline one only if the shapes do not match."""
    if is_sparse(tensor):
        shapes = [tuple(np.shape(item)) for item in others]
        raise ValueError(
            f"The sparse tensor of shape {tuple(tensor.shape)} and the operands of shapes {shapes} "
            "are not aligned. Pass one matrix or vector of the right size for each mode."
        )


def _source(tensor: Any, small: Sequence[Any]) -> Source | None:
    """`tensor` as a source: if it is sparse, or if all operands are alike and need no gradient."""
    if is_sparse(tensor) and all(backend.is_tensor(item) and not is_sparse(item) for item in small):
        refuse_gradients(small)
        dtypes = [backend.result_context(item).dtype for item in small]
        library = backend.of(tensor) if backend.is_tensor(tensor) else backend.HOST
        own = library.floating_dtype(tensor)
        return as_source(tensor, keep_grad=True, dtype=np.result_type(own, *dtypes))
    operands = [tensor, *small]
    if not all(map(backend.is_tensor, operands)) or math.prod(tensor.shape) < MIN_ENTRIES:
        return None
    if any(map(backend.is_watched, operands)):
        return None
    operands = list(map(backend.from_user, operands))
    tensor, library = operands[0], backend.of(operands[0])
    # Subclasses, such as masked arrays, have products of their own.
    if any(not library.is_plain(x) or library.needs_grad(x) or 0 in x.shape for x in operands):
        return None
    context = library.context(tensor)
    is_alike = all(library.context(item) == context for item in operands)
    return DenseSource(library.detach(tensor), context) if is_alike else None


@uncompiled
def multi_mode_dot(tensor: Any, pairs: Sequence[tuple[int, Any]], transpose: bool) -> Tensor | None:
    """The product with (mode, matrix or vector) pairs, or None to leave it to TensorLy."""
    if not (backend.is_tensor(tensor) or is_sparse(tensor)):
        return None
    shape, seen = list(tensor.shape), set()
    if is_sparse(tensor):
        modes = check_modes([mode for mode, _ in pairs], len(shape))
        pairs = [(mode, item) for mode, (_, item) in zip(modes, pairs, strict=True)]
    for mode, item in pairs:
        is_valid = is_integer(mode) and 0 <= mode < len(shape) and mode not in seen
        if not (is_valid and backend.is_tensor(item)):
            return None
        sizes = tuple(item.shape)[:: -1 if transpose else 1]
        if len(sizes) not in (1, 2) or sizes[-1] != shape[mode]:
            return None
        shape[mode] = math.prod(sizes[:-1])
        seen.add(mode)
    check_product_fits(shape, [tensor])
    source = _source(tensor, [item for _, item in pairs])
    if source is None or not pairs:
        return None
    maps: list[Any] = [None] * len(shape)
    for mode, item in pairs:
        matrix = backend.move(item, source.context)
        matrix = matrix.conj() if transpose else matrix
        maps[mode] = matrix[None] if matrix.ndim == 1 else matrix.T if transpose else matrix
    vectors = {mode for mode, item in pairs if len(item.shape) == 1}
    product = source.project(maps).reshape([n for k, n in enumerate(shape) if k not in vectors])
    return backend.to_user(backend.keep(product, source.results))


@uncompiled
def unfolding_dot_khatri_rao(tensor: Any, cp_tensor: Any, mode: int) -> Tensor:
    """The exact MTTKRP, by the kernels where they apply, or else by TensorLy."""
    weights, factors = cp_tensor
    weights, *factors = (as_dense(part, tensor) for part in (weights, *factors))
    source, order = None, len(factors)
    if order != len(tensor.shape):
        refuse_sparse(tensor, factors)
    mode = check_mode(mode, order) if is_sparse(tensor) else mode
    # The MTTKRP of a dense matrix is one matrix product, which is left to TensorLy.
    if (order > 2 or (order == 2 and is_sparse(tensor))) and is_integer(mode) and 0 <= mode < order:
        others = [factor for index, factor in enumerate(factors) if index != mode]
        source = _source(tensor, others if weights is None else [*others, weights])
    if source is not None:
        rank = tuple(others[0].shape[1:])
        expected = [(size, *rank) for index, size in enumerate(source.shape) if index != mode]
        if len(rank) == 1 and [tuple(factor.shape) for factor in others] == expected:
            moved = [backend.move(factor, source.context) for factor in others]
            moved.insert(mode, moved[0])  # A placeholder: this mode's factor is not used.
            product = backend.keep(source.scan([Mttkrp(moved, mode)])[0], source.results)
            if weights is not None:
                weights = backend.move(weights, backend.context(product))
                product = product * weights.reshape(1, -1).conj()
            return backend.to_user(product)
    refuse_sparse(tensor, factors)
    return core_tenalg.unfolding_dot_khatri_rao(tensor, (weights, factors), mode)
