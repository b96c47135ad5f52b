"""``einsum``: the sketch of a whole network of tensors."""

from collections.abc import Sequence
from typing import Any

from .. import backend
from .._checks import RandomState
from ..backend import Tensor
from ..backend.compiler import traceable
from ..backend.cpu.false_alarms import without_false_alarms
from ..sketching.mode_hash import tables_of
from ._product import Leg, Product, SketchShape, is_exact


@traceable
@without_false_alarms
def einsum(
    subscripts: str,
    *operands: Any,
    sketch_shape: SketchShape = None,
    n_repeats: int | None = None,
    random_state: RandomState = None,
) -> Any:
    """Contract any number of tensors, in the notation of ``numpy.einsum``.

    Each plain operand's free modes are hashed first, so none is ever formed at its full size.
    Summed modes stay as they are, and the result is exactly the sketch of the contraction.
    Only if a sketched operand has hashed a summed mode is it an unbiased estimate of that.

    Parameters
    ----------
    subscripts : str
        Such as ``"ia,ajb,bk->ijk"``. Modes with one letter have one size: none is broadcast.
    *operands : SketchedTensor or tensor
        A sketch may have hashed a free mode, or one that is summed with one other operand. As for
        :func:`~tensorly_hcs.sketch`, a tensor is finite and no scalar, and integers become floats.
    sketch_shape : int or sequence of int or None, optional
        Buckets for each mode of the result, None leaving one unhashed; or one integer for all
        but batch modes, which several operands share and which are hashed last. Without it, the
        product of plain tensors is exact.
    n_repeats : int, optional
        The number of independent sketches. By default that of the sketched operands, or 1.
    random_state : None, int, RandomState or Generator
        Seeds the hashes that no sketched operand supplies.

    Returns
    -------
    SketchedTensor
        Or a tensor for the exact product, or a scalar if no mode is left.

    Examples
    --------
    >>> import numpy as np
    >>> import tensorly_hcs as hcs
    >>> a, b, c = np.ones((5000, 4)), np.ones((4, 5000, 3)), np.ones((3, 5000))
    >>> chain = hcs.tenalg.einsum("ia,ajb,bk->ijk", a, b, c, sketch_shape=10, random_state=0)
    >>> chain.shape, chain.values.shape
    ((5000, 5000, 5000), (1, 10, 10, 10))
    """
    options = sketch_shape, n_repeats, random_state
    exact = is_exact(operands, options)
    product = Product(operands, options)
    terms, output = _parsed(subscripts, product.shapes)
    legs: dict[str, list[Leg]] = {}
    for index, term in enumerate(terms):
        for mode, letter in enumerate(term):
            legs.setdefault(letter, []).append((index, mode))
    for letter, wish in zip(output, product.wishes(len(output)), strict=True):
        if len(legs[letter]) == 1:
            product.free(legs[letter], wish)
        else:
            product.batch(legs[letter], wish, is_hashed_later=True)
    for letter in sorted(legs.keys() - set(output)):
        if len(legs[letter]) == len({index for index, _ in legs[letter]}) == 2:
            product.contract(*legs[letter])
        else:
            role = f"The index {letter!r}, which is not summed between exactly two operands,"
            product.unhashed(legs[letter], role)
    values = product.contracted(terms, output)
    # One operand's result may be a view of it.
    values = backend.api(values).copy(values) if len(operands) == 1 else values
    if exact and output:
        return backend.to_user(values[0])
    batched = [mode for mode, letter in enumerate(output) if len(legs[letter]) > 1]
    return product.finish(_with_hashed_batches(values, product, batched))


def _parsed(subscripts: Any, shapes: Sequence[Sequence[int]]) -> tuple[list[str], str]:
    """The letters of each operand and of the result, with any ellipsis written out."""
    from opt_einsum.parser import parse_einsum_input

    if not isinstance(subscripts, str):
        raise TypeError(
            f"subscripts is a {type(subscripts).__name__}; expected a string such as 'ij,jk->ik'. "
            "Pass it before the operands."
        )
    try:
        given, output, _ = parse_einsum_input([subscripts, *shapes], shapes=True)
        terms, problem = given.split(","), ""
    except (ValueError, IndexError) as error:
        terms, output, problem = [], "", f" {error}"
    if (
        not shapes
        or list(map(len, terms)) != list(map(len, shapes))
        or len({*output}) < len(output)
    ):
        raise ValueError(
            f"subscripts is {subscripts!r}, but the operands have shapes {list(shapes)}.{problem} "
            "Write one letter for each mode, and after '->' some of those letters, each once."
        )
    return terms, output


def _with_hashed_batches(values: Tensor, product: Product, batched: Sequence[int]) -> Tensor:
    """`values`, with those of the `batched` modes hashed that the result's operator hashes."""
    hashes = [item if k in batched else None for k, item in enumerate(product.operator()._hashes)]
    if not any(hashes):
        return values
    library, repeats = product.context.backend, []
    for repeat in range(product.n_repeats):
        packed = library.pack(values[repeat % len(values)], product.context.dtype)
        repeats.append(library.hash_modes(packed, tables_of(hashes, repeat))[0])
    return library.tl.stack(repeats, 0)
