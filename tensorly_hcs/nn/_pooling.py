"""Compact bilinear pooling: the count sketch of a sum of outer products."""

import math
from typing import Any

import torch

from .._checks import RandomState, check_count
from ._sketch import Sketch, check_input, inexact

# In multiply-adds of a matrix product, forward and backward on a CPU: adding one entry to its
# bucket, and one of the n log n steps of the three Fourier transforms.
_SCATTER_COST, _FOURIER_COST = 100, 40


class CompactBilinearPooling(torch.nn.Module):
    r"""The count sketch of :math:`\sum_p x_p y_p^T`, the outer products at all positions.

    Entry :math:`(i, j)` goes to the bucket :math:`h_1(i) + h_2(j)` modulo `out_features`, with
    the sign :math:`s_1(i)\,s_2(j)`. Inner products of outputs are unbiased estimates of those of
    the full bilinear features. The layer has no parameters, and its hashes are buffers.

    It convolves the two inputs' sketches by FFT, or forms their Gram matrix and hashes that,
    whichever costs less at their shapes. Both give the same result.

    Parameters
    ----------
    in1_features, in2_features : int
        The sizes of the two inputs' last axes.
    out_features : int
        The number of buckets.
    random_state : None, int, RandomState or Generator
        None follows ``torch.manual_seed``.
    device, dtype : optional
        As for PyTorch's layers. The hashes are integers, whatever `dtype` is.

    Examples
    --------
    >>> import torch
    >>> import tensorly_hcs as hcs
    >>> pool = hcs.nn.CompactBilinearPooling(512, 512, 8192)
    >>> features = torch.ones(4, 512, 7, 7).flatten(2).transpose(1, 2)
    >>> tuple(pool(features, features).shape)
    (4, 8192)
    """

    def __init__(
        self,
        in1_features: int,
        in2_features: int,
        out_features: int,
        *,
        random_state: RandomState = None,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.in1_features = check_count(in1_features, "in1_features")
        self.in2_features = check_count(in2_features, "in2_features")
        self.out_features = check_count(out_features, "out_features")
        shape = self.in1_features, self.in2_features
        self.sketch = Sketch(shape, self.out_features, random_state=random_state, device=device)

    def reset_parameters(self) -> None:
        """Fill in the hashes of the layer's own seed, as is needed after ``to_empty``."""
        self.sketch.reset_parameters()

    def forward(self, input1: torch.Tensor, input2: torch.Tensor) -> torch.Tensor:
        """Map ``(..., positions, in1)`` and ``(..., positions, in2)`` to ``(..., out)``."""
        check_input(input1, (self.in1_features,), "input1")
        check_input(input2, (self.in2_features,), "input2")
        if input1.ndim < 2 or input1.shape[:-1] != input2.shape[:-1]:
            raise ValueError(
                f"The inputs have shapes {tuple(input1.shape)} and {tuple(input2.shape)}; expected "
                "the same batch axes and positions before their features. For one position a "
                "sample, pass input[:, None]."
            )
        dtype = inexact(torch.promote_types(input1.dtype, input2.dtype))
        # Sums in half precision would lose the smaller terms of a full bucket.
        first, second = (x.to(torch.promote_types(dtype, torch.float32)) for x in (input1, input2))
        positions, count = first.shape[-2], self.out_features
        by_gram = self.in1_features * self.in2_features * (positions + _SCATTER_COST)
        by_fourier = _FOURIER_COST * positions * count * math.log2(2 * count)
        # PyTorch has no FFT of an empty tensor.
        pool = self._by_gram if by_gram < by_fourier or not first.numel() else self._by_fourier
        return pool(first, second).to(dtype)

    def _by_gram(self, first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
        sketch: Any = self.sketch
        count = self.out_features
        gram = ((first * sketch.signs_0).mT @ (second * sketch.signs_1)).flatten(-2).to(first.dtype)
        # Twice the buckets, folded afterwards, spare a remainder for every entry.
        buckets = (sketch.buckets_0.long()[:, None] + sketch.buckets_1.long()).flatten()
        sums = gram.new_zeros((*gram.shape[:-1], 2 * count))
        sums = sums.scatter_add(-1, buckets.expand_as(gram), gram)
        pooled: torch.Tensor = sums[..., :count] + sums[..., count:]
        return pooled

    def _by_fourier(self, first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
        fft, axis = torch.fft, first.ndim - 1
        forward, back = (fft.fft, fft.ifft) if first.is_complex() else (fft.rfft, fft.irfft)
        left, right = (
            forward(self.sketch._hash(x, k, axis)) for k, x in enumerate((first, second))
        )
        pooled: torch.Tensor = back((left * right).sum(-2), self.out_features)
        return pooled

    def extra_repr(self) -> str:
        names = "in1_features", "in2_features", "out_features"
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)
