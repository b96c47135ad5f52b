"""The higher-order count sketch as an operator."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import backend
from .._checks import RandomState, check_count, check_shape, check_sketch_shape, draw_seed
from ..backend import Tensor
from ..backend.compiler import traceable, uncompiled
from ..backend.cpu.false_alarms import without_false_alarms
from ..backend.hashing import HashTable, derive_key
from ..multilinear.models import CPModel, Model, as_model, is_model
from ..multilinear.products import inverse
from ..multilinear.trains import TrainModel, is_train
from ..sources import Source, as_source, wrap
from ..sources.dense import DenseSource
from ..sources.requests import Projection
from .factorised import SketchedCPTensor, SketchedTuckerTensor
from .mode_hash import Digit, ModeHash, RepeatHash, TensorHash, tables_of
from .sketched import SketchedTensor, common_context

# Up to these sizes, one kernel call for all repeats is faster than one for each.
_SMALL_TENSOR, _SMALL_TABLE = 1 << 17, 1 << 13


def prepare(tensor: Any) -> Source | Model | TrainModel:
    """A checked model for a Tucker, CP or train tensor, or else a source. All keep gradients."""
    if is_train(tensor):
        cores = list(map(backend.from_user, tensor.factors))
        return TrainModel.like(
            tensor, cores, backend.result_context(cores[0], "A core of the train")
        )
    return as_model(tensor) if is_model(tensor) else as_source(tensor, keep_grad=True)


def _is_one_block(source: Source) -> bool:
    """Whether the data is small, and in memory just as the kernels take it."""
    if not isinstance(source, DenseSource) or source.n_stored > _SMALL_TENSOR:
        return False
    library, dtype = source.context.backend, source.context.dtype
    return backend.of(source.data) is library and library.is_packed(source.data, dtype)


class HigherOrderCountSketch(TensorHash):
    r"""The linear map :math:`X \mapsto X \times_1 S_1 \cdots \times_N S_N`.

    Each :math:`S_k` has a single +1 or -1 in every column. The operator is immutable and
    holds no data. Its hashes are computed from the seed, the repeat, the mode and the
    index, and are the same on every backend, platform and release.

    Parameters
    ----------
    shape : sequence of int
        The shape of the tensors that it takes.
    sketch_shape : int or sequence of int or None
        The number of buckets per mode. None leaves a mode unhashed.
    n_repeats : int
        The number of independent sketches.
    random_state : None, int, RandomState or Generator
        Operators with the same seed share their hashes.

    Examples
    --------
    >>> import tensorly as tl
    >>> import tensorly_hcs as hcs
    >>> op = hcs.HigherOrderCountSketch((40, 50, 3), (8, 10, None), n_repeats=5, random_state=0)
    >>> tuple(op(tl.ones((40, 50, 3))).values.shape)
    (5, 8, 10, 3)
    """

    __slots__ = ()

    @uncompiled
    def __init__(
        self,
        shape: Sequence[int],
        sketch_shape: int | Sequence[int | None],
        *,
        n_repeats: int = 1,
        random_state: RandomState = None,
    ) -> None:
        shape = check_shape(shape)
        buckets = check_sketch_shape(sketch_shape, len(shape))
        n_repeats, seed = check_count(n_repeats, "n_repeats"), draw_seed(random_state)
        hashes = [
            None if count is None else ModeHash(count, (Digit(size, derive_key(seed, mode)),))
            for mode, (size, count) in enumerate(zip(shape, buckets, strict=True))
        ]
        self._set(shape, hashes, n_repeats)

    @traceable
    def __call__(self, tensor: Any) -> SketchedTensor:
        """Sketch `tensor` in one pass over it."""
        return self._apply(prepare(tensor))

    def _apply(self, source: Source | Model | TrainModel) -> SketchedTensor:
        if source.shape != self._shape:
            raise ValueError(
                f"The tensor has shape {source.shape}, but the operator takes {self._shape}. "
                "Make an operator for that shape."
            )
        if isinstance(source, Model):
            return self._hash_factors(source)
        shape = (self._n_repeats, *self.sketch_shape)
        source.context.check_fits(shape, "The sketch", "Hash more modes, to fewer buckets.")
        if isinstance(source, TrainModel):
            return SketchedTensor(self._hash_cores(source), self)
        if self._n_repeats == 1 and any(self._hashes) and _is_one_block(source):
            values = self._by_one_call(source)
        else:
            values = self._by_one_table(source) if self._is_small() else self._by_scan(source)
            source.check_sums(values)
        return SketchedTensor(backend.keep(values, source.results), self)

    def _is_small(self) -> bool:
        rows, size = math.prod(item.size for item in self._hashes if item), math.prod(self._shape)
        return self._n_repeats > 1 and rows <= _SMALL_TABLE and size <= _SMALL_TENSOR

    def _by_one_call(self, source: Source) -> Tensor:
        """A single repeat, by the kernel call that a scan would end in, without its planning."""
        tables = tables_of(self._hashes, 0)
        values, squared_norm = source.context.backend.hash_modes(source.to_tensor(), tables)
        # Entries whose squares are finite are too small for their sums to overflow.
        if squared_norm is None or not math.isfinite(squared_norm):
            source.check_sums(values)
        return values[None]

    def _by_one_table(self, source: Source) -> Tensor:
        """All repeats in one kernel call, as stacked count sketches of the merged hashed modes."""
        count, library, sizes = self._n_repeats, source.context.backend, self.sketch_shape
        hashed = [mode for mode, item in enumerate(self._hashes) if item]
        buckets, signs = np.arange(count)[:, None], np.ones((count, 1), np.int8)
        for mode in hashed:
            more_buckets, more_signs = self._locate(mode, np.arange(self._shape[mode]))
            buckets = (buckets[:, :, None] * sizes[mode] + more_buckets[:, None]).reshape(count, -1)
            signs = (signs[:, :, None] * more_signs[:, None]).reshape(count, -1)
        table = HashTable(buckets, signs, count * math.prod(sizes[mode] for mode in hashed))
        order = hashed + [mode for mode in range(len(sizes)) if mode not in hashed]
        rows = library.pack(library.tl.transpose(source.to_tensor(), order), source.context.dtype)
        values = library.hash_modes(rows.reshape(buckets.shape[1], -1), [table, None])[0]
        values = values.reshape(count, *(sizes[mode] for mode in order))
        return library.tl.transpose(values, [0, *(axis + 1 for axis in inverse(order))])

    def _by_scan(self, source: Source) -> Tensor:
        requests = [
            Projection([item and RepeatHash(item, repeat) for item in self._hashes])
            for repeat in range(self._n_repeats)
        ]
        repeats, stack = source.scan(requests), source.context.backend.tl.stack
        return repeats[0][None] if len(repeats) == 1 else stack(repeats, 0)

    @without_false_alarms
    def _hash_cores(self, train: TrainModel) -> Tensor:
        """The product of the hashed cores. Nothing is formed at a hashed mode's full size."""
        cores = []
        for core, group in zip(train.cores, train.groups, strict=True):
            hashes = [None, *(self._hashes[mode] for mode in group), None]
            operator = self._from_hashes(core.shape, hashes, self._n_repeats)
            cores.append(operator._apply(as_source(core, keep_grad=True)))
        context, count = common_context(cores), self._n_repeats
        product, *later = (context.tensor(core._values) for core in cores)
        for core in later:
            rank = core.shape[1]
            product = product.reshape(count, -1, rank) @ core.reshape(count, rank, -1)
        order = [mode for group in train.groups for mode in group]
        product = product.reshape(count, *(self.sketch_shape[mode] for mode in order))
        return context.backend.tl.transpose(product, [0, *(axis + 1 for axis in inverse(order))])

    def _hash_factors(self, model: Model) -> SketchedTensor:
        factors = []
        for mode, factor in enumerate(model.factors):
            n_repeats = self._n_repeats if self._hashes[mode] else 1
            rows = self._for_factor(mode, factor.shape[1], n_repeats)
            hashed = rows._apply(wrap(factor, model.context, keep_grad=True))._values
            factors.append(backend.move(hashed, model.context))
        copy = model.context.backend.tl.copy
        if isinstance(model, CPModel):
            return SketchedCPTensor(copy(model.weights[None]), factors, self)
        return SketchedTuckerTensor(copy(model.core[None]), factors, self)


