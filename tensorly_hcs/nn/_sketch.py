"""The higher-order count sketch as a module."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray

from .._checks import RandomState, draw_seed
from ..backend.base import along
from ..sketching.operator import HigherOrderCountSketch


def layer_seed(random_state: RandomState) -> int:
    """One seed. None draws from PyTorch's global state, so ``torch.manual_seed`` fixes it."""
    if random_state is None:
        return int(torch.randint(1 << 62, (), device="cpu"))
    return draw_seed(random_state)


def check_input(batch: Any, shape: tuple[int, ...], name: str = "The input") -> None:
    """Refuse anything but a tensor whose last axes have this shape."""
    if not isinstance(batch, torch.Tensor):
        raise TypeError(
            f"{name} is a {type(batch).__name__}; expected a torch.Tensor. "
            "Convert it with torch.as_tensor."
        )
    if tuple(batch.shape[-len(shape) :]) != shape:
        raise ValueError(
            f"{name} has shape {tuple(batch.shape)}; expected one that ends in {shape}. "
            "Move the batch axes to the front, or build the layer for this shape."
        )


def inexact(dtype: torch.dtype) -> torch.dtype:
    """The type of a layer's output, for input of this one."""
    return dtype if dtype.is_floating_point or dtype.is_complex else torch.get_default_dtype()


class Sketch(torch.nn.Module):
    """Sketch each sample of a batch with fixed hashes.

    It has no parameters. Its hashes are buffers, equal to those of a
    :class:`~tensorly_hcs.HigherOrderCountSketch` with the same seed.

    Parameters
    ----------
    input_shape : sequence of int
        The shape of one sample. Inputs may have any number of axes before it.
    sketch_shape : int or sequence of int or None
        The number of buckets per mode. None leaves a mode unhashed.
    random_state : None, int, RandomState or Generator
        None follows ``torch.manual_seed``.
    device, dtype : optional
        As for PyTorch's layers. The hashes are integers, whatever `dtype` is.

    Examples
    --------
    >>> import torch
    >>> import tensorly_hcs as hcs
    >>> layer = hcs.nn.Sketch((64, 7, 7), (16, None, None), random_state=0)
    >>> tuple(layer(torch.ones(5, 64, 7, 7)).shape)
    (5, 16, 7, 7)
    """

    sizes: torch.Tensor

    def __init__(
        self,
        input_shape: Sequence[int],
        sketch_shape: int | Sequence[int | None],
        *,
        random_state: RandomState = None,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        operator = HigherOrderCountSketch(
            input_shape, sketch_shape, random_state=layer_seed(random_state)
        )
        self.input_shape, self.sketch_shape = operator.shape, operator.sketch_shape
        hashed = [mode for mode, item in enumerate(operator._hashes) if item]
        # Scattering along the last mode is slowest, so it comes last, on the smallest tensor.
        self._modes = sorted(
            hashed,
            key=lambda k: (k == len(operator.shape) - 1, self.sketch_shape[k] / operator.shape[k]),
        )
        self._operator = operator
        self._buckets = tuple(item.n_buckets if item else None for item in operator._hashes)
        for name, values in self._tables().items():
            self.register_buffer(name, torch.tensor(values, device=device))

    def _tables(self) -> dict[str, NDArray[Any]]:
        tables: dict[str, NDArray[Any]] = {"sizes": np.array(self.sketch_shape, np.int64)}
        for mode in sorted(self._modes):
            buckets, signs = self._operator._locate(mode, np.arange(self.input_shape[mode]))
            tables |= {f"buckets_{mode}": buckets[0], f"signs_{mode}": signs[0]}
        return tables

    def reset_parameters(self) -> None:
        """Fill in the hashes of the layer's own seed, as is needed after ``to_empty``."""
        for name, values in self._tables().items():
            self.get_buffer(name).copy_(torch.from_numpy(values))

    def forward(self, batch: torch.Tensor) -> torch.Tensor:
        """Map ``(..., *input_shape)`` to ``(..., *sketch_shape)``."""
        check_input(batch, self.input_shape)
        dtype = inexact(batch.dtype)
        # Sums in half precision would lose the smaller terms of a full bucket.
        batch = batch.to(torch.promote_types(dtype, torch.float32))
        for mode in self._modes:
            batch = self._hash(batch, mode, batch.ndim - len(self.input_shape) + mode)
        return batch.to(dtype)

    def _hash(self, tensor: torch.Tensor, mode: int, axis: int) -> torch.Tensor:
        """Apply the hash of `mode` along `axis`."""
        if mode not in self._modes:
            return tensor
        signed = tensor * along(getattr(self, f"signs_{mode}"), axis, tensor.ndim)
        shape = (*tensor.shape[:axis], self.sketch_shape[mode], *tensor.shape[axis + 1 :])
        buckets = getattr(self, f"buckets_{mode}").long()
        return tensor.new_zeros(shape).index_add(axis, buckets, signed)

    def _apply(self, fn: Callable[[torch.Tensor], torch.Tensor], recurse: bool = True) -> Self:
        # ``Module.type`` converts integers too, and half precision would round the buckets.
        def keep_type(table: torch.Tensor) -> torch.Tensor:
            moved = fn(table)
            return moved if moved.dtype == table.dtype else table.to(moved.device)

        super()._apply(keep_type, recurse)  # type: ignore[no-untyped-call]
        return self

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        # The tables' shapes do not depend on the bucket counts, so PyTorch would miss a mismatch.
        sizes = state_dict.get(prefix + "sizes")
        if sizes is not None and not sizes.is_meta and tuple(sizes.tolist()) != self.sketch_shape:
            saved = tuple(
                size if f"{prefix}buckets_{mode}" in state_dict else None
                for mode, size in enumerate(sizes.tolist())
            )
            raise RuntimeError(
                f"The saved hashes have sketch_shape {saved}; expected {self._buckets}. "
                "Build the layer with the saved sketch_shape."
            )
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def extra_repr(self) -> str:
        return f"input_shape={self.input_shape}, sketch_shape={self._buckets}"
