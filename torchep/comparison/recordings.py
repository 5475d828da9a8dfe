"""From what ``compare`` is given to the named recordings that each get a row."""

import hashlib
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from torchep.data.clock import between
from torchep.data.conversion import DT_TOLERANCE
from torchep.data.splits import split
from torchep.data.states import States, as_data
from torchep.data.trajectories import CHUNK_VALUES, Trajectories, distinct, read_rows
from torchep.data.visits import Visits
from torchep.errors import InputError
from torchep.limits import MAX_TRIALS
from torchep.methods.movies.frames import widened
from torchep.readers import read
from torchep.report.formatting import printable
from torchep.sweeps.objects import content_hash
from torchep.sweeps.plan import files_in


@dataclass(frozen=True)
class Recording:
    """One row's ``data`` with a ``digest`` of it, or the ``error`` that reading it gave.

    ``place`` holds the row's pair, or a stretch's start and stop.
    """

    group: str
    name: str
    data: Trajectories | None = None
    digest: str = ""
    error: str | None = None
    place: dict[str, float] = field(default_factory=dict)

    def __str__(self) -> str:
        return f"recording {self.name} of the group {self.group}"

    @property
    def duration(self) -> float | None:
        """The time that its steps cover."""
        if (data := self.data) is None:
            return None
        steps = Visits.of(data).duration if isinstance(data, States) else data.steps
        return float(f"{steps * data.time_step:.9g}")


def gathered(
    x: Any, reading: dict[str, Any], options: dict[str, Any], each_track: bool
) -> list[Recording]:
    """Read every recording of every group, and refuse those that cannot be compared."""
    given = x if isinstance(x, Mapping) else {"all": x}
    groups = {printable(name): _items(printable(name), items) for name, items in given.items()}
    if not groups or len(groups) < len(given):
        raise InputError("Give one group or more, each under a name of its own.")
    paths = [item for items in groups.values() for item in items if isinstance(item, str)]
    drives = {os.path.splitdrive(path)[0] for path in paths}
    root = os.path.commonpath(list(map(os.path.dirname, paths))) if len(drives) == 1 else ""
    recordings: list[Recording] = []
    for group, items in groups.items():
        for number, item in enumerate(items, 1):
            name = item[len(root) :].lstrip(os.sep) if isinstance(item, str) else number
            try:
                data = _loaded(item, reading, options)
                whole = Recording(group, printable(name), data, _digest(data))
                recordings += _tracks(whole, data) if each_track else [whole]
            except InputError as error:
                recordings.append(Recording(group, printable(name), error=str(error)))
    _check_alike(recordings)
    return recordings


def in_pairs(recordings: list[Recording]) -> list[Recording]:
    """Number the recordings within each group. Those with one number are of one sample."""
    counts: dict[str, int] = {}
    numbered = []
    for recording in recordings:
        counts[recording.group] = pair = counts.get(recording.group, 0) + 1
        numbered.append(replace(recording, place={"pair": pair}))
    if len(counts) < 2 or len(set(counts.values())) > 1:
        sizes = ", ".join(f"{count} in {group}" for group, count in counts.items())
        raise InputError(
            f"paired needs two groups or more with one recording of each sample, in the same "
            f"order, but there are {sizes}. Leave out the samples that lack a partner."
        )
    return numbered


