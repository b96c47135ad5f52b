"""Contract tensors whose axes have labels, by matrix products."""

import math
from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple

from .. import backend
from ..backend import Tensor


class Node(NamedTuple):
    """A tensor, with a label for each axis. Equal labels are one index."""

    values: Tensor
    labels: Sequence[Hashable]

    def arranged(self, *groups: Sequence[Hashable]) -> Tensor:
        """The values, with one axis for each group of labels."""
        sizes = dict(zip(self.labels, self.values.shape, strict=True))
        axes = [self.labels.index(label) for group in groups for label in group]
        values = backend.api(self.values).transpose(self.values, axes) if axes else self.values
        return values.reshape([math.prod(sizes[label] for label in group) for group in groups])


def reduced(node: Node, kept: Collection[Hashable]) -> Node:
    """With diagonals taken along repeated labels, and sums over all that are not `kept`."""
    distinct = list(dict.fromkeys(node.labels))
    labels = [label for label in distinct if label in kept]
    if len(labels) == len(node.labels):
        return node
    given, wanted = (
        "".join(chr(97 + distinct.index(k)) for k in ks) for ks in (node.labels, labels)
    )
    return Node(backend.api(node.values).einsum(f"{given}->{wanted}", node.values), labels)


def contracted(left: Node, right: Node, kept: Collection[Hashable]) -> Node:
    """The product of two nodes, summed over the labels that they share and that are not `kept`."""
    common = [label for label in left.labels if label in right.labels]
    shared, summed = ([k for k in common if (k in kept) == stays] for stays in (True, False))
    rows, columns = ([k for k in node.labels if k not in common] for node in (left, right))
    sizes = {
        k: n for node in (left, right) for k, n in zip(node.labels, node.values.shape, strict=True)
    }
    labels, library = shared + rows + columns, backend.of(left.values)
    shape, context = [sizes[label] for label in labels], backend.context(left.values)
    context.check_fits(shape, "A partial product", "Hash more modes, to fewer buckets.")
    product = library.matmul(
        left.arranged(shared, rows, summed), right.arranged(shared, summed, columns)
    )
    return Node(product.reshape(shape), labels)


def contract_network(nodes: Sequence[Node], output: Sequence[Hashable]) -> Tensor:
    """The sum over all labels but those of `output`, in the order that ``opt_einsum`` chooses."""
    import opt_einsum

    def needed(others: Sequence[Node]) -> set[Hashable]:
        return {*output, *(label for node in others for label in node.labels)}

    nodes = [reduced(node, needed([*nodes[:k], *nodes[k + 1 :]])) for k, node in enumerate(nodes)]
    path = [(0, 1)][: len(nodes) - 1]
    if len(nodes) > 2:
        symbols = {
            label: opt_einsum.get_symbol(k)
            for k, label in enumerate(
                dict.fromkeys(label for node in nodes for label in node.labels)
            )
        }
        terms = [
            "".join(map(symbols.__getitem__, ks)) for ks in (*(n.labels for n in nodes), output)
        ]
        shapes = [tuple(map(int, node.values.shape)) for node in nodes]
        equation = f"{','.join(terms[:-1])}->{terms[-1]}"
        path = opt_einsum.contract_path(equation, *shapes, shapes=True)[0]
    for step in path:
        # Where the order makes no difference, a step names more than two nodes.
        waiting = [nodes.pop(index) for index in sorted(step, reverse=True)]
        while len(waiting) > 1:
            left, right = waiting.pop(), waiting.pop()
            waiting.append(contracted(left, right, needed(nodes + waiting)))
        nodes += waiting
    return nodes[0].arranged(*([label] for label in output))
