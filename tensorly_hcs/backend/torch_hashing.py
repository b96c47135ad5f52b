"""The hashing kernels as a step that PyTorch records. The map is linear: its adjoint decodes."""

from collections.abc import Sequence
from typing import Any

import torch

from . import torch_transforms as transforms
from .base import Tensor, along
from .cpu import hashing
from .hashing import HashTable

Tables = Sequence[HashTable | None]


def _on_the_cpu(
    tensor: Tensor, modes: list[int], buckets: list[Tensor], signs: list[Tensor], shape: list[int]
) -> Tensor:
    tables: list[HashTable | None] = [None] * len(shape)
    for mode, slots, flips in zip(modes, buckets, signs, strict=True):
        tables[mode] = HashTable(slots.numpy(), flips.numpy(), shape[mode])
    array = tensor.contiguous().numpy(force=True)
    return torch.from_numpy(hashing.hash_modes(array, tables, None)[0])


# As a registered operator, the kernel can be a node of a compiled graph.
_LIBRARY: Any = torch.library.Library("tensorly_hcs", "FRAGMENT")  # type: ignore[no-untyped-call]
_LIBRARY.define(
    "hash_modes(Tensor tensor, int[] modes, Tensor[] buckets, Tensor[] signs, int[] shape)"
    " -> Tensor"
)
_LIBRARY.impl("hash_modes", _on_the_cpu, "CPU")
_LIBRARY.impl("hash_modes", lambda tensor, *rest: tensor.new_empty(rest[-1]), "Meta")


class Hash(torch.autograd.Function):
    """`Backend.hash_modes` of a CPU tensor, for tables of one layer."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, tables: Tables) -> Tensor:
        ctx.tables = hashed = {mode: table for mode, table in enumerate(tables) if table}
        buckets = [torch.tensor(table.buckets, device="cpu") for table in hashed.values()]
        signs = [torch.tensor(table.signs, device="cpu") for table in hashed.values()]
        shape = [t.n_buckets if t else n for t, n in zip(tables, tensor.shape, strict=True)]
        return torch.ops.tensorly_hcs.hash_modes(tensor, list(hashed), buckets, signs, shape)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        # The slowest mode comes last, when the tensor is largest: it copies whole slabs.
        for mode, table in reversed(ctx.tables.items()):
            if transforms.is_recorded(gradient) or transforms.is_watched(gradient):
                buckets, signs = (torch.tensor(part[0], device="cpu") for part in table[:2])
                gradient = gradient.index_select(mode, buckets) * along(signs, mode, gradient.ndim)
            else:
                gradient = torch.from_numpy(hashing.unhash(gradient.numpy(force=True), table, mode))
        return gradient, None
