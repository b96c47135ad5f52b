"""
The largest entries of a product, without the product
=====================================================

Which of 3000 signals on one side follow which of 3000 on the other? The matrix of all their
correlations has nine million entries. Its sketch comes straight from the sketches of the two
sides, and keeps the few entries that stand out.
"""

import matplotlib.pyplot as plt
import numpy as np

import tensorly_hcs as hcs

generator = np.random.default_rng(0)
N_SIGNALS, LENGTH, N_PAIRS = 3000, 4000, 12
left, right = generator.standard_normal((2, N_SIGNALS, LENGTH), dtype=np.float32) / LENGTH**0.5
rows, columns = (generator.choice(N_SIGNALS, N_PAIRS, replace=False) for _ in range(2))
right[columns] = np.linspace(1, 3, N_PAIRS)[:, None] * left[rows]

# %%
# The contracted mode stays unhashed, so the result is exactly the sketch of ``left @ right.T``.

product = hcs.tenalg.tensordot(left, right, (1, 1), sketch_shape=300, n_repeats=9, random_state=0)
indices, values = product.top_k(2 * N_PAIRS)
planted = np.array([pair in set(zip(rows, columns, strict=True)) for pair in map(tuple, indices)])
print(f"{planted.sum()} of {N_PAIRS} pairs found, from {product.nbytes / 1e6:.1f} MB and not 36 MB")

exact = np.einsum("it,it->i", left[indices[:, 0]], right[indices[:, 1]])
places = np.arange(1, len(values) + 1)
figure, axis = plt.subplots(figsize=(7, 3.6), layout="constrained")
axis.bar(places[planted], values[planted], label="estimate of a planted pair")
axis.bar(places[~planted], values[~planted], color="lightgrey", label="estimate of another")
axis.plot(places, exact, "k_", markersize=10, label="exact")
axis.set(xlabel="place among the largest decoded entries", ylabel="entry of the product")
axis.legend()
plt.show()
