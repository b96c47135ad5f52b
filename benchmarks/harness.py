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
from importlib.metadata import version

from threadpoolctl import threadpool_info


@dataclass
class Measurement:
    seconds: float = math.inf
    error: float = 0.0
    peak_bytes: int = 0
    spent: float = 0.0


def describe_machine():
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "tensorly", "numba"))
    blas = {pool.get("architecture") for pool in threadpool_info()}
    print(f"{platform.machine()}, {os.cpu_count()} cores, BLAS kernel {blas}; {packages}")


def timed(work):
    with contextlib.redirect_stdout(io.StringIO()):
        started = time.perf_counter()
        result = work()
        return time.perf_counter() - started, result


def measure(contenders, error=None, rounds=7, pause=0.2, seconds_each=6):
    """The best time, worst error and peak allocation of each function of a seed.

    Contenders take turns, so that a slow spell of the machine hits them all. One stops
    repeating once it has had `seconds_each`.
    """
    results = {name: Measurement() for name in contenders}
    for seed in range(rounds + 1):
        for name, work in contenders.items():
            result = results[name]
            if result.spent > seconds_each:
                continue
            time.sleep(pause)  # Lets the idle threads of the one before stop spinning.
            # The second call is traced, after the first has loaded all code. One that is too
            # slow for a second is traced in the first, where tracing costs nothing in proportion.
            if seed < 2:
                tracemalloc.start()
            seconds, output = timed(lambda work=work, seed=seed: work(seed))
            if seed < 2:
                result.peak_bytes = tracemalloc.get_traced_memory()[1]
                tracemalloc.stop()
            result.seconds = min(result.seconds, seconds)
            # After the pause the cores are asleep, which would dominate a call of milliseconds.
            for _ in range(min(20, int(0.1 / seconds))):
                result.seconds = min(
                    result.seconds, timed(lambda work=work, seed=seed: work(seed))[0]
                )
            result.spent += seconds if seed or seconds > 2 * seconds_each else 0
            if error:
                result.error = max(result.error, error(output))
    return results


def report(title, results, input_bytes=None):
    """Print a table. Ratios are to its first row."""
    ours = next(iter(results.values()))
    print(f"\n{title}\n{'':36}{'seconds':>10}{'x ours':>9}{'error':>11}{'peak MB':>10}")
    for name, result in results.items():
        error = f"{result.error:.5g}" if result.error else "-"
        share = f" ({result.peak_bytes / input_bytes:.1%} of input)" if input_bytes else ""
        print(
            f"{name:36}{result.seconds:10.4f}{result.seconds / ours.seconds:9.2f}"
            f"{error:>11}{result.peak_bytes / 1e6:10.1f}{share}",
            flush=True,
        )


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
