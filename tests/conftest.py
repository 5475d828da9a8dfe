import math
import signal

import pytest
import torch
from hypothesis import HealthCheck, settings

from torchep.devices import quiet_host

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# The suite runs one process per core.
torch.set_num_threads(1)
# A shell's background job ignores Ctrl-C, for which the tests of interruption would wait for ever.
signal.signal(signal.SIGINT, signal.default_int_handler)

ACCELERATORS = [
    name
    for name, present in (("cuda", torch.cuda.is_available()), ("mps", torch.mps.is_available()))
    if present
]


@pytest.fixture(scope="session", autouse=True)
def one_host_thread():
    """Run inner parts as ``estimate`` does, since threads would reorder the host's sums."""
    with quiet_host():
        yield


@pytest.fixture(autouse=True)
def no_call_is_slow(monkeypatch):
    """What a test finds on standard error must not depend on the machine's speed."""
    monkeypatch.setattr("torchep.progress.QUIET_SECONDS", math.inf)


@pytest.fixture(params=["cpu", *ACCELERATORS])
def device(request):
    """Every real device of this machine."""
    return torch.empty(0, device=request.param).device


@pytest.fixture(params=["meta", *ACCELERATORS])
def other_device(request):
    """Devices on which a tensor made on the host by mistake raises an error."""
    return torch.empty(0, device=request.param).device


@pytest.fixture
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Starting a process for every file is slow; one test of damage does.
    monkeypatch.setattr("torchep.readers.reading.try_hdf5", lambda files: None)
