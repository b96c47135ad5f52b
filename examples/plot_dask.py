"""
A Dask array
============

A wave field of 400 x 400 points and 300 times is defined lazily, and never held as a whole.
``tucker`` makes one task per chunk in each of its passes, on whichever scheduler is active.
With a ``distributed.Client``, the same lines run on a cluster.
"""

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np

from tensorly_hcs.decomposition import tucker

x = da.linspace(-1, 1, 400, chunks=200)[:, None, None]
y = da.linspace(-1, 1, 400, chunks=200)[None, :, None]
t = da.linspace(0, 2, 300, chunks=100)[None, None, :]
field = 0
for (centre_x, centre_y), speed in [((-0.4, 0.2), 5), ((0.5, -0.3), 8)]:
    phase = 18 * da.sqrt((x - centre_x) ** 2 + (y - centre_y) ** 2 + 0.02)
    field = field + da.sin(phase) * da.cos(speed * t) - da.cos(phase) * da.sin(speed * t)

(core, factors), errors = tucker(field, (24, 24, 4), random_state=0, return_errors=True)
kept = core.nbytes + sum(factor.nbytes for factor in factors)
print(f"{field.nbytes / 1e6:.0f} MB became {kept / 1e3:.0f} kB, with an error of {errors[-1]:.1g}")

# %%
# Any moment can now be had from the model alone.

original = field[:, :, 150].compute()
restored = factors[0] @ (core @ factors[2][150]) @ factors[1].T
figure, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
pictures = {"from Dask": original, "from the model": restored, "difference": original - restored}
for axis, (title, picture) in zip(axes, pictures.items(), strict=True):
    limit = np.abs(picture).max()
    figure.colorbar(axis.imshow(picture, cmap="RdBu", vmin=-limit, vmax=limit), shrink=0.85)
    axis.set(title=title, xticks=[], yticks=[])
plt.show()
