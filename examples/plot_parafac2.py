"""
Peaks that drift: PARAFAC2
==========================

Simulated chromatograms of three compounds. The peaks arrive at another time in every run, which CP
cannot describe. PARAFAC2 gives each run profiles of its own, and so recovers the amounts.
"""

import matplotlib.pyplot as plt
import numpy as np
from tensorly.metrics import congruence_coefficient

from tensorly_hcs.decomposition import non_negative_parafac, parafac2

generator = np.random.default_rng(0)
amounts, spectra = 0.2 + generator.random((20, 3)), generator.random((60, 3)) ** 4
times, drifts = np.arange(100)[:, None], generator.uniform(-12, 12, 20)
peaks = [np.exp(-(((times - [40, 50, 60] - drift) / 7) ** 2)) for drift in drifts]
runs = np.array([(shapes * row) @ spectra.T for shapes, row in zip(peaks, amounts, strict=True)])
runs += 0.02 * generator.standard_normal(runs.shape)  # run, time, mass

# %%
# Which model finds the amounts?
# ------------------------------

model = parafac2(runs, 3, nn_modes=[0, 2], random_state=0)
for name, found in {"CP": non_negative_parafac(runs, 3, random_state=0), "PARAFAC2": model}.items():
    match = congruence_coefficient(amounts, found.factors[0])[0]
    print(f"{name}: the scores match the true amounts to {match:.3f}")

# %%
# The profiles of three runs
# --------------------------

figure, axes = plt.subplots(1, 3, figsize=(9, 2.6), sharey=True, layout="constrained")
for run, axis in enumerate(axes):
    axis.plot(model.projections[run] @ model.factors[1] * model.factors[0][run])
    axis.set(title=f"run {run}", xlabel="time")
plt.show()
