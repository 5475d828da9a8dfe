"""From the readings of several tables to one ``Trajectories``: what they share, then prepared."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from torchep.data.conversion import DT_TOLERANCE, from_rows
from torchep.data.layouts import Particles, grid_from_rows
from torchep.data.states import States, sorted_states
from torchep.data.trajectories import Trajectories
from torchep.errors import InputError
from torchep.readers import prepare
from torchep.readers.centring import centred, check_confined
from torchep.readers.guards import about, counted, listing
from torchep.readers.names import SECONDS, plain
from torchep.readers.options import ParticleOptions, ReadOptions
from torchep.readers.particles import as_particles
from torchep.readers.prepare import Recording
from torchep.readers.recordings import Contents
from torchep.readers.states import label_doubts
from torchep.readers.views import joined

_MOST_NOTES = 30
_FEW_EVENTS = 20


def combine(
    labels: list[str],
    readings: list[Contents],
    files: list[str],
    several: bool,
    options: ReadOptions,
) -> Trajectories:
    """``labels`` names the source of each reading. Notes begin with it if there are ``several``."""
    dt, dt_from = _common_dt(labels, readings, options.dt)
    space = _common_space(labels, readings)
    names, units, recordings, dropped = _common_columns(labels, readings)
    time_unit = _common_unit("time", labels, [reading.step.unit for reading in readings])
    oriented = options.headings is not None
    if oriented and names[2:] != ["heading"]:
        raise InputError(
            "Headings are read for particles in a plane, so they need two coordinates that move, "
            f"and angles that are not all the same. These move: {listing(names, 8)}. Choose x and "
            "y with --columns, or leave out --headings."
        )
    periods = _common_periods(names[: len(names) - oriented], readings)
    decided = []
    for label, reading in zip(labels, readings, strict=True):
        dropped += _notes(label, reading.recording.notes, several)
        decided += _notes(label, reading.decisions, several)
    states: list[str] = []
    if options.state_column is not None:
        recordings, states = _common_states(labels, readings)
        decided += label_doubts(states, options)
    if any(reading.uneven for reading in readings):
        options = replace(options, time_range=None)  # Uneven rows were cut by their own times.
    labelled = list(zip(labels, recordings, strict=True))
    kept, preparation = _prepare(labelled, names, periods, dt, options, dropped)
    with about(listing(dict.fromkeys(labels), 3)):
        data = _assemble(kept, names, space, states, dt, dropped)
        if isinstance(options, ParticleOptions):
            tracks, data = data.tracks, as_particles(kept, names, dt, oriented)
            decided.append(f"Read {counted(tracks, 'track')} as particles.")
    periods = periods * (1 if options.scale is None else np.array(options.scale))
    period = tuple(None if np.isinf(p) else float(p) for p in periods)
    if wrapped := [f"{name} ({p:.6g})" for name, p in zip(names, period, strict=False) if p]:
        decided.append(f"Took the periods from the file: {listing(wrapped, 8)}.")
    facts: dict[str, Any] = {"files": files}
    for key in readings[0].facts:
        values = dict.fromkeys(r.facts[key] for r in readings if r.facts[key] is not None)
        facts[key] = ", ".join(values) or None
    stated = {} if options.scale is not None else dict(zip(names, units, strict=True))
    facts |= {
        "columns": [facts["columns"]] if states else names,
        "dt_from": dt_from,
        "units": {name: unit for name, unit in (stated | {"time": time_unit}).items() if unit},
        "preparation": _shortened(decided) + preparation,
        "scale": None if options.scale is None else np.array(options.scale).tolist(),
        "dropped": _shortened(dropped),
    }
    if isinstance(data, Particles):
        return replace(data, box=period, source=facts)
    return replace(data, period=data.period if space else period, source=facts)


def _shortened(notes: list[str]) -> list[str]:
    if len(notes) <= _MOST_NOTES:
        return notes
    middle = f"({len(notes) - _MOST_NOTES} more notes of this kind are left out.)"
    return [*notes[: _MOST_NOTES // 2], middle, *notes[-_MOST_NOTES // 2 :]]


def _notes(label: str, notes: list[str], several: bool) -> list[str]:
    return [f"{label}: {note}" if several else note for note in notes]


def _common_dt(
    labels: list[str], readings: list[Contents], given: float | None
) -> tuple[float | None, str | None]:
    timed = [(label, r, r.step.dt) for label, r in zip(labels, readings, strict=True) if r.step.dt]
    uneven = any(reading.uneven for reading in readings)
    if given is not None and not uneven:
        return given, "the dt option"
    for label, _, dt in timed:
        if not uneven and not math.isclose(timed[0][2], dt, rel_tol=DT_TOLERANCE):
            raise InputError(
                f"Frames are {dt:.6g} apart in {label}, but {timed[0][2]:.6g} in {timed[0][0]}. "
                "Estimate recordings with different frame rates separately."
            )
    if not timed:
        return None, None
    untimed = [
        label for label, r in zip(labels, readings, strict=True) if not r.step.dt and r.steps
    ]
    if untimed:
        raise InputError(
            f"{timed[0][0]} has frames {timed[0][2]:.6g} apart, but {untimed[0]} gives no time. "
            "If it has the same frame rate, confirm that with --dt."
        )
    steps = [reading.steps + 1e-9 for _, reading, _ in timed]
    mean = np.average([dt for *_, dt in timed], weights=steps)
    return float(f"{mean:.10g}"), timed[0][1].step.origin


def _common_unit(name: str, labels: list[str], units: list[str]) -> str:
    spellings = {"micron": "μm", "microns": "μm", "um": "μm", "pixel": "px", "pixels": "px"}
    spellings |= {name: str(length) for name, length in SECONDS.items()}
    stated = {
        spellings.get(plain(unit), plain(unit)): (unit, label)
        for label, unit in zip(labels, units, strict=True)
        if unit
    }
    if len(stated) > 1:
        found = listing(f"{unit} in {label}" for unit, label in stated.values())
        raise InputError(f"The unit of {name} differs: {found}. Convert the files to one unit.")
    return next((unit for unit in units if unit), "")


def _common_periods(names: list[str], readings: list[Contents]) -> np.ndarray:
    """Each coordinate's period, or infinity."""
    stated = [{r.periods[name] for r in readings if name in r.periods} for name in names]
    for name, periods in zip(names, stated, strict=True):
        if periods and not math.isclose(min(periods), max(periods), rel_tol=1e-6):
            raise InputError(f"The files give {name} different periods. Estimate them separately.")
    return np.array([min(periods, default=math.inf) for periods in stated])


