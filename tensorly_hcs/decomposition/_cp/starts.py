"""The factors at which ALS begins: given, random, or from an algebraic solution."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...backend import Context, Tensor, to_host
from .. import _tuning as tuning
from .._descent import Run
from .._linalg import Generator
from .._passes import Passes
from .als import Als
from .task import CPTask


def random_factors(
    context: Context, shape: Sequence[int], task: CPTask, squared_norm: float, generator: Generator
) -> list[Tensor]:
    """Gaussian factors within their constraints, with about the data's size between them."""
    size, carriers = math.sqrt(squared_norm / task.rank), task.carriers
    units = [size ** ((k in carriers) / len(carriers)) / n**0.5 for k, n in enumerate(shape)]
    pairs = zip(shape, units, strict=True)
    return task.allowed([context.normal(generator, (n, task.rank)) * unit for n, unit in pairs])


def given_factors(passes: Passes, task: CPTask) -> list[Tensor]:
    """The task's start, scaled to suit the source and within its constraints."""
    assert task.start is not None
    carriers, pairs = task.carriers, enumerate(map(passes.context.tensor, task.start))
    unit = passes.start_scale(task.start, len(carriers))
    factors = [factor * unit if k in carriers else factor for k, factor in pairs]
    return conformed(task, factors) if task.is_proximal else task.allowed(factors)


def conformed(task: CPTask, factors: Sequence[Tensor]) -> list[Tensor]:
    """The model within the task's constraints, after the signs and sizes that suit them best.

    Moving a sign or a size from one of a component's columns to another leaves the model as it is.
    """
    factors, modes, rank = list(factors), list(task.blocks), factors[0].shape[1]

    def misfit(mode: int, sign: int) -> Tensor:
        block = task.blocks[mode]
        if block.has_free_sign:
            return np.zeros(rank)
        sized = sign * factors[mode] * block.column_scales(factors[mode])
        squares = (sized**2).sum(0)
        return ((block.allowed(sized) - sized) ** 2).sum(0) / (squares + (squares == 0))

    gains = np.array([misfit(mode, 1) - misfit(mode, -1) for mode in modes])
    signs = np.where(gains > 0, -1, 1)
    signs[abs(gains).argmin(0), range(rank)] *= signs.prod(0)
    for mode, row in zip(modes, signs, strict=True):
        factors[mode] = factors[mode] * row.astype(factors[mode].dtype)
    bounded = [mode for mode in modes if not task.blocks[mode].is_rescalable]
    # If all are bounded, sizes are passed on for as long as they find room.
    before = math.inf
    for _ in range(tuning.MAX_SWEEPS if bounded == modes else 1):
        change = sum(_pass_sizes_on(task, factors, mode) for mode in bounded)
        if not tuning.FINAL_GAIN < change < (1 - tuning.MARGIN) * before:
            break
        before = change
    return task.allowed(factors)


def _pass_sizes_on(task: CPTask, factors: list[Tensor], mode: int) -> float:
    """Rescale a bounded factor in place, at the others' expense. Returns the change of its logs.

    Its columns go to different modes. A size that all passed to the next would only go round.
    """
    scales = task.blocks[mode].column_scales(factors[mode]) * np.ones_like(factors[mode][0])
    takers = [k for k in task.carriers if k > mode] + [k for k in task.carriers if k < mode]
    for turn, taker in enumerate(takers):
        columns = slice(turn, None, len(takers))
        factors[mode][:, columns] *= scales[columns]
        factors[taker][:, columns] /= scales[columns]
    return float(abs(np.log(scales)).sum())


