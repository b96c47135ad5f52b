"""Sparse tensors. Fit is 1 minus the relative error."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyttb
import sparse

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import parafac, partial_tucker, tucker

from .data import external
from .dense import seeded
from .harness import in_fresh_process, measure, report, timed

SEEDS = 3


def random_entries(shape, count):
    generator = np.random.default_rng(0)
    coords = np.array([generator.integers(size, size=count) for size in shape])
    return sparse.COO(coords, generator.standard_normal(count), shape)


def our_runs(decompose, tensor, rank):
    def run(seed):
        seconds, (_, errors) = timed(
            lambda: decompose(tensor, rank, tol=1e-4, random_state=seed, return_errors=True)
        )
        return seconds, 1 - errors[-1]

    run(0)
    return [run(seed) for seed in range(SEEDS)]


def pyttb_runs(solver, tensor, rank):
    theirs, runs = pyttb.sptensor(tensor.coords.T, tensor.data[:, None], tensor.shape), []
    while len(runs) < SEEDS:
        seconds, output = timed(
            lambda: seeded(len(runs), solver, theirs, rank, stoptol=1e-4, printitn=0)
        )
        runs.append((seconds, output[2]["fit"]))
    return runs


def genten_runs(tensor, rank):
    """The runs of GenTen's fastest MTTKRP method. On few cores, that may be the serial one."""
    setups = {
        os.cpu_count(): ["MttkrpDefault", "MttkrpDuplicated", "MttkrpPerm"],
        1: ["MttkrpSingle"],
    }
    environment = {"OMP_PROC_BIND": "spread", "OMP_PLACES": "threads", "OPENBLAS_NUM_THREADS": "1"}
    found = []
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(__file__).with_name("genten.py"), f"{folder}/x.npz"
        sparse.save_npz(data, tensor, compressed=False)
        for n_threads, methods in setups.items():
            output = subprocess.check_output(
                [sys.executable, script, data, str(rank), str(SEEDS), *methods],
                env=os.environ | environment | {"OMP_NUM_THREADS": str(n_threads)},
                text=True,
            )
            found += json.loads(output.split("RESULT")[1].splitlines()[0]).values()
    return min(found, key=lambda runs: np.median(runs, axis=0)[0])


def report_medians(title, runs):
    print(f"\n{title}, medians\n{'':20}{'seeds':>6}{'seconds':>10}{'x ours':>9}{'fit':>10}")
    ours = np.median(runs["hcs"], axis=0)[0]
    for name, results in runs.items():
        seconds, fit = np.median(results, axis=0)
        print(
            f"{name:20}{len(results):6}{seconds:10.3f}{seconds / ours:9.1f}{fit:10.5f}", flush=True
        )


def real_cp():
    for name in ("flights_tail_dest_day", "babynames"):
        if path := external(f"{name}.tns.gz"):
            tensor = hcs.read_tensor(path)
            runs = {"hcs": our_runs(parafac, tensor, 16), "GenTen": genten_runs(tensor, 16)}
            runs["pyttb"] = pyttb_runs(pyttb.cp_als, tensor, 16)
            report_medians(f"CP rank 16 of {name}, tol 1e-4", runs)


def real_tucker():
    if path := external("flights_tail_dest_day.tns.gz"):
        tensor, rank = hcs.read_tensor(path), [10] * 3
        runs = {
            "hcs": our_runs(tucker, tensor, rank),
            "pyttb": pyttb_runs(pyttb.tucker_als, tensor, rank),
        }
        report_medians("Tucker rank 10 of flights, tol 1e-4", runs)


def large_case(shape, count, modes, rank):
    """Runs in a fresh process, whose peak resident memory is reported."""
    partial_tucker(random_entries((900,) * 3, 9000), 3, modes)
    tensor = random_entries(shape, count)
    seconds, (_, errors) = timed(lambda: partial_tucker(tensor, rank, modes, random_state=0))
    status = Path("/proc/self/status").read_text()
    return seconds, len(errors), int(status.split("VmHWM:")[1].split()[0]) * 1024


def large():
    print("\nRandom entries (shape, count, modes, rank), with the whole process's peak")
    for case in [
        ((15000, 15000, 10000), 1_500_000, [0, 2], 64),
        ((10**5,) * 3, 10**5, None, 10),
        ((10**6,) * 3, 10**6, None, 10),
    ]:
        seconds, sweeps, peak = in_fresh_process(large_case, *case)
        print(f"{case}: {seconds:.2f} s, {sweeps} sweeps, {peak / 1e9:.2f} GB")


def sketch():
    tensor, side = random_entries((10**5,) * 3, 10**7), 50
    operator = hcs.HigherOrderCountSketch(tensor.shape, side, random_state=0)
    matrices = [operator.matrix(mode) for mode in range(3)]
    buckets = [abs(matrix).argmax(axis=0) * side ** (2 - k) for k, matrix in enumerate(matrices)]
    # Each negative sign moves an entry on to the next copy of the sketch, so a mode has one table.
    tables = [
        (slots + side**3 * (matrix.sum(axis=0) < 0)).astype(np.int32)
        for slots, matrix in zip(buckets, matrices, strict=True)
    ]

    def by_bincount(seed):
        slots = tables[0].take(tensor.coords[0])
        for table, indices in zip(tables[1:], tensor.coords[1:], strict=True):
            slots += table.take(indices)
        copies = np.bincount(slots, tensor.data, 4 * side**3).reshape(4, -1)
        return copies[0] - copies[1] + copies[2] - copies[3]

    contenders = {
        "hcs.sketch": lambda seed: operator(tensor).values,
        "bincount, tables ready": by_bincount,
    }
    exact = by_bincount(0)
    results = measure(
        contenders, lambda values: np.linalg.norm(values.ravel() - exact) / np.linalg.norm(exact)
    )
    report("Sketch 10^7 nonzeros of (10^5)^3 to 50^3", results)


def reading():
    if path := external("babynames.tns.gz"):
        contenders = {
            "read_tensor": lambda seed: hcs.read_tensor(path),
            "np.loadtxt, told of integers": lambda seed: np.loadtxt(path, np.int64),
            "pandas read_csv by pyarrow": lambda seed: pd.read_csv(
                path, sep=" ", header=None, engine="pyarrow"
            ),
        }
        report("Reading babynames.tns.gz", measure(contenders))


BENCHMARKS = {
    "sparse-cp": real_cp,
    "sparse-tucker": real_tucker,
    "sparse-large": large,
    "sparse-sketch": sketch,
    "reading": reading,
}
