r"""A tensor ring by the TR-SVD, as two trains.

The first train has two cores, and splits one mode from the others at the rank :math:`r_0 r_1`. Its
second core, with :math:`r_1` moved to the front and :math:`r_0` to the back, is the tensor of the
second train. See Zhao, Zhou, Xie, Zhang and Cichocki (2016), "Tensor ring decomposition".
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ... import backend
from ...backend import HOST, Tensor
from ...backend.cpu.false_alarms import without_false_alarms
from ...multilinear.products import multiply_modes
from ...multilinear.trains import core_groups
from ...sources.dense import DenseSource
from .._data import Data
from .._iterate import Options
from .._linalg import adjoint, eigenpairs, peak_phases
from .fit import fit_train


@without_false_alarms
def fit_ring(
    data: Data, ranks: Sequence[int], modes: Sequence[int], options: Options
) -> list[Tensor]:
    """The cores of `modes`, which go once round the ring. `ranks` has the one before each."""
    closing, opening = ranks[:2]
    groups, on_host = [(modes[0],), tuple(modes[1:])], replace(data, results=data.context)
    first, rest = fit_train(
        "tensor_ring", on_host, groups, [1, closing * opening, 1], options, list
    )
    # The later ranks depend on each singular vector's place and sign, so both are TensorLy's.
    unit = float(abs(rest[0]).max()) or 1.0
    turn = eigenpairs(HOST.gram(rest / unit if not 1e-10 < unit < 1e10 else rest, 0))[1]
    turn = turn / peak_phases(first[0] @ turn)
    first = (first[0] @ turn).reshape(-1, closing, opening).transpose(1, 0, 2)
    rest = multiply_modes(rest[..., 0], {0: adjoint(turn)}).reshape(closing, opening, -1)
    sizes = [data.shape[mode] for mode in modes[1:]]
    rest = np.ascontiguousarray(rest.transpose(1, 2, 0))
    if len(sizes) == 1:
        cores = [rest]
    else:
        chained = DenseSource(rest.reshape(opening * sizes[0], *sizes[1:-1], -1))
        singles, wanted = core_groups(len(sizes), False), [1, *ranks[2:], 1]
        cores = fit_train(
            "tensor_ring", Data.of(chained, rest.dtype), singles, wanted, options, list
        )
        cores[0] = cores[0].reshape(opening, sizes[0], -1)
        cores[-1] = cores[-1].reshape(-1, sizes[-1], closing)
    return [backend.move(np.ascontiguousarray(core), data.results) for core in (first, *cores)]
