"""
A stream, seen once
===================

An airborne scanner delivers a hyperspectral image line by line. A ``StreamingSketch`` takes each
line and forgets it. A model, and an estimate of its error, can be had at any time.
"""

import matplotlib.pyplot as plt
import numpy as np
from tensorly.datasets import load_indian_pines

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import tucker

image = load_indian_pines().tensor.astype(float)
stream = hcs.StreamingSketch((None, 145, 200), rank=(20, 20, 6), random_state=0)
RANK, rows = (12, 12, 4), []
for count, line in enumerate(image, start=1):
    stream.update(line[None])
    if count % 15 == 10 and count > 20:
        model, seen = tucker(stream, RANK), image[:count]
        # Only this comparison looks at the data again.
        true = np.linalg.norm(seen - model.to_tensor()) / np.linalg.norm(seen)
        in_memory = tucker(seen, RANK, random_state=0, return_errors=True)[1][-1]
        estimate = hcs.estimate_error(stream, model)
        rows.append((count, estimate, true, in_memory, stream.nbytes / 1e6, seen.nbytes / 1e6))
print(stream)

# %%
# One pass costs some accuracy, and saves most of the memory.

counts, estimate, true, in_memory, held, passed = zip(*rows, strict=True)
figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.4), layout="constrained")
left.plot(counts, true, "o-", label="one pass")
left.plot(counts, estimate, "x--", color="C0", label="one pass, as estimated")
left.plot(counts, in_memory, "o-", label="with the data in memory")
left.set(xlabel="lines seen", ylabel=f"relative error at rank {RANK}", ylim=(0, 0.11))
right.plot(counts, held, "o-", label="the sketch")
right.plot(counts, passed, "o-", label="the data")
right.set(xlabel="lines seen", ylabel="MB", ylim=(0, None))
left.legend()
right.legend()
plt.show()
