"""Which GPUs a trial sees, on a machine that is said to have some."""

import json
import os
import sys
from pathlib import Path

import pytest
import torch

from tests.sweeps.helpers import RUN
from torchep.config import runs
from torchep.sweeps import cluster, pool, run_sweep
from torchep.sweeps import run as entry
from torchep.sweeps.folder import write_result
from torchep.sweeps.plan import plan_sweep

# Takes the place of a worker, and needs no torch. In a pool it waits for the other to begin.
WORKER = """
import os, pickle, sys, time
while sys.stdin.buffer.peek():
    folder, _ = pickle.load(sys.stdin.buffer)
    (folder / "gpus").write_text(os.environ.get("CUDA_VISIBLE_DEVICES", "all"))
    while len(list(folder.parent.glob("*/gpus"))) < 2 and not (folder / "job").exists():
        time.sleep(0.01)
    print(flush=True)
"""
ON_CUDA = RUN | {"device": "cuda", "sweep": {"seed": [0, 1]}}


@pytest.fixture(autouse=True)
def _two_gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(runs, "check", lambda config: None)
    monkeypatch.setattr(entry, "plot_summary", lambda *_: None)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(pool, "_COMMAND", (sys.executable, "-c", WORKER))
    run = pool.Worker.run
    monkeypatch.setattr(pool.Worker, "run", lambda w, f, _: (run(w, f), write_result(f, {})))


def seen(out):
    return sorted(path.read_text() for path in out.glob("trials/*/gpus"))


@pytest.mark.parametrize(
    ("allowed", "device", "expected"),
    [
        (None, "cuda", ["0", "1"]),
        ("5,GPU-8932f937", "cuda", ["5", "GPU-8932f937"]),
        ("5,3", "cuda:1", ["5,3", "5,3"]),
        (None, "cpu", ["all", "all"]),
    ],
)
def test_workers_take_the_callers_gpus_in_turn(tmp_path, monkeypatch, allowed, device, expected):
    if allowed:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", allowed)
    run_sweep(ON_CUDA | {"device": device}, tmp_path, workers=2)
    assert seen(tmp_path) == expected


def test_so_do_the_jobs_of_submitits_local_executor(tmp_path, monkeypatch):
    pytest.importorskip("submitit")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5,3")

    def note(folder, *options):
        """Keeps a real job's arguments and GPUs, and spares it the import of torch."""
        Path(folder, "job").write_text(json.dumps([options, os.environ["CUDA_VISIBLE_DEVICES"]]))

    with monkeypatch.context() as patch:
        patch.setattr(cluster, "run_job", note)
        run_sweep(ON_CUDA | {"launcher": "submitit_local"}, tmp_path, workers=2)
    for job in tmp_path.glob("trials/*/job"):
        options, overwritten = json.loads(job.read_text())
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", overwritten)
        cluster.run_job(str(job.parent), *options)
    assert seen(tmp_path) == ["3", "5"]


def test_by_default_a_gpu_has_one_worker(tmp_path, monkeypatch):
    started = []
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(entry, "run_in_pool", lambda *a: started.append(a[1]) or sys.exit())
    with pytest.raises(SystemExit):
        run_sweep(ON_CUDA, tmp_path)
    assert started == [2]


def test_slurm_takes_a_gpu_that_was_asked_for():
    trials, _ = plan_sweep(ON_CUDA | {"launcher": {"kind": "slurm", "gpus": 1}}, {})
    assert [trial.config.device for trial in trials] == ["cuda", "cuda"]