def begun(als: Als, factors: Sequence[Tensor], is_blind: bool = True) -> Run:
    """A run after the sweeps that its task needs first. Its loss is yet to be found.

    Sweeps that begin with orthonormal factors keep components from crowding onto the largest one.
    A start that `is_blind` to the data's size also gets sweeps without the penalty: zero is a local
    minimum of every penalised component, and draws in one that explains little.
    """
    task, run = als.task, Run(list(factors))

    def unpenalised(blocks: Any) -> Als:
        return Als(als.source, als.test, replace(task, blocks=blocks).unpenalised())

    # A sweep that began elsewhere would lose the other factors to one that is all zeros.
    if not is_blind and (empty := [mode for mode in task.blocks if not factors[mode].any()]):
        run = unpenalised({empty[0]: task.blocks[empty[0]]}).sweep(list(factors), math.inf)
    for _ in range(task.orthogonal_sweeps):
        before, parts = run, list(run.parts)
        for mode in task.blocks:
            if len(parts[mode]) >= task.rank:
                parts[mode] = np.linalg.qr(parts[mode])[0]
        run = unpenalised(task.blocks).sweep(parts, run.error)
        if not als.has_gained(before, run, tuning.SWEEP_GAIN):
            break
    if is_blind and task.is_penalised:
        run = unpenalised(task.blocks).advance(run, tuning.PLAIN_SWEEPS)
        return Run(task.unpenalised().balanced(run.parts))
    return Run(run.parts)


def random_start(als: Als, generator: Generator) -> Run:
    """A run from random factors."""
    context, shape, norm = als.source.context.on_host(), als.source.shape, als.test.squared_norm
    return begun(als, random_factors(context, shape, als.task, norm, generator))


def start_generator(passes: Passes) -> Generator:
    """The draws of ``init="random"``. A search that begins with them can only do better."""
    return np.random.default_rng([passes.seed, 1])


def single_start(passes: Passes, als: Als) -> Run:
    """The run at the one start that the user has asked for: a given model, or a random one."""
    if als.task.start is not None:
        return als.measured(begun(als, given_factors(passes, als.task), is_blind=False).parts)
    return als.measured(random_start(als, start_generator(passes)).parts)


def algebraic_starts(
    tensor: Tensor, rank: int, data_shape: Sequence[int], generator: Generator
) -> list[list[NDArray[Any]]]:
    """The direct trilinear decomposition: exact without noise, however unequal the components.

    `tensor` is a compression whose axes are singular vectors, in order. Two mixtures of its
    slices over the longest two modes are A D B' and A E B', with diagonal D and E. So A holds the
    eigenvectors of the one times the other's inverse. That gives one start; or none, if those
    modes are shorter than the rank or there is a single slice. See Sanchez and Kowalski (1990),
    "Tensorial resolution: a direct trilinear decomposition".
    """
    first, *others = modes = sorted(range(len(data_shape)), key=lambda mode: -data_shape[mode])
    core = to_host(tensor[(slice(rank),) * len(modes)]).transpose(modes)
    if core.shape[:2] != (rank, rank) or math.prod(core.shape[2:]) < 2:
        return []
    slices = core.reshape(rank, rank, -1)
    mixtures = slices @ generator.standard_normal((slices.shape[2], 2))
    values, vectors = np.linalg.eig(np.linalg.lstsq(mixtures[..., 1].T, mixtures[..., 0].T)[0].T)
    if core.dtype.kind != "c":
        # Noise can turn two real eigenvectors into a complex pair with the same span.
        vectors = np.where(values.imag < 0, vectors.imag, vectors.real)
    # With A divided out, each slice along the first mode is one component of the others.
    components = np.linalg.lstsq(vectors, core.reshape(rank, -1))[0].reshape(core.shape)
    factors = {first: vectors}
    for axis, mode in enumerate(others, 1):
        fibres = np.moveaxis(components, axis, 1).reshape(rank, core.shape[axis], -1)
        factors[mode] = _leading_vectors(fibres).T
    pairs = [(factors[mode], size) for mode, size in enumerate(tensor.shape)]
    return [[np.eye(size, len(factor), dtype=core.dtype) @ factor for factor, size in pairs]]


def _leading_vectors(matrices: NDArray[Any]) -> NDArray[Any]:
    """The first left singular vector of each matrix in a stack, at the cost of its short side."""
    if matrices.shape[1] > matrices.shape[2]:
        return np.linalg.svd(matrices, full_matrices=False)[0][..., 0]
    return np.linalg.eigh(matrices @ matrices.conj().swapaxes(1, 2))[1][..., -1]
