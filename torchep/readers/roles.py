"""Which columns of a table are time, frame, track, likelihood and coordinates."""

import math
from dataclasses import dataclass, field

import numpy as np

from torchep.errors import InputError
from torchep.limits import MAX_DIMENSIONS
from torchep.readers import guess
from torchep.readers.guards import check_count, counted, listing
from torchep.readers.names import BOOKKEEPING, KEYS, SPATIAL, kind_of, plain, stem
from torchep.readers.options import ReadOptions, switched_off
from torchep.readers.table import Table

_SAMPLE_VALUES = 2**22
# This many columns with unrelated names are still taken as coordinates unasked.
_FEW_COLUMNS = 3
_MOST_LABEL_CANDIDATES = 8


@dataclass
class Roles:
    """Column numbers.

    Attributes:
        asked: the user chose the coordinates, so none is dropped for being constant.
        guessed: the time or frame was recognised from its values alone.
        unitless: the time column orders the rows and shows their gaps, but gives no dt.
    """

    coordinates: list[int] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    time: int | None = None
    frame: int | None = None
    track: int | None = None
    likelihoods: list[int] = field(default_factory=list)
    asked: bool = False
    guessed: bool = False
    unitless: bool = False

    @property
    def keys(self) -> list[int]:
        return [key for key in (self.time, self.frame, self.track) if key is not None]


def find_roles(table: Table, options: ReadOptions) -> Roles:
    every = [c for c in range(len(table.headings)) if not table.is_empty(c)]
    kinds = {c: kind_of(table.headings[c]) for c in every}
    for c in every:
        if kinds[c] == "time" and plain(table.units[c]) in ("frame", "frames"):
            kinds[c] = "index" if "frame" in kinds.values() else "frame"
        elif kinds[c] in ("track", "label") and _has_fractions(table, c):
            kinds[c] = None  # A column called "bead" may hold the bead's position.
    if (
        table.in_memory
        and 0 in kinds
        and not table.headings[0]
        and all(table.headings[1:2] or [""])
    ):
        kinds[0] = "index"
    asked = table.chosen
    if asked is None:
        asked = [table.find(c, "columns") for c in options.columns or ()]
    if len(set(asked)) < len(asked):
        raise InputError("--columns names a column twice. Name each coordinate once.")
    roles = Roles(coordinates=asked, asked=bool(asked))
    _named_keys(table, kinds, roles, options)
    roles.likelihoods = [c for c in every if kinds[c] == "likelihood" and c not in asked]
    free = [c for c in every if c not in asked + roles.keys and table.is_numeric(c)]
    spatial = [] if asked else _spatial(table, [c for c in free if kinds[c] in SPATIAL], kinds)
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
    if not clocked and roles.track is None and options.track_column is None:
        _refuse_text_labels(table, [c for c in every if not table.is_numeric(c) and c not in asked])
    counters = _guess_keys(table, unknown, kinds, roles, options, strict=not named)
    if not asked:
        rest = [c for c in free if kinds[c] not in (*BOOKKEEPING, "feature") and c not in counters]
        rest = rest or [c for c in free if kinds[c] == "feature"]
        roles.coordinates = spatial if spatial[1:] else _remaining(table, rest, spatial)
    roles.names = [table.name(c) for c in roles.coordinates]
    if len(set(roles.names)) < len(roles.names):
        roles.names = [f"{table.name(c)} ({c + 1})" for c in roles.coordinates]
    used = roles.coordinates + roles.keys + roles.likelihoods * bool(options.min_likelihood)
    empty = [f"{name} (empty)" for c, name in enumerate(table.headings) if name and c not in kinds]
    if unused := [table.label(c) for c in every if c not in used] + empty:
        table.notes.append(f"Did not use {counted(len(unused), 'column')}: {listing(unused, 8)}.")
    return roles


def _named_keys(
    table: Table, kinds: dict[int, str | None], roles: Roles, options: ReadOptions
) -> None:
    given = {key: getattr(options, f"{key}_column") for key in KEYS}
    for key, wanted in given.items():
        if wanted is not None and not switched_off(wanted):
            setattr(roles, key, table.find(wanted, f"{key}_column"))
    if len(set(roles.keys)) < len(roles.keys):
        raise InputError("One column cannot be two of time, frame and track. Leave one option out.")
    for key in (key for key, wanted in given.items() if wanted is None):
        # A column that the user calls a coordinate goes on serving as a clock.
        found = [c for c, kind in kinds.items() if kind == key and c not in roles.keys]
        if key == "track" and not found:
            labels = [c for c, kind in kinds.items() if kind == "label"]
            found = [c for c in labels if c not in roles.keys + roles.coordinates]
            found = [c for c in found if _repeats(table, c)]
        if key == "frame":
            found = [c for c in found if table.is_numeric(c)]
            found = [c for c in found if "frame" in plain(table.headings[c])] or found
        if any(not table.same(found[0], other) for other in found[1:]):
            raise InputError(
                f"Several columns could be the {key}, and they differ: "
                f"{listing(map(table.handle, found))}. Choose one with --{key}_column."
            )
        setattr(roles, key, found[0] if found else None)


