"""The result of ``bootstrap``. Pickles name this module."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tensorly.cp_tensor import CPTensor

from .._checks import check_mode, is_real


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """What :func:`bootstrap` found.

    Attributes
    ----------
    model : CPTensor
        The model of all samples, with unit columns. The intervals are for its factors.
    factors : list of numpy.ndarray of shape (n_resamples, size, rank)
        For each mode, the unit columns of all refits, in the order and signs of `model`.
    """

    model: CPTensor
    factors: list[NDArray[Any]]
    _n_samples: int = field(kw_only=True)

    def interval(self, mode: int, level: float = 0.95) -> tuple[NDArray[Any], NDArray[Any]]:
        """A confidence interval for each entry of one factor with unit columns.

        It lies between two percentiles of the refits. With few samples these would be too close,
        so they are moved outwards as Student's *t* distribution says.

        Parameters
        ----------
        mode : int
        level : float
            The share of the true entries that the intervals are meant to hold.

        Returns
        -------
        low, high : numpy.ndarray of shape (size, rank)
        """
        from scipy.special import ndtr, stdtrit

        factors, count = self.factors[check_mode(mode, len(self.factors))], self._n_samples
        if not (is_real(level) and 0 < level < 1):
            raise ValueError(
                f"level is {level!r}; expected a share above 0 and below 1. Pass 0.95."
            )
        # See Hesterberg (2015), "What teachers should know about the bootstrap".
        tail = ndtr(math.sqrt(count / (count - 1)) * stdtrit(count - 1, (1 - float(level)) / 2))
        low, high = np.quantile(factors, [tail, 1 - tail], axis=0, method="weibull")
        return low.astype(factors.dtype), high.astype(factors.dtype)

    def __repr__(self) -> str:
        count, _, rank = self.factors[0].shape
        return f"Bootstrap({count} resamples of {self._n_samples} samples, at rank {rank})"
