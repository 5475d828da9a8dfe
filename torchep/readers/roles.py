"""Which columns of a table are time, frame, track, likelihood and coordinates."""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from torchep.errors import InputError
from torchep.limits import MAX_DIMENSIONS
from torchep.readers import guess
from torchep.readers.guards import check_count, counted, listing
from torchep.readers.names import BOOKKEEPING, KEYS, SECONDS, SPATIAL, plain, stem
from torchep.readers.options import ReadOptions, switched_off
from torchep.readers.stated import states_dt
from torchep.readers.table import Table

_SAMPLE_VALUES = 2**22
# This many columns with unrelated names are still taken as coordinates unasked.
_FEW_COLUMNS = 3
_MOST_LABEL_CANDIDATES = 8


@dataclass
class Roles:
    """Column numbers.

    Attributes:
        tracks: the columns that together name a track.
        overruled: a time column that the user switched off. It still shows order and gaps.
        suspects: columns that may tell tracks apart too, and are not known to.
        asked: the user chose the coordinates, so none is dropped for being constant.
        left_over: the coordinates are no x and y, but the columns that had no other role.
        guessed: the time or frame was recognised from its values alone.
        unitless: the time column orders the rows and shows their gaps, but gives no dt.
    """

    coordinates: list[int] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    time: int | None = None
    frame: int | None = None
    tracks: list[int] = field(default_factory=list)
    overruled: int | None = None
    suspects: list[int] = field(default_factory=list)
    likelihoods: list[int] = field(default_factory=list)
    asked: bool = False
    left_over: bool = False
    guessed: bool = False
    unitless: bool = False

    @property
    def keys(self) -> list[int]:
        return [key for key in (self.time, self.frame) if key is not None] + self.tracks

    @property
    def clock(self) -> int | None:
        """The column that orders the rows."""
        return next((c for c in (self.frame, self.time, self.overruled) if c is not None), None)

    @property
    def timer(self) -> int | None:
        """The column that measures intervals. Times do so better than frames."""
        return self.frame if self.time is None else self.time


def find_roles(
    table: Table, options: ReadOptions, tracks: list[int] | None = None, clock: int | None = None
) -> Roles:
    """The roles that options, names and values suggest, given any ``tracks`` and ``clock``."""
    kinds = _kinds(table)
    asked = table.chosen
    if asked is None:
        asked = [table.find(c, "columns") for c in options._named_columns]
    if len(set(asked)) < len(asked):
        raise InputError("--columns names a column twice. Name each coordinate once.")
    roles = Roles(coordinates=asked, asked=bool(asked))
    _named_keys(table, kinds, roles, options, tracks)
    if clock is not None:
        _take_as_clock(table, clock, roles, options)
    roles.likelihoods = [c for c in kinds if kinds[c] == "likelihood" and c not in asked]
    free = [c for c in kinds if c not in asked + roles.keys and table.is_numeric(c)]
    whole = options._all_columns
    spatial = [] if asked or whole else _spatial(table, free, kinds)
    # Beside named coordinates, other named columns are measurements that need no look.
    named = bool(spatial[1:] or (asked and table.headings[asked[0]]))
    clocked = roles.time is not None or roles.frame is not None
    unknown = [
        c
        for c in free
        if (kinds[c] is None and not (named and clocked))
        or (kinds[c] in ("index", "label") and not clocked)
    ]
    if not asked and not named and table.in_memory and len(unknown) > max(table.rows, 4):
        raise InputError(
            f"The table has {counted(table.rows, 'row')} and {len(unknown)} columns, so it looks "
            "transposed. If time runs along the rows, give --axes dim time (axes=)."
        )
    if not asked and not named and len(unknown) > MAX_DIMENSIONS + len(KEYS):
        check_count(len(unknown), MAX_DIMENSIONS, "coordinates", "Choose fewer with --columns.")
    if not clocked and not roles.tracks and options.track_column is None:
        for c in (c for c in kinds if not table.is_numeric(c) and c not in asked):
            labels = table.labels(c, 0, _SAMPLE_VALUES)
            if not np.isnan(labels).any() and guess.is_label(labels, []):
                roles.suspects.append(c)
    try:
        counters = _guess_keys(table, unknown, kinds, roles, options, strict=not named)
        if not asked:
            rest = [c for c in free if kinds[c] not in (*BOOKKEEPING, "feature")]
            rest = [c for c in rest if c not in counters]
            if whole or not rest:
                rest = sorted(rest + [c for c in free if kinds[c] == "feature"])
            roles.left_over = not spatial[1:]
            roles.coordinates = (
                _remaining(table, rest, spatial, whole) if roles.left_over else spatial
            )
    except InputError:
        refuse_suspects(table, roles)
        raise
    roles.unitless |= options.dt is not None and table.calendar in roles.keys
    roles.names = [table.name(c) for c in roles.coordinates]
    if len(set(roles.names)) < len(roles.names):
        roles.names = [f"{table.name(c)} ({c + 1})" for c in roles.coordinates]
    return roles


