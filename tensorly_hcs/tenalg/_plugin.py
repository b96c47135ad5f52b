"""The "hcs" backend of ``tl.tenalg``."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import tensorly as tl
from tensorly.tenalg import core_tenalg

from ..sketching.sketched import SketchedTensor
from ._contraction import inner, outer, tensordot
from ._kronecker import khatri_rao, kronecker
from ._mode_products import mode_dot, multi_mode_dot, unfolding_dot_khatri_rao


def batched_outer(tensors: Sequence[Any]) -> Any:
    """The outer product for each index of the first mode."""
    if not any(isinstance(tensor, SketchedTensor) for tensor in tensors):
        return core_tenalg.batched_outer(tensors)
    return reduce(lambda first, second: tensordot(first, second, 0, batched_modes=0), tensors)


def higher_order_moment(tensor: Any, order: int) -> Any:
    """TensorLy's moment, of plain tensors only."""
    if isinstance(tensor, SketchedTensor):
        raise TypeError(
            "higher_order_moment of one sketch would be biased: each copy needs its own hashes. "
            "Make one sketch per copy, with different seeds, and use batched_outer."
        )
    return core_tenalg.higher_order_moment(tensor, order)


def register() -> None:
    """Make the name known to TensorLy. Nothing changes until it is selected."""
    backend: Any = type(
        "HcsTenalgBackend", (core_tenalg.CoreTenalgBackend,), {}, backend_name="hcs"
    )
    products = (inner, outer, tensordot, khatri_rao, kronecker, mode_dot, multi_mode_dot)
    for function in (*products, unfolding_dot_khatri_rao, batched_outer, higher_order_moment):
        backend.register_method(function.__name__, function)
    if "hcs" not in tl.tenalg.available_backend_names:
        tl.tenalg.available_backend_names.append("hcs")
