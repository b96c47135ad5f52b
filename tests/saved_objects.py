"""One object of each kind that can be saved. The files in fixtures/v1 hold these: keep both."""

import numpy as np
from tensorly.cp_tensor import CPTensor
from tensorly.parafac2_tensor import Parafac2Tensor
from tensorly.tr_tensor import TRTensor
from tensorly.tt_matrix import TTMatrix
from tensorly.tt_tensor import TTTensor
from tensorly.tucker_tensor import TuckerTensor

import tensorly_hcs as hcs

from .helpers import from_cp, native

SEEDED = {"n_repeats": 2, "random_state": 11}


def wave(*shape):
    return np.sin(np.arange(np.prod(shape)).reshape(shape) ** 1.5 + shape[0])


STREAM_DATA = from_cp(np.ones(2), [wave(24, 2), wave(30, 2), wave(28, 2)])


def tucker_model():
    return TuckerTensor((native(wave(2, 3)), [native(wave(5, 2)), native(wave(4, 3))]))


def cp_model():
    return CPTensor((native(wave(2) + 1j), [native(wave(5, 2) + 0j), native(wave(4, 2) * 1j)]))


def parafac2_model():
    projections = [native(np.eye(length, 2)[::-1].copy()) for length in (4, 2, 5)]
    return Parafac2Tensor((native(wave(2)), [native(wave(n, 2)) for n in (3, 2, 6)], projections))


def half_stream():
    stream = hcs.StreamingSketch((None, 30, 28), 2, max_bytes=40_000, random_state=11)
    stream.update(STREAM_DATA[:13])
    return stream


OBJECTS = {
    "operator": lambda: hcs.HigherOrderCountSketch((5, 6, 7), (2, None, 3), **SEEDED),
    "sketch": lambda: hcs.sketch(wave(5, 6).astype("f4"), (3, None), **SEEDED),
    "product": lambda: hcs.tenalg.mode_dot(
        hcs.tenalg.kronecker([wave(3, 2), wave(2, 3)], sketch_shape=4, **SEEDED), wave(2, 6), 1
    ),
    "tucker_sketch": lambda: hcs.sketch(tucker_model(), (3, None), **SEEDED),
    "cp_sketch": lambda: hcs.sketch(cp_model(), 3, **SEEDED),
    "vector": lambda: hcs.sketch_vector(wave(23), (3, 3), **SEEDED),
    "vector_random": lambda: hcs.sketch_vector(wave(23), (3, 3), shuffle="random", **SEEDED),
    "vector_sorted": lambda: hcs.sketch_vector(wave(23), (3, 3), shuffle="sorted", **SEEDED),
    "tucker": tucker_model,
    "cp": cp_model,
    "tt": lambda: TTTensor([native(wave(*shape)) for shape in [(1, 4, 2), (2, 5, 3), (3, 6, 1)]]),
    "tt_matrix": lambda: TTMatrix([native(wave(1, 2, 3, 2) * 1j), native(wave(2, 4, 5, 1) + 0j)]),
    "tr": lambda: TRTensor([native(wave(*shape)) for shape in [(2, 4, 3), (3, 5, 1), (1, 6, 2)]]),
    "parafac2": parafac2_model,
    "stream": half_stream,
}
