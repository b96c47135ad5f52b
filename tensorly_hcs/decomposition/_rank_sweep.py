"""The result of a rank sweep. Pickles name this module."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tensorly.cp_tensor import CPTensor

from .._checks import require


@dataclass(frozen=True, eq=False)
class RankSweep:
    """What :func:`rank_sweep` found. Printing it gives a table.

    Attributes
    ----------
    ranks : tuple of int
    errors : numpy.ndarray of shape (n_ranks, n_restarts)
        The relative error of each fit on the data, from the best restart to the worst.
    agreement : numpy.ndarray of shape (n_ranks,)
        How well the other restarts match the best one, from 0 to 1: the product of the cosines
        in all modes, averaged over matched components and restarts. NaN for a single restart,
        and for a matrix, whose components are never unique.
    models : dict of int to CPTensor
        The best model at each rank. Pass one as ``init`` to :func:`parafac` to refine it.
    holdout_errors : numpy.ndarray of shape (n_ranks, n_restarts), or None
        With ``holdout``, the relative error of the same fits on the held-out cells. `errors`
        and `models` are then those of the other cells.
    """

    ranks: tuple[int, ...]
    errors: NDArray[np.float64]
    agreement: NDArray[np.float64]
    models: dict[int, CPTensor]
    holdout_errors: NDArray[np.float64] | None = None

    def __repr__(self) -> str:
        rows = zip(self.ranks, self.errors, self.agreement, strict=True)
        lines = [f"{r:4}{e[0]:12.4g}{e[-1]:13.4g}{score:11.3f}" for r, e, score in rows]
        lines.insert(0, "rank  best error  worst error  agreement")
        if self.holdout_errors is not None:
            column = ["held-out", *(f"{errors[0]:.4g}" for errors in self.holdout_errors)]
            lines = [f"{line}{entry:>11}" for line, entry in zip(lines, column, strict=True)]
        return "\n".join(lines)

    def plot(self) -> Any:
        """Draw the errors, any held-out errors, and the agreement against the rank.

        Dots are restarts, and the line joins the best fit of each rank. It needs Matplotlib.

        Returns
        -------
        matplotlib.figure.Figure
        """
        pyplot = require("matplotlib.pyplot", "examples", "RankSweep.plot")
        panels = {
            "relative error": self.errors,
            "relative error on held-out cells": self.holdout_errors,
            "agreement between restarts": self.agreement[:, None],
        }
        shown = {label: values for label, values in panels.items() if values is not None}
        size, order = (3.5 * len(shown), 3.2), np.argsort(self.ranks)
        figure, axes = pyplot.subplots(1, len(shown), figsize=size, layout="constrained")
        ranks = np.array(self.ranks)[order]
        for axis, (label, values) in zip(axes, shown.items(), strict=True):
            axis.plot(ranks, values[order, 0], color="C0")
            axis.plot(ranks, values[order], "o", color="C0", alpha=0.4, markersize=4)
            axis.set(xlabel="CP rank", ylabel=label)
            axis.locator_params(axis="x", integer=True)
        return figure