def refuse_suspects(table: Table, roles: Roles) -> None:
    if roles.suspects and roles.tracks:
        columns = sorted(roles.tracks + roles.suspects)
        raise InputError(
            f"Several columns could be the track, and they differ: "
            f"{listing(map(table.handle, columns))}. If they name it together, give "
            f"--track_column {table.typed(*columns)}. Otherwise choose one with that option."
        ) from None
    if roles.suspects:
        raise InputError(
            f"The values in {table.title(roles.suspects[0])} repeat, as track or frame numbers do. "
            "Name the column of tracks with --track_column, or give --track_column none. If it is "
            "a coordinate, name it in --columns."
        ) from None


def _kinds(table: Table) -> dict[int, str | None]:
    """What each column that is not empty is called, as far as its values bear that out."""
    kinds = {c: table.kind(c) for c in range(len(table.headings)) if not table.is_empty(c)}
    names = [plain(table.name(c)) for c in kinds]
    timed = [c for c in kinds if kinds[c] == "time" and plain(table.units[c]) in SECONDS]
    for c, name in zip(kinds, names, strict=True):
        if kinds[c] == "time" and plain(table.units[c]) in ("frame", "frames"):
            kinds[c] = "index" if "frame" in kinds.values() else "frame"
        elif kinds[c] == "time" and timed and plain(table.units[c]) not in SECONDS:
            kinds[c] = "index" if table.units[c] or table.same(timed[0], c) else "time"
        elif kinds[c] in ("track", "label") and table.is_measured(c, 1000):
            kinds[c] = None  # A column called "bead" may hold the bead's position.
        elif name == "row" and {"col", "column"} & set(names):
            kinds[c] = None  # The row of an image, not of the table.
        elif kinds[c] is None and states_dt(table.headings[c]) and table.is_clean(c):
            kinds[c] = "feature" if np.ptp(table.column(c, 0, 2)) == 0 else None
    unnamed_first = not table.headings[0] and all(table.headings[1:2] or [""])
    if table.in_memory and 0 in kinds and unnamed_first:
        kinds[0] = "index"
    return kinds


def _named_keys(
    table: Table,
    kinds: dict[int, str | None],
    roles: Roles,
    options: ReadOptions,
    tracks: list[int] | None,
) -> None:
    roles.time, roles.frame = (table.find_key(options, o) for o in ("time_column", "frame_column"))
    roles.tracks = tracks or asked_tracks(table, options.track_column)
    if len(set(roles.keys)) < len(roles.keys):
        raise InputError("One column cannot be two of time, frame and track. Leave one option out.")

    def called(kind: str) -> list[int]:
        # A column that the user calls a coordinate goes on serving as a clock.
        return [c for c in kinds if kinds[c] == kind and c not in roles.keys]

    if switched_off(options.time_column):
        roles.overruled = next(iter(called("time")), None)
    for key in (key for key in ("time", "frame") if getattr(options, f"{key}_column") is None):
        found = called(key)
        if key == "frame":
            found = [c for c in found if table.is_numeric(c)]
            found = [c for c in found if "frame" in plain(table.headings[c])] or found
        if any(not table.same(found[0], other) for other in found[1:]):
            raise InputError(
                f"Several columns could be the {key}, and they differ: "
                f"{listing(map(table.handle, found))}. Choose one with --{key}_column."
            )
        setattr(roles, key, found[0] if found else None)
    if options.track_column is None and tracks is None:
        rows = min(table.rows, _SAMPLE_VALUES)
        count = partial(table.count_labels, rows=rows)
        labels = [c for c in called("label") if c not in roles.coordinates]
        if found := called("track") or [c for c in labels if 1 < count(c) <= 0.75 * rows]:
            track = max(found, key=count) if found[1:] else found[0]
            # A column that never changes within a track, such as its movie, adds nothing.
            roles.suspects = [c for c in found if c != track and count(track, c) > count(track)]
            roles.tracks = [track]


