"""
Fluorescence components, despite missing values
===============================================

The Kinetic data holds 64 measurements, each at 12 emission and 10 excitation wavelengths and
60 times. Some measurements are missing. Concentrations and spectra cannot be negative, so we fit
a non-negative CP model, and a mask keeps the gaps out of it.
"""

import matplotlib.pyplot as plt
from tensorly.datasets import load_kinetic

from tensorly_hcs.decomposition import non_negative_parafac

kinetic = load_kinetic()
observed = ~kinetic.missing_values_position
model, errors = non_negative_parafac(
    kinetic.tensor, 4, mask=observed, normalize_factors=True, random_state=0, return_errors=True
)
print(f"{(~observed).sum()} cells are missing. The error on the others is {errors[-1]:.4f}.")

# %%
# Each component has two spectra, a course in time, and a strength in each measurement.

figure, axes = plt.subplots(2, 2, figsize=(8, 5.2), layout="constrained")
names = ["measurement", "emission wavelength (index)", "excitation wavelength (index)", "time step"]
for axis, factor, name in zip(axes.flat, model.factors, names, strict=True):
    lines = axis.plot(factor, "." if name == "measurement" else "-")
    axis.set(xlabel=name, ylabel="loading")
figure.legend(lines, [f"component {k + 1}" for k in range(4)], loc="outside upper center", ncols=4)
plt.show()
