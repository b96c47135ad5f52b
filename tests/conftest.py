import math
import subprocess
import sys

import jax
import pytest
import tensorly as tl
import torch
from hypothesis import HealthCheck, settings

from tensorly_hcs.backend.torch_backend import TorchBackend
from tensorly_hcs.decomposition import _tuning

from . import cupy_double

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=15,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# TensorLy does the same when it loads that backend, which may be after a test has made an array.
jax.config.update("jax_enable_x64", True)
# Compiling each new shape takes far longer than running it on the tests' small tensors.
jax.config.update("jax_disable_most_optimizations", True)


def cupy_has_a_gpu():
    # In a process of its own, so that the double can still take the name.
    probe = "import cupy; assert cupy.cuda.is_available()"
    return subprocess.run([sys.executable, "-c", probe], capture_output=True).returncode == 0


# "device path" runs the code that a GPU would run, on CPU tensors.
BACKENDS = ["numpy", "pytorch", "pytorch device path", "jax"]
if torch.cuda.is_available():
    BACKENDS.append("pytorch cuda")
if cupy_has_a_gpu():
    BACKENDS.append("cupy")
else:
    cupy_double.install()
    BACKENDS.append("cupy double")


@pytest.fixture(params=BACKENDS)
def backend(request, monkeypatch):
    name = request.param.split()[0]
    if request.param == "pytorch device path":
        monkeypatch.setattr(TorchBackend, "uses_cpu_kernels", lambda self, device: False)
    device = "cuda" if request.param == "pytorch cuda" else None
    torch.set_default_device(device)
    tl.set_backend(name)
    yield request.param
    tl.set_backend("numpy")
    torch.set_default_device(None)


@pytest.fixture
def torch_backend():
    tl.set_backend("pytorch")
    yield
    tl.set_backend("numpy")


@pytest.fixture
def filling(monkeypatch):
    """Small data on disk or on Dask has its gaps filled, as large data does."""
    monkeypatch.setattr(_tuning, "FEW_CELLS", 0)


@pytest.fixture
def projections(monkeypatch):
    """Tucker reads data of a middling size by partial projections, as it does large data."""
    monkeypatch.setattr(_tuning, "PROJECTION_OVERHEAD", -math.inf)


@pytest.fixture(params=["own plan", "projections"])
def either_plan(request):
    """For Tucker of data of a middling size: first as it is, then as if it were large."""
    if request.param == "projections":
        request.getfixturevalue("projections")
