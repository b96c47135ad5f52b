"""GenTen's Poisson GCP, run as a script. It replaces its input file with the time and the model."""

import os
import sys
import time

import numpy as np
import pygenten
import pyttb

arrays, rank, allowed = dict(np.load(sys.argv[1])), int(sys.argv[2]), float(sys.argv[3])
counts = arrays["data"][:, None].astype(float)
tensor = pyttb.sptensor(arrays["coords"].T, counts, tuple(arrays["shape"].tolist()))
tensor.subs = np.ascontiguousarray(tensor.subs, np.uint64)  # Its converter takes no other layout.
converted, n_epochs, seconds = pygenten.make_gt_sptensor(tensor), 1, 0.0
# It has no limit on the time, so its epochs are doubled until they fill what is allowed.
while seconds < allowed and n_epochs < 1000:
    options = {"rank": rank, "maxiters": n_epochs, "epoch_iters": 200, "printitn": 0, "seed": 1}
    # The best of several settings on the flights. Its default samples take far longer.
    options |= {"num_samples_nonzeros_grad": 2000, "num_samples_zeros_grad": 2000, "rate": 3e-3}
    options["sampling_type"] = pygenten.SemiStratified
    started = time.perf_counter()
    model = pygenten.gcp_sgd(converted, loss_function_type="poisson", **options)[0]
    seconds, n_epochs = time.perf_counter() - started, 2 * n_epochs
found = pygenten.make_ttb_ktensor(model)
np.savez(sys.argv[1], seconds, found.weights, *found.factor_matrices)
# Kokkos aborts if one of its objects outlives it.
os._exit(0)
