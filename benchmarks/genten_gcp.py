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
    options = {"rank": rank, "maxiters": n_epochs, "epoch_iters": 100, "printitn": 0, "seed": 1}
    started = time.perf_counter()
    model = pygenten.gcp_sgd(converted, loss_function_type="poisson", rate=1e-2, **options)[0]
    seconds, n_epochs = time.perf_counter() - started, 2 * n_epochs
found = pygenten.make_ttb_ktensor(model)
np.savez(sys.argv[1], seconds, found.weights, *found.factor_matrices)
# Kokkos aborts if one of its objects outlives it.
os._exit(0)
