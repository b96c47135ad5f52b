"""Multilinear algebra on tensors whose first axis counts repeats. A length of one broadcasts."""

from collections.abc import Sequence

from .. import backend
from ..backend import Tensor
from ..backend.base import around

#: For some modes, a (repeats, rows, size) stack of matrices.
Matrices = dict[int, Tensor]


def swap(matrices: Tensor) -> Tensor:
    """Each repeat's transpose."""
    return matrices.swapaxes(1, 2)


def multiply_mode(values: Tensor, matrices: Tensor, mode: int) -> Tensor:
    """Multiply `mode` of each repeat by that repeat's (rows, size) matrix."""
    shape, matmul = tuple(values.shape[1:]), backend.of(values).matmul
    before, size, after = around(shape, mode)
    if after == 1:
        product = matmul(values.reshape(-1, before, size), swap(matrices))
    else:
        product = matmul(matrices[:, None], values.reshape(-1, before, size, after))
    return product.reshape(-1, *shape[:mode], matrices.shape[1], *shape[mode + 1 :])


def multiply_modes(values: Tensor, matrices: Matrices) -> Tensor:
    """`multiply_mode` along several modes, first the one that shrinks the tensor most."""
    for mode in sorted(matrices, key=lambda k: matrices[k].shape[1] / matrices[k].shape[2]):
        values = multiply_mode(values, matrices[mode], mode)
    return values


def contract_rows(values: Tensor, rows: Sequence[Tensor | None]) -> Tensor:
    """For each t, contract every mode with row t of its (repeats, count, size) matrix.

    A mode with None stays. Returns (repeats, count, entries of the modes that stay).
    """
    modes = [mode for mode, matrix in enumerate(rows) if matrix is not None]
    kept = [mode for mode, matrix in enumerate(rows) if matrix is None]
    values = backend.api(values).transpose(values, [0, *(mode + 1 for mode in modes + kept)])
    first, *others = [matrix for matrix in rows if matrix is not None]
    partial = first @ values.reshape(values.shape[0], first.shape[2], -1)
    for matrix in others:
        stacked = partial.reshape(*partial.shape[:2], matrix.shape[2], -1)
        partial = (matrix[:, :, None, :] @ stacked)[:, :, 0]
    return partial


def repeated(values: Tensor, n_repeats: int) -> Tensor:
    """`values`, with a first axis of length one repeated `n_repeats` times."""
    if values.shape[0] == n_repeats:
        return values
    return backend.api(values).stack([values[0]] * n_repeats, 0)
