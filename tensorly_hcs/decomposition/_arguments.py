"""Ranks, starts and TensorLy's other keywords, checked."""

import math
from collections.abc import Collection, Mapping, Sequence, Set
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor, validate_cp_rank
from tensorly.tt_tensor import validate_tt_rank
from tensorly.tucker_tensor import TuckerTensor, validate_tucker_rank

from .. import backend
from .._checks import (
    RandomState,
    as_list,
    check_choice,
    check_count,
    check_fits,
    check_modes,
    draw_seed,
    is_integer,
    is_real,
    warn,
)
from ..backend import Context, Tensor
from ..multilinear.models import CPModel, TuckerModel, as_model
from . import _tuning as tuning
from ._cp.blocks import Block
from ._cp.task import CPTask
from ._data import Data
from ._iterate import Options
from ._tucker.bounded import ErrorBound


class NoFastPath(ValueError):
    """A call that only TensorLy's solver can serve. It is raised if that fails too."""


@dataclass(frozen=True)
class Limits:
    """TensorLy's defaults of ``n_iter_max`` and ``tol`` for one solver."""

    n_iter_max: int
    tol: float


def check_options(
    n_iter_max: Any,
    tol: Any,
    callback: Any,
    verbose: bool | int,
    random_state: RandomState,
    tensorlys: Limits,
) -> Options:
    """The keywords that steer the loop, as every solver takes them."""
    if n_iter_max is not None:
        n_iter_max = check_count(n_iter_max, "n_iter_max", minimum=0)
    is_auto = isinstance(tol, str) and tol == "auto"
    if is_auto:
        # Whoever raises the limit expects plateaus, which our own test would take for the end.
        tol = tensorlys.tol if (n_iter_max or 0) > tensorlys.n_iter_max else math.inf
    elif tol is not None and not (is_real(tol) and tol == tol):
        raise ValueError(f"tol is {tol!r}. Pass a number, 'auto' or None.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback is {callback!r}. Pass a function of (model, error).")
    tol = float(tol) if tol is not None and tol > 0 else -math.inf
    return Options(n_iter_max, tol, is_auto, callback, verbose, draw_seed(random_state))


def check_weight(value: Any, name: str) -> float:
    """The weight of a penalty. None is 0."""
    if value is not None and not (is_real(value) and 0 <= value < math.inf):
        raise ValueError(
            f"{name} is {value!r}; expected a number of at least 0, and finite. Pass 0 for none."
        )
    return min(float(value or 0), 1e300)  # Twice the weight must be finite too.


def sparsity_weights(coefficients: Any, order: int, modes: Collection[int]) -> dict[int, float]:
    """The weight that the sparsity coefficient of each of `modes` gives its block."""
    name = "sparsity_coefficients"
    if coefficients is None or is_real(coefficients):
        coefficients = [coefficients] * order
    coefficients = as_list(coefficients, name, "a number, or one number or None per mode")
    if len(coefficients) < order:
        raise ValueError(
            f"{name} has {len(coefficients)} entries, but the tensor has {order} modes. "
            "Pass one for each, with None where no sparsity is wanted."
        )
    weights = [check_weight(value, f"An entry of {name}") for value in coefficients]
    return {mode: 2 * weights[mode] for mode in sorted(modes)}


def check_n_init(n_init: Any, init: Any) -> int | None:
    """The number of starts, or None for the solver's own choice."""
    count = None if n_init is None else check_count(n_init, "n_init")
    if (count or 1) > 1 and not isinstance(init, str):
        raise ValueError(
            f"n_init is {count}, but init is a model, which is a single start. "
            "Drop n_init, or pass init='svd' or 'random'."
        )
    return count


def check_max_error(max_error: Any, data: Data) -> ErrorBound:
    """A bound that the data's type can keep."""
    if isinstance(max_error, bool) or not isinstance(max_error, Real):
        raise TypeError(f"max_error is {max_error!r}; expected a number. Pass one such as 0.05.")
    if not 0 < float(max_error) < 1:
        raise ValueError(
            f"max_error is {max_error}; expected a relative error above 0 and below 1. "
            "Pass 0.05 for 5%."
        )
    rounding = tuning.MODEL_ROUNDING * data.results.epsilon
    if float(max_error) < 4 * rounding:
        raise ValueError(
            f"max_error is {max_error}, but rounding in {data.results.dtype} allows no promise "
            f"below {4 * rounding:.2g}. Raise it, or use a wider type."
        )
    return ErrorBound(float(max_error), data.shape, rounding)


