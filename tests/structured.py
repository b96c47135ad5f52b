"""Seeded tensors with the kinds of structure that dense Gaussian data lacks."""

import numpy as np

from .helpers import from_cp


def gaussian(generator, shape, rank):
    return [generator.standard_normal((size, rank)) for size in shape]


def blocks(generator, shape, rank):
    owners = [generator.permutation(np.arange(size) % rank)[:, None] for size in shape]
    return [(owner == np.arange(rank)) * generator.random(owner.shape) for owner in owners]


def spikes(generator, shape, rank):
    return [np.eye(size)[:, generator.integers(size, size=rank)] for size in shape]


def heavy_tails(generator, shape, rank):
    return [generator.standard_t(1.5, (size, rank)) for size in shape]


def collinear(generator, shape, rank):
    return [
        f + 2 * generator.standard_normal((len(f), 1)) for f in gaussian(generator, shape, rank)
    ]


def huge_mean(generator, shape, rank):
    level = (10 ** generator.uniform(2, 4)) ** (1 / len(shape))
    factors = gaussian(generator, shape, rank - 1)
    return [np.hstack([np.full((len(f), 1), level), f]) for f in factors]


def uneven_slices(generator, shape, rank):
    factors = gaussian(generator, shape, rank)
    return [factor * 10 ** generator.uniform(-2, 2, (len(factor), 1)) for factor in factors]


STRUCTURES = [blocks, spikes, heavy_tails, collinear, huge_mean, uneven_slices]


def draw(seed):
    """A name, a tensor and the rank at which to fit it, which may be below or above its own."""
    generator = np.random.default_rng(seed)
    structure, order = STRUCTURES[seed % len(STRUCTURES)], generator.choice([3, 3, 4, 5])
    # Half are small enough to be solved directly.
    side = generator.choice([2e4, 3e5]) ** (1 / order)
    shape = tuple(max(6, int(side * share)) for share in generator.uniform(0.7, 1.5, order))
    rank = int(generator.integers(2, 7))
    tensor = from_cp(10 ** generator.uniform(-1, 0, rank), structure(generator, shape, rank))
    noise = generator.choice([0, 1e-3, 0.1, 1])
    # The noise of a tensor with a huge mean is measured against what varies.
    tensor = tensor + noise * tensor.std() * generator.standard_normal(shape)
    fitted = min(*shape, max(1, rank + generator.choice([-1, 0, 0, 1])))
    name = f"{structure.__name__} {shape} of rank {rank}, noise {noise}, fitted at {fitted}"
    return name, np.ascontiguousarray(tensor), int(fitted)
