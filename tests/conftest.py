import pytest
import tensorly as tl
import torch
from hypothesis import HealthCheck, settings

from tensorly_hcs.backend.torch_backend import TorchBackend

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=25,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# "device path" runs the code that a GPU would run, on CPU tensors.
BACKENDS = ["numpy", "pytorch", "pytorch device path"]
if torch.cuda.is_available():
    BACKENDS.append("pytorch cuda")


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