def _size_ratio(rank: Any) -> float | None:
    """The ratio of parameters to entries, if that is how `rank` is given."""
    if isinstance(rank, str):
        if rank != "same":
            raise ValueError(f"rank is {rank!r}. Pass an integer, a float or 'same'.")
        return 1.0
    if not isinstance(rank, float | np.floating):
        return None
    if not 0 < rank < 2.0**64:  # TensorLy's formulas overflow on far larger ones.
        raise ValueError(
            f"rank is {rank}; a float is the ratio of parameters to entries, and must be positive "
            "and below 2**64. Pass a value such as 0.1, or an integer."
        )
    return float(rank)


def _ranks_at_ratio(sizes: Sequence[int], ratio: float) -> Any:
    # Float sizes, because TensorLy multiplies them in 64-bit integers. Its search for a root fails
    # on huge ratios, and full ranks are reached below the sum of the sizes.
    return validate_tucker_rank(list(map(float, sizes)), min(ratio, 2.0 * sum(sizes)))


def tucker_ranks(rank: Any, shape: tuple[int, ...], modes: Sequence[int]) -> dict[int, int]:
    """The rank of each of `modes`, clipped to its size."""
    if rank is None:
        return {mode: shape[mode] for mode in modes}
    if (ratio := _size_ratio(rank)) is not None:
        ranks = _ranks_at_ratio([shape[mode] for mode in modes], ratio)
    elif is_integer(rank):
        ranks = [check_count(rank, "rank")] * len(modes)
    else:
        ranks = as_list(rank, "rank", "an integer, one per mode, a float or 'same'")
    if len(ranks) != len(modes):
        raise ValueError(
            f"rank has {len(ranks)} entries, but {len(modes)} modes are decomposed. "
            "Pass one rank per mode, or one integer for all."
        )
    checked = {}
    for mode, value in zip(modes, ranks, strict=True):
        checked[mode] = min(shape[mode], check_count(value, f"The rank of mode {mode}"))
        if value > shape[mode]:
            warn(f"The rank of mode {mode} is {value}, above its size: using {shape[mode]}.")
    return checked


def clips_a_rank(rank: Any, shape: Sequence[int], modes: Any) -> bool:
    """Whether `tucker_ranks` would have to lower one of these ranks."""
    sizes = [shape[k] for k in (range(len(shape)) if modes is None else modes)]
    if (ratio := _size_ratio(rank)) is not None:
        rank = _ranks_at_ratio(sizes, ratio)
    ranks = sizes if rank is None else [rank] * len(sizes) if is_integer(rank) else rank
    return any(wanted > size for wanted, size in zip(ranks, sizes, strict=False))


def train_ranks(rank: Any, sizes: Sequence[int]) -> list[int]:
    """The ranks before each core of these sizes, and after the last."""
    if (ratio := _size_ratio(rank)) is not None:
        # TensorLy's formula needs two cores. Float sizes, because it multiplies 64-bit integers.
        return validate_tt_rank(list(map(float, sizes)), ratio) if sizes[1:] else [1, 1]
    if is_integer(rank):
        return [1, *[check_count(rank, "rank")] * (len(sizes) - 1), 1]
    given = as_list(rank, "rank", "an integer, a list with 1 at both ends, a float or 'same'")
    ranks = [check_count(value, "An entry of rank") for value in given]
    if len(ranks) != len(sizes) + 1 or (ranks[0], ranks[-1]) != (1, 1):
        raise ValueError(
            f"rank is {ranks}; expected {len(sizes) + 1} entries for {len(sizes)} cores, with 1 at "
            "both ends. Pass such a list, or one integer for all inner ranks."
        )
    return ranks


def ring_ranks(rank: Any, shape: Sequence[int]) -> list[int]:
    """The rank before each core of a ring, and the first again."""
    if (ratio := _size_ratio(rank)) is not None:
        rank = max(1, round(math.sqrt(ratio * math.prod(shape) / sum(shape))))
    if is_integer(rank):
        return [check_count(rank, "rank")] * (len(shape) + 1)
    given = as_list(rank, "rank", "an integer, a list with equal ends, a float or 'same'")
    ranks = [check_count(value, "An entry of rank") for value in given]
    if len(ranks) != len(shape) + 1 or ranks[0] != ranks[-1]:
        raise ValueError(
            f"rank is {ranks}; expected {len(shape) + 1} entries for {len(shape)} cores, with the "
            "same at both ends. Pass such a list, or one integer for all."
        )
    return ranks


def cp_rank(rank: Any, data: Data, init: Any, *, non_negative: bool = False) -> int:
    """The number of components, which must leave room for the work from this start."""
    count, start = _component_count(rank, data.shape), init if isinstance(init, str) else None
    if non_negative:
        check_cp_fits(data, count, forms_core=start is not None and not data.is_sparse)
    elif start == "svd" and len(data.shape) == 2:
        _check_factors_fit(data, count)  # One SVD gives them, padded with zeros.
    else:
        is_searched = start == "svd" and data.is_resident and not data.is_sparse
        check_cp_fits(data, count, forms_core=is_searched)
    return count


