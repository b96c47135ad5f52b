"""
A warm start for a TensorLy solver
==================================

The results here are TensorLy's own classes, so one of them can start a solver of TensorLy's close
to its end. The start is non-negative, since free components of this image would cancel each other.
"""

import time

import matplotlib.pyplot as plt
import tensorly.decomposition
from tensorly.datasets import load_indian_pines

from tensorly_hcs.decomposition import non_negative_parafac

image = load_indian_pines().tensor.astype(float)
image /= image.max()
RANK = 15
non_negative_parafac(image, RANK, random_state=0)  # Loads the kernels.


def run(make_start, n_sweeps):
    """The time and the error after each of TensorLy's sweeps. The start's time is included."""
    started, history = time.perf_counter(), []
    tensorly.decomposition.parafac(
        image,
        RANK,
        init=make_start(),
        l2_reg=1e-3,
        n_iter_max=n_sweeps,
        tol=1e-12,
        random_state=0,
        callback=lambda _, error: history.append((time.perf_counter() - started, error)),
    )
    return zip(*history[1:], strict=True)


figure, axis = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
axis.plot(*run(lambda: "random", 60), ".-", label="random start")
axis.plot(
    *run(lambda: non_negative_parafac(image, RANK, random_state=0), 10),
    ".-",
    label="start from tensorly_hcs",
)
axis.set(xlabel="seconds", ylabel="relative error", title="tensorly.parafac with l2_reg")
axis.legend()
plt.show()
