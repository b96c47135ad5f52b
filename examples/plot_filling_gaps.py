"""
Filling the gaps
================

We hide 95% of a real tensor, fluorescence measured during a chemical reaction. Cells that are held
out from the rest choose the rank, and a CP model of that rank fills the gaps.
"""

import matplotlib.pyplot as plt
import numpy as np
from tensorly.datasets import load_kinetic

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import parafac, rank_sweep

kinetic = load_kinetic()
data, is_known = kinetic.tensor, ~kinetic.missing_values_position
mask = is_known & (np.random.default_rng(0).random(data.shape) < 0.05)

# %%
# Choose the rank
# ---------------
# The error on the fitted cells falls with every rank. That on the held-out ones does not, so we
# take the lowest rank that comes within 2% of the best.

sweep = rank_sweep(data, range(1, 9), n_restarts=3, mask=mask, holdout=0.2, random_state=0)
held_out = sweep.holdout_errors[:, 0]
rank = sweep.ranks[np.argmax(held_out <= 1.02 * held_out.min())]
print(f"{sweep}\nChosen: rank {rank}")
sweep.plot()

# %%
# Fit, and predict
# ----------------
# The final model uses all observed cells. :func:`~tensorly_hcs.predict` gives its values at the
# hidden ones without forming the tensor.

model = parafac(data, rank, mask=mask, random_state=0)
is_hidden = is_known & ~mask
predicted = hcs.predict(model, np.argwhere(is_hidden))
error = np.linalg.norm(predicted - data[is_hidden]) / np.linalg.norm(data[is_hidden])
print(f"Relative error on the hidden cells: {error:.3f}")

views = {
    "observed": np.where(mask, data, np.nan),
    "filled in": model.to_tensor(),
    "truth": np.where(is_known, data, np.nan),
}
figure, axes = plt.subplots(1, 3, figsize=(9, 3.4), sharey=True, layout="constrained")
for axis, (title, view) in zip(axes, views.items(), strict=True):
    axis.imshow(view[0].reshape(-1, data.shape[-1]), aspect="auto", vmin=0, vmax=data[0].max())
    axis.set(title=title, xlabel="time")
axes[0].set(ylabel="emission and excitation of one sample")
plt.show()
