"""Which array of a MATLAB file is meant, by a dotted name or by default."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from .limits import FormatError
from .variables import Rival, check_rivals, choose

_UNREAD = {
    "cell": "is a cell array, which is not read: join its parts with cat",
    "struct array": "is an array of {size} structs, which is not read: save one alone",
    "opaque": "is an object of a classdef class, which is not read: save struct(X) in its place",
}


@dataclass(frozen=True)
class Node:
    """A variable, or a field of one, in either version of the format."""

    #: A "dataset" is that of PLS_Toolbox. An "opaque" object has no fields that can be read.
    kind: Literal["array", "struct", "dataset", "object", "struct array", "cell", "opaque", "other"]
    #: The number of entries of an array, or of structs in a struct array.
    size: int = 0
    load: Callable[[], Any] = lambda: None
    fields: Mapping[str, "Node"] = field(default_factory=dict)
    #: How many numbers are in a node of a kind that is not read.
    count: Callable[[], float] = lambda: 0
    #: How many axes of an array are longer than 1.
    order: int = 0

    def n_numbers(self) -> float:
        """How many numbers it holds, at any depth."""
        own = self.size if self.kind == "array" else self.count()
        return own + sum(node.n_numbers() for node in self.fields.values())

    @property
    def advice(self) -> str:
        """What to do if this is the data. It completes a sentence that starts with its name."""
        return _UNREAD.get(self.kind, "is larger: pass its name to read it").format(size=self.size)

    @property
    def is_toolbox(self) -> bool:
        """Whether it is a ``tensor`` or an ``sptensor`` of Tensor Toolbox."""
        arrays = {name for name, node in self.fields.items() if node.kind == "array"}
        return {"size", "data"} <= arrays or {"size", "subs", "vals"} <= arrays

    @property
    def is_tensor(self) -> bool:
        """Whether it is offered as one, which a scalar is not."""
        return self.is_toolbox or (self.kind == "array" and self.size > 1)


def record(class_name: str, fields: Mapping[str, Node]) -> Node:
    """A struct or an object."""
    if "data" in fields and (class_name == "dataset" or "datasetversion" in fields):
        return Node("dataset", fields=fields)
    return Node("struct" if class_name == "struct" else "object", fields=fields)


def array_node(shape: Sequence[int], load: Callable[[], Any]) -> Node:
    """A numeric array, dense or sparse."""
    return Node("array", math.prod(shape), load, order=sum(size > 1 for size in shape))


def opaque(class_name: str) -> Node:
    """An object of a ``classdef`` class. Its size is not known, but its class may tell enough."""
    is_data = class_name in ("tensor", "sptensor", "dataset")
    return Node("opaque", count=lambda: math.inf if is_data else 0)


def _walk(nodes: Mapping[str, Node], prefix: str = "") -> Iterator[tuple[str, Node]]:
    for name, node in nodes.items():
        yield prefix + name, node
        yield from _walk(node.fields, f"{prefix}{name}.")


def _parts(
    nodes: Mapping[str, Node], in_objects: bool, prefix: str = ""
) -> Iterator[tuple[str, Node]]:
    """The tensors at any depth, and what is not read. Of a dataset, only the data counts."""
    for name, node in nodes.items():
        if node.is_tensor or node.kind in _UNREAD:
            yield prefix + name, node
        elif in_objects or node.kind != "object":
            fields = {"data": node.fields["data"]} if node.kind == "dataset" else node.fields
            yield from _parts(fields, in_objects, f"{prefix}{name}.")


def _within(nodes: Mapping[str, Node], in_objects: bool = False) -> list[str]:
    return [name for name, node in _parts(nodes, in_objects) if node.is_tensor]


def _defaults(roots: Mapping[str, Node], datasets_compete: bool) -> list[str]:
    """The first group that has any: tensors that are variables, hidden ones, or nested ones."""
    first = {
        name: node
        for name, node in roots.items()
        if node.is_tensor or (datasets_compete and node.kind == "dataset")
    }
    visible = {name: node for name, node in first.items() if not name.startswith("__")}
    return _within(visible) or _within(first) or _within(roots)


def _check_default(name: str, chosen: Node, scope: Mapping[str, Node]) -> None:
    """Only a vector or a matrix may be the labels of an array that lies in a struct."""
    may_be_labels = chosen.kind == "array" and chosen.order < 3
    rivals = (
        Rival(other, node.n_numbers(), node.advice)
        for other, node in _parts(scope, in_objects=True)
        if not other.startswith("__") and (may_be_labels or node.kind in _UNREAD)
    )
    check_rivals(name, chosen.n_numbers(), rivals)


def find(roots: Mapping[str, Node], variable: str | None, datasets_compete: bool) -> Node:
    """The array or the tensor object that is meant.

    Unless `datasets_compete`, a lone plain array is preferred to a dataset beside it.
    """
    nodes = dict(_walk(roots))
    name = None if variable is None else variable.lstrip("/")
    if name in nodes:
        if nodes[name].kind == "array":
            return nodes[name]
        scope = {name: nodes[name]}
        candidates = _within(scope)
    else:
        scope = dict(roots)
        candidates = _defaults(roots, datasets_compete) if name is None else []
    if len(candidates) == 1:
        _check_default(candidates[0], nodes[candidates[0]], scope)
        return nodes[candidates[0]]
    listed = _within(scope, in_objects=True)
    try:
        if name is None or (name in nodes and listed):
            # A part of an unknown object, such as the weights of a model, is no safe guess.
            if len(listed) == 1:
                raise FormatError(
                    "it holds an object that is no tensor, sptensor or dataset. "
                    f"For the array in it, pass variable={listed[0]!r}."
                )
            return nodes[choose(listed, None)]
        return nodes[choose(_within(roots, in_objects=True), name)]
    except FormatError as error:
        notes = _passed_over(dict(_walk(scope)), has_tensors=bool(listed))
        raise FormatError(f"{error}{notes}") from None


def _passed_over(nodes: Mapping[str, Node], has_tensors: bool) -> str:
    """What an error adds about contents that the user may be looking for."""
    # Beside a tensor, a cell array usually holds labels.
    kinds = ["struct array"] if has_tensors else ["struct array", "cell"]
    first = {node.kind: f" {name!r} {node.advice}." for name, node in reversed([*nodes.items()])}
    notes = [first[kind] for kind in kinds if kind in first]
    if "opaque" in first:
        notes.append(
            " Objects of classdef classes are not read: convert them in MATLAB, a table with "
            "table2array, and a tensor or an sptensor with struct."
        )
    return "".join(notes)
