"""``save`` and ``load``: each kind of object as a header and arrays."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor
from tensorly.parafac2_tensor import Parafac2Tensor
from tensorly.tr_tensor import TRTensor
from tensorly.tt_matrix import TTMatrix
from tensorly.tt_tensor import TTTensor
from tensorly.tucker_tensor import TuckerTensor

from .. import backend
from ..backend import HOST, Tensor
from ..sketching.factorised import SketchedCPTensor, SketchedTuckerTensor
from ..sketching.mode_hash import Digit, ModeHash
from ..sketching.operator import HigherOrderCountSketch
from ..sketching.sketched import SketchedTensor
from ..sketching.streaming import StreamingSketch
from ..sketching.vector import SketchedVector
from ..sources.layouts import Layout, RandomLayout, SortedLayout
from . import archive
from .codec.array import load_compressed
from .codec.container import is_compressed

Header = dict[str, Any]

_MODELS: dict[str, Any] = {"tucker": TuckerTensor, "cp": CPTensor}
_TRAINS: dict[str, Any] = {"tt": TTTensor, "tt_matrix": TTMatrix, "tr": TRTensor}
_FACTORISED: dict[str, Any] = {"tucker_sketch": SketchedTuckerTensor, "cp_sketch": SketchedCPTensor}


def save(path: str | os.PathLike[str], obj: Any) -> None:
    """Write an object to one file, which every later release and every backend can open.

    The file is replaced in one step: if saving fails, an earlier one stays as it was.

    Parameters
    ----------
    path : str or path
        No suffix is added; ``.hcs`` is the usual one.
    obj : HigherOrderCountSketch, SketchedTensor, StreamingSketch or model
        A model is a ``TuckerTensor``, ``CPTensor``, ``TTTensor``, ``TTMatrix``, ``TRTensor`` or
        ``Parafac2Tensor``.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path is a {type(path).__name__}. Call save(path, obj), the path first.")
    header, tensors = _describe(obj)
    arrays = {name: backend.to_host(tensor) for name, tensor in tensors.items()}
    archive.write(Path(path).expanduser(), header, arrays)


def load(path: str | os.PathLike[str]) -> Any:
    """Open a file that :func:`save` or :func:`compress` wrote.

    A saved object has its tensors on the active backend. A compressed tensor opens as a
    :class:`CompressedArray`.
    Nothing is unpickled. A truncated, corrupt, foreign or newer file raises ``ValueError``.
    """
    path = Path(path).expanduser()
    if is_compressed(path):
        return load_compressed(path)
    header, arrays = archive.read(path)
    try:
        return _rebuild(header, arrays)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise archive.damaged(path, f"{type(error).__name__}: {error}") from error


def _numbered(name: str, tensors: Sequence[Tensor]) -> dict[str, Tensor]:
    return {f"{name}_{index}": tensor for index, tensor in enumerate(tensors)}


def _named_parts(centre: Tensor, factors: Sequence[Tensor]) -> dict[str, Tensor]:
    return {"centre": centre, **_numbered("factor", factors)}


def _describe_operator(operator: HigherOrderCountSketch) -> Header:
    hashes = [
        item and {"buckets": item.n_buckets, "digits": item.digits} for item in operator._hashes
    ]
    return {"shape": operator.shape, "n_repeats": operator.n_repeats, "hashes": hashes}


def _describe(obj: Any) -> tuple[Header, dict[str, Tensor]]:
    if isinstance(obj, HigherOrderCountSketch):
        return {"kind": "operator", "operator": _describe_operator(obj)}, {}
    if isinstance(obj, SketchedTensor):
        return _describe_sketch(obj)
    if isinstance(obj, StreamingSketch):
        values, sketches = obj._state()
        return {"kind": "stream", **values}, _numbered("sketch", sketches)
    for kind, model_class in _MODELS.items():
        if isinstance(obj, model_class):
            return {"kind": kind}, _named_parts(obj[0], obj[1])
    for kind, train_class in _TRAINS.items():
        if isinstance(obj, train_class):
            return {"kind": kind}, _numbered("core", obj.factors)
    if isinstance(obj, Parafac2Tensor):
        projections = list(map(backend.to_host, obj.projections))
        tensors = _named_parts(obj[0], obj[1]) | {"projections": np.concatenate(projections)}
        return {"kind": "parafac2", "lengths": list(map(len, projections))}, tensors
    raise TypeError(
        f"A {type(obj).__name__} cannot be saved. Pass an operator, a sketch, a StreamingSketch, "
        "or a Tucker, CP, train, ring or PARAFAC2 model; for a plain array, use compress."
    )


