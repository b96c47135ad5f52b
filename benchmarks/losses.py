"""Poisson, Bernoulli and Huber CP, and robust PCA."""

import logging
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pyttb
import scipy.io
import scipy.sparse
import sparse
import tensorly.decomposition as reference
from pyttb.gcp.optimizers import LBFGSB
from scipy.special import expit
from sklearn.metrics import average_precision_score

import tensorly_hcs as hcs
import tensorly_hcs.decomposition as ours

from .data import external
from .dense import seeded
from .everyday import cleaned_dorrit
from .harness import one_threaded_blas, timed
from .publishing import dorrit_amounts, explained_amounts


def real_counts():
    import rdata
    import tlviz

    if path := external("flights_tail_dest_day.tns.gz"):
        yield "flights", hcs.read_tensor(path), 10
    yield "Oslo bikes", sparse.COO(tlviz.data.load_oslo_city_bike().values), 8
    if path := external("pbmc_facs.RData"):
        with warnings.catch_warnings(action="ignore"):
            genes = rdata.read_rda(path)["pbmc_facs"]["counts"]
        columns = scipy.sparse.csc_array((genes.x, genes.i, genes.p), tuple(genes.Dim))
        yield "genes", sparse.COO(columns), 10


def poisson_loss(counts, weights, factors):
    """The negative log-likelihood without its constant, as pyttb and GenTen report it."""
    rates = hcs.predict((weights, list(factors)), counts.coords.T)
    return weights @ np.prod([f.sum(0) for f in factors], 0) - counts.data @ np.log(rates + 1e-10)


def our_course(counts, rank, seed):
    """The seconds and the loss at the start and after each sweep."""
    seen, started = [], time.perf_counter()

    def keep(model, error):
        seen.append((time.perf_counter() - started, model))

    ours.generalized_parafac(counts, rank, random_state=seed, callback=keep)
    return np.array([(seconds, poisson_loss(counts, *model)) for seconds, model in seen])


