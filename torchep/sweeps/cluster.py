"""Running trials as submitit jobs.

A job leaves its result as JSON in the trial's folder. submitit's own results are pickles, and are
never opened.
"""

import shutil
import subprocess
import time
import uuid
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from filelock import Timeout

from torchep.config.schema import Launcher
from torchep.errors import InputError
from torchep.sweeps.folder import (
    is_finished,
    read_record,
    read_result,
    trial_lock,
    write_record,
    write_result,
)
from torchep.sweeps.objects import Pickles
from torchep.sweeps.pool import Worker

# Slurm's default MaxArraySize is 1001.
ARRAY_SIZE = 1000
SQUEUE_ATTEMPTS = 6


def run_job(
    folder: str, threads: int, gpus: str | None = None, pickles: Pickles | None = None
) -> None:
    """Run one trial as a job, in the same kind of worker process as the local pool uses."""
    with closing(Worker(threads, gpus)) as worker:
        worker.run(Path(folder), pickles)


def check_launcher(launcher: Launcher) -> None:
    try:
        import submitit  # noqa: F401
    except ImportError:
        raise InputError(
            f"The launcher {launcher.kind!r} needs submitit. Install it: pip install submitit"
        ) from None
    missing = [name for name in ("sbatch", "squeue", "srun") if shutil.which(name) is None]
    if launcher.kind == "slurm" and missing:
        raise InputError(
            f"Slurm's {missing[0]} was not found. Run this on the cluster's login node, or pass "
            "--launcher local."
        )


def run_as_jobs(
    folders: Mapping[Path, Pickles], out: Path, launcher: Launcher, shares: Sequence[str] = ()
) -> Generator[Path, None, None]:
    """Yield each trial as it ends. The jobs go on if the generator is closed."""
    jobs = (
        _SlurmJobs(out, launcher) if launcher.kind == "slurm" else _LocalJobs(out, launcher, shares)
    )
    open_trials = dict.fromkeys(folders)
    launched: set[Path] = set()
    gone_since: dict[Path, float] = {}
    while open_trials:
        # The queue is read before the results, so a job that ends in between is not taken for lost.
        active = jobs.active(list(open_trials))
        launched |= active
        for folder in list(open_trials):
            # A failure is not final while its job is queued: Slurm restarts a pre-empted job.
            if (folder in active or folder not in launched) and not is_finished(folder):
                gone_since.pop(folder, None)
                continue
            if read_result(folder) is None:
                if time.monotonic() - gone_since.setdefault(folder, time.monotonic()) < jobs.grace:
                    continue
                error = (
                    "The job ended without a result: it was cancelled, or ran out of time or "
                    f"memory. See the logs in {out / 'jobs'}."
                )
                write_result(folder, {}, error)
            del open_trials[folder]
            yield folder
        waiting = {folder: folders[folder] for folder in open_trials if folder not in launched}
        launched.update(jobs.submit(waiting, running=len(active)))
        if open_trials:
            time.sleep(jobs.poll)


class _SlurmJobs:
    """Submits trials to Slurm as job arrays, and asks which are still in the queue.

    An array's name is recorded before it is submitted, so the next launch knows it even after a
    kill. The queue is read with squeue, which unlike sacct needs no accounting database.
    """

    poll = 10.0
    # A shared file system can show a file up to a minute after it was written.
    grace = 60.0

    def __init__(self, out: Path, launcher: Launcher) -> None:
        self.out, self.launcher = out, launcher
        self.record = out / "jobs.json"
        earlier = read_record(self.record, arrays=dict[str, list[str]])
        self.arrays: dict[str, list[str]] = earlier["arrays"] if earlier else {}

    def active(self, folders: list[Path]) -> set[Path]:
        if not self.arrays:
            return set()
        queued: set[str] = set()
        for line in self._squeue().splitlines():
            array, _, index = line.strip().partition(" ")
            # A lone job is no array, and has no index.
            position = int(index) if index.isdigit() else 0
            queued.update(self.arrays.get(array, [])[position : position + 1])
        return {folder for folder in folders if folder.name in queued}

    def submit(self, folders: Mapping[Path, Pickles], running: int) -> list[Path]:
        import submitit

        launcher = self.launcher
        for start in range(0, len(folders), ARRAY_SIZE):
            part = list(folders)[start : start + ARRAY_SIZE]
            name = f"torchep-{uuid.uuid4().hex[:12]}"
            self.arrays[name] = [folder.name for folder in part]
            write_record(self.record, arrays=self.arrays)
            executor = submitit.SlurmExecutor(self.out / "jobs")
            executor.update_parameters(
                job_name=name,
                time=launcher.timeout_min,
                signal_delay_s=10,
                ntasks_per_node=1,
                cpus_per_task=launcher.threads,
                array_parallelism=launcher.at_once,
                mem=None if launcher.mem_gb is None else f"{round(launcher.mem_gb * 1024)}MB",
                gpus_per_node=launcher.gpus or None,
                partition=launcher.partition,
                account=launcher.account,
                qos=launcher.qos,
                constraint=launcher.constraint,
            )
            try:
                jobs = [(str(folder), launcher.threads, None, folders[folder]) for folder in part]
                executor.map_array(run_job, *zip(*jobs, strict=True))
            except submitit.core.utils.FailedJobError as error:
                raise InputError(
                    f"Slurm refused the jobs: {str(error).strip()}\n"
                    "Check the launcher's settings, and run the same command again."
                ) from error
        return list(folders)

    def _squeue(self) -> str:
        command = ["squeue", "--noheader", "--array", "--all", "--format=%j %K"]
        command.append(f"--name={','.join(self.arrays)}")
        for attempt in range(SQUEUE_ATTEMPTS):
            time.sleep(attempt * self.poll)
            answer = subprocess.run(command, capture_output=True, text=True, check=False)
            if answer.returncode == 0:
                return answer.stdout
        raise InputError(
            f"squeue keeps failing: {answer.stderr.strip()}\n"
            "The jobs go on. Run the same command later to collect them."
        )


class _LocalJobs:
    """Runs jobs with submitit's local executor.

    That has no queue, so a job is handed over only when another has ended.
    """

    poll = 0.2
    grace = 0.0

    def __init__(self, out: Path, launcher: Launcher, shares: Sequence[str]) -> None:
        import submitit

        # The executor overwrites the list of visible GPUs, so each job is told its own.
        self.launcher, self.shares = launcher, list(shares) or [""]
        self.jobs: dict[Path, Any] = {}
        self.taken: dict[Path, str] = {}
        self.executor = submitit.LocalExecutor(out / "jobs")
        self.executor.update_parameters(timeout_min=launcher.timeout_min, signal_delay_s=10)

    def active(self, folders: list[Path]) -> set[Path]:
        return {folder for folder in folders if self._running(folder)}

    def submit(self, folders: Mapping[Path, Pickles], running: int) -> list[Path]:
        part = list(folders)[: max(self.launcher.at_once - running, 0)]
        for folder in part:
            self.taken = {f: share for f, share in self.taken.items() if self._running(f)}
            share = self.taken[folder] = min(self.shares, key=list(self.taken.values()).count)
            job = run_job, str(folder), self.launcher.threads, share, folders[folder]
            self.jobs[folder] = self.executor.submit(*job)
        return part

    def _running(self, folder: Path) -> bool:
        if folder in self.jobs:
            return not self.jobs[folder].done()
        try:
            with trial_lock(folder).acquire(blocking=False):
                return False
        except Timeout:
            return True
