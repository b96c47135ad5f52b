"""Tensor algebra on sketches, with the signatures of ``tensorly.tenalg``.

Operands are sketches or plain tensors. A plain one is sketched to fit the others: modes that
it shares with a sketch get that sketch's hash. Its other modes follow three keywords:

``sketch_shape``
    Buckets for each mode of the result, None leaving one unhashed; or one integer for all
    that can be hashed.
``n_repeats``
    The number of independent sketches. By default that of the sketched operands, or 1.
``random_state``
    Seeds the hashes that no sketched operand supplies.

The result is a sketch, and can be an operand again. If every contracted mode is unhashed, it
is exactly the sketch of the product; otherwise it is an unbiased estimate of that. With plain
operands only and no ``sketch_shape``, the result is the exact product.

After ``tl.tenalg.set_backend("hcs")``, ``tl.tenalg`` calls these functions.
"""

from ._contraction import inner, outer, tensordot
from ._einsum import einsum
from ._kronecker import khatri_rao, kronecker
from ._mode_products import mode_dot, multi_mode_dot, unfolding_dot_khatri_rao
from ._plugin import register as _register

__all__ = [
    "einsum",
    "inner",
    "khatri_rao",
    "kronecker",
    "mode_dot",
    "multi_mode_dot",
    "outer",
    "tensordot",
    "unfolding_dot_khatri_rao",
]

_register()