@traceable
def sketch(
    tensor: Any,
    sketch_shape: int | Sequence[int | None],
    *,
    n_repeats: int = 1,
    random_state: RandomState = None,
) -> SketchedTensor:
    """Sketch a tensor with a new :class:`HigherOrderCountSketch`.

    Parameters
    ----------
    tensor : tensor, TuckerTensor, CPTensor, TTTensor or TTMatrix
        The data. It is read once and never changed. Of a Tucker or CP tensor only the factors
        are hashed, which gives a :class:`SketchedTuckerTensor` or :class:`SketchedCPTensor`.
        Of a train the cores are hashed, and multiplied out to the buckets.
    sketch_shape : int or sequence of int or None
        The number of buckets per mode. None leaves a mode unhashed.
    n_repeats : int
        The number of independent sketches.
    random_state : None, int, RandomState or Generator
        Seeds the hashes. Sketches that are to be added need the same seed.

    Returns
    -------
    SketchedTensor

    Examples
    --------
    >>> import numpy as np
    >>> import tensorly_hcs as hcs
    >>> data = np.zeros((100, 100, 100))
    >>> data[3, 14, 15] = 9.0
    >>> float(hcs.sketch(data, 10, n_repeats=3, random_state=0).entries([[3, 14, 15]])[0])
    9.0
    """
    source = prepare(tensor)
    operator = HigherOrderCountSketch(
        source.shape, sketch_shape, n_repeats=n_repeats, random_state=random_state
    )
    return operator._apply(source)
