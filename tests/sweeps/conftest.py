import pytest

from tests.sweeps.helpers import SWEEP
from torchep.sweeps import run as entry
from torchep.sweeps import run_sweep
from torchep.sweeps.worker import run_trial


@pytest.fixture(scope="package")
def undisturbed(tmp_path_factory):
    """A sweep that one worker ran from start to end."""
    out = tmp_path_factory.mktemp("sweep")
    return out, run_sweep(SWEEP, out, workers=1)


@pytest.fixture
def ran(monkeypatch):
    """Runs trials in this process, without the plot, and lists them."""
    names = []

    def here(folders, *_):
        for folder, pickles in folders.items():
            names.append(folder.name)
            run_trial(folder, pickles)
            yield folder

    monkeypatch.setattr(entry, "run_in_pool", here)
    monkeypatch.setattr(entry, "plot_summary", lambda *_: None)
    return names
