"""
Tucker of a hyperspectral image
===============================

Indian Pines has 145 x 145 pixels in 200 spectral bands. We decompose it with TensorLy and
with tensorly-hcs. The call is the same; only the import differs.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
import tensorly as tl
import tensorly.decomposition
from tensorly.datasets import load_indian_pines

import tensorly_hcs.decomposition

image = tl.tensor(load_indian_pines().tensor, dtype=tl.float64)
rank = (40, 40, 10)

# %%
# The first call ever compiles the kernels, and later processes load them from a cache.

started = time.perf_counter()
tensorly_hcs.decomposition.tucker(image, rank, random_state=0)
print(f"Indian Pines {image.shape} at rank {rank}")
print(f"First call, with compiling or loading the kernels: {time.perf_counter() - started:.2f} s")

# %%
# Time, error and compression of both:

pictures = {"Original": image}
for name, module in [
    ("tensorly_hcs", tensorly_hcs.decomposition),
    ("tensorly", tensorly.decomposition),
]:
    started = time.perf_counter()
    model = module.tucker(image, rank, random_state=0)
    seconds = time.perf_counter() - started
    restored = model.to_tensor()
    error = tl.norm(image - restored) / tl.norm(image)
    compression = image.size / (model.core.size + sum(factor.size for factor in model.factors))
    print(f"{name:13} time {seconds:6.3f} s   error {error:.5f}   compression {compression:.0f}x")
    pictures[f"{name}\n{seconds:.2f} s, error {error:.4f}"] = restored

# %%
# Three of the bands as red, green and blue:

bands = [50, 27, 17]
low, high = np.percentile(image[:, :, bands], [2, 98], axis=(0, 1))
figure, axes = plt.subplots(1, 3, figsize=(9, 3.6), layout="constrained")
for axis, (title, picture) in zip(axes, pictures.items(), strict=True):
    axis.imshow(np.clip((picture[:, :, bands] - low) / (high - low), 0, 1))
    axis.set(title=title, xticks=[], yticks=[])
if plt.get_backend().lower() != "agg":
    plt.show()
