"""A pytest plugin that runs TensorLy's own tests, unchanged, under the "hcs" tenalg backend."""

import numpy as np
import pytest
import tensorly as tl

from tensorly_hcs.tenalg import _exact


@pytest.fixture(autouse=True)
def hcs_backend(monkeypatch):
    # Their tensors are small enough to be handed back to TensorLy, which would prove nothing.
    monkeypatch.setattr(_exact, "MIN_ENTRIES", 0)
    np.random.seed(0)
    tl.tenalg.set_backend("hcs")
