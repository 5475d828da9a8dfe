"""What Slurm tells a process through its environment, and how a fit outlasts a time limit."""

import os
import signal
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from torchep.errors import InputError
from torchep.training.ranks import is_main_process


def tasks() -> int:
    """Return how many copies of this program ``srun`` started."""
    return 1 if _typed_into_a_task() else int(os.environ.get("SLURM_STEP_NUM_TASKS", "1"))


def task() -> int:
    """Return which of those copies this is, counted from 0."""
    return int(os.environ.get("SLURM_PROCID", "0")) if tasks() > 1 else 0


def _typed_into_a_task() -> bool:
    """Return whether this program was started by hand in the shell of ``srun --pty bash``.

    Slurm's variables then count other tasks, which have already ended.

    The tasks of an ``srun`` typed there inherit the same variables, but have no terminal.
    """
    shell = os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive")
    if not (shell and "SLURM_PTY_PORT" in os.environ):
        return False
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return True


def check_layout(devices: int, nodes: int) -> None:
    """Refuse tasks that are not spread as ``devices`` on each of ``nodes``."""
    wanted = str(devices) if nodes == 1 else f"{devices}(x{nodes})"
    if (found := os.environ.get("SLURM_STEP_TASKS_PER_NODE", wanted)) != wanted:
        raise InputError(
            f"srun spread its tasks over the nodes as {found}, but devices is {devices} and nodes "
            f"is {nodes}. Use srun --nodes {nodes} --ntasks-per-node {devices}."
        )


def requeue() -> None:
    """Ask Slurm to end this job, and to start it again later."""
    job = os.environ["SLURM_JOB_ID"]
    if "SLURM_ARRAY_TASK_ID" in os.environ:
        # One job of an array has the number of the whole array.
        job = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    # If Slurm refuses, it says why, and the fit goes on for as long as it may.
    subprocess.run(["scontrol", "requeue", job], check=False)


@contextmanager
def requeued_when_warned() -> Iterator[None]:
    """Requeue the job on the warning of ``sbatch --signal=USR1@90``, unless the caller handles it.

    Lightning would do the same, but would also save a checkpoint in the working directory, which
    any other fit started there would then load.
    """
    ours = "SLURM_JOB_ID" in os.environ and threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGUSR1) != signal.SIG_DFL:
        yield
        return
    first = task() == 0 and is_main_process()
    signal.signal(signal.SIGUSR1, (lambda *_: requeue()) if first else signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGUSR1, signal.SIG_DFL)
