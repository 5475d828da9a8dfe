"""Fits under Slurm's variables. ``benchmarks/launchers.py`` starts real ranks with them."""

import os
import shutil
import signal

import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import rank_zero_only
from torch import nn

from tests.devices.cases import CASES
from tests.training.examples import fit, same_weights
from torchep import InputError, Training
from torchep.training.launch import placement

CPU = torch.device("cpu")


@pytest.fixture
def slurm(monkeypatch, tmp_path):
    """Sets SLURM_ variables, beyond those of a job of one task that starts in ``tmp_path``."""

    def set_variables(**variables):
        for name, value in variables.items():
            monkeypatch.setenv(f"SLURM_{name}", str(value))

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(rank_zero_only, "rank", 0)
    for name in ("MASTER_ADDR", "MASTER_PORT"):
        monkeypatch.delenv(name, raising=False)
    set_variables(NTASKS=1, JOB_NAME="fit", JOB_ID=41, PROCID=0, LOCALID=0, NODEID=0)
    return set_variables


def test_a_checkpoint_in_the_working_directory_is_not_loaded(slurm, tmp_path):
    alone, _ = fit(seed=1, folder="other")
    shutil.copy("other/fold-0/last.ckpt", "hpc_ckpt_1.ckpt")
    assert not same_weights(fit()[0], alone)
    (tmp_path / "hpc_ckpt_2.ckpt").write_text("another project's")
    assert same_weights(fit(seed=1)[0], alone)
    case = CASES["density network"]
    assert case.estimate(case.data(), training=Training(max_epochs=1)).p_value < 1


class Warned(nn.Linear):
    """Gets Slurm's warning of the time limit at one of its calls, and is ended at a later one."""

    calls, warned_at = 0, 0

    def forward(self, x):
        Warned.calls += 1
        if Warned.calls == Warned.warned_at:
            assert signal.getsignal(signal.SIGUSR1) != signal.SIG_DFL
            signal.raise_signal(signal.SIGUSR1)
            signal.raise_signal(signal.SIGTERM)
        return super().forward(x)


@pytest.mark.skipif(os.name != "posix", reason="Slurm needs signals")
def test_a_warned_fit_requeues_its_job_and_then_resumes(slurm, tmp_path, monkeypatch):
    scontrol = tmp_path / "scontrol"
    scontrol.write_text('#!/bin/sh\necho "$@" > asked\n')
    scontrol.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    slurm(ARRAY_JOB_ID=41, ARRAY_TASK_ID=3)
    start = Warned(2, 2)

    def counted(warned_at=0, **options):
        Warned.calls, Warned.warned_at = 0, warned_at
        return fit(start, **options)[0], Warned.calls

    whole, calls = counted()
    with pytest.raises(SystemExit):
        counted(calls * 3 // 4, folder="fit")
    assert (tmp_path / "asked").read_text() == "requeue 41_3\n"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["asked", "fit", "scontrol"]
    assert signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL
    slurm(RESTART_COUNT=1)
    resumed, rest = counted(folder="fit")
    assert (same_weights(resumed, whole), rest) == (True, calls // 2)
    with pytest.raises(InputError, match="another fit"):
        counted(folder="fit", seed=1)


def test_a_requeued_fit_resumes_unasked(slurm):
    fit(folder="fit", max_epochs=1)
    with pytest.raises(InputError, match="Set resume"):
        fit(folder="fit")
    slurm(RESTART_COUNT=1)
    assert same_weights(fit(folder="fit")[0], fit()[0])


@pytest.mark.parametrize("job", ["interactive", "bash", "fit"])
def test_each_task_of_srun_is_its_own_rank(slurm, job):
    """As under ``srun --nodes 2 --ntasks 4``, in an allocation of three nodes."""
    slurm(JOB_NAME=job, NTASKS=4, NODELIST="n[1-3]", PROCID=3, LOCALID=1, NODEID=1)
    slurm(STEP_NUM_TASKS=4, STEP_TASKS_PER_NODE="2(x2)", STEP_NODELIST="n[2-3]")
    trainer = Trainer(logger=False, **placement(CPU, Training(devices=2, nodes=2)))
    place = trainer.strategy.cluster_environment
    assert (trainer.global_rank, trainer.world_size) == (3, 4)
    assert (place.creates_processes_externally, place.main_address) == (True, "n2")
    with pytest.raises(InputError, match="--nodes 1 --ntasks-per-node 4"):
        placement(CPU, Training(devices=4))


def test_a_command_typed_into_a_tasks_shell_starts_its_own_ranks(slurm, monkeypatch):
    slurm(JOB_NAME="bash", NTASKS=2, STEP_NUM_TASKS=2, PTY_PORT=1)
    monkeypatch.setattr("torchep.training.launch._can_run_again", lambda: True)
    opened = os.open
    for terminal, external in ((os.devnull, False), ("missing", True)):
        monkeypatch.setattr(
            os, "open", lambda p, *a, t=terminal, **k: opened(t if p == "/dev/tty" else p, *a, **k)
        )
        [place] = placement(CPU, Training(devices=2))["plugins"]
        assert place.creates_processes_externally == external
