"""Each estimate of a comparison as a trial of the sweeps' pool, named by all that decides it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torchep import __version__
from torchep.api import estimate
from torchep.comparison.choice import Model, described
from torchep.comparison.recordings import Recording
from torchep.data.control import copied, reversible_control
from torchep.data.trajectories import Trajectories
from torchep.errors import file_errors
from torchep.methods.request import PINNED_MEMORY
from torchep.report import wording
from torchep.sweeps.folder import is_finished, read_result
from torchep.sweeps.gpus import gpu_shares
from torchep.sweeps.objects import content_hash, is_own, packed, unpacked
from torchep.sweeps.pool import run_in_pool
from torchep.sweeps.run import follow
from torchep.sweeps.tables import Row, figures_of
from torchep.sweeps.worker import run_trial


@dataclass(frozen=True)
class Job:
    """One call of ``estimate``: on the ``data`` or, given a seed, on its reversible ``control``."""

    data: Trajectories
    options: dict[str, Any]
    memory: int | None
    control: int | None
    keeps_report: bool

    def __reduce__(self) -> tuple[Any, ...]:
        """Copy the frames only when a worker is ready, and only those that it needs."""
        data = copied(self.data)
        if data.device.type != "cpu":
            data = replace(data, frames=data.frames.cpu())  # type: ignore[attr-defined]
        return Job, (data, self.options, self.memory, self.control, self.keeps_report)

    def __call__(self, folder: Path) -> Row:
        data, options = self.data, dict(self.options)
        if isinstance(options.get("field"), bytes):
            options["field"] = unpacked(options["field"]).build()
        if self.control is not None:
            alike = {n: options[n] for n in options.keys() & {"time_resolved", "cycle", "parity"}}
            data = reversible_control(data, seed=self.control, **alike)
        token = PINNED_MEMORY.set(self.memory)
        try:
            report = estimate(data, **options, progress=False)
        finally:
            PINNED_MEMORY.reset(token)
        if self.keeps_report:
            report.save(folder, overwrite=True, figures=False)
        units = {"unit": wording.rate_unit(report), "time_unit": wording.time_unit(report)}
        return figures_of(report.to_dict()) | described(report.settings) | units


@dataclass(frozen=True)
class Trials:
    """Where and how the ``recordings`` are estimated. Finished trials in ``folder`` are reused."""

    recordings: Sequence[Recording]
    options: dict[str, Any]
    folder: Path
    keeps_reports: bool
    workers: int
    progress: bool | None

    def run(self, title: str, model: Model | None = None, control: bool = False) -> list[Row]:
        """Return each recording's figures, trial and error: with one ``model``, or each its own."""
        options = self.options | (model.options(self.options) if model else {})
        memory = model.pinned_memory if model else None
        asked = content_hash([__version__, sorted(options.items()), memory, control])
        if is_own("field", options.get("field")):
            options["field"] = packed("field", options["field"]).pickled
        folders, pending = [], {}
        for recording in self.recordings:
            name = content_hash([asked, recording.digest])[:16]
            folders.append(folder := self.folder / "trials" / name)
            if recording.data is not None and not is_finished(folder):
                with file_errors("write", folder):
                    folder.mkdir(parents=True, exist_ok=True)
                    (folder / "result.json").unlink(missing_ok=True)
                # Each recording gets tosses of its own, whatever its group.
                seed = int(content_hash([recording.digest, options.get("seed", 0)])[:15], 16)
                tosses = seed if control else None
                pending[folder] = Job(recording.data, options, memory, tosses, self.keeps_reports)
        if self.workers == 1:
            ending = (run_trial(folder, job) for folder, job in pending.items())
        else:
            shares = gpu_shares({str(options.get("device") or "cpu")})
            ending = run_in_pool(pending, self.workers, 1, shares)
        follow(ending, title, len(folders), len(pending), self.progress)
        return [_outcome(*pair) for pair in zip(self.recordings, folders, strict=True)]


def _outcome(recording: Recording, folder: Path) -> Row:
    if recording.data is None or (result := read_result(folder)) is None:
        return {"error": recording.error or "Its result has been deleted.", "trial": None}
    return result["figures"] | {"error": result["error"], "trial": folder.name}
