"""Our solvers under TensorLy's own names, for libraries that import TensorLy themselves."""

import copy
import inspect
import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import wraps
from typing import Any

import numpy as np
import tensorly as tl
import tensorly.decomposition

from . import decomposition
from ._checks import is_instance
from .backend.compiler import uncompiled
from .decomposition._arguments import clips_a_rank
from .decomposition._handover import ORIGINALS, log_handover
from .decomposition._warnings import without_fit_warnings
from .sources.gradients import is_recorded

_is_patched = False
_THEIR_FIT_SLICES = tensorly.decomposition.Parafac2.fit_transform


def patch_tensorly() -> ExitStack:
    """Make the solvers in ``tensorly.decomposition`` the fast ones, in all threads.

    Call it before importing a library that uses TensorLy: a name that was imported earlier stays
    TensorLy's. A second call changes nothing. A call that cannot be served with TensorLy's
    meaning goes to TensorLy; :doc:`from_tensorly` lists those.

    Returns
    -------
    context manager
        At the end of a ``with`` block, things are as they were before this call.

    Examples
    --------
    >>> import tensorly as tl
    >>> import tensorly_hcs as hcs
    >>> data = tl.random.random_cp((30, 40, 50), 3, full=True, random_state=0)
    >>> with hcs.patch_tensorly():
    ...     model = tl.decomposition.parafac(data, 3)
    """
    undo = ExitStack()
    undo.callback(_switch, _is_patched)
    _switch(True)
    return undo


def unpatch_tensorly() -> None:
    """Undo :func:`patch_tensorly`, also for libraries that were imported under it."""
    _switch(False)


def _switch(is_patched: bool) -> None:
    global _is_patched
    _is_patched = is_patched
    # TensorLy's classes look their functions up where those are defined, and so follow. Its
    # other solvers imported theirs long before.
    for name, stand_in in _STAND_INS.items():
        for module in tensorly.decomposition, sys.modules[stand_in.__module__]:
            setattr(module, name, stand_in if is_patched else ORIGINALS[name])
    tensorly.decomposition.Parafac2.fit_transform = _fit_slices if is_patched else _THEIR_FIT_SLICES


def _fit_slices(self: Any, tensor: Any) -> Any:
    """TensorLy's ``Parafac2`` unpacks a model and its errors, even if it asked for none."""
    twin = copy.copy(self)
    twin.return_errors = True
    _THEIR_FIT_SLICES(twin, tensor)
    self.decomposition_, self.errors_ = twin.decomposition_, twin.errors_
    return self.decomposition_


def _stand_in(name: str) -> Callable[..., Any]:
    theirs, ours = ORIGINALS[name], getattr(decomposition, name)
    signature = inspect.signature(theirs)

    @uncompiled
    @wraps(theirs)
    def solver(*args: Any, **kwargs: Any) -> Any:
        if not _is_patched:
            return theirs(*args, **kwargs)
        arguments = signature.bind(*args, **kwargs).arguments
        callback = _Callback(arguments.get("callback"))
        # What TensorLy cannot take, such as data on disk, has no other meaning there.
        data = next(iter(arguments.values()))
        is_list = name == "parafac2" and isinstance(data, list | tuple)
        is_theirs_too = all(map(tl.is_tensor, data if is_list else [data]))
        try:
            if not (reason := is_theirs_too and _other_meaning(name, arguments)):
                with without_fit_warnings():
                    return ours(**_with_tensorlys_meaning(name, arguments, callback))
        except (TypeError, ValueError) as refusal:
            if callback.was_called or not is_theirs_too:
                raise
            reason = str(refusal)
        log_handover(name, reason)
        return theirs(*args, **kwargs)

    vars(solver)["__signature__"] = signature
    return solver


def _other_meaning(name: str, arguments: dict[str, Any]) -> str | None:
    """What a caller may rely on in TensorLy's answer to this call, and would not find in ours."""
    if any(map(is_recorded, arguments.values())):
        return "A gradient must flow through it."
    if arguments.get("n_iter_max") == 0:
        return "n_iter_max=0 asks for TensorLy's start."
    if arguments.get("sparsity") or np.size(arguments.get("fixed_factors") or ()):
        return "TensorLy has its own form of the result for this keyword."
    if "tucker" in name and clips_a_rank(
        arguments["rank"], np.shape(arguments["tensor"]), arguments.get("modes")
    ):
        return "TensorLy pads a factor whose rank is above its size."
    if _frees_a_fixed_mode(name, arguments):
        return "TensorLy does not keep this fixed mode."
    if arguments.get("normalize_factors") and _has_penalty(arguments):
        return "TensorLy normalises after every sweep, which changes what a penalty does."
    if _is_off_the_host(next(iter(arguments.values()))):
        return "The work and the result belong on the array's own device."
    return None


def _frees_a_fixed_mode(name: str, arguments: dict[str, Any]) -> bool:
    """TensorLy overlooks negative modes, and all its solvers but one free the last."""
    if (fixed := arguments.get("fixed_modes")) is None:
        return False
    n_kept = len(arguments["tensor"].shape) - (name != "non_negative_parafac_hals")
    return any(not 0 <= mode < n_kept for mode in fixed)


def _has_penalty(arguments: dict[str, Any]) -> bool:
    names = "sparsity_coefficients", "core_sparsity_coefficient", "l2_reg"
    return any(np.any(np.array(arguments.get(name), bool)) for name in names)


def _is_off_the_host(tensor: Any) -> bool:
    """Our solvers work on JAX's arrays in NumPy, and put results on its default device."""
    if not is_instance(tensor, "jax", "Array"):
        return False
    devices, default = tensor.devices(), sys.modules["jax"].device_put(0).devices()
    return bool(devices != default) or any(device.platform != "cpu" for device in devices)


class _Callback:
    """As in TensorLy, only True itself ends a run, and not when it is said of the start."""

    def __init__(self, function: Any) -> None:
        self.function, self.was_called = function, False

    def __call__(self, model: Any, error: float) -> bool:
        may_stop, self.was_called = self.was_called, True
        return self.function(model, error) is True and may_stop


def _with_tensorlys_meaning(
    name: str, arguments: dict[str, Any], callback: _Callback
) -> dict[str, Any]:
    ours, defaults = dict(arguments), inspect.signature(ORIGINALS[name]).parameters
    if name == "robust_pca":  # It draws nothing, and has TensorLy's defaults.
        return ours
    if name == "parafac":  # Its class passes False unasked. Ours only ever takes steps that pay.
        ours.pop("linesearch", None)
    init = ours.get("init", "random" if name == "parafac2" else "svd")
    if ours.get("random_state") is None and not (isinstance(init, str) and init == "random"):
        ours["random_state"] = 0  # From such a start, TensorLy's result is always the same.
    tol = "tol_outer" if name == "constrained_parafac" else "tol"
    is_searched = isinstance(init, str) and (init == "svd" or name == "parafac2")
    if tol not in ours and not is_searched:
        # From their own starts, callers count on sweeps that outlast a plateau.
        ours[tol] = defaults[tol].default
    if not ours.get("l2_reg"):  # TensorLy's class passes 0 unasked.
        ours.pop("l2_reg", None)
    if callback.function is not None:
        ours["callback"] = callback
    return ours


_STAND_INS = {
    name: _stand_in(name)
    for name, function in ORIGINALS.items()
    if getattr(decomposition, name, function) is not function
}
