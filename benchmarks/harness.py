"""Timing, memory and tables."""

import contextlib
import io
import math
import multiprocessing
import os
import platform
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path

import scipy.linalg
from threadpoolctl import ThreadpoolController, threadpool_info


@dataclass
class Measurement:
    seconds: float = math.inf
    error: float = 0.0
    #: Against the tensor before its noise was added.
    clean_error: float = 0.0
    peak_bytes: int = 0


def describe_machine():
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "tensorly", "numba"))
    blas = {pool.get("architecture") for pool in threadpool_info()}
    print(f"{platform.machine()}, {os.cpu_count()} cores, BLAS kernel {blas}; {packages}")


@cache
def _scipys_own_blas():
    folder, pools = str(Path(scipy.__file__).parent), ThreadpoolController()
    paths = [pool["filepath"] for pool in pools.info() if pool["filepath"].startswith(folder)]
    return pools.select(filepath=paths)


def one_threaded_blas():
    """Hold the BLAS that SciPy's wheel bundles at one thread, while a rival runs.

    In code that calls NumPy and SciPy in turn, the idle threads of each would spin on the cores
    that the other needs. Never use it around this package, which would take it for a limit.
    """
    return _scipys_own_blas().limit(limits=1)


def timed(work):
    with contextlib.redirect_stdout(io.StringIO()):
        started = time.perf_counter()
        result = work()
        return time.perf_counter() - started, result


def measure(contenders, error=None, clean_error=None, *, rounds=3, calls=1, memory=False):
    """The best time and the worst errors of each function of a seed.

    Contenders take turns, so that a slow spell of the machine hits them all. Each gets the same
    number of `rounds`, and of `calls` in a row: cores that have slept would dominate a single call
    of milliseconds. Tracing slows a call down, so `memory` is taken in one that is not timed.

    A contender may be a list of ways to do the same work, of which the fastest is reported.
    """
    entries = [
        (name, work, Measurement())
        for name, ways in contenders.items()
        for work in (ways if isinstance(ways, list) else [ways])
    ]
    for seed in range(rounds):
        for _, work, result in entries:
            time.sleep(0.15)  # Lets the idle threads of the one before stop spinning.
            for _ in range(calls):
                seconds, output = timed(partial(work, seed))
                result.seconds = min(result.seconds, seconds)
            if error:
                result.error = max(result.error, error(output))
            if clean_error:
                result.clean_error = max(result.clean_error, clean_error(output))
    results = {}
    for name in contenders:
        ways = [entry[1:] for entry in entries if entry[0] == name]
        work, results[name] = min(ways, key=lambda way: way[1].seconds)
        if memory:
            tracemalloc.start()
            timed(partial(work, 0))
            results[name].peak_bytes = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
    return results


def report(title, results, input_bytes=None):
    """Print a table. Ratios are to its first row."""
    ours = next(iter(results.values()))
    print(f"\n{title}\n{'':36}{'seconds':>10}{'x ours':>9}{'error':>11}{'to clean':>11}{'MB':>9}")
    for name, result in results.items():
        errors = [f"{value:.5g}" if value else "-" for value in (result.error, result.clean_error)]
        peak = f"{result.peak_bytes / 1e6:9.1f}" if result.peak_bytes else ""
        share = f" ({result.peak_bytes / input_bytes:.1%} of input)" if peak and input_bytes else ""
        print(
            f"{name:36}{result.seconds:10.4f}{result.seconds / ours.seconds:9.2f}"
            f"{errors[0]:>11}{errors[1]:>11}{peak}{share}",
            flush=True,
        )


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