def _common_space(labels: list[str], readings: list[Contents]) -> tuple[int, ...]:
    """The shape of an image, or () if the recordings are not movies."""
    first = readings[0]
    for label, reading in zip(labels, readings, strict=True):
        if reading.space != first.space or (first.space and reading.keys != first.keys):
            raise InputError(
                f"{label} and {labels[0]} are not movies of one size with the same channels. Crop "
                "them alike, or estimate them separately."
            )
    return first.space


def _common_states(
    labels: list[str], readings: list[Contents]
) -> tuple[list[Recording], list[str]]:
    """Give each state the same number in all recordings, and events a wait in all or in none."""
    states = sorted_states({state for reading in readings for state in reading.states})
    events = any(reading.recording.waits is not None for reading in readings)
    recordings = []
    for label, reading in zip(labels, readings, strict=True):
        recording = reading.recording
        numbers = np.array([*map(states.index, reading.states), np.nan], np.float32)
        frames = numbers[np.nan_to_num(recording.frames, nan=-1).astype(np.intp)]
        if events and recording.waits is None:
            # A few events may well be evenly spaced, and so pass for frames.
            if len(frames) > _FEW_EVENTS:
                raise InputError(
                    f"{label} holds frames, and another file events. If all rows are events, say "
                    "with --events what they mark. Otherwise estimate the files separately."
                )
            recording = replace(recording, waits=np.full(len(frames), reading.step.dt or 0))
        recordings.append(replace(recording, frames=frames))
    return recordings, states


def _common_columns(
    labels: list[str], readings: list[Contents]
) -> tuple[list[str], list[str], list[Recording], list[str]]:
    """Bring all recordings to the same coordinates, without those that never change."""
    if readings[0].space:
        return readings[0].names, [""] * len(readings[0].names), [r.recording for r in readings], []
    moving: dict[str, str] = {}
    still: dict[str, str] = {}
    for reading in readings:
        constant = [False] * len(reading.names)
        if not reading.asked:
            constant = list(prepare.constant_columns(reading.recording.frames))
        for key, name, fixed in zip(reading.keys, reading.names, constant, strict=True):
            (still if fixed else moving).setdefault(key, name)
    if not moving:
        raise InputError(
            f"{labels[0]}: No coordinate changes from row to row ({listing(still.values())}). "
            "Choose the coordinates with --columns (columns=)."
        )
    recordings, units = [], []
    for label, reading in zip(labels, readings, strict=True):
        if not moving.keys() <= set(reading.keys):
            raise InputError(
                f"{label} has the coordinates {listing(reading.names)}, but the other files have "
                f"{listing(moving.values())}. Choose the same ones in all with --columns."
            )
        picks = [reading.keys.index(key) for key in moving]
        frames = prepare.columns_of(reading.recording.frames, picks)
        recordings.append(replace(reading.recording, frames=frames))
        units.append([reading.units.get(reading.names[i], "") for i in picks])
    names = list(moving.values())
    common = [_common_unit(name, labels, [u[i] for u in units]) for i, name in enumerate(names)]
    left_out = [name for key, name in still.items() if key not in moving]
    notes = [f"Dropped {counted(len(left_out), 'constant coordinate')}: {listing(left_out)}."]
    return names, common, recordings, notes if left_out else []


