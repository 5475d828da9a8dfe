import io
import sys

import pytest

import torchep
from tests.devices.cases import CASES
from tests.training.examples import DT, rotation
from torchep import Training
from torchep.progress import tracked


def test_a_log_gets_a_few_plain_lines(capfd, tmp_path):
    training = Training(max_epochs=2, batch_size=256)
    torchep.estimate(rotation()[:4], DT, fit="lightning", folds=2, training=training)
    torchep.BeadSpring().simulate_to(tmp_path / "x.npy", 100, DT, progress=True)
    log = capfd.readouterr().err
    assert not {"\r", "\x1b"} & set(log)
    for stage in ("Held-out ratios", "Training fold 2", "Simulating"):
        assert any(line.startswith(stage) and len(line) < 60 for line in log.splitlines())


@pytest.mark.parametrize("terminal", [False, True])
def test_only_a_terminal_gets_a_bar(monkeypatch, terminal):
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    monkeypatch.setattr(stream, "isatty", lambda: terminal, raising=False)
    assert sum(tracked(range(1000), "Adding", True)) == 499_500
    assert ("\r" in stream.getvalue()) == terminal
    assert terminal or stream.getvalue().startswith("Adding: 0/1000")


@pytest.mark.parametrize("name", ["linear", "autoregression", "cycle", "particles", "states"])
def test_a_slow_call_of_any_method_shows_its_stages_unless_told_not_to(name, monkeypatch, capfd):
    case = CASES[name]
    case.estimate(case.data(), progress=None)
    monkeypatch.setattr("torchep.progress.QUIET_SECONDS", 0.0)
    case.estimate(case.data(), progress=False)
    assert capfd.readouterr().err == ""
    case.estimate(case.data(), progress=None)
    stages = [line.partition(":")[0] for line in capfd.readouterr().err.splitlines()]
    assert "Cross-fitting" in stages
    assert len(stages) == len(set(stages))
