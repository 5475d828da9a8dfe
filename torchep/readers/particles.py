"""From tracks that share a clock to frames of particles, which may come and go.

A frame has a fixed number of places. A track takes a free place of its species while it lasts, and
the place then stays empty for a frame, so that no step leads from one particle to another.
"""

import heapq
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchep.data.headings import check_headings
from torchep.data.layouts import Particles, particles_from_rows
from torchep.errors import InputError
from torchep.limits import MAX_SPECIES
from torchep.readers.guards import check_loaded, listing
from torchep.readers.options import ReadOptions
from torchep.readers.prepare import Recording
from torchep.readers.table import Table
from torchep.readers.timeline import Stretches, Timeline
from torchep.readers.views import blocks


def track_labels(
    table: Table, timeline: Timeline, runs: Stretches, options: ReadOptions
) -> np.ndarray:
    """Return, as (tracks, 2) text, the recording that each track belongs to and its species.

    Of several track columns, the last numbers the particles and the others the recordings.
    """
    roles, count = timeline.roles, int(runs.track.max()) + 1
    if options.centre_tracks:
        raise InputError("--centre_tracks would move the particles onto each other. Leave it out.")
    if roles.tracks and roles.frame is None and roles.time is None:
        raise InputError(
            "Particles need a column of frames or times, which says who was there together. Name "
            "it with --frame_column or --time_column."
        )
    # The individuals in a table of poses repeat the same rows.
    rows = np.resize(timeline.runs.starts, len(runs.track))
    rows = rows if timeline.order is None else timeline.order[rows]
    labels = np.full((count, 2), "", object)
    part = np.searchsorted(np.cumsum(table.lengths), rows, side="right")
    if table.together is not None:
        labels[runs.track, 0] = table.together[part].astype(str)
    elif roles.tracks:
        names = [table.track_name(roles.tracks[:-1], row) for row in rows.tolist()]
        labels[runs.track, 0] = [f"{p}/{name}" for p, name in zip(part, names, strict=True)]
    if options.species is None:
        return labels
    if len(options.species) > 1:
        each = count if table.together is None else int((table.together == 0).sum())
        if roles.tracks or len(options.species) != each:
            raise InputError(
                f"--species has {len(options.species)} labels. Give one for each of an array's "
                f"particles ({each} here), or the name of a table's column."
            )
        labels[:, 1] = np.resize([str(name) for name in options.species], count)
        return labels
    column = table.find(options.species[0], "species")
    if column in roles.coordinates:
        raise InputError("The column of species was read as a coordinate. Name those in --columns.")
    labels[runs.track, 1] = [table.cell(column, row) for row in rows.tolist()]
    return labels


def as_particles(
    recordings: Sequence[Recording], names: list[str], dt: float | None, oriented: bool
) -> Particles:
    """Lay out the tracks of ``recordings``, which have their ``track_labels``.

    If they are ``oriented``, their last column is the heading, for which the box will have no side.
    """
    if len(names) > 3:
        raise InputError(
            f"A particle has up to 3 coordinates, and these are {listing(names, 8)}. Choose its "
            "position with --columns."
        )
    groups: list[np.ndarray] = []
    kinds: list[np.ndarray] = []
    for recording in recordings:
        assert recording.labels is not None
        group, kind = recording.labels[recording.runs.track].astype(str).T
        groups.append(
            np.unique(group, return_inverse=True)[1] + (groups[-1].max() + 1 if groups else 0)
        )
        kinds.append(kind)
    group = np.concatenate(groups)
    species, kind = np.unique(np.concatenate(kinds), return_inverse=True)
    if len(species) > MAX_SPECIES:
        raise InputError(
            f"There are {len(species)} species ({listing(species, 8)}), and {MAX_SPECIES} is the "
            "most. Merge some, or name another column in --species."
        )
    first = np.concatenate([recording.runs.first_frame for recording in recordings])
    lengths = np.concatenate([recording.runs.lengths for recording in recordings])
    begins, ends = np.full(group.max() + 1, first.max()), np.full(group.max() + 1, first.min())
    np.minimum.at(begins, group, first)
    np.maximum.at(ends, group, first + lengths)
    # Recordings lie end to end.
    row = first + (np.cumsum(ends - begins) - ends)[group]
    place, labels = np.zeros_like(row), list[str]()
    for number, name in enumerate(species):
        own = kind == number
        place[own] = len(labels) + _places(row[own], lengths[own], group[own])
        labels += [str(name)] * (place[own].max() + 1 - len(labels))
    if len(labels) < 2:
        raise InputError(
            "No frame holds two particles. Check --track_column, or leave out --layout."
        )
    # Frames that hold no particle are left out, so that a long gap takes no memory.
    order = np.argsort(row, kind="stable")
    empty = np.maximum(row[order][1:] - np.maximum.accumulate((row + lengths)[order])[:-1], 0)
    opening = order[np.append(True, (empty > 0) | (np.diff(group[order]) != 0))]
    row[order[1:]] -= empty.cumsum()
    shape = (int((row + lengths).max()), len(labels), len(names))
    dtype = np.result_type(*(recording.frames[:1].dtype for recording in recordings))
    check_loaded(dtype.itemsize * int(np.prod(shape, dtype=float)), "Laying out the particles")
    frames, done = np.full(shape, np.nan, dtype), 0
    for recording in recordings:
        runs = recording.runs
        for start, stop in blocks(*recording.frames.shape):
            rows = np.arange(start, stop)
            run = np.searchsorted(runs.starts, rows, side="right") - 1
            at = row[done + run] + rows - runs.starts[run]
            frames[at, place[done + run]] = recording.frames[start:stop]
        done += len(runs.lengths)
    if oriented:
        check_headings(frames)
        frames[..., 2] %= 2 * np.pi
    data = particles_from_rows(
        frames.reshape(shape[0], -1),
        np.diff(row[opening], append=shape[0]),
        shape[1:],
        track=group[opening],
        first_frame=(first - begins[group])[opening],
        names=names,
        dt=dt,
    )
    return replace(data, species=tuple(labels) if len(species) > 1 else ())


def _places(first: np.ndarray, lengths: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Give each run the place that has been empty for longest, or else a new one."""
    # A new recording needs no empty frame, so each is shifted on by one.
    first = first + group
    places, taken = np.zeros_like(first), list[tuple[int, int]]()
    for run in np.argsort(first, kind="stable").tolist():
        free = taken and taken[0][0] < first[run]
        places[run] = heapq.heappop(taken)[1] if free else len(taken)
        heapq.heappush(taken, (first[run] + lengths[run], places[run]))
    return places
