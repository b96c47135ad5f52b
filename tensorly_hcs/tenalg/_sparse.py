"""Exact products with a sparse operand, at a cost that follows the nonzeros."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .. import backend
from ..backend.compiler import uncompiled
from ..sources import as_source
from ..sources.sparse.coo import CooTensor, distinct_cells, is_sparse
from ..sources.sparse.source import SparseSource

Pairs = tuple[Sequence[int], Sequence[int]]


def refuse_gradients(operands: Sequence[Any]) -> None:
    """Raise if autograd would lose track of an operand."""
    if any(backend.is_tensor(item) and backend.of(item).needs_grad(item) for item in operands):
        raise ValueError(
            "An operand requires grad or is traced, but the exact product with a sparse tensor "
            "records nothing. Detach it, or pass sketch_shape=."
        )


@uncompiled
def entries_of(operand: Any) -> CooTensor:
    """The nonzeros of a sparse or dense operand."""
    source = as_source(operand, keep_grad=is_sparse(operand))
    if isinstance(source, SparseSource):
        return source.entries
    refuse_gradients([operand])
    dense = source.context.backend.to_host(source.to_tensor())
    return CooTensor(source.shape, np.array(dense.nonzero()), dense[dense != 0])


@uncompiled
def tensordot(
    first: CooTensor, second: CooTensor, summed: Pairs, shared: Pairs = ((), ())
) -> CooTensor:
    """One sparse matrix product, over the combinations of indices that occur."""
    joined = [[*summed[side], *shared[side]] for side in (0, 1)]
    sizes = [first.shape[mode] for mode in joined[0]]
    if sizes != [second.shape[mode] for mode in joined[1]]:
        raise ValueError(
            f"The shapes {first.shape} and {second.shape} are not aligned in modes {joined[0]} "
            f"and {joined[1]}. Pair modes of equal size."
        )
    both = np.hstack([first.coords[joined[0]], second.coords[joined[1]]])
    keys, inner = distinct_cells(sizes, both)
    shape, labelled, matrices = [], [], []
    sides = (
        (first, summed[0], inner[: len(first.values)]),
        (second, joined[1], inner[len(first.values) :]),
    )
    for entries, gone, columns in sides:
        kept = [mode for mode in range(len(entries.shape)) if mode not in gone]
        lengths = [entries.shape[mode] for mode in kept]
        distinct, rows = distinct_cells(lengths, entries.coords[kept])
        shape += lengths
        labelled.append(distinct)
        matrices.append(
            csr_array((entries.values, (rows, columns)), (distinct.shape[1], keys.shape[1]))
        )
    product = (matrices[0] @ matrices[1].T).tocoo()
    coords = np.vstack([labelled[0][:, product.row], labelled[1][:, product.col]])
    return CooTensor(tuple(shape), coords, product.data)


@uncompiled
def merge_modes(entries: CooTensor, groups: Sequence[Sequence[int]]) -> CooTensor:
    """Each group of modes as one, the first of them slowest."""
    sizes = [[entries.shape[mode] for mode in group] for group in groups]
    shape = tuple(map(math.prod, sizes))
    if max(shape) >= 1 << 63:
        raise ValueError(
            f"The product has shape {shape}, beyond 64-bit indices. Pass sketch_shape=."
        )
    coords = [
        np.ravel_multi_index(tuple(entries.coords[list(g)]), s)
        for g, s in zip(groups, sizes, strict=True)
    ]
    return CooTensor(shape, np.array(coords, np.int64), entries.values)


def outer(operands: Sequence[Any]) -> CooTensor:
    """The outer product."""
    result, *others = map(entries_of, operands)
    for other in others:
        result = tensordot(result, other, ((), ()))
    return result


def khatri_rao(operands: Sequence[Any], weights: Any, mask: Any) -> CooTensor:
    """The Kronecker product of each column."""
    result, *others = map(entries_of, operands)
    if any(len(item.shape) != 2 for item in (result, *others)):
        raise ValueError("A sparse Khatri-Rao product takes matrices. Reshape vectors to columns.")
    for other in others:
        result = merge_modes(tensordot(result, other, ((), ()), ([1], [1])), [[0, 2], [1]])
    for mode, scales in ((1, weights), (0, mask)):
        if scales is not None:
            vector = entries_of(scales)
            vector = merge_modes(vector, [range(len(vector.shape))])
            result = tensordot(result, vector, ((), ()), ([mode], [0]))
    return result
