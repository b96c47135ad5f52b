"""The keywords of ``constrained_parafac``, as one block for each mode."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._checks import check_modes, is_real
from ...backend import is_tensor
from .._arguments import NoFastPath, check_weight
from .._cp import constraints, penalties
from .._cp.blocks import Block, NonNegative, Proximal

#: The block of each keyword, from its value. The user's penalties go with half the squared error.
_BLOCKS: dict[str, Callable[[float], Block]] = {
    "l1_reg": lambda value: penalties.Lasso(2 * value),
    "group_lasso": lambda value: penalties.GroupLasso(2 * value),
    "l2_reg": lambda value: penalties.FrobeniusNorm(2 * value),
    "l2_square_reg": lambda value: Block(2 * value),
    "unimodality": lambda value: constraints.Unimodal(),
    "normalize": lambda value: constraints.UnitMaximum(),
    "simplex": lambda value: constraints.Simplex(is_non_negative=True, bound=value),
    "normalized_sparsity": lambda value: constraints.UnitSparse(count=math.ceil(value)),
    "soft_sparsity": lambda value: constraints.L1Ball(bound=value),
    "smoothness": penalties.Smooth,
    "monotonicity": lambda value: constraints.Increasing(),
    "hard_sparsity": lambda value: constraints.Sparse(count=math.ceil(value)),
}


def constraint_blocks(keywords: Mapping[str, Any], order: int) -> dict[int, Block]:
    """The block of each mode. `keywords` may hold other arguments too."""
    blocks, names = dict.fromkeys(range(order), Block()), dict[int, str]()
    for name, make in _BLOCKS.items():
        for mode, value in _by_mode(keywords[name], name, order).items():
            if mode in names:
                raise ValueError(
                    f"Mode {mode} has both {names[mode]} and {name}; expected one of them, with or "
                    f"without non_negative. Name the modes of each, as in {name}={{0: {value:g}}}."
                )
            blocks[mode], names[mode] = make(value), name
    for mode in _by_mode(keywords["non_negative"], "non_negative", order):
        block = blocks[mode]
        if isinstance(block, Proximal) and type(block) is not penalties.Lasso:
            blocks[mode] = replace(block, is_non_negative=True)
        else:  # HALS takes in these penalties by itself.
            blocks[mode] = NonNegative(block.weight, block.power)
    return blocks


def _by_mode(given: Any, name: str, order: int) -> dict[int, float]:
    """The modes that a keyword names, with its value for each. None, False and 0 name none."""
    if given is None:
        return {}
    if isinstance(given, Mapping):
        modes, values = check_modes(list(given), order, f"the keys of {name}"), list(given.values())
    elif is_real(given) or isinstance(given, np.bool_):
        modes, values = list(range(order)), [given] * order
    else:
        values = given.tolist() if hasattr(given, "tolist") else given
        if not isinstance(values, list | tuple):
            raise TypeError(
                f"{name} is {given!r}; expected a value for all modes, a list with one for each, "
                f"or a dictionary by mode. Pass {name}={{0: ...}}, say."
            )
        modes = list(range(order))
        if 0 < len(values) < order or any(is_tensor(value) or value for value in values[order:]):
            raise ValueError(
                f"{name} has {len(values)} entries, but the tensor has {order} modes. "
                f"Pass one for each, or name modes in a dictionary, as in {name}={{0: ...}}."
            )
    if any(is_tensor(value) and value.ndim for value in values):
        raise NoFastPath(f"{name} holds an array; expected one number for a mode. Pass a float.")
    values = [bool(value) if isinstance(value, np.bool_) else value for value in values]
    checked = (check_weight(value, f"An entry of {name}") for value in values)
    return {mode: value for mode, value in zip(modes, checked, strict=False) if value}