def genten_gcp(counts, rank, seconds):
    """The time and the loss of GenTen's GCP by Adam, given at least so many seconds."""
    environment = {"OMP_PROC_BIND": "spread", "OMP_PLACES": "threads", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        sparse.save_npz(data := f"{folder}/x.npz", counts, compressed=False)
        script = Path(__file__).with_name("genten_gcp.py")
        command = [sys.executable, script, data, str(rank), str(seconds)]
        subprocess.check_output(command, env=os.environ | environment)
        taken, weights, *factors = np.load(data).values()
    return taken, poisson_loss(counts, weights, factors)


def poisson():
    for name, counts, rank in real_counts():
        theirs = pyttb.sptensor(
            counts.coords.T.astype(int), counts.data[:, None] * 1.0, counts.shape
        )
        seconds, (model, *_) = timed(
            partial(seeded, 0, pyttb.cp_apr, theirs, rank, maxiters=30, printitn=0)
        )
        target = poisson_loss(counts, model.weights, model.factor_matrices)
        print(f"\nPoisson CP of {name}, rank {rank}")
        print(f"pyttb, 30 iterations: {seconds:.1f} s, {target:.0f}")
        ours.generalized_parafac(counts, rank, n_iter_max=0)
        for seed in range(3):
            times, losses = our_course(counts, rank, seed).T
            reached = times[losses <= target].min(initial=np.inf)
            print(
                f"hcs: reaches that in {reached:.2f} s ({seconds / reached:.0f}x), ends in "
                f"{times[-1]:.2f} s ({seconds / times[-1]:.0f}x) at {losses[-1]:.0f}",
                flush=True,
            )
        print("GenTen: {:.1f} s, {:.0f}".format(*genten_gcp(counts, rank, 5 * times[-1])))


def poisson_scaling():
    print("\nPoisson CP at rank 10 of events from ten clusters in 5000 x 2000 x 1000")
    generator, shape = np.random.default_rng(0), (5000, 2000, 1000)
    clusters = [[generator.dirichlet(np.full(size, 0.3)) for size in shape] for _ in range(10)]
    for count in 30_000, 300_000:
        coords = [[generator.choice(len(p), count, p=p) for p in shares] for shares in clusters]
        fit = partial(
            ours.generalized_parafac, counts := sparse.COO(np.hstack(coords), 1.0, shape), 10
        )
        seconds = min(timed(partial(fit, random_state=seed))[0] for seed in range(3))
        tracemalloc.start()
        fit(random_state=0)
        each = tracemalloc.get_traced_memory()[1] / counts.nnz
        tracemalloc.stop()
        print(f"{counts.nnz:8} nonzeros: {seconds:.2f} s, {each:.0f} bytes for each")


def kinship():
    if not (path := external("kinship.txt")):
        return
    triples = np.loadtxt(path, str)
    indices = [np.unique(column, return_inverse=True)[1] for column in triples.T]
    facts = sparse.COO(indices, 1.0, tuple(np.max(indices, 1) + 1)).todense()
    mask = np.random.default_rng(0).random(facts.shape) > 0.1

    # pyttb's own form of this loss overflows, which ends its runs early and lower.
    logit_loss = lambda x, m: np.logaddexp(0, m) - x * m, lambda x, m: expit(m) - x, -np.inf

    def by_pyttb(seed):
        logging.disable(logging.WARNING)  # It logs a copy in every step.
        arguments = pyttb.tensor(facts * mask), 20, logit_loss, LBFGSB()
        with one_threaded_blas():
            model = seeded(
                seed, pyttb.gcp_opt, *arguments, mask=pyttb.tensor(mask * 1.0), printitn=0
            )[0]
        return model.full().data

    def by_us(seed):
        return ours.generalized_parafac(
            facts, 20, "bernoulli", mask=mask, random_state=seed
        ).to_tensor()

    print("\nKinship, rank 20, 10% hidden: seconds and average precision")
    ours.generalized_parafac(facts[:9], 2, "bernoulli")
    for name, fit, n_seeds in ("hcs", by_us, 3), ("pyttb", by_pyttb, 2):
        for seconds, logits in (timed(partial(fit, seed)) for seed in range(n_seeds)):
            print(
                f"{name:6}{seconds:7.1f}{average_precision_score(facts[~mask], logits[~mask]):7.3f}"
            )


def scatter():
    if path := external("dorrit.mat"):
        tensor, amounts = cleaned_dorrit(path)[0], dorrit_amounts(path)
        print(
            "\nDorrit with its scatter, rank 4: median seconds, and the lowest R^2 from ten seeds"
        )
        huber = partial(ours.generalized_parafac, loss="huber", non_negative=True)
        for name, fit in {"Huber": huber, "least squares": ours.non_negative_parafac}.items():
            seconds, models = zip(
                *(timed(partial(fit, tensor, 4, random_state=s)) for s in range(10)), strict=True
            )
            print(
                f"{name:14}{np.median(seconds):6.2f}",
                *(f"{explained_amounts(m, amounts):.3f}" for m in models),
            )


def robust_pca():
    """Synthetic: a textured background in changing light, with noise and a passing square."""
    generator, (n_frames, height, width) = np.random.default_rng(0), (100, 120, 160)
    light = 1 + 0.2 * np.sin(np.arange(n_frames) / 9)
    video = light[:, None, None] * generator.random((height, 8)) @ generator.random((8, width)) * 40
    video += 2 * generator.standard_normal(video.shape)
    for frame in range(n_frames):
        video[frame, 50:70, frame : frame + 20] = 255
    print(f"\nRobust PCA of a video {video.shape}")
    ours.robust_pca(video, n_iter_max=3)
    for reg_E in 1.0, 0.03:
        found = {}
        for name, solve in {"hcs": ours.robust_pca, "tensorly": reference.robust_pca}.items():
            seconds, found[name] = timed(partial(solve, video, reg_E=reg_E))
            tracemalloc.start()
            solve(video, reg_E=reg_E, mu_init=1.0, n_iter_max=3)
            peak = tracemalloc.get_traced_memory()[1] / video.nbytes
            tracemalloc.stop()
            print(f"reg_E={reg_E}, {name:9}{seconds:7.1f} s, {peak:.1f} times the data", flush=True)
        print(f"largest difference {abs(np.subtract(*found.values())).max() / video.max():.1e}")


BENCHMARKS = {
    "poisson": poisson,
    "poisson-scaling": poisson_scaling,
    "kinship": kinship,
    "scatter": scatter,
    "robust-pca": robust_pca,
}
