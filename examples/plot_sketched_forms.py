"""
Sketched Tucker and CP forms
============================

The sketch of a Tucker or CP tensor hashes its factors and nothing else. These tensors have
10\\ :sup:`15` entries each, and their sketches still tell how far apart they are.
"""

import matplotlib.pyplot as plt
import numpy as np
from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor

import tensorly_hcs as hcs

generator = np.random.default_rng(0)
SIDE, RANK = 100_000, 4
bases = [np.linalg.qr(generator.standard_normal((SIDE, RANK)))[0] for _ in range(3)]
diagonal = np.einsum("ij,jk->ijk", np.eye(RANK), np.eye(RANK)) / RANK**0.5

# %%
# One operator sketches both kinds. The Tucker cores drift away from the CP tensor's diagonal one,
# and with orthonormal factors the true distance is that of the cores.

operator = hcs.HigherOrderCountSketch((SIDE,) * 3, 200, n_repeats=5, random_state=0)
reference = operator(CPTensor((np.full(RANK, RANK**-0.5), bases)))
print(reference)

true, estimated = np.linspace(0.05, 1, 12), []
for distance in true:
    change = generator.standard_normal(diagonal.shape)
    other = operator(TuckerTensor((diagonal + distance * change / np.linalg.norm(change), bases)))
    estimated.append(float((other - reference).norm()))
print(other)

figure, axis = plt.subplots(figsize=(5.5, 4), layout="constrained")
axis.axline((0, 0), slope=1, color="grey", linestyle=":", label="exact")
axis.plot(true, estimated, "o", label=f"from sketches of {other.nbytes / 1e3:.0f} kB")
axis.set(xlabel="true distance", ylabel="estimated distance")
axis.set_title(f"Models of {sum(basis.nbytes for basis in bases) / 1e6:.1f} MB each")
axis.legend()
plt.show()
