"""The process that runs trials: it reads a folder a line, and answers each with an empty line."""

import json
import os
import queue
import sys
import threading
import traceback
from pathlib import Path

from torchep.config import load_config, runs
from torchep.errors import InputError
from torchep.sweeps.folder import is_finished, trial_lock, write_result
from torchep.sweeps.plan import trial_name
from torchep.sweeps.tables import figures_of


def run_trial(folder: Path) -> None:
    with trial_lock(folder):
        if is_finished(folder):
            return
        try:
            config = load_config(folder / "config.yaml")
            report = runs.run(config, progress=False)
            if trial_name(config) != folder.name:
                raise InputError(
                    "The trial's config or data changed after the sweep began. Run the sweep again."
                )
            report.save(folder, overwrite=True, figures=False)
            write_result(folder, figures_of(report.to_dict()))
        except InputError as error:
            write_result(folder, {}, str(error))
        except Exception as error:
            traceback.print_exc()
            write_result(folder, {}, f"{type(error).__name__}: {error}")


def main() -> None:
    requests, replies = os.dup(0), os.dup(1)
    # On Windows, a library that is being loaded waits for any read of standard input to end. So
    # the thread that reads gets the pipe under another number.
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    folders: queue.SimpleQueue[Path] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, folders), daemon=True).start()
    while True:
        folder = folders.get()
        with (folder / "log.txt").open("ab") as log:
            os.dup2(log.fileno(), 1)
            os.dup2(log.fileno(), 2)
        run_trial(folder)
        sys.stdout.flush()
        os.write(replies, b"\n")


def _listen(requests: int, folders: "queue.SimpleQueue[Path]") -> None:
    with open(requests, "rb") as lines:
        for line in lines:
            folders.put(Path(json.loads(line)))
    # The pipe closes however the sweep ends, even by SIGKILL, so no worker outlives it.
    os._exit(0)


if __name__ == "__main__":
    main()
