"""The sweep folder: who may write to it, and which trials in it are finished."""

import json
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

from filelock import FileLock, Timeout

from torchep import __version__
from torchep.atomic import write_text
from torchep.errors import InputError, damage_errors
from torchep.sweeps.objects import Pickles, pickles_of
from torchep.sweeps.plan import SweepTrial
from torchep.typed_values import convert
from torchep.versions import check_format_version

FORMAT_VERSION = 1
TABLES = ("results.csv", "summary.csv", "summary.png", "summary.pdf")
_MAX_RECORD_BYTES = 2**28
_REMEDY = "Delete that file and run the same command again."
_OWN_CHANGED = (
    ", or your object's code, settings or first weights have (to repeat those weights, call "
    "torch.manual_seed before you build a module)"
)


def read_record(path: Path, **types: Any) -> dict[str, Any] | None:
    """Read the members named in ``types`` from a JSON file, or return None if it is missing."""
    if not os.path.exists(path):
        return None
    with damage_errors(path, "a record of this sweep", _REMEDY, _MAX_RECORD_BYTES):
        record = json.loads(path.read_bytes())
        check_format_version(path, record, FORMAT_VERSION)
        return {key: convert(record.get(key), types[key], key, strict=True) for key in types}


def write_record(path: Path, **content: Any) -> None:
    write_text(path, json.dumps({"format_version": FORMAT_VERSION, **content}, indent=2) + "\n")


def read_result(trial: Path) -> dict[str, Any] | None:
    """Return a trial's status, version, figures and error, or None until it has ended."""
    return read_record(
        trial / "result.json",
        trial=Literal[trial.name],
        status=Literal["ok", "failed"],
        version=str | None,
        error=str | None,
        figures=dict[str, bool | int | float | str | None],
    )


def write_result(trial: Path, figures: dict[str, Any], error: str | None = None) -> None:
    outcome = {"status": "ok" if error is None else "failed", "error": error, "figures": figures}
    write_record(trial / "result.json", trial=trial.name, version=__version__, **outcome)


def is_finished(trial: Path) -> bool:
    result = read_result(trial)
    return result is not None and result["status"] == "ok"


def trial_lock(trial: Path) -> FileLock:
    """Return the lock that a process holds while it runs the trial."""
    return FileLock(trial / ".lock")


@contextmanager
def claimed(out: Path, trials: list[SweepTrial], overwrite: bool) -> Iterator[dict[Path, Pickles]]:
    """Lock and prepare the folder, and yield the folder and the objects of each trial to run."""

    def is_sweep() -> bool:
        return read_record(out / "sweep.json") is not None or any(out.glob("trials/*/config.yaml"))

    with locked(out, "sweep", is_sweep):
        yield _prepare(out, trials, overwrite)


@contextmanager
def locked(out: Path, what: str, is_ours: Callable[[], bool]) -> Iterator[None]:
    """Hold the folder for ``what`` is to run there, if it is new or empty, or if it ``is_ours``."""
    lock = FileLock(out / ".lock")
    try:
        out.mkdir(parents=True, exist_ok=True)
        if not is_ours() and any(not path.name.startswith(".") for path in out.iterdir()):
            raise InputError(
                f"{out} holds files that are not a {what}'s. Choose a new or empty folder."
            )
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(
            f"Another {what} is running in {out}. Wait for it, or choose another folder."
        ) from None
    except OSError as error:
        raise InputError(
            f"Could not use {out} as a {what} folder: {error.strerror}. Choose another place."
        ) from error
    try:
        yield
    finally:
        lock.release()


def _prepare(out: Path, trials: list[SweepTrial], overwrite: bool) -> dict[Path, Pickles]:
    names = {trial.name for trial in trials}
    others = [path for path in out.glob(f"trials/{'[0-9a-f]' * 16}") if path.name not in names]
    if not overwrite and (finished := sum(map(is_finished, others))):
        own = any(pickles_of(trial.config) for trial in trials)
        raise InputError(
            f"{out} holds {finished} finished trial(s) that this sweep does not have: the config "
            f"or a data file has changed{_OWN_CHANGED * own}. Choose another folder, or pass "
            "--overwrite (overwrite=True) to delete those trials."
        )
    pending = [trial for trial in trials if not is_finished(out / "trials" / trial.name)]
    # An interrupted sweep must not leave the tables of an earlier one looking current.
    for table in TABLES:
        (out / table).unlink(missing_ok=True)
    for path in others:
        (path / "result.json").unlink(missing_ok=True)
        shutil.rmtree(path, ignore_errors=True)
    write_record(out / "sweep.json", trials={trial.name: trial.values for trial in trials})
    folders = {}
    for trial in pending:
        folder = out / "trials" / trial.name
        write_text(folder / "config.yaml", trial.config.to_yaml())
        # A job from an earlier launch may have finished it meanwhile.
        result = read_result(folder)
        if result is not None and result["status"] == "failed":
            (folder / "result.json").unlink()
        if result is None or result["status"] == "failed":
            folders[folder] = pickles_of(trial.config)
    return folders
