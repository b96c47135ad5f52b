"""The picture of a sketched matrix, drawn from a real operator."""

import matplotlib.pyplot as plt
import numpy as np

import tensorly_hcs as hcs

data = np.random.default_rng(0).choice([-1, 0, 0, 1], (8, 7))
data[2, 4] = 9
operator = hcs.HigherOrderCountSketch(data.shape, (4, 3), random_state=9)
parts = {
    "$S_1$": operator.matrix(0),
    "$X$": data,
    "$S_2^T$": operator.matrix(1).T,
    "HCS($X$)": operator(data).values[0],
}
figure, axis = plt.subplots(figsize=(7, 2.6), layout="constrained")
left = 0
for (name, matrix), sign in zip(parts.items(), [r"$\cdot$", r"$\cdot$", "=", ""], strict=True):
    rows, columns = matrix.shape
    x, y = left + np.arange(columns + 1), rows / 2 - np.arange(rows + 1)
    axis.pcolormesh(x, y, matrix, cmap="RdBu_r", vmin=-4, vmax=4, edgecolor="silver", linewidth=0.5)
    for row, column in np.argwhere(matrix):
        value = matrix[row, column]
        colour = "white" if abs(value) > 2 else "black"
        axis.text(x[column] + 0.5, y[row] - 0.55, f"{value:g}", ha="center", va="center", c=colour)
    axis.text(left + columns / 2, 4.4, name, ha="center", size=13)
    axis.text(left + columns + 0.75, 0, sign, ha="center", va="center", size=18)
    left += columns + 1.5
axis.set(aspect="equal", xlim=(-0.1, left - 1.3), ylim=(-4.1, 5.3))
axis.axis("off")
