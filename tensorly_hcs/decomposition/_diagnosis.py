"""The result of ``diagnose``. Pickles name this module."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import require
from ..sources.labelled import Labels
from . import _tuning as tuning

# A report or a plot names so many outliers of a mode.
_NAMED = 8


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """What :func:`diagnose` found. Printing it gives a short report.

    Attributes
    ----------
    core_consistency : float
        100 if interactions between the components would not fit the data any better. Far below
        that, there are too many components, or the data is not of CP's form.
    degeneracy : float
        The lowest product of two components' cosines in all modes. Below -0.85 they cancel.
    leverage : list of numpy.ndarray
        For each mode, how much each index decides the model, from 0 to 1.
    residuals : list of numpy.ndarray
        For each mode, each index's sum of squared residuals on its observed cells.
    outliers : list of numpy.ndarray
        For each mode, the indices whose leverage or residual stands out, in rising order.
    """

    core_consistency: float
    degeneracy: float
    leverage: list[NDArray[np.float64]]
    residuals: list[NDArray[np.float64]]
    outliers: list[NDArray[np.intp]]
    _labels: Labels | None = field(default=None, kw_only=True)

    def _mode_name(self, mode: int) -> str:
        return str(self._labels.dims[mode]) if self._labels else f"mode {mode}"

    def _worst(self, mode: int) -> dict[int, str]:
        """The outliers with the most leverage and residual, and the label of each."""
        indices, labels = self.outliers[mode], self._labels
        measures = self.leverage[mode], self.residuals[mode]
        shares = sum(values[indices] / (values.sum() or 1) for values in measures)
        names = labels.indexes.get(labels.dims[mode]) if labels else None
        worst = np.sort(indices[np.argsort(np.negative(shares))[:_NAMED]]).tolist()
        return {index: str(index if names is None else names[index]) for index in worst}

    def __repr__(self) -> str:
        is_degenerate = self.degeneracy < -tuning.DEGENERACY
        rows = {
            "core consistency": f"{self.core_consistency:.1f}",
            "degeneracy": f"{self.degeneracy:.2f}{', components cancel' * is_degenerate}",
        }
        for mode, indices in enumerate(self.outliers):
            more = f" and {len(indices) - _NAMED} more" * (len(indices) > _NAMED)
            listed = ", ".join(self._worst(mode).values()) or "none"
            rows[f"outliers in {self._mode_name(mode)}"] = listed + more
        width = max(map(len, rows))
        return "\n".join(f"{name:{width}}  {text}" for name, text in rows.items())

    def plot(self) -> Any:
        """Draw each index's residual against its leverage, with the outliers marked.

        There is one panel for each mode. It needs Matplotlib.

        Returns
        -------
        matplotlib.figure.Figure
        """
        pyplot = require("matplotlib.pyplot", "examples", "Diagnosis.plot")
        order = len(self.outliers)
        figure, axes = pyplot.subplots(1, order, figsize=(3.2 * order, 3), layout="constrained")
        for mode, axis in enumerate(axes):
            points = np.array([self.leverage[mode], self.residuals[mode]])
            axis.plot(*points, "o", color="C0", alpha=0.5, markersize=4)
            axis.plot(*points[:, self.outliers[mode]], "o", color="C3", markersize=5)
            for index, name in self._worst(mode).items():
                axis.annotate(name, points[:, index], (3, 3), textcoords="offset points")
            axis.set(title=self._mode_name(mode), xlabel="leverage", ylabel="squared residual")
        return figure
