"""
Choosing a rank
===============

For CP, a sweep fits many ranks from several starts on one compression of the data. For Tucker,
``max_error`` chooses the ranks.
"""

import matplotlib.pyplot as plt
import numpy as np
import tensorly as tl
from tensorly.datasets import load_indian_pines

from tensorly_hcs.decomposition import rank_sweep, tucker

# %%
# CP: where the error flattens and the restarts still agree
# ---------------------------------------------------------
# This tensor is made of five components and 20% noise, so we know the answer.

generator = np.random.default_rng(0)
data = tl.cp_to_tensor((None, [generator.standard_normal((n, 5)) for n in (120, 100, 80)]))
data += 0.2 * data.std() * generator.standard_normal(data.shape)
sweep = rank_sweep(data, range(1, 10), n_restarts=5, random_state=0)
print(sweep)

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
left.plot(sweep.ranks, sweep.errors, "o", color="C0", alpha=0.4)
left.set(xlabel="CP rank", ylabel="relative error of each restart", xticks=sweep.ranks)
right.plot(sweep.ranks, sweep.agreement, "o-")
right.set(xlabel="CP rank", ylabel="agreement between restarts", xticks=sweep.ranks)
for axis in (left, right):
    axis.axvline(5, color="grey", linestyle=":", label="true rank")
left.legend()

# %%
# Tucker: name the error, and get the ranks
# -----------------------------------------

image = load_indian_pines().tensor.astype(float)
figure, axis = plt.subplots(figsize=(6.5, 3.6), layout="constrained")
for bound in (0.1, 0.08, 0.06, 0.04, 0.02):
    core, factors = tucker(image, max_error=bound, random_state=0)
    compression = image.size / (core.size + sum(factor.size for factor in factors))
    axis.semilogy(bound, compression, "o", color="C0")
    axis.annotate(str(core.shape), (bound, compression), (6, -10), textcoords="offset points")
axis.set(xlabel="max_error", ylabel="compression", title="Indian Pines, with the ranks chosen")
axis.margins(0.18)
plt.show()