def _describe_sketch(sketch: Any) -> tuple[Header, dict[str, Tensor]]:
    operator = _describe_operator(sketch.operator)
    header: Header = {"operator": operator, "spent": sorted(sketch._spent)}
    for kind, sketch_class in _FACTORISED.items():
        if isinstance(sketch, sketch_class):
            return header | {"kind": kind}, _named_parts(sketch._centre, sketch._factors)
    tensors, layout = {"values": sketch._values}, sketch._layout
    if layout is None:
        return header | {"kind": "sketch"}, tensors
    if isinstance(layout, SortedLayout):
        tensors["ranks"] = layout.ranks
    key = layout.key if isinstance(layout, RandomLayout) else None
    return header | {"kind": "vector_sketch", "length": layout.length, "shuffle_key": key}, tensors


def _tensor(array: Any, shape: Sequence[int] | None = None) -> Tensor:
    if shape is not None and array.shape != tuple(shape):
        raise ValueError(f"an array has shape {array.shape}, not {tuple(shape)}")
    context = backend.host_context(array.dtype)
    context = context.on_host() if context.backend.via_host else context
    return array if context.backend is HOST and array.dtype.isnative else context.tensor(array)


def _parts(arrays: archive.Arrays) -> tuple[Tensor, list[Tensor]]:
    factors = [_tensor(arrays[f"factor_{mode}"]) for mode in range(len(arrays) - 1)]
    return _tensor(arrays["centre"]), factors


def _rebuild_operator(described: Header) -> HigherOrderCountSketch:
    hashes = [
        item and ModeHash(item["buckets"], tuple(Digit(*digit) for digit in item["digits"]))
        for item in described["hashes"]
    ]
    return HigherOrderCountSketch._from_hashes(described["shape"], hashes, described["n_repeats"])


def _rebuild(header: Header, arrays: archive.Arrays) -> Any:
    kind = header["kind"]
    if kind == "stream":
        return StreamingSketch._from_state(
            header, lambda index, shape: _tensor(arrays[f"sketch_{index}"], shape)
        )
    if kind in _MODELS:
        centre, factors = _parts(arrays)
        return _MODELS[kind]((backend.to_user(centre), list(map(backend.to_user, factors))))
    if kind in _TRAINS:
        cores = [_tensor(arrays[f"core_{index}"]) for index in range(len(arrays))]
        return _TRAINS[kind](list(map(backend.to_user, cores)))
    if kind == "parafac2":
        *ends, total = np.cumsum(header["lengths"])
        if total != len(arrays["projections"]):
            raise ValueError("the lengths do not match the projections")
        parts = [
            arrays["centre"],
            *(arrays[f"factor_{mode}"] for mode in range(3)),
            *np.split(arrays["projections"], ends),
        ]
        weights, *matrices = (backend.to_user(_tensor(part)) for part in parts)
        return Parafac2Tensor((weights, matrices[:3], matrices[3:]))
    operator = _rebuild_operator(header["operator"])
    if kind == "operator":
        return operator
    if kind in _FACTORISED:
        centre, factors = _parts(arrays)
        if tuple(factor.shape[1] for factor in factors) != operator.sketch_shape:
            raise ValueError("the factors do not match the hashes")
        return _FACTORISED[kind](centre, factors, operator, frozenset(header["spent"]))
    values = _tensor(arrays["values"], (operator.n_repeats, *operator.sketch_shape))
    if kind == "sketch":
        return SketchedTensor(values, operator, frozenset(header["spent"]))
    if kind != "vector_sketch":
        raise ValueError(f"its kind is {kind!r}")
    if "ranks" in arrays:
        layout: Layout = SortedLayout(operator.shape, arrays["ranks"])
    elif header["shuffle_key"] is not None:
        layout = RandomLayout(header["length"], operator.shape, header["shuffle_key"])
    else:
        layout = Layout(header["length"], operator.shape)
    return SketchedVector(values, operator, layout)
