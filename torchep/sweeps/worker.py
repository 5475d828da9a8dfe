"""The process that runs trials: it reads them from a pipe, and answers each with an empty line."""

import os
import pickle
import queue
import sys
import threading
import traceback
from contextlib import suppress
from pathlib import Path

from torchep.config import load_config, runs
from torchep.errors import InputError
from torchep.sweeps.folder import is_finished, trial_lock, write_result
from torchep.sweeps.objects import Pickles, Work, unpacked
from torchep.sweeps.plan import trial_name
from torchep.sweeps.tables import Row, figures_of


def run_trial(folder: Path, work: Work | None = None) -> Path:
    with trial_lock(folder):
        if is_finished(folder):
            return folder
        try:
            figures = work(folder) if callable(work) else _run_config(folder, work or {})
            write_result(folder, figures)
        except InputError as error:
            write_result(folder, {}, str(error))
        except Exception as error:
            traceback.print_exc()
            write_result(folder, {}, f"{type(error).__name__}: {error}")
    return folder


def _run_config(folder: Path, pickles: Pickles) -> Row:
    own = {key: unpacked(pickled) for key, pickled in pickles.items()}
    config = load_config(folder / "config.yaml", own)
    report = runs.run(config, progress=False)
    if trial_name(config) != folder.name:
        raise InputError(
            "The trial's config or data changed after the sweep began. Run the sweep again."
        )
    report.save(folder, overwrite=True, figures=False)
    return figures_of(report.to_dict())


def main() -> None:
    requests, replies = os.dup(0), os.dup(1)
    # On Windows, a library that is being loaded waits for any read of standard input to end. So
    # the thread that reads gets the pipe under another number.
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    trials: queue.SimpleQueue[tuple[Path, Work]] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, trials), daemon=True).start()
    while True:
        folder, work = trials.get()
        with (folder / "log.txt").open("ab") as log:
            os.dup2(log.fileno(), 1)
            os.dup2(log.fileno(), 2)
        run_trial(folder, work)
        sys.stdout.flush()
        os.write(replies, b"\n")


def _listen(requests: int, trials: "queue.SimpleQueue[tuple[Path, Work]]") -> None:
    with open(requests, "rb") as pipe, suppress(EOFError, pickle.UnpicklingError):
        while True:
            trials.put(pickle.load(pipe))
    # The pipe closes however the sweep ends, even by SIGKILL, so no worker outlives it.
    os._exit(0)


if __name__ == "__main__":
    main()
