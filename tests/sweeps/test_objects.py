"""Sweeps of a user's own systems and modules."""

import sys
import threading
from importlib import import_module
from types import ModuleType

import pytest
import torch
from torch import nn

import torchep
from tests.sweeps.helpers import RUN, table
from torchep import InputError
from torchep.config import load_config
from torchep.sweeps import run_sweep
from torchep.sweeps.folder import claimed, read_result
from torchep.sweeps.objects import packed
from torchep.sweeps.plan import plan_sweep
from torchep.sweeps.worker import run_trial

SCRIPT = """
import torch
from torch import nn

GAIN = 2.0

def offset():
    return 0.5

@torch.no_grad()
def shift(x):
    return x + offset()

class Net(nn.Module):
    kinds = {"a", "b", "c"}

    def __init__(self, slope=0.1):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(2, 3), nn.LeakyReLU(slope), nn.Linear(3, 2))

    @property
    def gain(self):
        return GAIN

    def forward(self, x):
        return self.gain * self.layers(shift(x))

torch.manual_seed(0)
net = Net(0.2)
"""


def net_of(script):
    space = ModuleType("__main__").__dict__
    with torch.random.fork_rng():
        exec(script, space)
    return space["net"]


def vortex(spin):
    matrix = torch.tensor([[-1.0, spin], [-spin, -1.0]])
    return torchep.LangevinSystem(lambda x: x @ matrix.to(x), 1.0, 2, burn_in=2.0)


def test_a_worker_trains_your_module_on_your_system(tmp_path):
    config = {
        "system": vortex(2.0),
        "simulation": {"steps": 100, "dt": 0.02, "batch": 40},
        "training": {"max_epochs": 1},
        "folds": 2,
        "kernel": False,
        "sweep": {"field": [net_of(SCRIPT), "linear"]},
    }
    own, linear = run_sweep(config, tmp_path, workers=1)
    assert [(row["field"], row["error"]) for row in (own, linear)] == [
        ("Net 1", None),
        ("linear", None),
    ]
    report = torchep.estimate(
        config["system"].simulate(100, 0.02, 40),
        0.02,
        field=net_of(SCRIPT),
        training=torchep.Training(max_epochs=1),
        folds=2,
        kernel=False,
        progress=False,
    )
    assert own["tur_bound.value"] == pytest.approx(report.tur_bound.value, rel=1e-3)
    trial = tmp_path / "trials" / own["trial"]
    x = torch.eye(2)
    saved = torchep.load_field(trial, module=net_of(SCRIPT))
    torch.testing.assert_close(saved(x), report.field(x), rtol=1e-3, atol=1e-4)
    assert not any(b"cloudpickle" in f.read_bytes() for f in tmp_path.rglob("*") if f.is_file())
    with pytest.raises(InputError, match="cannot name code"):
        load_config(trial / "config.yaml")


def test_a_sweep_resumes_with_like_objects_and_refuses_others(tmp_path, ran):
    def sweep(*temperatures, labels=(1, 2)):
        systems = [torchep.BeadSpring(t_cold=t) for t in temperatures]
        swept = {"system": dict(zip(labels, systems, strict=False))}
        return run_sweep(RUN | {"sweep": swept}, tmp_path)

    (first,) = sweep(25)
    assert sweep(25, 125)[0] == first
    assert [row["system"] for row in sweep(25, 125, labels=("cold", "warm"))] == ["cold", "warm"]
    assert len(ran) == 2
    with pytest.raises(InputError, match=r"1 finished trial.*your object's code"):
        sweep(25, 126)
    rates = [float(row["exact.entropy_production"]) for row in table(tmp_path / "results.csv")]
    assert rates == pytest.approx([2.025, 0.125])


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ("GAIN = 2.0", "# A remark.\n\nlayers, GAIN = 1, 2.0", True),
        ("GAIN = 2.0", "GAIN = 3.0", False),
        ("return 0.5", "return 0.6", False),
        ("x + offset", "x - offset", False),
        ("gain * self", "gain + self", False),
        ("Net(0.2)", "Net(0.3)", False),
        ("manual_seed(0)", "manual_seed(1)", False),
    ],
)
def test_the_hash_follows_code_settings_and_weights(old, new, same):
    hashes = {packed("field", net_of(text)).sha256 for text in (SCRIPT, SCRIPT.replace(old, new))}
    assert len(hashes) == (1 if same else 2)


def test_a_closure_counts_and_a_cached_property_does_not():
    assert len({packed("system", vortex(spin)).sha256 for spin in (1.0, 2.0, 1.0)}) == 2
    system = torchep.OddParticles(4)
    before = packed("system", system).sha256
    system.__dict__["entropy_production"] = 1.0
    assert packed("system", system).sha256 == before


def test_imported_code_that_differs_in_the_worker_fails_the_trial(tmp_path, monkeypatch):
    (tmp_path / "my_forces.py").write_text("K = 1.0\ndef drift(x):\n    return -K * x\n")
    monkeypatch.syspath_prepend(tmp_path)
    forces = import_module("my_forces")
    try:
        system = torchep.LangevinSystem(forces.drift, 1.0, 2, burn_in=0.0)
        trials, _ = plan_sweep(RUN | {"system": system, "sweep": {"seed": [0]}}, {})
        # The worker must find the file again, as a cluster's job would have to.
        del sys.modules["my_forces"], sys.path[0]
        (tmp_path / "my_forces.py").write_text("K = 2.25\ndef drift(x):\n    return -K * x\n")
        with claimed(tmp_path / "out", trials, overwrite=False) as pending:
            ((folder, pickles),) = pending.items()
            run_trial(folder, pickles)
    finally:
        sys.modules.pop("my_forces", None)
    assert "LangevinSystem is not the same in the worker" in read_result(folder)["error"]


def test_unusable_objects_are_refused_before_anything_starts(tmp_path):
    locked = nn.Linear(3, 3)
    locked.lock = threading.Lock()
    for change, message in [
        ({"sweep": {"field": [locked]}}, "a Linear, cannot be sent"),
        ({"sweep": {"field": [nn.Linear(3, 3)], "fit": ["closed_form"]}}, "'Linear 1'.*closed"),
        ({"sweep": {"system": [vortex(1.0), vortex(1.0)]}}, "repeats"),
        ({"sweep": {"system.t_cold": [1]}, "system": vortex(1.0)}, "no keys to set"),
    ]:
        with pytest.raises(InputError, match=message):
            run_sweep(RUN | change, tmp_path / "out")
    assert not (tmp_path / "out").exists()
