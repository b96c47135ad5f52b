"""
A tensor train of an image cube
===============================

A tensor train has one small core for each mode, so its size grows only linearly with the order.
Splitting the modes of a tensor into many short ones therefore costs little, and lets the train
find structure at each scale. Here the error bound chooses the ranks.
"""

import matplotlib.pyplot as plt
import numpy as np
from tensorly.datasets import load_indian_pines

from tensorly_hcs.decomposition import tensor_train

cube = load_indian_pines().tensor[:144, :144].astype(float)

# %%
# Rows and columns are each split into three scales, which are then paired, the coarsest first.
scales = cube.reshape(4, 6, 6, 4, 6, 6, 200).transpose(0, 3, 1, 4, 2, 5, 6)

figure, axes = plt.subplots(1, 4, figsize=(11, 3.2), layout="constrained")
style = {"vmin": cube[..., 30].min(), "vmax": cube[..., 30].max()}
axes[0].imshow(cube[..., 30], **style)
axes[0].set_title("band 30 of the data")
for axis, bound in zip(axes[1:], (0.04, 0.07, 0.1), strict=True):
    train = tensor_train(scales, max_error=bound)
    restored = train.to_tensor().transpose(0, 2, 4, 1, 3, 5, 6).reshape(cube.shape)
    error = np.linalg.norm(restored - cube) / np.linalg.norm(cube)
    print(f"bound {bound}: error {error:.4f} at ranks {train.rank}")
    axis.imshow(restored[..., 30], **style)
    axis.set_title(f"{cube.size // sum(core.size for core in train)} times smaller")
for axis in axes:
    axis.set_axis_off()
plt.show()
