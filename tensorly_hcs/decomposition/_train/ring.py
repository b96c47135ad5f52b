r"""A tensor ring by the TR-SVD, as two trains.

The first train has two cores, and splits one mode from the others at the rank :math:`r_0 r_1`. Its
second core, with :math:`r_1` moved to the front and :math:`r_0` to the back, is the tensor of the
second train. See Zhao, Zhou, Xie, Zhang and Cichocki (2016), "Tensor ring decomposition".
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ... import backend
from ...backend import Tensor
from ...backend.cpu.false_alarms import without_false_alarms
from .. import _tuning as tuning
from .._data import Data
from .._iterate import Options, reading
from .._linalg import peak_phases
from .._plan import Strategy, feasible_train_ranks, train_plan
from .fit import converged_train
from .svd import whole_tt_svd


@without_false_alarms
def fit_ring(
    data: Data, ranks: Sequence[int], modes: Sequence[int], options: Options
) -> list[Tensor]:
    """The cores of `modes`, which go once round the ring. `ranks` has the one before each."""
    if data.stream:
        data = data.prepared(dict.fromkeys(modes, 1), needs_entries=True)
    (closing, opening), (length, *sizes) = ranks[:2], (data.shape[mode] for mode in modes)
    what = "What the first core leaves, a dense tensor"
    remedy = "Lower its ranks, or use tensor_train."
    data.context.check_fits((2, closing * opening, *sizes), what, remedy)
    plan = train_plan(data.source, [(modes[0],), tuple(modes[1:])], [1, closing * opening, 1])
    # The Gram matrix of a short mode costs less than the passes of a sketch.
    if data.stream or (data.is_plain_array and length <= tuning.SHORT_MODE):
        plan = replace(plan, strategy=Strategy.IN_MEMORY, cut=0)
    with reading("tensor_ring", data.source, plan, options) as passes:
        (basis,), rest = converged_train(passes).cores
        # The later ranks depend on each singular vector's sign, so that is TensorLy's.
        phases = peak_phases(basis).reshape(closing, opening)
        first = (basis.reshape(length, closing, opening) / phases).transpose(1, 0, 2)
        turned = np.empty((opening, rest.shape[1], closing), rest.dtype)
        for index, rows in enumerate(rest.reshape(closing, opening, -1)):
            np.multiply(rows, phases[index, :, None], out=turned[..., index])
        merged = [opening * sizes[0], *sizes[1:]]
        merged[-1] *= closing
        wanted = feasible_train_ranks(merged, [1, *ranks[2:], 1])
        cores = whole_tt_svd(turned, merged, wanted, passes)
    cores[-1] = cores[-1] / passes.source.scale
    shapes = zip([opening, *wanted[1:-1]], sizes, [*wanted[1:-1], closing], strict=True)
    ring = [first, *(core.reshape(shape) for core, shape in zip(cores, shapes, strict=True))]
    return [backend.move(np.ascontiguousarray(core), data.results) for core in ring]
