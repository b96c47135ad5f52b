"""The synthetic experiments of Shi and Anandkumar (2019), and their count-sketch baseline.

An experiment gives the exact result and, for a number of buckets per mode, one function per
method. That function compresses, and returns the bytes that it keeps and a decoder.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
import scipy.fft
from matplotlib.ticker import LogLocator

import tensorly_hcs as hcs

N_REPEATS = 20


class CountSketch:
    """The classic sketch of the columns of a matrix, with one table entry per row and repeat."""

    def __init__(self, n_rows, n_buckets, generator, n_repeats=N_REPEATS):
        self.n_buckets = n_buckets
        self.buckets = generator.integers(n_buckets, size=(n_repeats, n_rows), dtype=np.int32)
        self.signs = generator.choice(np.int8([-1, 1]), size=(n_repeats, n_rows))
        self.nbytes = self.buckets.nbytes + self.signs.nbytes

    def __call__(self, matrix, repeats=slice(None)):
        """Shape (repeats, columns, buckets)."""
        buckets, signs = self.buckets[repeats], self.signs[repeats]
        count = len(buckets) * matrix.shape[1]
        slots = buckets[:, None] + self.n_buckets * np.arange(count).reshape(len(buckets), -1, 1)
        sums = np.bincount(
            slots.ravel(), (signs[:, None] * matrix.T).ravel(), count * self.n_buckets
        )
        return sums.reshape(len(buckets), -1, self.n_buckets)


def median_decode(values, buckets, signs):
    return np.median([v[b] * s for v, b, s in zip(values, buckets, signs, strict=True)], axis=0)


def count_sketch_vector(vector, n_buckets):
    sketch = CountSketch(len(vector), n_buckets, np.random.default_rng(0))
    values = sketch(vector[:, None])[:, 0]
    return values.nbytes + sketch.nbytes, lambda: median_decode(
        values, sketch.buckets, sketch.signs
    )


def count_sketch_product(left, right, n_buckets, n_repeats=N_REPEATS):
    """Pagh's sketch of ``left @ right.T``: sum the spectra, and transform back once."""
    generator = np.random.default_rng(0)
    n_buckets = scipy.fft.next_fast_len(n_buckets, real=True)
    first, second = (
        CountSketch(len(matrix), n_buckets, generator, n_repeats) for matrix in (left, right)
    )
    values = np.empty((n_repeats, n_buckets))
    # All repeats at once where they fit in the cache; otherwise one at a time is faster.
    step = n_repeats if left.shape[1] == 1 else 1
    for start in range(0, n_repeats, step):
        repeats = slice(start, start + step)
        spectrum = scipy.fft.rfft(first(left, repeats), workers=-1)
        spectrum *= scipy.fft.rfft(second(right, repeats), workers=-1)
        values[repeats] = scipy.fft.irfft(spectrum.sum(axis=1), n_buckets, workers=-1)

    def decode():
        buckets = (first.buckets[:, :, None] + second.buckets[:, None]) % n_buckets
        return median_decode(values, buckets, first.signs[:, :, None] * second.signs[:, None])

    return values.nbytes + first.nbytes + second.nbytes, decode


def kept(sketch):
    return sketch.nbytes, sketch.to_tensor


def uneven_matrix():
    matrix = np.random.default_rng(0).uniform(-1, 1, (50, 50))
    matrix[:, 1] = 100
    vector = matrix.ravel()

    def ours(m, shuffle):
        options = {"shuffle": shuffle, "n_repeats": N_REPEATS, "random_state": 0}
        return kept(hcs.sketch_vector(vector, (m, m), **options))

    methods = {
        "HCS": lambda m: ours(m, None),
        "HCS, sorted shuffle": lambda m: ours(m, "sorted"),
        "HCS, random shuffle": lambda m: ours(m, "random"),
        "count sketch": lambda m: count_sketch_vector(vector, m**2),
    }
    return vector, 2, (10, 14, 18, 25, 35), methods


def kronecker_product():
    a, b = np.random.default_rng(0).uniform(-5, 5, (2, 30, 30))
    options = {"n_repeats": N_REPEATS, "random_state": 0}

    def baseline(m):
        nbytes, decode = count_sketch_product(a.reshape(-1, 1), b.reshape(-1, 1), m**2)
        return nbytes, lambda: decode().reshape((30,) * 4).swapaxes(1, 2)

    methods = {
        "HCS": lambda m: kept(hcs.tenalg.kronecker([a, b], sketch_shape=m, **options)),
        "count sketch": baseline,
    }
    return np.kron(a, b), 2, (160, 225, 320, 450, 640), methods


def contraction(n_repeats=N_REPEATS):
    generator = np.random.default_rng(0)
    a, b = generator.uniform(0, 10, (30, 30, 40)), generator.uniform(0, 10, (40, 30, 30))
    options = {"n_repeats": n_repeats, "random_state": 0}
    methods = {
        "HCS": lambda m: kept(hcs.tenalg.tensordot(a, b, 1, sketch_shape=m, **options)),
        "count sketch": lambda m: count_sketch_product(
            a.reshape(-1, 40), b.reshape(40, -1).T, m**4, n_repeats
        ),
    }
    return np.tensordot(a, b, 1), 4, (10, 12, 15, 18, 20), methods


def relative_error(exact, decode):
    return np.linalg.norm(decode().ravel() - exact.ravel()) / np.linalg.norm(exact)


def plot(experiment):
    """Time, memory and error against the compression ratio of one repeat."""
    exact, order, sides, methods = experiment()
    ratios = [exact.size / side**order for side in sides]
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.3), layout="constrained")
    for name, compress in methods.items():
        rows = []
        for side in sides:
            times = []
            while len(times) < 5 and sum(times) < 0.5:
                started = time.perf_counter()
                nbytes, decode = compress(side)
                times.append(time.perf_counter() - started)
            rows.append((1e3 * min(times), nbytes / 1e6, relative_error(exact, decode)))
        for axis, column in zip(axes, zip(*rows, strict=True), strict=True):
            axis.loglog(ratios, column, "o-", label=name)
    for axis, label in zip(
        axes, ("time to compress (ms)", "memory kept (MB)", "relative error"), strict=True
    ):
        axis.set(xlabel="compression ratio of one repeat", ylabel=label)
        axis.set_xticks(ratios, [f"{ratio:.0f}" for ratio in ratios])
        low, high = axis.get_ylim()
        axis.set_ylim(low / 1.4, high * 1.4)
        axis.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.yaxis.set_major_formatter("{x:g}")
        axis.minorticks_off()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    plt.show()
