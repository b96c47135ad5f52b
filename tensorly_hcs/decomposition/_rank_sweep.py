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
    core_consistency : numpy.ndarray of shape (n_ranks,), or None
        The core consistency of each rank's best model, as :func:`diagnose` gives it. None with a
        ``loss``, since it rests on least squares.
    split_half : numpy.ndarray of shape (n_ranks,), or None
        With ``split_half``, how well the models of two halves of the samples match in the other
        modes, measured as `agreement` is. It is the median over the splits. NaN where a half
        has fewer samples than components.
    suggested_rank : int or None
        The highest rank that passes the rule in :doc:`validation`, or None if none does. With a
        ``loss``, the lowest whose held-out error is within 0.1% of the least.
    """

    ranks: tuple[int, ...]
    errors: NDArray[np.float64]
    agreement: NDArray[np.float64]
    models: dict[int, CPTensor]
    holdout_errors: NDArray[np.float64] | None = None
    core_consistency: NDArray[np.float64] | None = None
    split_half: NDArray[np.float64] | None = None
    suggested_rank: int | None = None

    def __repr__(self) -> str:
        held_out = None if self.holdout_errors is None else self.holdout_errors[:, 0]
        columns: dict[str, tuple[Any, str]] = {
            "rank": (self.ranks, "d"),
            "best error": (self.errors[:, 0], ".4g"),
            "worst error": (self.errors[:, -1], ".4g"),
            "agreement": (self.agreement, ".3f"),
            "held-out": (held_out, ".4g"),
            "core consistency": (self.core_consistency, ".4g"),
            "split half": (self.split_half, ".3f"),
        }
        cells = [
            [name, *(f"{value:{len(name)}{style}}" for value in values)]
            for name, (values, style) in columns.items()
            if values is not None
        ]
        lines = ["  ".join(row) for row in zip(*cells, strict=True)]
        # A sweep that an earlier release pickled has looked for no rank.
        if "suggested_rank" in vars(self):
            lines.append(f"suggested rank: {self.suggested_rank or 'none'}")
        return "\n".join(lines)

    def plot(self) -> Any:
        """Draw each measure of the table against the rank, and mark the suggested one.

        Dots are restarts, and the line joins the best fit of each rank. It needs Matplotlib.

        Returns
        -------
        matplotlib.figure.Figure
        """
        pyplot = require("matplotlib.pyplot", "examples", "RankSweep.plot")
        panels = {
            "relative error": self.errors,
            "relative error on held-out cells": self.holdout_errors,
            "agreement between restarts": self.agreement,
            "core consistency": self.core_consistency,
            "agreement between halves": self.split_half,
        }
        shown = {name: np.c_[values] for name, values in panels.items() if values is not None}
        size, order = (3.5 * len(shown), 3.2), np.argsort(self.ranks)
        figure, axes = pyplot.subplots(1, len(shown), figsize=size, layout="constrained")
        ranks = np.array(self.ranks)[order]
        for axis, (label, values) in zip(axes, shown.items(), strict=True):
            axis.plot(ranks, values[order, 0], color="C0")
            axis.plot(ranks, values[order], "o", color="C0", alpha=0.4, markersize=4)
            axis.set(xlabel="CP rank", ylabel=label)
            axis.locator_params(axis="x", integer=True)
            if self.suggested_rank:
                axis.axvline(self.suggested_rank, color="grey", linestyle=":")
            if label == "core consistency":  # It has no lower limit.
                axis.set_ylim(-5, 105)
        return figure
