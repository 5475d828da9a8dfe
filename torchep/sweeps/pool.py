"""Running trials in worker processes on this machine.

``concurrent.futures`` does not serve here: one dead worker breaks its whole pool, its workers
outlive a killed parent, and spawning them runs the caller's script again.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Generator, Mapping, Sequence
from contextlib import suppress
from itertools import cycle
from pathlib import Path

from torchep.sweeps.folder import read_result, write_result
from torchep.sweeps.gpus import VISIBLE
from torchep.sweeps.objects import Work

_COMMAND = (sys.executable, "-P", "-m", "torchep.sweeps.worker")
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


class Worker:
    """One worker process, started when it is first needed and replaced if it dies.

    It sees the ``gpus`` that are listed, and by default those that this process sees.
    """

    def __init__(self, threads: int, gpus: str | None = None) -> None:
        self._threads, self._gpus = threads, gpus
        self._process: subprocess.Popen[bytes] | None = None
        self._closed = False
        self._guard = threading.Lock()

    def run(self, folder: Path, work: Work | None = None) -> None:
        """Return when the trial has a result, or when the worker has been closed."""
        with self._guard:
            if self._closed:
                return
            if self._process is None or self._process.poll() is not None:
                self._stop()
                self._process = self._start()
            process = self._process
        assert process.stdin is not None and process.stdout is not None  # noqa: PT018
        # A pipe breaks if the worker has died, and is closed if the sweep is stopping.
        with suppress(OSError, ValueError):
            request = memoryview(pickle.dumps((folder, work)))
            while request:
                request = request[process.stdin.write(request) :]
            if process.stdout.read(1):
                return
        status = process.wait()
        if not self._closed and read_result(folder) is None:
            cause = f"signal {-status}" if status < 0 else f"exit status {status}"
            error = f"The trial's process died ({cause}), perhaps for lack of memory. See log.txt."
            write_result(folder, {}, error)

    def close(self) -> None:
        with self._guard:
            self._closed = True
            self._stop()

    def _start(self) -> "subprocess.Popen[bytes]":
        # Rounding depends on the number of threads, so it must not depend on the workers.
        environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, str(self._threads))
        environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
        if self._gpus is not None:
            environment[VISIBLE] = self._gpus
        # In a session of its own it misses Ctrl-C, which it would record as a failure.
        return subprocess.Popen(
            _COMMAND,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            env=environment,
            start_new_session=True,
        )

    def _stop(self) -> None:
        if self._process is not None:
            with self._process:
                self._process.kill()


def run_in_pool(
    folders: Mapping[Path, Work], workers: int, threads: int, shares: Sequence[str] = ()
) -> Generator[Path, None, None]:
    """Yield each trial as it ends. Closing the generator stops the workers."""
    waiting = iter(list(folders))
    ended: queue.SimpleQueue[Path | Exception] = queue.SimpleQueue()

    def serve(worker: Worker) -> None:
        try:
            for folder in waiting:
                worker.run(folder, folders[folder])
                ended.put(folder)
            worker.close()
        except Exception as error:
            ended.put(error)

    turns = cycle(shares)
    pool = [Worker(threads, next(turns, None)) for _ in range(min(workers, len(folders)))]
    try:
        for worker in pool:
            threading.Thread(target=serve, args=(worker,), daemon=True).start()
        for _ in folders:
            if isinstance(outcome := ended.get(), Exception):
                raise outcome
            yield outcome
    finally:
        for worker in pool:
            worker.close()
