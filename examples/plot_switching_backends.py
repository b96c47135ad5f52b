"""
Switching backends
==================

The package follows ``tl.set_backend``, and one seed gives the same hashes everywhere. So the same
call gives the same model in NumPy and in PyTorch. With a CUDA tensor, it would run on the GPU.
"""

import matplotlib.pyplot as plt
import tensorly as tl
from tensorly.datasets import load_indian_pines

from tensorly_hcs.decomposition import tucker

image = load_indian_pines().tensor
spectra = {}
for name in ("numpy", "pytorch"):
    with tl.backend_context(name):
        model = tucker(tl.tensor(image, dtype=tl.float32), (20, 20, 3), random_state=0)
        spectra[name] = tl.to_numpy(model.factors[2])
        print(f"{name}: the core is a {type(model.core).__name__} of {model.core.dtype}")
print(f"The largest difference is {abs(spectra['numpy'] - spectra['pytorch']).max():.1g}.")

figure, axis = plt.subplots(figsize=(7, 3.6), layout="constrained")
lines = axis.plot(spectra["numpy"])
dots = axis.plot(range(0, 200, 4), spectra["pytorch"][::4], "k.")
axis.legend([lines[0], dots[0]], ["NumPy (lines)", "PyTorch (dots)"])
axis.set(xlabel="spectral band", ylabel="loading", title="Three spectral factors of Indian Pines")
plt.show()
