"""Calls that TensorLy serves, and for which there is no fast path here, are handed to it."""

import inspect
import logging
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec

import numpy as np
import tensorly as tl
import tensorly.decomposition
from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor

from .. import backend
from .._checks import draw_seed
from ..backend.compiler import uncompiled
from ..sources import as_array
from ..sources.labelled import matched_mask
from ._arguments import NoFastPath
from ._data import as_data

Arguments = ParamSpec("Arguments")

#: TensorLy's own functions, taken before `patch_tensorly` can replace them.
ORIGINALS: dict[str, Callable[..., Any]] = dict(
    inspect.getmembers(tensorly.decomposition, inspect.isfunction)
)

_logger = logging.getLogger("tensorly_hcs")


def log_handover(name: str, reason: object) -> None:
    """Tell those who watch the log why a call takes TensorLy's time."""
    _logger.info("%s: handed to TensorLy. %s", name, reason)


def or_tensorlys(function: Callable[Arguments, Any]) -> Callable[Arguments, Any]:
    """Decorate a solver, so that its namesake in TensorLy takes over when it has `NoFastPath`."""
    name, signature = function.__name__, inspect.signature(function)

    @uncompiled
    @wraps(function)
    def solver(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Any:
        try:
            return function(*args, **kwargs)
        except NoFastPath as refusal:
            given = signature.bind(*args, **kwargs).arguments
            if (arguments := _in_tensorlys_terms(name, given)) is None:
                raise
            log_handover(name, refusal)
            try:
                return ORIGINALS[name](**arguments)
            except Exception as failure:  # TensorLy checks little, so any error can come.
                raise refusal from failure

    return solver


def _in_tensorlys_terms(name: str, given: dict[str, Any]) -> dict[str, Any] | None:
    """Copies of the arguments as TensorLy takes them, or None if it cannot serve them."""
    arguments = {key: value for key, value in given.items() if not _is_our_default(key, value)}
    keywords = inspect.signature(ORIGINALS[name]).parameters.keys()
    tensor, mask = given["tensor"], matched_mask(given.get("mask"), given["tensor"])
    if isinstance(tensor, np.ma.MaskedArray) and "mask" in keywords:
        shown = ~np.ma.getmaskarray(tensor)
        mask = shown if mask is None else shown * backend.to_host(as_array(mask))
        tensor = tensor.data
    data = as_data(tensor)
    if not (arguments.keys() <= keywords and data.is_plain_array):
        return None

    def copied(value: Any) -> Any:
        """TensorLy writes to some of its arguments, and mixes neither types nor libraries."""
        if backend.is_tensor(value):
            return tl.copy(backend.move(backend.of(value).detach(value), data.results))
        if isinstance(value, CPTensor | TuckerTensor):
            return type(value)(copied(tuple(value)))
        return type(value)(map(copied, value)) if isinstance(value, list | tuple) else value

    for key in arguments.keys() & {"init", "fixed_modes", "sparsity_coefficients"}:
        arguments[key] = copied(arguments[key])
    if name == "constrained_parafac":
        arguments = {key: _named_modes(key, value) for key, value in arguments.items()}
    arguments["tensor"] = copied(as_array(tensor))
    if mask is not None:
        arguments["mask"] = mask = copied(as_array(mask, "mask"))
        if not backend.is_tensor(mask):
            return None
        # TensorLy multiplies by the mask, which would keep a NaN in a missing cell.
        is_lost = (mask == 0) & ~(abs(arguments["tensor"]) < np.inf)
        arguments["tensor"] = tl.where(is_lost, 0 * mask, arguments["tensor"])
    as_data(arguments["tensor"]).source.check_finite()
    if not isinstance(seed := given.get("random_state"), int | np.random.RandomState | None):
        arguments["random_state"] = draw_seed(seed) % 2**32
    return arguments


def _named_modes(key: str, value: Any) -> Any:
    """A constraint without the modes that it leaves alone. TensorLy would constrain those too."""
    if key in ("tensor", "mask", "init", "fixed_modes") or not isinstance(
        value, list | tuple | dict
    ):
        return value
    pairs = value.items() if isinstance(value, dict) else enumerate(value)
    return {mode: item for mode, item in pairs if backend.is_tensor(item) or item}


def _is_our_default(key: str, value: Any) -> bool:
    """Whether TensorLy's own default must stand in for this value, which it does not know."""
    if key in ("tol", "tol_outer"):
        return isinstance(value, str)
    return value is None and key in ("n_iter_max", "max_error", "callback", "mask", "n_init")
