"""Whatever records no gradient says so, once."""

import warnings

import pytest
import torch

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import (
    CP,
    Tucker,
    non_negative_parafac,
    non_negative_tucker,
    parafac,
    partial_tucker,
    rank_sweep,
    tucker,
)

from ..helpers import cp_data

pytestmark = pytest.mark.usefixtures("torch_backend")

DATA = torch.tensor(abs(cp_data((6, 7, 8), 2)))
BRIEF = {"n_iter_max": 1}


def start(x, centre):
    return centre, [x[:, 0, :2], x[0, :, :2], x[0, :2].T]


def stream():
    sketch = hcs.StreamingSketch(DATA.shape, 2, random_state=0)
    sketch.update(DATA)
    return sketch


CALLS = {
    "tucker": lambda x: tucker(x, 2),
    "max_error": lambda x: tucker(x, max_error=0.1),
    "partial_tucker": lambda x: partial_tucker(x, 2, [0]),
    "parafac": lambda x: parafac(x, 2, **BRIEF),
    "non_negative_parafac": lambda x: non_negative_parafac(x, 2, **BRIEF),
    "non_negative_tucker": lambda x: non_negative_tucker(x, 2, **BRIEF),
    "rank_sweep": lambda x: rank_sweep(x, [1, 2], n_restarts=2),
    "fit": lambda x: CP(2).fit(x),
    "fit_transform": lambda x: Tucker(2).fit_transform(x),
    "transform": lambda x: CP(2).fit(DATA).transform(x),
    "sparse transform": lambda x: Tucker(2).fit(DATA).transform(x.float().to_sparse()),
    "inverse_transform": lambda x: Tucker(2).fit(DATA).inverse_transform(x[0, :, :2]),
    "update": lambda x: stream().update(x),
    "entry_variance": lambda x: hcs.entry_variance(x, 3),
    "sparse": lambda x: parafac(x.float().to_sparse(), 2, **BRIEF),
    "masked": lambda x: tucker(x, 2, mask=DATA > 0.1, **BRIEF),
    "mask": lambda x: tucker(DATA, 2, mask=x * 0 + 1, **BRIEF),
    "weights of init": lambda x: parafac(DATA, 2, init=start(DATA, x[0, 0, :2]), **BRIEF),
    "factors as init": lambda x: tucker(DATA, 2, init=start(x, None)[1]),
    "init of partial_tucker": lambda x: partial_tucker(DATA, 2, init=start(x, None)),
    "init of non_negative_parafac": lambda x: non_negative_parafac(DATA, 2, init=start(x, None)),
    "init of non_negative_tucker": lambda x: non_negative_tucker(
        DATA, 2, init=start(DATA, x[:2, :2, :2]), **BRIEF
    ),
    "init for a stream": lambda x: parafac(stream(), 2, init=start(x, None), **BRIEF),
    "tensor and init": lambda x: parafac(x, 2, init=start(x, None), **BRIEF),
}


def warnings_of(call, tensor):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(tensor)
    return [item for item in caught if "gradient" in str(item.message)]


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_one_warning_that_can_be_heeded(call):
    tensor = DATA.clone().requires_grad_()
    (warning,) = warnings_of(call, tensor * 2)
    assert ".detach()" in str(warning.message)
    assert (warning.category, warning.filename) == (UserWarning, __file__)
    assert not warnings_of(call, tensor.detach())
    with torch.no_grad():
        assert not warnings_of(call, tensor)


def test_a_model_that_is_being_trained():
    fitted = CP(2).fit(DATA)
    fitted.decomposition_.factors[1].requires_grad_()
    with pytest.warns(UserWarning, match="back to init,"):
        parafac(DATA, 2, init=fitted.decomposition_)
    with pytest.warns(UserWarning, match="back to decomposition_,"):
        fitted.transform(DATA)