def stretches(recordings: list[Recording], segment: float) -> list[Recording]:
    """Cut the one recording into stretches that last ``segment``. A shorter rest is left out."""
    whole, *others = recordings
    if others or (data := whole.data) is None:
        raise InputError(
            f"segment cuts up one recording, and there are {len(recordings)}. Give each a call of "
            "its own. If they are tracks of one recording, pass what torchep.read makes of them."
        )
    dt, waits = data.time_step, getattr(data, "waits", None)
    # The time of each row is ``clock[row] + offset[segment]``, in units of dt.
    if waits is None:
        clock, offset = np.arange(data.frames.shape[0] + 1), data.first_frame - data.starts
        length = float(max(round(segment / dt), 1))
    else:
        clock, length = np.append(0, np.nan_to_num(waits).cumsum(dtype=float)), segment / dt
        offset = -clock[data.starts[np.searchsorted(data.track, data.track)]]
    first, last = (clock[data.starts] + offset).min(), (clock[data.stops] + offset).max()
    if (count := int((last - first) // length)) < 2:
        raise InputError(
            f"A segment of {segment:g} is too long: the recording lasts {(last - first) * dt:g}, "
            "and must hold two. Give a shorter one, in the time unit of dt."
        )

    def stretch(index: int) -> Recording:
        ends = first + length * index, first + length * (index + 1)
        rows = (np.searchsorted(clock, end - offset) - data.starts for end in ends)
        part = between(data, *(data.first_frame + row for row in rows))
        start, stop = (float(f"{end * dt:.12g}") for end in ends)
        name, digest = f"{start:g} to {stop:g}", content_hash([whole.digest, start, stop])
        found = Recording(whole.group, name, part, digest, place={"start": start, "stop": stop})
        return found if part.steps else replace(found, data=None, error="It holds no step.")

    try:
        if count > MAX_TRIALS:
            raise InputError(f"It gives {count:,} stretches, and the limit is {MAX_TRIALS:,}.")
        found = [stretch(index) for index in range(count)]
        parts = [each.data for each in found if each.data is not None] or [between(data, 0, 0)]
        split(max(parts, key=lambda p: p.steps), 2, wide=data.kind in ("particles", "grid"))
    except InputError as error:
        raise InputError(
            f"A segment of {segment:g} is too short. {str(error).partition('. ')[0].rstrip('.')}. "
            f"Give a longer one, in the time unit of dt, which is {dt:g}."
        ) from error
    return found


def _items(group: str, given: Any) -> list[Any]:
    """List a group's recordings, with its patterns and folders as absolute paths of files."""
    items: list[Any] = []
    for item in given if isinstance(given, list | tuple | Iterator) else [given]:
        try:
            if isinstance(item, str) and not item:
                raise InputError("Its path is empty. Name a file, a folder or a pattern.")
            items += files_in(item) if isinstance(item, str | os.PathLike) else [item]
        except InputError as error:
            raise InputError(f"The group {group} lacks recordings. {error}") from error
    if not items:
        raise InputError(f"The group {group} is empty. Give it a recording, or leave it out.")
    return items


def _loaded(item: Any, reading: dict[str, Any], options: dict[str, Any]) -> Trajectories:
    dt, layout = reading["dt"], options.get("layout")
    discrete = options.get("dynamics") == "discrete"
    if isinstance(item, Trajectories) and len(reading) > 1:
        raise InputError("This has been read already. Give the options for reading to read.")
    if isinstance(item, str) or hasattr(item, "columns") or len(reading) > 1:
        states: dict[str, Any] = {"state_column": "auto"} if discrete else {}
        item, dt = read(item, **states | reading, layout=layout), None
    elif layout is None and options.get("components") and (tracks := widened(item)) is not None:
        item, layout = tracks, "grid"
    data = as_data(item, dt, discrete, period=None, device=None, layout=layout)
    data.time_step  # noqa: B018  (refuses data without one)
    return data


def _digest(data: Trajectories) -> str:
    """Hash the data as it was read, so that a new value or option for reading shows."""
    (rows, dimensions), values = data.frames.shape, hashlib.sha256()
    for start in range(0, rows, size := max(CHUNK_VALUES // dimensions, 1)):
        values.update(
            read_rows(data.frames, start, min(start + size, rows)).cpu().numpy().tobytes()
        )
    facts = [getattr(data, f.name) for f in fields(data) if f.name not in ("frames", "source")]
    return content_hash([values.hexdigest(), facts, _time_unit(data)])


def _tracks(whole: Recording, data: Trajectories) -> Iterator[Recording]:
    for track in distinct(data.track).tolist():
        kept = np.flatnonzero(data.track == track)
        part = data.ranges(kept, data.starts[kept], data.stops[kept])
        name = f"{whole.name}, track {track + 1}"
        yield Recording(whole.group, name, part, content_hash([whole.digest, track]))


def _time_unit(data: Trajectories) -> str:
    return data.source.get("units", {}).get("time", "")


def _check_alike(recordings: list[Recording]) -> None:
    if not (readable := [(each, each.data) for each in recordings if each.data is not None]):
        raise InputError(f"No recording could be read. The first: {recordings[0].error}")
    (first, model), seen = readable[0], dict[str, Recording]()
    for recording, data in readable:
        if (twin := seen.setdefault(recording.digest, recording)) is not recording:
            raise InputError(
                f"The {recording} is the same as the {twin}, and would count twice. Leave one out."
            )
        ours, theirs = _columns(data), _columns(model)
        if ours != theirs:
            raise InputError(
                f"The {recording} holds {ours}, but the {first} holds {theirs}. Other columns show "
                "another part of the rate. Choose the same ones in all with --columns (columns=)."
            )
        # The dt of events is their mean wait.
        timed = getattr(data, "waits", None) is None
        if timed and not math.isclose(data.time_step, model.time_step, rel_tol=DT_TOLERANCE):
            raise InputError(
                f"Frames are {data.dt:g} apart in the {recording}, but {model.dt:g} in the "
                f"{first}. Faster frames show more of the rate, so drop frames until all have one "
                "frame rate."
            )
    if len(units := {_time_unit(data) for _, data in readable} - {""}) > 1:
        listed = printable(" and ".join(sorted(units)))
        raise InputError(f"The recordings count time in {listed}. Convert them to one unit.")


def _columns(data: Trajectories) -> str:
    kind = data.kind if getattr(data, "waits", None) is None else "events"
    return printable(f"{kind} with the columns {', '.join(data.names)}")
