"""Which array of a MATLAB file is meant, by a dotted name or by default."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from .limits import FormatError
from .variables import choose


@dataclass(frozen=True)
class Node:
    """A variable, or a field of one, in either version of the format."""

    #: A "dataset" is that of PLS_Toolbox. An "opaque" object has no fields that can be read.
    kind: Literal["array", "struct", "dataset", "object", "struct array", "cell", "opaque", "other"]
    #: The number of entries of an array, or of structs in a struct array.
    size: int = 0
    load: Callable[[], Any] = lambda: None
    fields: Mapping[str, "Node"] = field(default_factory=dict)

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


def _walk(nodes: Mapping[str, Node], prefix: str = "") -> Iterator[tuple[str, Node]]:
    for name, node in nodes.items():
        yield prefix + name, node
        yield from _walk(node.fields, f"{prefix}{name}.")


def _tensors(name: str, node: Node, in_objects: bool) -> list[str]:
    """The names of the tensors at or within `node`. Of a dataset, only the data counts."""
    if node.is_tensor:
        return [name]
    if node.kind == "object" and not in_objects:
        return []
    keys = ["data"] if node.kind == "dataset" else node.fields
    return [
        found for key in keys for found in _tensors(f"{name}.{key}", node.fields[key], in_objects)
    ]


def _within(nodes: Mapping[str, Node], in_objects: bool = False) -> list[str]:
    return [found for name, node in nodes.items() for found in _tensors(name, node, in_objects)]


def _defaults(roots: Mapping[str, Node], datasets_compete: bool) -> list[str]:
    """The first group that has any: tensors that are variables, hidden ones, or nested ones."""
    first = {
        name: node
        for name, node in roots.items()
        if node.is_tensor or (datasets_compete and node.kind == "dataset")
    }
    visible = {name: node for name, node in first.items() if not name.startswith("__")}
    return _within(visible) or _within(first) or _within(roots)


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
    notes = [
        f" {name!r} is an array of {node.size} structs, which is not read: save one alone."
        for name, node in nodes.items()
        if node.kind == "struct array"
    ][:1]
    # Beside a tensor, a cell array usually holds labels.
    cells = [name for name, node in nodes.items() if node.kind == "cell" and not has_tensors]
    if cells:
        notes.append(f" {cells[0]!r} is a cell array, which is not read: join its parts with cat.")
    if any(node.kind == "opaque" for node in nodes.values()):
        notes.append(
            " Objects such as a table or a string are not read: convert them in MATLAB, "
            "as with table2array."
        )
    return "".join(notes)