def _has_fractions(table: Table, column: int) -> bool:
    if not (table.is_numeric(column) and _is_clean(table, column)):
        return False
    values = table.column(column, 0, 1000)
    return not guess.is_whole(values) and len(np.unique(values)) > len(values) / 2


def _repeats(table: Table, column: int) -> bool:
    labels = table.labels(column, 0, min(table.rows, _SAMPLE_VALUES))
    return 1 < len(np.unique(labels)) <= 0.75 * len(labels)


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
    columns = sorted(_distinct(table, columns), key=lambda c: str(kinds[c]))
    if len({kinds[c] for c in columns}) < len(columns):
        raise InputError(
            f"Several columns could be the same coordinate: {listing(map(table.handle, columns))}. "
            "Choose with --columns (columns=)."
        )
    return columns


def _remaining(table: Table, columns: list[int], spatial: list[int]) -> list[int]:
    """Coordinates where no x and y stand out: all that is left, if that is plain enough."""
    columns = _distinct(table, columns)
    if not columns:
        raise InputError(
            "No column is left to be a coordinate: each is text, or counts time, frames or tracks. "
            "If one of them is a coordinate, name it with --columns (columns=)."
        )
    stems = {stem(table.headings[c]) for c in columns}
    if len(stems) > 1 and (spatial or len(columns) > _FEW_COLUMNS):
        raise InputError(
            "It is not clear which columns are coordinates. Choose with --columns (columns=) from "
            f"{listing(map(table.handle, columns))}."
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
        columns = [c for c in columns if _is_clean(table, c)]
    if not columns:
        return []
    rows = min(table.rows, max(_SAMPLE_VALUES // len(columns), 256))
    sample = dict(zip(columns, table.numbers(columns, 0, rows).T, strict=True))
    track = table.track_of(0, rows) if roles.track is None else table.labels(roles.track, 0, rows)
    track = np.nan_to_num(track, nan=-1)
    with np.errstate(all="ignore"):
        labels = _labels(table, sample, roles)
        clocks = [c for c in columns if c not in labels and guess.is_clock(sample[c], track)]
    if labels and len(table.lengths) == 1 and options.track_column is None:
        raise _may_be_tracks(table, labels[0])
    if roles.track is None and len(table.lengths) == 1:
        clocks += [c for c in columns if kinds[c] == "index" and c not in clocks]
    counters = labels + _assign_clocks(table, {c: sample[c] for c in clocks}, roles, options)
    if strict and not roles.asked:
        _refuse_likelihood(table, {c: v for c, v in sample.items() if c not in counters})
    return counters


def _refuse_text_labels(table: Table, columns: list[int]) -> None:
    for c in columns:
        labels = table.labels(c, 0, min(table.rows, _SAMPLE_VALUES))
        if not np.isnan(labels).any() and guess.is_label(labels, []):
            raise _may_be_tracks(table, c)


def _may_be_tracks(table: Table, column: int) -> InputError:
    return InputError(
        f"The values in {table.title(column)} repeat, as track or frame numbers do. Name the "
        "column of tracks with --track_column, or give --track_column none. If it is a "
        "coordinate, name it in --columns."
    )


def _is_clean(table: Table, column: int) -> bool:
    try:
        table.column(column, 0, 1)
    except InputError:
        return False
    return True


def _labels(table: Table, sample: dict[int, np.ndarray], roles: Roles) -> list[int]:
    if roles.track is not None:
        return []
    whole = [c for c, values in sample.items() if guess.is_whole(values)]
    if len(whole) > _MOST_LABEL_CANDIDATES:
        whole = whole[:3] + whole[-3:]
    others = dict(list(sample.items())[:_MOST_LABEL_CANDIDATES] + list(sample.items())[-3:])
    rows = len(next(iter(sample.values())))
    others |= {c: table.times(c, 0, rows) for c in (roles.time, roles.frame) if c is not None}
    if len(table.lengths) > 1:
        inside = np.diff(table.track_of(0, rows)) == 0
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
                "the time. Name it with --time_column, and the coordinates with --columns."
            )
        roles.time, roles.guessed = times[0], True
        heading = table.headings[roles.time]
        roles.unitless = bool(heading) and kind_of(heading) != "index"
    elif frames and roles.time is None and roles.frame is None and options.frame_column is None:
        # An index counts rows, whereas frame numbers skip and start again.
        frames.sort(key=lambda c: bool((np.diff(np.sort(clocks[c])) == 1).all()))
        if steps[frames[0]] < 1.5:
            roles.frame, roles.guessed = frames[0], True
        elif options.time_column is None:
            # Whole numbers may be milliseconds or every tenth frame.
            roles.time, roles.guessed, roles.unitless = frames[0], True, True
    return counters


def _refuse_likelihood(table: Table, sample: dict[int, np.ndarray]) -> None:
    suspects = [c for c, values in sample.items() if guess.is_probability(values)]
    with np.errstate(invalid="ignore"):
        wider = sum(bool(((v < 0) | (v > 1)).any()) for v in sample.values())
    if suspects and wider >= 2:
        raise InputError(
            f"The values in {table.title(suspects[0])} lie between 0 and 1, as likelihoods do. "
            "Name the coordinates with --columns (columns=)."
        )
