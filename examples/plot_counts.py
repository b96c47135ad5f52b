"""
Counts: when and where people cycle
===================================

Trips by city bike in Oslo, as tensorly-viz ships them from the open data of Oslo Bysykkel. Half of
the cells are zero, so the noise is far from Gaussian, and a Poisson model suits them.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import poisson
from tlviz.data import load_oslo_city_bike

from tensorly_hcs.decomposition import generalized_parafac, non_negative_parafac

trips = load_oslo_city_bike().sel(Year=2021)  # station, month, day of the week, hour

# %%
# Which loss predicts better?
# ---------------------------
# Each trip is held out by the toss of a coin. Both halves then have the same rates.

held_out = np.random.default_rng(0).binomial(trips.values.astype(int), 0.5)
fitted = trips.values - held_out
baseline = poisson.logpmf(held_out, fitted.mean()).sum()
for name, fit in {"least squares": non_negative_parafac, "Poisson": generalized_parafac}.items():
    model = fit(fitted, 4, random_state=0)
    rates = np.maximum(model.to_tensor(), 1e-3)  # Least squares gives many cells no rate at all.
    bits = (poisson.logpmf(held_out, rates).sum() - baseline) / np.log(2) / held_out.sum()
    print(f"{name}: {bits:.3f} bits for each trip, beyond what the mean rate knows")

# %%
# The Poisson model's components
# ------------------------------
# Each colour is one pattern of use, and each curve shares out its trips.

figure, axes = plt.subplots(1, 3, figsize=(9, 2.8), layout="constrained")
for axis, dim, factor in zip(axes, trips.dims[1:], model.factors[1:], strict=True):
    axis.plot(trips[dim], factor / factor.sum(0))
    axis.set(xlabel=dim, ylabel="share of the component's trips")
plt.show()
