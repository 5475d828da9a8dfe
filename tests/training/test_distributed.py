"""Two CPU ranks on 127.0.0.1 against one process."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.training import ranks as training_ranks
from torchep import InputError, Training
from torchep.training import is_main_process
from torchep.training.launch import placement


def test_two_ranks_match_one_process_and_only_one_writes(tmp_path):
    environment = os.environ | {"MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1"}
    environment["PYTHONPATH"] = str(Path(__file__).parents[2])
    command = [sys.executable, training_ranks.__file__, "devices"]
    done = subprocess.run(
        command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=600
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    alone, longer = training_ranks.recorded_fit(), training_ranks.recorded_fit(max_epochs=3)
    assert all(gradient.abs().max() > 0 for gradient in alone[0])
    for rank in (0, 1):
        shared, resumed, main = torch.load(tmp_path / f"result-{rank}.pt")
        torch.testing.assert_close(shared[0], alone[0], rtol=1e-9, atol=1e-14)
        torch.testing.assert_close(shared[1:], alone[1:], rtol=1e-6, atol=1e-9)
        torch.testing.assert_close(resumed[1:], longer[1:], rtol=1e-6, atol=1e-9)
        assert main == (rank == 0)
    assert (tmp_path / "rank-0" / "fold-0" / "last.ckpt").exists()
    assert not (tmp_path / "rank-1").exists()


@pytest.mark.parametrize(
    ("name", "main"),
    [("RANK", False), ("LOCAL_RANK", False), ("NODE_RANK", False), ("SLURM_PROCID", True)],
)
def test_main_process_is_known_before_the_ranks_meet(monkeypatch, name, main):
    monkeypatch.setenv(name, "1")
    assert is_main_process() == main


def test_launch_that_cannot_work_is_refused(monkeypatch):
    cpu, two = torch.device("cpu"), Training(devices=2)
    with pytest.raises(InputError, match="Lower devices"):
        placement(torch.device("cuda"), Training(devices=256))
    monkeypatch.setattr(sys, "ps1", ">>> ", raising=False)
    with pytest.raises(InputError, match="notebook"):
        placement(cpu, two)
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "3")
    with pytest.raises(InputError, match="3 processes were started"):
        placement(cpu, two)