def _prepare(
    recordings: list[tuple[str, Recording]],
    names: list[str],
    periods: np.ndarray,
    dt: float | None,
    options: ReadOptions,
    dropped: list[str],
) -> tuple[list[Recording], list[str]]:
    """Cut, remove drift, centre and scale, in that order. Return the result, and what was done."""
    done = []
    if options.min_likelihood is not None:
        done.append(f"Kept points with a likelihood of at least {options.min_likelihood:g}.")
    if options.time_range is not None:
        if dt is None:
            raise InputError("--time_range needs the time between frames. Give it with --dt.")
        start, stop = options.time_range
        before = sum(r.frames.shape[0] for _, r in recordings)
        cut = [(label, prepare.within(r, start, stop, dt)) for label, r in recordings]
        if all(r is None for _, r in cut):
            first, last = prepare.time_span(recordings[0][1], dt)
            raise InputError(
                f"--time_range {start:g} {stop:g} holds no frame: {recordings[0][0]} runs from "
                f"{first:.10g} to {last:.10g}. Give the range in the unit of dt."
            )
        recordings = [(label, r) for label, r in cut if r is not None]
        lost = before - sum(r.frames.shape[0] for _, r in recordings)
        done.append(f"Kept the times from {start:.10g} to {stop:.10g}.")
        dropped.append(f"Dropped {counted(lost, 'frame')} outside the time range.")
    results = []
    for label, recording in recordings:
        # A heading is neither moved nor scaled.
        whole, space = recording.frames, list(range(len(periods)))
        if options.headings:
            recording = replace(recording, frames=prepare.columns_of(whole, space))
        if options.remove_drift:
            with about(label):
                recording = prepare.without_drift(replace(recording, notes=[]), periods)
            dropped += _notes(label, recording.notes, len(recordings) > 1)
        if options.centre_tracks:
            recording = centred(recording, np.isinf(periods))
        if options.scale is not None:
            recording = replace(recording, frames=prepare.scaled(recording.frames, options.scale))
        if options.headings:
            recording = replace(recording, frames=np.c_[recording.frames[:], whole[:][:, -1]])
        results.append(recording)
    if options.remove_drift:
        done.append("Removed the drift common to simultaneous tracks.")
    if options.centre_tracks:
        done += ["Moved each track to its own centre.", *check_confined(results, names)]
    if options.scale is not None:
        factors = listing(f"{factor:g}" for factor in np.atleast_1d(options.scale))
        done.append(f"Multiplied the coordinates by {factors}.")
    return results, done


def _assemble(
    recordings: list[Recording],
    names: list[str],
    space: tuple[int, ...],
    states: list[str],
    dt: float | None,
    dropped: list[str],
) -> Trajectories:
    runs = [recording.runs for recording in recordings]
    offsets = np.cumsum([0, *(r.track.max() + 1 for r in runs)])
    track = np.concatenate([r.track + offset for r, offset in zip(runs, offsets, strict=False)])
    frames = joined([recording.frames for recording in recordings])
    build: Any = partial(from_rows, most=len(names))  # Each table's reader has set its own limit.
    if space:
        build = partial(grid_from_rows, shape=(len(names), *space))
    data = build(
        frames,
        np.concatenate([r.lengths for r in runs]),
        track=track,
        first_frame=np.concatenate([r.first_frame for r in runs]),
        dt=dt,
        names=names,
    )
    if data.steps == 0:
        raise InputError(
            "No track has two consecutive frames. Check --track_column, --frame_column and "
            "--time_column, and any option that drops frames."
        )
    if missing := frames.shape[0] - int(data.lengths.sum()):
        what = f"{counted(missing, 'frame')} with an empty, lost or blanked coordinate"
        if states:
            what = f"{counted(missing, 'row')} without a state (--missing none keeps None and NA)"
        dropped.append(f"Dropped {what}; each breaks its track.")
    if lost := len(np.unique(track)) - data.tracks:
        dropped.append(f"Dropped {counted(lost, 'track')} with no frame left.")
    if states:
        waits = [r.waits for r in recordings if r.waits is not None]
        scaled = (np.concatenate(waits) / data.time_step).astype(np.float32) if waits else None
        data = States(**vars(data), labels=tuple(states), waits=scaled)
    return replace(data, track=np.unique(data.track, return_inverse=True)[1])
