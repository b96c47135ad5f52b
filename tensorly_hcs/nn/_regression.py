"""The tensor regression layer with a sketched Tucker weight."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, Self

import numpy as np
import torch

from .._checks import RandomState, check_count, check_shape
from ..decomposition._arguments import tucker_ranks
from ._sketch import Sketch, inexact, layer_seed


class SketchedTRL(torch.nn.Module):
    r"""A tensor regression layer that learns the sketch of a Tucker weight.

    It computes :math:`\langle \mathrm{HCS}(X), G \times_1 V_1 \cdots \times_M V_M \rangle + b`
    over the input modes. The factor of an input mode has one row per bucket, not per index,
    which is where the parameters are saved.

    Parameters
    ----------
    input_shape, output_shape : int or sequence of int
        The shapes of one sample and of its output. Any number of axes may come before them.
    rank : int, sequence of int or float
        The shape of the core, input modes first; one integer serves all modes. A float is
        the ratio of parameters to entries that the weight would have without the sketch.
    sketch_shape : int or sequence of int or None
        The number of buckets per input mode. None leaves a mode unhashed.
    bias : bool
        Whether to learn :math:`b`.
    random_state : None, int, RandomState or Generator
        Fixes the hashes and the starting parameters. None follows ``torch.manual_seed``.
    device, dtype : optional
        The device and type of the parameters, as for PyTorch's layers.

    Attributes
    ----------
    sketch : Sketch
    core : torch.nn.Parameter
    factors : torch.nn.ParameterList
        One matrix per mode, input modes first.
    bias : torch.nn.Parameter or None

    Examples
    --------
    >>> import torch
    >>> import tensorly_hcs as hcs
    >>> layer = hcs.nn.SketchedTRL((512, 4, 4), 10, (10, 1, 1, 10), (64, None, None))
    >>> tuple(layer(torch.ones(5, 512, 4, 4)).shape)
    (5, 10)
    >>> sum(parameter.numel() for parameter in layer.parameters())
    858
    """

    def __init__(
        self,
        input_shape: int | Sequence[int],
        output_shape: int | Sequence[int],
        rank: Any,
        sketch_shape: int | Sequence[int | None],
        *,
        bias: bool = True,
        random_state: RandomState = None,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.input_shape = check_shape(input_shape, "input_shape")
        self.output_shape = check_shape(output_shape, "output_shape")
        shape, seed = self.input_shape + self.output_shape, layer_seed(random_state)
        self.rank = _ranks(rank, shape)
        self.sketch = Sketch(self.input_shape, sketch_shape, random_state=seed, device=device)
        self.sketch_shape = self.sketch.sketch_shape

        def parameter(size: Sequence[int]) -> torch.nn.Parameter:
            return torch.nn.Parameter(torch.empty(size, device=device, dtype=dtype))

        self.core = parameter(self.rank)
        sizes = zip(self.sketch_shape + self.output_shape, self.rank, strict=True)
        self.factors = torch.nn.ParameterList(map(parameter, sizes))
        self.bias = parameter(self.output_shape) if bias else None
        self._initialise(torch.Generator().manual_seed(seed))

    @classmethod
    def from_tucker(
        cls,
        weight: Any,
        sketch_shape: int | Sequence[int | None],
        *,
        n_output_modes: int = 1,
        bias: Any = True,
        random_state: RandomState = None,
    ) -> Self:
        """A layer that starts from the sketch of a trained weight.

        Its output is an unbiased but noisy estimate of the trained layer's, so fine-tune it.

        Parameters
        ----------
        weight : TuckerTensor or (core, factors)
            Of shape ``(*input_shape, *output_shape)``, in NumPy or PyTorch, such as the
            ``weight`` of a Tucker ``tltorch.TRL``. It is copied, and gives the layer its
            type and device.
        sketch_shape, random_state
            As in the constructor.
        n_output_modes : int
            How many of the last modes are outputs.
        bias : tensor or bool
            The trained bias; True for zeros, and False or None for no bias.
        """
        core, factors = _tucker_parts(weight)
        shape = [len(factor) for factor in factors]
        n_inputs = len(shape) - check_count(n_output_modes, "n_output_modes")
        if n_inputs < 1:
            raise ValueError(
                f"n_output_modes is {n_output_modes}, but the weight has {len(shape)} modes. "
                "Leave at least one for the input."
            )
        layer = cls(
            shape[:n_inputs],
            shape[n_inputs:],
            tuple(core.shape),
            sketch_shape,
            bias=bias is not False and bias is not None,
            random_state=random_state,
        ).to(core.device)
        layer.core = torch.nn.Parameter(core)
        for mode, factor in enumerate(factors):
            layer.factors[mode] = torch.nn.Parameter(layer.sketch._hash(factor, mode, 0))
        if layer.bias is not None:
            given = core.new_zeros(layer.output_shape) if bias is True else _copy(bias).to(core)
            if tuple(given.shape) != layer.output_shape:
                raise ValueError(
                    f"bias has shape {tuple(given.shape)}; expected {layer.output_shape}. "
                    "Pass one value per output, or set n_output_modes."
                )
            layer.bias = torch.nn.Parameter(given)
        return layer

    def reset_parameters(self) -> None:
        """Draw new parameters from PyTorch's global state. The hashes are the seed's."""
        self.sketch.reset_parameters()
        self._initialise(None)

    @torch.no_grad()
    def _initialise(self, generator: torch.Generator | None) -> None:
        """Orthogonal maps, scaled so that outputs vary about as much as inputs."""
        n_inputs = len(self.input_shape)

        def fill(parameter: torch.Tensor, rows: int, fan_in: int) -> None:
            matrix = torch.empty(rows, parameter.numel() // rows, device="cpu", dtype=torch.float32)
            torch.nn.init.orthogonal_(matrix, generator=generator)
            # Entries get the mean square 1 / fan_in.
            scale = math.sqrt(max(matrix.shape) / fan_in)
            parameter.copy_(scale * matrix.reshape(parameter.shape))

        # The fan-in is the number of inputs, not of buckets, since a bucket sums several.
        for factor, fan_in in zip(
            self.factors, self.input_shape + self.rank[n_inputs:], strict=True
        ):
            fill(factor, len(factor), fan_in)
        fill(self.core, math.prod(self.rank[:n_inputs]), math.prod(self.rank[:n_inputs]))
        if self.bias is not None:
            self.bias.zero_()

    def forward(self, batch: torch.Tensor) -> torch.Tensor:
        """Map ``(..., *input_shape)`` to ``(..., *output_shape)``."""
        n_inputs, factors = len(self.input_shape), list(self.factors)
        result = self.sketch(batch)
        first = result.ndim - n_inputs
        # Each product contracts the first mode and appends its result, so the modes end in order.
        for factor in factors[:n_inputs]:
            result = result.movedim(first, -1) @ factor
        result = result.flatten(first) @ self.core.reshape(math.prod(self.rank[:n_inputs]), -1)
        result = result.unflatten(first, self.rank[n_inputs:])
        for factor in factors[n_inputs:]:
            result = result.movedim(first, -1) @ factor.T
        output: torch.Tensor = result if self.bias is None else result + self.bias.to(result.dtype)
        return output

    def extra_repr(self) -> str:
        return f"output_shape={self.output_shape}, rank={self.rank}, bias={self.bias is not None}"


def _ranks(rank: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    """A full list is taken as it is, since a trained weight may have ranks above its sizes."""
    if isinstance(rank, tuple | list) and len(rank) == len(shape):
        return check_shape(rank, "rank")
    return tuple(tucker_ranks(rank, shape, range(len(shape))).values())


def _copy(value: Any) -> torch.Tensor:
    if isinstance(value, torch.Tensor):
        return value.detach().clone(memory_format=torch.contiguous_format)
    return torch.tensor(np.ascontiguousarray(value))


def _tucker_parts(weight: Any) -> tuple[torch.Tensor, list[torch.Tensor]]:
    """Copies of the core and the factors, checked, of one type and on one device."""
    if hasattr(weight, "core") and hasattr(weight, "factors"):
        weight = weight.core, weight.factors
    if not isinstance(weight, tuple | list) or len(weight) != 2:
        raise TypeError(
            f"weight is a {type(weight).__name__}; expected a TuckerTensor or (core, factors). "
            "Pass a Tucker layer's .weight. Decompose a dense weight with tucker first."
        )
    core, factors = _copy(weight[0]), [_copy(factor) for factor in weight[1]]
    if [tuple(factor.shape[1:]) for factor in factors] != [(size,) for size in core.shape]:
        raise ValueError(
            f"The core has shape {tuple(core.shape)} and the factors have "
            f"{[tuple(factor.shape) for factor in factors]}; expected one matrix per mode, with "
            "as many columns as the core has there. Pass the parts of one Tucker tensor."
        )
    dtype = reduce(torch.promote_types, (factor.dtype for factor in factors), core.dtype)
    core = core.to(inexact(dtype))
    return core, [factor.to(core) for factor in factors]