def asked_tracks(table: Table, wanted: str | int | None) -> list[int]:
    if wanted is None or switched_off(wanted):
        return []
    whole = isinstance(wanted, int) or wanted in table.headings
    return [table.find(w, "track_column") for w in ([wanted] if whole else str(wanted).split(","))]


def _take_as_clock(table: Table, column: int, roles: Roles, options: ReadOptions) -> None:
    roles.guessed = True
    times = table.times(column, 0, _SAMPLE_VALUES)
    even = guess.is_grid(times, table.track_labels(roles.tracks, 0, len(times)))
    if even and guess.is_whole(times) and options.frame_column is None:
        roles.frame = column
    elif even and options.time_column is None:
        roles.time = column
        named = bool(table.headings[column]) and table.kind(column) != "index"
        roles.unitless = named and table.units[column] != "s"
    else:
        roles.overruled = column


def _distinct(table: Table, columns: list[int]) -> list[int]:
    """Without the columns that repeat an earlier one of the same name."""
    first: dict[str, int] = {}
    kept = []
    for c in columns:
        name = table.headings[c].casefold().removesuffix(".1")
        if not name or first.setdefault(name, c) == c or not table.same(first[name], c):
            kept.append(c)
    return kept


def _spatial(table: Table, columns: list[int], kinds: dict[int, str | None]) -> list[int]:
    """The x, y and z columns, in that order."""
    columns = [c for c in columns if kinds[c] in SPATIAL]
    columns = sorted(_distinct(table, columns), key=lambda c: str(kinds[c]))
    if len({kinds[c] for c in columns}) < len(columns):
        raise InputError(
            f"Several columns could be the same coordinate: {listing(map(table.handle, columns))}. "
            "Choose with --columns (columns=)."
        )
    return columns


def _remaining(table: Table, columns: list[int], spatial: list[int], whole: bool) -> list[int]:
    """Return all columns that are left as the coordinates, if they are few, alike or asked for."""
    columns = _distinct(table, columns)
    if not columns:
        raise InputError(
            "No column is left to be a coordinate: each is text, or counts time, frames or tracks. "
            "If one of them is a coordinate, name it with --columns (columns=)."
        )
    stems = {stem(table.headings[c]) for c in columns}
    if len(stems) > 1 and not whole and (spatial or len(columns) > _FEW_COLUMNS):
        raise InputError(
            "It is not clear which columns are coordinates. Choose with --columns (columns=) from "
            f"{listing(map(table.handle, columns))}. To take every one, give --columns all."
        )
    if len(columns) > _FEW_COLUMNS and stems < {"trial", "repeat", "run", "sweep", "trace"}:
        table.decisions.append(
            "Each column is a coordinate. If each is a track instead, give --axes time batch."
        )
    return columns


