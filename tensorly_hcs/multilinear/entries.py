"""The entries of a model at listed cells, and its norm, in bounded memory.

A *route* to the entries multiplies out some modes of the model beforehand, which all cells then
share: none, all, or for Tucker any number. The cheapest is taken, in blocks if it holds too much.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..backend import HOST, Tensor
from .models import CPModel, Model, TuckerModel
from .mttkrp import balanced_cut
from .products import inverse, multiply_modes
from .trains import TrainModel, chain

# The most that is held for one batch of cells, which then stays in the cache.
_BATCH_ENTRIES = 1 << 17
# The most that is multiplied out at once; or so many entries for each cell, if that is more, since
# sorting the cells into blocks would then take longer than forming the tensor.
_BLOCK_ENTRIES, _ENTRIES_PER_CELL = 1 << 21, 16
# In multiply-adds of a matrix product: to write an entry, to fetch and use one of a row, and to
# find that row. The last two are set high, so that a close call goes to the dense tensor.
_WRITE, _FETCH, _FIND = 16, 60, 400


class _Route(NamedTuple):
    #: In multiply-adds.
    cost: int
    #: Takes one row of indices per mode.
    values: Callable[[Tensor], Tensor]
    #: The modes along which blocks may be cut, and the entries that are held without that.
    modes: Sequence[int] = ()
    held: int = 0


def entries_at(model: Model | TrainModel, coords: Tensor) -> Tensor:
    """The values of a model on the host, for one row of indices per mode.

    As in NumPy, negative indices count from the end, and one outside raises ``IndexError``.
    """
    count, shape = coords.shape[1], model.shape
    if not count:
        return model.context.zeros((0,))
    if isinstance(model, TrainModel):
        routes = _train_routes(model, count)
    elif isinstance(model, CPModel):
        routes = _cp_routes(model, count)
    else:
        routes = _tucker_routes(model, count)
    route = min(routes, key=lambda route: route.cost)
    mode = max(route.modes, key=shape.__getitem__, default=0)
    if route.held <= max(_BLOCK_ENTRIES, _ENTRIES_PER_CELL * count) or shape[mode] == 1:
        return route.values(coords)
    # Half of the limit leaves room for what does not shrink with the block.
    return _by_blocks(model, coords, mode, max(1, shape[mode] * _BLOCK_ENTRIES // 2 // route.held))


def fits_whole(shape: Sequence[int], count: int) -> bool:
    """Whether a tensor is small beside so many cells of it."""
    return math.prod(shape) <= _ENTRIES_PER_CELL * count


def _by_blocks(model: Model | TrainModel, coords: Tensor, mode: int, step: int) -> Tensor:
    """Cut `mode` into blocks of `step` indices, each of which takes its own route."""
    blocks, offsets = np.divmod(np.arange(model.shape[mode]), step)
    keys = blocks.astype(np.min_scalar_type(blocks[-1]))[coords[mode]]  # Short keys sort by radix.
    order, counts = np.argsort(keys, kind="stable"), np.bincount(keys)
    out, window = model.context.zeros(keys.shape), [slice(None)] * len(coords)
    for block, chosen in enumerate(np.split(order, counts.cumsum()[:-1])):
        if len(chosen):
            window[mode] = slice(block * step, (block + 1) * step)
            inside = np.array([indices[chosen] for indices in coords], np.intp)
            inside[mode] = offsets[inside[mode]]
            out[chosen] = entries_at(model.at(window), inside)
    return out


def _in_batches(values: Callable[[Tensor], Tensor], width: int, coords: Tensor) -> Tensor:
    """`values`, which holds `width` entries for each cell."""
    step = max(1, _BATCH_ENTRIES // width)
    return np.concatenate(
        [values(coords[:, start : start + step]) for start in range(0, coords.shape[1], step)]
    )


def _dense_route(
    form: Callable[[], Tensor],
    shape: Sequence[int],
    count: int,
    work: int,
    held: int,
    cuts: Sequence[int] = (),
) -> _Route:
    """`form` takes `work` multiply-adds for the tensor, and holds `held` entries beside it.

    Blocks are best cut along `cuts`, which spares each from reading all of a large core.
    """
    modes = [mode for mode in cuts if shape[mode] > 1] or range(len(shape))
    held += math.prod(shape)
    cost = work + _WRITE * held + _FIND * count
    return _Route(cost, lambda coords: _looked_up(form(), coords), modes, held)


def _looked_up(tensor: Tensor, coords: Tensor) -> Tensor:
    """Flat indices fetch scattered entries several times faster, but take no negative ones."""
    order = HOST.storage_order(tensor)
    stored = tensor.transpose(order)
    try:
        return stored.take(np.ravel_multi_index([coords[mode] for mode in order], stored.shape))
    except ValueError:
        return tensor[tuple(coords)]


def _cp_routes(model: CPModel, count: int) -> Iterator[_Route]:
    shape, rank = model.shape, len(model.weights)
    cost = count * len(shape) * (_FIND + _FETCH * rank)
    yield _Route(cost, partial(_in_batches, partial(_of_cp, model), rank))
    if len(shape) > 1:
        cut = balanced_cut(shape)
        sides = rank * (math.prod(shape[:cut]) + math.prod(shape[cut:]))
        yield _dense_route(model.to_tensor, shape, count, rank * math.prod(shape), sides)


def _of_cp(model: CPModel, coords: Tensor) -> Tensor:
    first, *others = (factor[rows] for factor, rows in zip(model.factors, coords, strict=True))
    return math.prod(others, start=first) @ model.weights


def _tucker_routes(model: TuckerModel, count: int) -> Iterator[_Route]:
    """Multiply more and more factors into the core, first those that enlarge it least."""
    shape, ranks = model.shape, model.core.shape
    whole = [mode for mode, factor in enumerate(model.factors) if factor is None]
    modes = sorted(set(range(len(shape))) - set(whole), key=lambda k: shape[k] / ranks[k])
    work, size, cuts = 0, model.core.size, [mode for mode in whole if shape[mode] > 1]
    for done, mode in enumerate(modes):
        width = math.prod(ranks[k] for k in modes[done:])
        if not (done or whole):  # One matrix product serves the first mode.
            each = width + _FETCH * width // ranks[0]
        elif done or max(whole) < min(modes):
            each = _FETCH * width
        else:  # The entries that a cell takes lie far apart.
            each = _FIND * width
        each += sum(_FIND + _FETCH * ranks[k] for k in modes[done:]) + _FIND
        values = partial(_of_partly_formed, model, modes[:done])
        held = size if done else 0
        yield _Route(work + _WRITE * held + count * each, values, cuts or modes[:done], held)
        size = size // ranks[mode] * shape[mode]
        work += size * ranks[mode]
    yield _dense_route(model.to_tensor, shape, count, work, 0, cuts)


def _of_partly_formed(model: TuckerModel, modes: Sequence[int], coords: Tensor) -> Tensor:
    """The values of a Tucker model, once the factors of `modes` are multiplied into its core."""
    kept = [k for k, factor in enumerate(model.factors) if factor is not None and k not in modes]
    whole = [k for k in range(len(coords)) if k not in kept]
    core = model.core.transpose(whole + kept)
    if modes or not whole:
        core = np.ascontiguousarray(core)  # So are then the entries that one cell takes.
    core = multiply_modes(core, {whole.index(k): model.factors[k] for k in modes})

    def values(coords: Tensor) -> Tensor:
        rows = [model.factors[mode][coords[mode]] for mode in kept]
        part = core[tuple(coords[whole])] if whole else rows.pop(0) @ core.reshape(len(core), -1)
        for chosen in rows:
            part = np.einsum("cr,crs->cs", chosen, part.reshape(*chosen.shape, -1))
        return part[:, 0]

    width = math.prod(core.shape[len(whole) or 1 :])
    # With few cells to a batch, the matrix product would spend its time on reading the core.
    return _in_batches(values, width if whole else min(width, _BATCH_ENTRIES // len(core)), coords)


def _train_routes(model: TrainModel, count: int) -> Iterator[_Route]:
    cores, closing = model.cores, len(model.cores[0])
    widths = [len(core) * core.shape[-1] for core in cores]
    cost = count * sum(2 * _FIND + (_FETCH + 4 * closing) * width for width in widths)
    width = max(*widths, *(closing * len(core) for core in cores))
    yield _Route(cost, partial(_in_batches, partial(_of_train, model), width))
    shape = model.shape
    if _WRITE * math.prod(shape) < cost:  # A long train has many places to weigh.
        cuts = model.groups[int(np.argmax([core.size for core in cores]))]
        for place in range(1, len(cores) + 1):
            work, held = map(
                sum, zip(*map(_chain_cost, (cores[:place], cores[place:])), strict=True)
            )
            work += math.prod(shape) * closing * cores[place - 1].shape[-1]
            yield _dense_route(partial(_joined_at, model, place), shape, count, work, held, cuts)


def _chain_cost(cores: Sequence[Tensor]) -> tuple[int, int]:
    """The multiply-adds of `chain`, and the entries that it writes."""
    work, written, size = 0, 0, cores[0].size if cores else 0
    for core in cores[1:]:
        size = size // len(core) * (core.size // len(core))
        work, written = work + size * len(core), written + size
    return work, written


def _joined_at(model: TrainModel, place: int) -> Tensor:
    """The tensor of a train or ring, as the product of its cores before and after `place`."""
    cores, closing = model.cores, len(model.cores[0])
    left = chain(cores[:place])
    right = chain(cores[place:]) if cores[place:] else model.context.eye(closing)
    rank = left.shape[1]
    halves = left.reshape(closing, -1, rank), right.reshape(rank, -1, closing)
    tensor = np.tensordot(*halves, ([0, 2], [2, 0]))
    modes = [mode for group in model.groups for mode in group]
    shape = model.shape
    return tensor.reshape([shape[mode] for mode in modes]).transpose(inverse(modes))


def _of_train(model: TrainModel, coords: Tensor) -> Tensor:
    """The trace of each cell's product of matrices, so that a ring is served too."""
    product = model.context.eye(len(model.cores[0]))
    for core, group in zip(model.cores, model.groups, strict=True):
        product = product @ np.moveaxis(core, 0, -2)[tuple(coords[list(group)])]
    return np.trace(product, axis1=1, axis2=2)


def squared_norm_of(model: Model) -> float:
    """The squared Frobenius norm of a model on the host."""
    grams = {k: f.conj().T @ f for k, f in enumerate(model.factors) if f is not None}
    if isinstance(model, CPModel):
        return float((model.weights.conj() @ math.prod(grams.values()) @ model.weights).real)
    return float(np.vdot(model.core, multiply_modes(model.core, grams)).real)
