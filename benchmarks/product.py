"""The package's kernel for thin mode products, against BLAS called in three ways."""

import itertools
import math
import time
from collections import defaultdict
from contextlib import nullcontext
from functools import partial

import numpy as np

from tensorly_hcs.backend.base import around
from tensorly_hcs.backend.cpu.products import by_kernel, mode_product
from tensorly_hcs.backend.cpu.threads import blas_at_rest, run_split

from .harness import timed

SIDES = (140, 320)
ROWS = (2, 8, 32, 64, 128)
ROUNDS = 2
# Up to this many multiplications, OpenBLAS with AVX-512 does not pack its operands.
SMALL_PRODUCT = 100**3


def positions(side):
    """The shape of about ``side**3`` entries, and the mode that is multiplied."""
    return {
        "first": ((side, side, side), 0),
        "middle": ((side, side, side), 1),
        "last": ((side, side, side), 2),
        "before 3": ((side * side // 3, side, 3), 1),
        "last two": ((side, side * side), 1),  # As in an MTTKRP.
    }


def threaded_blas(array, matrix, mode):
    before, size, after = around(array.shape, mode)
    if after == 1:
        return array.reshape(before, size) @ matrix.T
    return matrix @ array.reshape(before, size, after)


def split_blas(array, matrix, mode, volume=None):
    """Serial BLAS on the kernel's threads, in products of `volume` multiplications if given."""
    before, size, after = around(array.shape, mode)
    result = np.empty((before, len(matrix), after), array.dtype)
    data, out = array.reshape(before, size, after), result
    if after == 1:
        data, out, matrix = data.T, out.T, np.asfortranarray(matrix)

    def multiply(window):
        source, target, whole = data[window], out[window], 0
        if volume:
            width = max(32, volume // matrix.size // 32 * 32)
            whole = source.shape[2] // width * width
        if whole:
            panels = [
                item[..., :whole].reshape(*item.shape[:2], -1, width).swapaxes(1, 2)
                for item in (source, target)
            ]
            np.matmul(matrix, panels[0], out=panels[1])
        if whole < source.shape[2]:
            np.matmul(matrix, source[..., whole:], out=target[..., whole:])

    # Each piece packs the matrix anew, so there are few of them.
    cost = min(array.size * max(1, len(matrix) // 8) // 2, 1 << 20)
    if len(data) > 1:
        run_split(lambda a, b: multiply(np.s_[a:b]), len(data), cost)
    else:
        run_split(lambda a, b: multiply(np.s_[..., a:b]), data.shape[2], cost)
    return result


CONTENDERS = {
    "kernel": (partial(mode_product, multiply=by_kernel), blas_at_rest),
    "threaded": (threaded_blas, nullcontext),
    "split": (split_blas, blas_at_rest),
    "small": (partial(split_blas, volume=SMALL_PRODUCT), blas_at_rest),
}


def best_seconds(side, dtype):
    """The best time of each contender, position and number of rows."""
    generator = np.random.default_rng(0)
    flat, cases = generator.random(side**3, dtype), {}
    for (position, (shape, mode)), rows in itertools.product(positions(side).items(), ROWS):
        array = flat[: math.prod(shape)].reshape(shape)
        cases[position, rows] = array, generator.random((rows, shape[mode]), dtype), mode
    seconds, calls = defaultdict(lambda: math.inf), max(1, min(20, 2 * 10**7 // flat.size))
    for _, (name, (multiply, threads)) in itertools.product(range(ROUNDS), CONTENDERS.items()):
        time.sleep(0.15)  # Lets the idle threads of the one before stop spinning.
        with threads():
            for case, operands in cases.items():
                times = [timed(partial(multiply, *operands))[0] for _ in range(calls)]
                seconds[name, *case] = min(seconds[name, *case], *times)
    return seconds


def product():
    _, *rivals = CONTENDERS
    print(f"\nMode product: the time of BLAS ({', '.join(rivals)}) over the kernel's")
    print(f"{'rows':24}" + "".join(f"{rows:>17}" for rows in ROWS))
    for dtype, side in itertools.product(("float64", "float32"), SIDES):
        seconds = best_seconds(side, dtype)
        for position in positions(side):
            line = f"{dtype} {side}^3 {position}".ljust(24)
            for rows in ROWS:
                own, *others = (seconds[name, position, rows] for name in CONTENDERS)
                line += " ".join(f"{other / own:.2f}" for other in others).rjust(17)
            print(line, flush=True)


BENCHMARKS = {"product": product}