def _guess_keys(
    table: Table,
    columns: list[int],
    kinds: dict[int, str | None],
    roles: Roles,
    options: ReadOptions,
    strict: bool,
) -> list[int]:
    """Find time and frame by their values; return every column that only keeps count."""
    if not strict or roles.asked:
        # Text in a column that nobody uses is no fault.
        columns = [c for c in columns if table.is_clean(c)]
    if not columns:
        return []
    rows = min(table.rows, max(_SAMPLE_VALUES // len(columns), 256))
    sample = dict(zip(columns, table.numbers(columns, 0, rows).T, strict=True))
    track = np.nan_to_num(table.track_labels(roles.tracks, 0, rows), nan=-1)
    labels = _labels(table, sample, roles, rows)
    clocks = [c for c in columns if c not in labels and guess.is_clock(sample[c], track)]
    if not roles.tracks and len(table.lengths) == 1:
        roles.suspects += labels if options.track_column is None else []
        clocks += [c for c in columns if kinds[c] == "index" and c not in clocks]
    counters = labels + _assign_clocks(table, {c: sample[c] for c in clocks}, roles, options)
    if strict and not roles.asked and not options._all_columns:
        _refuse_likelihood(table, {c: v for c, v in sample.items() if c not in counters})
    return counters


def _labels(table: Table, sample: dict[int, np.ndarray], roles: Roles, rows: int) -> list[int]:
    track = table.track_labels(roles.tracks, 0, rows)
    if roles.tracks:
        # What never changes within a track describes the track, and is no position.
        _, first, which = np.unique(track, return_index=True, return_inverse=True)
        fixed = [c for c, v in sample.items() if np.array_equal(v, v[first][which], equal_nan=True)]
        return [c for c in fixed if np.ptp(sample[c]) != 0]
    whole = [c for c, values in sample.items() if guess.is_whole(values)]
    if len(whole) > _MOST_LABEL_CANDIDATES:
        whole = whole[:3] + whole[-3:]
    others = dict(list(sample.items())[:_MOST_LABEL_CANDIDATES] + list(sample.items())[-3:])
    others |= {c: table.times(c, 0, rows) for c in (roles.time, roles.frame) if c is not None}
    if len(table.lengths) > 1:
        inside = np.diff(track) == 0
        return [c for c in whole if not np.nan_to_num(np.diff(sample[c]))[inside].any()]
    return [c for c in whole if guess.is_label(sample[c], [v for o, v in others.items() if o != c])]


def _assign_clocks(
    table: Table, clocks: dict[int, np.ndarray], roles: Roles, options: ReadOptions
) -> list[int]:
    """Give the time and frame, if they are still open, to columns that rise evenly."""
    steps = {
        c: guess.typical_step(np.diff(np.unique(v[np.isfinite(v)]).astype(float))) or 1.0
        for c, v in clocks.items()
    }

    def is_dt(c: int) -> bool:
        return options.dt is not None and math.isclose(steps[c], options.dt, rel_tol=0.05)

    frames = [c for c in clocks if guess.is_whole(clocks[c])]
    times = [c for c in clocks if c not in frames]
    from_zero = [c for c in times if np.nanmin(clocks[c]) >= 0 or is_dt(c)]
    if from_zero or roles.time is not None:
        # Beside a clock, a ramp through zero is a driven coordinate, such as a moving trap.
        times = from_zero
    counters = frames + times
    if times and roles.time is None and options.time_column is None:
        times = [c for c in times if is_dt(c)] or times
        if not all(math.isclose(steps[c], steps[times[0]], rel_tol=1e-3) for c in times):
            raise InputError(
                f"Columns {listing(map(table.handle, times))} all rise evenly, so each could be "
                "the time. Name it with --time_column, and any coordinates with --columns."
            )
        roles.time, roles.guessed = times[0], True
        roles.unitless = bool(table.headings[times[0]]) and table.kind(times[0]) != "index"
    elif times and roles.overruled is None and switched_off(options.time_column):
        roles.overruled = times[0]
    if frames and roles.time is None and roles.frame is None and options.frame_column is None:
        # An index counts rows, whereas frame numbers skip and start again.
        frames.sort(key=lambda c: guess.is_count(clocks[c]))
        if steps[frames[0]] < 1.5:
            roles.frame, roles.guessed = frames[0], True
        elif options.time_column is None:
            # Whole numbers may be milliseconds or every tenth frame.
            roles.time, roles.guessed, roles.unitless = frames[0], True, True
        elif roles.overruled is None:
            roles.overruled = frames[0]
    return counters


def _refuse_likelihood(table: Table, sample: dict[int, np.ndarray]) -> None:
    suspects = [c for c, values in sample.items() if guess.is_probability(values)]
    wider = sum(bool(((v < 0) | (v > 1)).any()) for v in sample.values())
    if suspects and wider >= 2:
        raise InputError(
            f"The values in {table.title(suspects[0])} lie between 0 and 1, as likelihoods do. "
            "Name the coordinates with --columns (columns=)."
        )
