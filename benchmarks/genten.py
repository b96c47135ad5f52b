"""GenTen's CP-ALS, run as a script: its OpenMP runtime must have the process to itself."""

import json
import os
import sys
import time

import numpy as np
import pygenten
import pyttb

arrays, rank, seeds = np.load(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])
tensor = pyttb.sptensor(
    arrays["coords"].T, arrays["data"][:, None], tuple(arrays["shape"].tolist())
)
# Its converter fails on any other layout.
tensor.subs = np.ascontiguousarray(tensor.subs, np.uint64)
converted, runs = pygenten.make_gt_sptensor(tensor), {}
pygenten.cp_als(converted, rank=rank, maxiters=1, printitn=0)  # Our own solver is warmed up too.
for method in sys.argv[4:]:
    for seed in range(1, seeds + 1):
        options = {"rank": rank, "tol": 1e-4, "maxiters": 1000, "printitn": 0, "seed": seed}
        started = time.perf_counter()
        history = pygenten.cp_als(converted, mttkrp_method=getattr(pygenten, method), **options)[-1]
        runs.setdefault(method, []).append((time.perf_counter() - started, history.lastEntry().fit))
print("RESULT", json.dumps(runs), flush=True)
# Kokkos aborts if one of its objects outlives it.
os._exit(0)
