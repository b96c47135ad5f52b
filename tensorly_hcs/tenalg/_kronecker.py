"""``kronecker`` and ``khatri_rao``: buckets add, so sketches convolve."""

import math
from collections.abc import Sequence
from typing import Any

from tensorly.tenalg import core_tenalg

from .._checks import RandomState
from ..backend import Tensor
from ..backend.compiler import traceable
from ..sources.sparse.coo import is_sparse
from . import _sparse
from ._exact import check_product_fits, is_tensorlys
from ._product import Leg, Options, Product, SketchShape, is_exact, small_operand

# Repeats are transformed in groups whose spectra stay in the cache.
_SPECTRUM_ENTRIES = 1 << 19


def _without(operands: Sequence[Any], skipped: int | None) -> list[Any]:
    remaining = [item for index, item in enumerate(operands) if index != skipped]
    if not remaining:
        raise ValueError("No operand is left; expected at least one. Pass a longer list.")
    return remaining


def _convolve(product: Product, batched_last: bool) -> Tensor:
    """Convolve along hashed modes, and take the Kronecker product along the other ones."""
    product.check_fits()
    operands = [sketch._buckets for sketch in product.sketches()]
    entries = product.context.block_entries(_SPECTRUM_ENTRIES)
    step = max(1, entries // math.prod(product.operator().sketch_shape))
    if step >= product.n_repeats:
        return _convolve_repeats(product, operands, batched_last)
    out = product.context.zeros((product.n_repeats, *product.operator().sketch_shape))
    update = product.context.backend.tl.index_update
    for start in range(0, product.n_repeats, step):
        span = slice(start, start + step)
        some = [values if len(values) == 1 else values[span] for values in operands]
        out = update(out, span, _convolve_repeats(product, some, batched_last))
    return out


def _convolve_repeats(product: Product, operands: Sequence[Tensor], batched_last: bool) -> Tensor:
    operator = product.operator()
    library, order = product.context.backend, len(operator.shape)
    axes = [mode + 1 for mode, item in enumerate(operator._hashes) if item]
    sizes = [operator.sketch_shape[axis - 1] for axis in axes]
    aligned = [0, *axes, *([order] if batched_last else [])]
    transform = "fftn" if product.context.dtype.kind == "c" else "rfftn"
    result = None
    for values in operands:
        values = values.reshape(-1, *[1] * (order + 1 - values.ndim), *values.shape[1:])
        if axes:
            values = library.fourier(transform, values, sizes, axes)
        if result is None:
            result = values if axes else library.tl.copy(values)
            continue
        # Broadcasting gives the elementwise product along the `aligned` axes, and the Kronecker
        # product along the others, where the new operand's index runs fastest.
        left = [size for length in result.shape for size in (length, 1)]
        right = [
            size
            for axis, length in enumerate(values.shape)
            for size in ((length, 1) if axis in aligned else (1, length))
        ]
        result = result.reshape(left) * values.reshape(right)
        result = result.reshape(
            [math.prod(result.shape[k : k + 2]) for k in range(0, len(left), 2)]
        )
    return library.fourier(f"i{transform}", result, sizes, axes) if axes else result


def kronecker(
    matrices: Sequence[Any],
    skip_matrix: int | None = None,
    reverse: bool = False,
    *,
    sketch_shape: SketchShape = None,
    n_repeats: int | None = None,
    random_state: RandomState = None,
) -> Any:
    """The Kronecker product of tensors of any order, by an N-dimensional FFT.

    Parameters
    ----------
    matrices : sequence of SketchedTensor or tensor
        Sketches need independent hashes, with equal bucket counts. As in ``numpy.kron``, an
        operand of lower order gets leading modes of size one.
    skip_matrix : int, optional
        An operand to leave out.
    reverse : bool
        Take the operands from last to first.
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

    Examples
    --------
    >>> import numpy as np
    >>> import tensorly_hcs as hcs
    >>> operands = [np.ones((1000, 1000))] * 3
    >>> hcs.tenalg.kronecker(operands, sketch_shape=(64, 64), random_state=0).shape
    (1000000000, 1000000000)
    """
    operands = _without(matrices, skip_matrix)[:: -1 if reverse else 1]
    options = sketch_shape, n_repeats, random_state
    if not is_exact(operands, options):
        return _sketched_kronecker(operands, options)
    if is_tensorlys(operands):
        return core_tenalg.kronecker(operands)
    shapes = [tuple(item.shape) for item in operands]
    modes = _merged_modes(shapes)
    if any(map(is_sparse, operands)):
        groups = [[sum(map(len, shapes[:index])) + mode for index, mode in legs] for legs in modes]
        return _sparse.merge_modes(_sparse.outer(operands), groups).to_coo()
    check_product_fits([math.prod(shapes[i][k] for i, k in legs) for legs in modes], operands)
    return core_tenalg.kronecker(operands)


@traceable
def _sketched_kronecker(operands: Sequence[Any], options: Options) -> Any:
    product = Product(operands, options)
    modes = _merged_modes(product.shapes)
    for legs, wish in zip(modes, product.wishes(len(modes)), strict=True):
        product.free(legs, wish)
    return product.finish(_convolve(product, batched_last=False))


def _merged_modes(shapes: Sequence[Sequence[int]]) -> list[list[Leg]]:
    """For each mode of a Kronecker product, the operands' modes in it. Last modes line up."""
    return [
        [(index, len(shape) - back) for index, shape in enumerate(shapes) if len(shape) >= back]
        for back in range(max(map(len, shapes)), 0, -1)
    ]


def khatri_rao(
    matrices: Sequence[Any],
    weights: Any = None,
    skip_matrix: int | None = None,
    mask: Any = None,
    *,
    sketch_shape: SketchShape = None,
    n_repeats: int | None = None,
    random_state: RandomState = None,
) -> Any:
    """The Kronecker product of each column.

    Parameters
    ----------
    matrices : sequence of SketchedTensor or matrix
        Sketches need unhashed columns, and independent row hashes with equal bucket counts.
    weights : vector, optional
        One factor per column.
    skip_matrix : int, optional
        An operand to leave out.
    mask : tensor, optional
        One factor per row of the result. For the exact product only.
    sketch_shape : int or sequence of int or None, optional
        Buckets for the rows of the result, as an integer or as ``(buckets, None)``. Without it,
        the product of plain tensors is exact.
    n_repeats : int, optional
        The number of independent sketches. By default that of the sketched operands, or 1.
    random_state : None, int, RandomState or Generator
        Seeds the hashes that no sketched operand supplies.

    Returns
    -------
    SketchedTensor
    """
    operands = _without(matrices, skip_matrix)
    options = sketch_shape, n_repeats, random_state
    if is_exact(operands, options):
        if any(map(is_sparse, operands)):
            return _sparse.khatri_rao(operands, weights, mask).to_coo()
        if not is_tensorlys([*operands, weights, mask]):
            rows = math.prod(item.shape[0] for item in operands)
            check_product_fits([rows, *operands[0].shape[1:]], operands)
        return core_tenalg.khatri_rao(operands, weights=weights, mask=mask)
    if mask is not None:
        raise ValueError(
            "mask cannot be applied to a sketch, whose rows are mixed. "
            "Drop it, or take the exact product of plain matrices."
        )
    return _sketched_khatri_rao(operands, weights, options)


@traceable
def _sketched_khatri_rao(operands: Sequence[Any], weights: Any, options: Options) -> Any:
    product = Product(operands, options)
    if any(len(shape) != 2 for shape in product.shapes):
        raise ValueError(
            f"The operands have shapes {product.shapes}; expected matrices. "
            "Reshape a vector to one column before sketching it."
        )
    if isinstance(product.sketch_shape, Sequence) and len(product.sketch_shape) == 1:
        product.sketch_shape = (product.sketch_shape[0], None)
    rows_wish, columns_wish = product.wishes(2)
    product.free([(index, 0) for index in range(len(operands))], rows_wish)
    product.batch([(index, 1) for index in range(len(operands))], columns_wish)
    values = _convolve(product, batched_last=True)
    if weights is not None:
        rank = product.shapes[0][1]
        values = values * small_operand(weights, "weights", (rank,), product.context)
    return product.finish(values)