def check_cp_fits(data: Data, rank: int, *, forms_core: bool) -> None:
    """Refuse a rank at which ALS must run out of memory, without reading the data.

    Each size is a lower bound. A solver `forms_core` if it compresses the tensor to this rank.
    """
    _check_factors_fit(data, rank)
    # Two Gram matrices, their product, and the system that is made of it.
    _check_work_fits(data, rank, "Gram matrices", (rank, rank), copies=4)
    sizes = [min(size, rank) for size in data.dense_shape(is_whole=forms_core)]
    if forms_core:
        _check_work_fits(data, rank, "a core", sizes)
    # An MTTKRP cuts the modes into two groups, and one of them has at least half.
    group = sorted(sizes)[: (len(sizes) + 1) // 2]
    _check_work_fits(data, rank, "a Khatri-Rao product", (math.prod(group), rank))


def _check_factors_fit(data: Data, rank: int) -> None:
    if data.is_sparse:  # The rows of unoccupied indices are never written, and cost nothing.
        _check_work_fits(data, rank, "a factor", (max(data.shape), rank))
    else:
        _check_work_fits(data, rank, "factors", (sum(data.shape), rank), copies=2)


def _check_work_fits(
    data: Data, rank: int, what: str, shape: Sequence[int], copies: int = 1
) -> None:
    itemsize = copies * data.context.dtype.itemsize
    check_fits(shape, itemsize, f"At rank {rank}, work on {what}", "Lower the rank.")


def _component_count(rank: Any, shape: tuple[int, ...]) -> int:
    if (ratio := _size_ratio(rank)) is None:
        return check_count(rank, "rank")
    count = int(validate_cp_rank([float(size) for size in shape], ratio))
    if count < 1:
        raise ValueError(
            f"rank={rank!r} leaves no component for shape {shape}; expected at least one. "
            "Pass a larger ratio, or an integer."
        )
    return count


class _WrongShape(ValueError):
    """A part of ``init`` that does not suit the tensor or the rank."""


def given_tensor(value: Any, name: str, shape: tuple[int, ...], context: Context) -> Tensor:
    """A small tensor from the user, such as a starting factor, in `context`."""
    if not backend.is_tensor(value):
        raise TypeError(f"{name} is a {type(value).__name__}. Pass a tensor of shape {shape}.")
    if tuple(value.shape) != shape:
        raise _WrongShape(
            f"{name} has shape {tuple(value.shape)}; expected {shape}. "
            "Pass a model of this tensor, and its rank."
        )
    if backend.result_context(value, name).dtype.kind == "c" and context.dtype.kind != "c":
        raise TypeError(f"{name} is complex, but the tensor is real. Make the tensor complex too.")
    value = backend.move(backend.of(value).detach(value), context)
    if not context.backend.is_finite(value):
        raise ValueError(f"{name} holds NaN or inf; expected finite values. Remove them.")
    return value


def _given_factors(
    factors: Any, shapes: Sequence[tuple[int, int]], context: Context
) -> list[Tensor]:
    """The factors of ``init``."""
    factors = as_list(factors, "The factor list of init", "one matrix per mode")
    if len(factors) != len(shapes):
        raise ValueError(
            f"init has {len(factors)} factors; expected {len(shapes)}. Pass one for each mode."
        )
    return [
        given_tensor(factor, f"Factor {index} of init", shape, context)
        for index, (factor, shape) in enumerate(zip(factors, shapes, strict=True))
    ]


def _tucker_parts(init: Any) -> tuple[Any, Any]:
    """The core, or None, and the factors of ``init``."""
    if isinstance(init, TuckerTensor) or (
        isinstance(init, tuple | list) and len(init) == 2 and isinstance(init[1], list | tuple)
    ):
        return init[0], init[1]
    if isinstance(init, list):
        return None, init
    raise TypeError(
        f"init is a {type(init).__name__}. "
        "Pass 'svd', 'random', a TuckerTensor, a (core, factors) tuple or a list of factors."
    )


def ranks_of(init: Any, order: int) -> list[int]:
    """The ranks of the Tucker factors in ``init``."""
    shapes = [tuple(np.shape(factor)) for factor in _tucker_parts(init)[1]]
    if list(map(len, shapes)) != [2] * order:
        raise ValueError(
            f"The factors of init have shapes {shapes}; expected {order} matrices. "
            "Pass one for each mode."
        )
    return [shape[1] for shape in shapes]


def given_tucker(
    init: Any, shape: Sequence[int], ranks: Mapping[int, int], context: Context
) -> TuckerModel | None:
    """The model in ``init``, or None for a name. Without a usable core, that is None."""
    if isinstance(init, str):
        check_choice(init, "init", ("svd", "random"))
        return None
    core, factors = _tucker_parts(init)
    shapes = [(shape[mode], rank) for mode, rank in ranks.items()]
    try:
        factors = _given_factors(factors, shapes, context)
    except _WrongShape as error:  # TensorLy's first sweep replaces a factor of any rank.
        raise NoFastPath(error) from None
    by_mode = dict(zip(ranks, factors, strict=True))
    try:
        sizes = tuple(ranks.get(mode, size) for mode, size in enumerate(shape))
        core = given_tensor(core, "The core of init", sizes, context)
    except (TypeError, ValueError):  # Orthogonal iteration needs the factors alone.
        core = None
    return TuckerModel(core, [by_mode.get(mode) for mode in range(len(shape))], context)


def given_cp(
    init: Any, shape: Sequence[int], rank: int, free: Sequence[int], context: Context
) -> list[Tensor] | None:
    """The factors of ``init`` with its weights in the last free one, or None for a name.

    One free factor may be of another length, as when a model meets new samples. It becomes zeros.
    """
    if isinstance(init, str):
        check_choice(init, "init", ("svd", "random"))
        return None
    if not isinstance(init, CPTensor | tuple | list) or len(init) != 2:
        raise TypeError(
            f"init is a {type(init).__name__} that is no CP model. "
            "Pass 'svd', 'random', a CPTensor or a (weights, factors) pair."
        )
    weights, factors = init[0], as_list(init[1], "The factor list of init", "one matrix per mode")
    if rank == 1:  # TensorLy takes vectors for these.
        factors = [f[:, None] if np.ndim(f) == 1 and backend.is_tensor(f) else f for f in factors]
    found = dict(enumerate(tuple(getattr(factor, "shape", ())) for factor in factors))
    resized = [k for k in free if found.get(k, ())[1:] == (rank,) and found[k][0] != shape[k]]
    if len(resized) == 1:
        factors[resized[0]] = context.zeros((shape[resized[0]], rank))
    factors = _given_factors(factors, [(size, rank) for size in shape], context)
    if weights is not None:
        weights = given_tensor(weights, "The weight vector of init", (rank,), context)
        factors[free[-1]] = factors[free[-1]] * weights
    return factors


def cp_task(
    data: Data, rank: int, blocks: Mapping[int, Block], init: Any, n_init: Any, **traits: Any
) -> CPTask:
    """The task that starts as ``init`` and ``n_init`` say. `traits` are its further fields."""
    start = given_cp(init, data.shape, rank, list(blocks), data.context)
    is_random = start is None and init == "random"
    return CPTask(rank, blocks, start, is_random, check_n_init(n_init, init), **traits)


def cp_model_of(model: Any, shape: Sequence[int] | None = None) -> CPModel:
    """A user's CP model of a tensor of this shape, on the host in double precision."""
    is_pair = isinstance(model, tuple | list) and len(model) == 2 and np.ndim(model[0]) < 2
    if not (isinstance(model, CPTensor) or (is_pair and isinstance(model[1], tuple | list))):
        raise TypeError(
            f"model is a {type(model).__name__}; expected a CPTensor or (weights, factors). "
            "Pass the result of a CP solver, or an estimator's decomposition_."
        )
    checked = as_model(CPTensor(model))
    if shape is not None and checked.shape != tuple(shape):
        raise ValueError(
            f"The model has shape {checked.shape}; expected the tensor's, {tuple(shape)}. "
            "Pass the tensor that it was fitted to."
        )
    assert isinstance(checked, CPModel)
    wide = np.result_type(checked.context.dtype, float)
    return checked.moved(checked.context.on_host().with_dtype(wide))


def mode_set(modes: Any, order: int, name: str) -> list[int]:
    """Modes whose order does not matter, so that they may come as a set. None is none."""
    modes = sorted(modes) if isinstance(modes, Set) else modes
    return [] if modes is None else check_modes(modes, order, name)


def check_fixed_modes(fixed_modes: Any, order: int, init: Any) -> list[int]:
    """The modes whose factors stay as `init` gives them."""
    fixed = mode_set(fixed_modes, order, "fixed_modes")
    if fixed and isinstance(init, str):
        raise NoFastPath(
            f"fixed_modes is {fixed}, but init={init!r} has no factors to keep. "
            "Pass a model as init."
        )
    return fixed


def free_cp_modes(fixed_modes: Any, order: int, init: Any) -> tuple[list[int], list[int]]:
    """The fixed modes and the free ones. With all fixed, the last still carries the weights."""
    fixed = check_fixed_modes(fixed_modes, order, init)
    return fixed, [mode for mode in range(order) if mode not in fixed] or [order - 1]
